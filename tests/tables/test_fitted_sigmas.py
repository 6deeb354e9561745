"""`--range-sigma auto` and its like, against simulated truth. Most tables have one shape, which compiles once."""

import re

import numpy as np
import polars as pl
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import Report, TableError, calibrate_table, solve_table
from jaxtdoa.tables._jobs.job import Job
from jaxtdoa.tables._jobs.noise import sample
from jaxtdoa.tables._jobs.noise.fit import Tracking, with_fitted_sigmas
from jaxtdoa.tables._jobs.noise.levels import scaled, wanted_levels
from jaxtdoa.tables._jobs.noise.remarks import level_note

FIXES = 600


class Heard(Report):
    def __init__(self):
        self.text = ""

    def say(self, kind, text):
        self.text += f"{kind}: {text}\n"

    @property
    def level(self):
        return float(re.findall(r"auto finds (\S+)", self.text)[0])


def ranges(stations, level, size=50.0, targets=None, ratios=1.0, outliers=0.05, fixes=FIXES):
    """Of targets within a ring of stations. The outliers are off by 10 to 100 sigmas."""
    rng = np.random.default_rng(stations)
    epoch, station = np.indices((fixes, stations))
    turn = 2 * np.pi * (station + 0.2 * np.sin(station)) / stations
    x, y = size * np.cos(turn), size * np.sin(turn)
    targets = size * rng.uniform(-0.5, 0.5, (fixes, 2)) if targets is None else targets
    noise = rng.normal(size=x.shape) + (rng.random(x.shape) < outliers) * 10 ** rng.uniform(1, 2, x.shape)
    measured = np.hypot(x - targets[:, :1], y - targets[:, 1:]) + level * ratios * noise
    columns = {"epoch": epoch, "station": station, "x": x, "y": y, "range": measured}
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def solved(table, **options):
    heard = Heard()
    return solve_table(table, report=heard, **{"range_sigma": "auto"} | options), heard


@pytest.mark.parametrize(
    ("stations", "level", "size"), [(4, 0.1, 50), (5, 0.1, 50), (8, 0.1, 50), (4, 1e-3, 50), (5, 2e3, 1e6)]
)
def test_the_level_is_found_among_outliers(stations, level, size):
    _, heard = solved(ranges(stations, level, size))
    assert heard.level == pytest.approx(level, rel=0.15)
    assert "warning" not in heard.text


def test_the_sigmas_of_the_table_keep_their_ratios():
    ratios = np.array([1.0, 1, 2, 2, 5, 5])
    table = ranges(6, 0.03, ratios=ratios, outliers=0).with_columns(range_sigma=np.tile(ratios, FIXES))
    fixes, heard = solved(table)
    assert heard.level == pytest.approx(0.06, rel=0.1)
    assert "times the table's sigmas" in heard.text
    assert fixes["chi2"].sum() / fixes["dof"].sum() == pytest.approx(1, rel=0.1)


def test_a_level_from_few_fixes_says_how_well_it_is_known():
    _, heard = solved(ranges(6, 0.1, outliers=0).filter((pl.col("epoch") < 5) | (pl.col("station") < 3)))
    low, high = map(float, re.findall(r"anywhere from (\S+) to (\S+)", heard.text)[0])
    assert low < 0.1 < high


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (ranges(3, 0.1), "a measurement to spare"),
        (ranges(4, 0.1).filter((pl.col("epoch") < 2) | (pl.col("station") < 3)), "a measurement to spare"),
        (ranges(5, 0.0), "fit exactly"),
    ],
)
def test_a_level_that_cannot_be_known_is_refused(table, cause):
    with pytest.raises(TableError, match=f"cannot know the noise, as .*{cause}: give --range-sigma a number"):
        solved(table)


@pytest.mark.parametrize("unit", [1 / 0.3048, 1e-3])
def test_a_wrong_unit_does_not_pass_for_noise_in_silence(unit):
    _, heard = solved(ranges(6, 0.1).with_columns(pl.col("range") * unit))
    assert re.search("warning: the fitted --range-sigma .* A wrong unit", heard.text)


def test_auto_for_a_kind_that_the_table_lacks_gets_a_note():
    _, heard = solved(ranges(5, 0.1), range_sigma=0.1, range_rate_sigma="auto", bearing_sigma="auto")
    assert "--range-rate-sigma auto is left out" in heard.text
    assert heard.text.count("--bearing-sigma") == 1


def test_calibrate_asks_for_a_number():
    with pytest.raises(TableError, match="calibrate needs a number for --range-sigma"):
        calibrate_table(ranges(5, 0.1), "stations.csv", range_sigma="auto")


def test_differences_take_the_plain_option_and_bearings_stay_in_degrees(read, notes):
    text = "station,x,y,range_difference,reference,bearing\nA,0,0,,A,10\nB,9,0,1,A,20\nC,0,9,2,A,30\n"
    table = read(text, range_sigma="auto", bearing_sigma="auto")
    lengths, angles = levels = wanted_levels(table, notes)
    assert (lengths.kinds, angles.kinds) == (("range_difference",), ("azimuth",))
    sigma = angles.typical(scaled(table, levels, [1, 3]))
    assert level_note(table, angles, sigma, 3, 0.01, causal=False) == "--bearing-sigma auto finds 3 deg"


def test_a_large_table_is_sampled_from_end_to_end(read):
    table = read(ranges(5, 0.1, fixes=20_000), range_sigma="auto")
    epochs = sample.some_fixes(table, [["range"]]).labels["epoch"].cast(pl.Int64).to_numpy()
    assert len(epochs) < 2000
    assert np.ptp(np.bincount(epochs // 2000)) < 5
    stretches, seconds = sample.some_stretches(table, np.arange(20_000.0))
    assert len(seconds) < 2200
    assert np.ptp(seconds) > 15_000
    assert np.count_nonzero(np.diff(seconds) > 1) + 1 == stretches.labels["target"].n_unique()


@pytest.mark.parametrize("offset", [None, 1.0])
def test_a_track_of_one_range_at_a_time_tells_its_level(read, offset):
    """A path that is a few sigmas off stands in for the smoother, which takes long to compile."""
    seconds = np.arange(1500) / 10
    path = np.stack([20 * np.sin(seconds / 7), 15 * np.cos(seconds / 5)], -1)
    rows = ranges(4, 0.1, targets=path, fixes=len(path)).filter(pl.col("epoch") % 4 == pl.col("station"))
    rows = rows.with_columns(pl.col("range") + (offset or 0) * (pl.col("station") - 1.5))
    options = {"range_sigma": "auto", "bias": False, "offset_sigma": offset}

    class Rough:
        position = (path + np.random.default_rng(0).normal(0, 0.3, path.shape))[None]
        state = jt.State(position, 0 * position)

    job = Job("track", options, None, [], None)
    tracking = Tracking(seconds, lambda part: Rough, clocked=False, causal=True)  # pyright: ignore
    table, warnings = with_fitted_sigmas(read(rows, by_time=True, **options), job, tracking)
    assert table.rows["range_sigma"][0] == pytest.approx(0.1, rel=0.15)
    assert "fitted to the whole recording" in job.notes[0]
    assert not warnings
