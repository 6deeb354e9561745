"""Public files, against their truths and the errors of RTKLIB 2.4.3's single-point solution."""

import numpy as np
import polars as pl
import pytest

from benchmarks.gnss import FOLDER, horizontal_errors, paths, surveyed
from jaxtdoa import gnss, tables
from jaxtdoa.gnss._formats.android import read_android
from jaxtdoa.gnss._formats.rinex import read_rinex
from jaxtdoa.gnss._omissions import Omissions
from jaxtdoa.gnss._sources import load

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.is_dir(), reason=f"no GNSS files in {FOLDER}; set JAXTDOA_GNSS"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

# The number of epochs, and RTKLIB's median and 95th percentile.
OPEN_SKY = {
    "nagoya": (301, 2.61, 2.75),
    "esbc": (2880, 1.15, 1.92),
    "kms3": (19, 1.95, 2.14),
    "geonet": (120, 0.48, 0.81),
    "logger_2016": (223, 8.3, 17.5),
}


def together(names):
    """All in one table, which compiles once."""
    frames = [surveyed(gnss.read(*paths(name)), name).with_columns(target=pl.lit(name)) for name in names]
    return pl.concat(frames, how="diagonal")


@pytest.fixture(scope="module")
def fixes():
    return tables.solve_table(together(OPEN_SKY))


@pytest.mark.parametrize("name", OPEN_SKY)
def test_open_sky_beats_rtklib_with_honest_sigmas(fixes, name):
    fixes, (epochs, *reference) = fixes.filter(target=name), OPEN_SKY[name]
    errors = horizontal_errors(fixes, name)
    assert fixes.height == epochs and (fixes["status"] == "ok").mean() >= 0.95
    assert (np.percentile(errors, [50, 95]) < reference).all()
    stated = np.median(np.hypot(fixes["sigma_east"], fixes["sigma_north"]))
    assert 0.5 < np.sqrt(np.mean(errors**2)) / stated < 2


def test_tracks_beat_their_references():
    # On `street`, a smoother in SciPy on the recording that was made of it. On `decimeter_2022`, Google's own fixes.
    references = {"street": (157, 1.99, 2.85), "decimeter_2022": (6, 2.5, 4.2)}
    tracks = tables.track_table(together(references), loss="nlos")
    for name, (epochs, *reference) in references.items():
        errors = horizontal_errors(tracks.filter(target=name), name)
        assert len(errors) == epochs and (np.percentile(errors, [50, 95]) < reference).all()


def test_orbits_clocks_and_ionosphere_match_googles(tmp_path):
    table = paths("decimeter_2022")[0]
    pl.read_csv(table, infer_schema=False)[:, :"CodeType"].write_csv(tmp_path / "raw.csv")
    ours = gnss.read(tmp_path / "raw.csv", table.with_name("brdc1190.21n")).filter(band="L1")
    both = ours.join(gnss.read(table), on=["epoch", "station"])
    assert both.height == 36
    for name in ("x", "y", "z", "vx", "vy", "vz", "satellite_clock", "ionosphere", "range_rate"):
        np.testing.assert_allclose(both[name], both[f"{name}_right"], rtol=0, atol=1e-3)


def test_a_logs_pseudoranges_match_the_apps_own_rinex():
    """The two hold other epochs. Where they are a second apart, the rates carry one to the other."""
    log, rinex = load([FOLDER / "pixel6" / name for name in ("pixel6.txt", "pixel6.23o")])
    ours, theirs = read_android(log, Omissions(), []).rows, read_rinex(rinex, Omissions(), []).rows
    both = ours.join(theirs, on=["satellite", "band"]).with_columns(step=(pl.col("time_right") - pl.col("time")) / 1e9)
    both = both.filter(pl.col("step").abs() < 1.5)
    gap = pl.col("pseudorange") + pl.col("step") * pl.col("rate") - pl.col("pseudorange_right")
    gaps = both.select("band", gap=(gap - gap.median().over("time")).abs()).group_by("band").median()
    assert set(gaps["band"]) == {"L1", "L5", "G1", "E1", "E5a"} and gaps["gap"].max() < 10
