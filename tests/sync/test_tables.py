"""What `sync` reads, writes and refuses."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import jaxtdoa as jt
from benchmarks.sync import fish
from benchmarks.sync.accuracy import Told, on_perfect_clocks, score, synchronised
from benchmarks.sync.scenes import SEA, draw
from jaxtdoa._cli import main
from jaxtdoa.tables import TableError, inspect_table, sync_table

SCENE = replace(SEA, stations=4, beacons=2, duration=2400, digits=3, noise=0.6)
DRAWN = draw(SCENE)


def sync(detections=DRAWN.detections, stations=DRAWN.stations, beacons=DRAWN.beacons, told=None, **options):
    return sync_table(
        detections, stations, beacons, report=told or Told(), **{"speed": 1480, "range_sigma": 1} | options
    )


def as_dates(toa):
    return (toa * 1000).cast(pl.Int64).cast(pl.Datetime("ms")).dt.to_string("%Y-%m-%d %H:%M:%S%.3f")


def test_the_command_reads_a_vendors_export_and_writes_dates_clocks_and_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXTDOA_CACHE", "")
    export = {"Date and Time (UTC)": as_dates(pl.col("toa")), "Receiver": "station", "Transmitter": "target"}
    DRAWN.detections.select(**export, Latitude=None).write_csv("export.csv")
    DRAWN.stations.write_csv("stations.csv")
    DRAWN.beacons.write_csv("beacons.csv")
    words = "sync export.csv --stations stations.csv --beacons beacons.csv --speed 1480 --range-sigma 1 --keeper R0"
    with pytest.raises(SystemExit) as stopped:
        main([*words.split(), "-o", "synced.csv", "--clocks", "clocks.csv", "--plot", "clocks.png", "--loss", "huber"])
    assert stopped.value.code == 0 and "--loss is left out" in capsys.readouterr().err
    synced = pl.read_csv("synced.csv")
    assert synced.columns == ["epoch", "target", "station", "toa", "x", "y", "signal_speed", "range_sigma"]
    own = synced.filter(station="R0", target="T0")["toa"].str.to_datetime(time_unit="ns")
    assert own.is_in(as_dates(DRAWN.detections["toa"]).str.to_datetime(time_unit="ns").implode()).all()
    assert inspect_table("synced.csv").counts["fixes"] == synced["epoch"].n_unique()
    assert pl.read_csv("clocks.csv").columns[:6] == ["station", "offset", "drift", "jumps", "residual", "unmatched"]
    assert (tmp_path / "clocks.png").stat().st_size > 0


def test_nanoseconds_several_files_and_any_order_give_the_same():
    rows = DRAWN.detections.sample(fraction=1, shuffle=True, seed=0)
    rows = rows.select("target", "station", toa_ns=(pl.col("toa") * 10**9).cast(pl.Int64))
    assert sync([rows[:500], rows[500:]]).equals(sync())


def test_stations_on_the_earth_come_back_in_degrees():
    origin = jt.geodetic_to_ecef(60.0, 10.0, 0.0)
    local = np.pad(DRAWN.stations.select("x", "y").to_numpy(), ((0, 0), (0, 1)))
    latitude, longitude, _ = map(np.asarray, jt.ecef_to_geodetic(jt.enu_to_ecef(local, origin)))
    rows, flat = (
        sync(
            stations=DRAWN.stations.select("station", latitude=latitude, longitude=longitude, height=0.0), keeper="R0"
        ),
        sync(keeper="R0"),
    )
    np.testing.assert_allclose(rows.unique("station").sort("station")["latitude"], latitude, atol=1e-10)
    assert (rows["toa"] - flat["toa"]).cast(pl.Float64).abs().max() < 1e-5


def test_rows_that_cannot_be_used_are_counted():
    faulty = DRAWN.detections.head(3).with_columns(station=pl.Series(["R9", "R9", None]))
    sync(pl.concat([DRAWN.detections, faulty]), told=(told := Told()))
    assert "left out: 1 with no time or label, 2 at stations with no position" in told.lines[-1]
    assert any("no position for 'R9'" in line for line in told.lines)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beacons": None}, "sync needs --beacons"),
        ({"keeper": "R7"}, "--keeper 'R7' is not a station"),
        ({"beacons": DRAWN.beacons.with_columns(station=pl.lit("X"))}, "unknown station 'X'"),
        ({"beacons": pl.concat([DRAWN.beacons] * 2)}, "listed twice"),
        ({"beacons": DRAWN.beacons.with_columns(pl.col("target") + "x")}, "no beacon was detected"),
        ({"beacons": DRAWN.beacons.with_columns(epoch=1)}, "a place for each 'epoch'"),
        ({"beacons": DRAWN.beacons.drop("station")}, "missing column 'x'"),
        ({"detections": DRAWN.detections.drop("toa")}, "missing column 'toa'"),
        ({"detections": DRAWN.detections.drop("target")}, "missing column 'target'"),
        ({"detections": DRAWN.detections.head(12)}, "no beacon ties two stations"),
        ({"detections": DRAWN.detections.with_columns(pl.col("toa") * 1000)}, "looks like ms since 1970"),
        ({"detections": DRAWN.detections.filter(station="R0")}, "all its detections are of station 'R0'"),
        ({"detections": DRAWN.detections.head(9).with_columns(toa=pl.lit("5/4/2026 10:02:01.8"))}, "give --dates"),
        ({"speed": None}, "check --speed"),
        ({"output": "synced.kml"}, "cannot be written as a map"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(TableError, match=message):
        sync(**change)


@pytest.mark.slow
def test_targets_that_are_noisier_than_the_beacons_get_their_own_sigma_and_fixes_as_good_as_on_perfect_clocks():
    scene = replace(SEA, target_noise=2, jumps=2)
    rows, _ = synchronised(drawn := draw(scene), scene)
    found = score(rows, drawn)
    assert found.ok > 0.97 and found.covered > 0.9 and not found.wrong
    assert found.error < 1.1 * on_perfect_clocks(drawn, scene).error


@pytest.mark.slow
@pytest.mark.parametrize("disturbed", [False, True])
def test_the_towed_tag_is_fixed_from_the_public_export(disturbed):
    if not fish.FOLDER.is_dir():
        pytest.skip(f"no detections in {fish.FOLDER}; set JAXTDOA_RECORDINGS")
    found = fish.errors(fish.disturbed(0) if disturbed else fish.FOLDER / "VUE_Export_ssu1.csv")
    assert found.height >= 110 and (found["status"] == "ok").mean() >= 0.7
    assert (np.percentile(found["error"], [50, 95]) <= [3.6, 7.3]).all()
