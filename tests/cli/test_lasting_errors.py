"""`offset_sigma`, `velocity_sigma` and `--uplink` in tables, and the offsets that `jaxtdoa track` reports."""

import numpy as np
import polars as pl
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import simulate_table, solve_table

ANCHORS = np.array([(0, 0), (12, 0), (12, 8), (0, 8)], float)
NAMES, DELAYS = ["north", "east", "south", "west"], np.array([0.15, -0.1, 0.05, 0.2])
TRACK = "track m.csv --stations s.csv --no-bias --range-sigma 0.02 --acceleration 0.5"
TIME = np.arange(256) / 8
PLACE = np.stack([6 + 4 * np.cos(TIME / 2), 4 + 3 * np.sin(TIME / 2)], 1)


def write_log(delays):
    """One range at a time. The table of stations has a known offset too."""
    station = np.arange(len(TIME)) % 4
    exact = np.linalg.norm(PLACE - ANCHORS[station], axis=1) + delays[station] + 3
    ranges = np.random.default_rng(0).normal(exact, 0.02)
    pl.DataFrame({"time": TIME, "target": "tag", "station": np.array(NAMES)[station], "range": ranges}).write_csv(
        "m.csv"
    )
    pl.DataFrame(ANCHORS, ["x", "y"]).with_columns(station=pl.Series(NAMES), range_offset=3).write_csv("s.csv")


def errors(done):
    return np.linalg.norm(pl.read_csv(done.out.encode())["x", "y"].to_numpy() - PLACE, axis=1)


def test_delays_get_a_hint_and_are_then_fitted_and_reported(command):
    write_log(DELAYS)
    plain, fitted = command(TRACK), command(f"{TRACK} --offset-sigma 0.2 --offsets o.csv")
    assert "--offset-sigma" in plain.err and "hint" not in fitted.err and "256 ok" in fitted.err
    assert np.median(errors(fitted)) < np.median(errors(plain)) / 3
    offsets = pl.read_csv("o.csv")
    assert offsets.columns == ["target", "station", "offset", "sigma_offset"] and offsets["station"].to_list() == NAMES
    assert (np.abs(offsets["offset"].to_numpy() - DELAYS) < 4 * offsets["sigma_offset"].to_numpy()).all()
    assert offsets["sigma_offset"].max() < 0.02
    assert f"offsets in m: north {offsets['offset'][0]:+.3f} ± " in fitted.err


def test_no_delays_get_no_hint_and_no_file_of_offsets(command, refusal):
    write_log(0 * DELAYS)
    assert "hint" not in command(TRACK).err
    assert "needs --offset-sigma" in refusal(f"{TRACK} --offsets o.csv")
    assert "need different names" in refusal(f"{TRACK} --offset-sigma 1 --offsets o.csv -o o.csv")
    unnamed = pl.read_csv("m.csv").join(pl.read_csv("s.csv"), "station").drop("station")
    unnamed.write_csv("m.csv")
    assert "add a column 'station'" in refusal("track m.csv --no-bias --offset-sigma 1")


def test_the_sigmas_of_stations_are_the_models_as_columns_or_options():
    stations = pl.DataFrame(ANCHORS, ["x", "y"]).with_columns(
        station=pl.Series(NAMES), offset_sigma=pl.Series([0.05, None, 0.09, 0])
    )
    rows = simulate_table(stations, count=3, range_sigma=0.1, range_rate_sigma=0.1, velocity_sigma=0.2, bias=False)
    assert rows["offset_sigma"].to_list()[:4] == [0.05, 0, 0.09, 0] and (rows["velocity_sigma"] == 0.2).all()
    fixes = solve_table(rows.drop("offset_sigma", "velocity_sigma"), stations, velocity_sigma=0.2, bias=False)
    kinds = [jt.Range(0.1, bias=False, offset_sigma=[0.05, 0, 0.09, 0]), jt.RangeRate(0.1)]
    state = jt.State(fixes["x", "y"].to_numpy(), fixes["vx", "vy"].to_numpy())
    bound = jt.crlb(jt.Model(jt.Stations(ANCHORS, velocity_sigma=0.2), kinds), state).matrix
    expected = np.sqrt(np.diagonal(bound, axis1=1, axis2=2))
    np.testing.assert_allclose(fixes["sigma_x", "sigma_y", "sigma_vx", "sigma_vy"], expected, rtol=1e-3)


def test_a_sigma_that_nothing_uses_gets_a_note_and_a_negative_one_is_refused(command, refusal):
    write_log(DELAYS)
    assert "--velocity-sigma is left out" in command(f"{TRACK} --velocity-sigma 1").err
    pl.read_csv("s.csv").with_columns(offset_sigma=-1).write_csv("s.csv")
    assert "offset_sigma is negative" in refusal(TRACK)


def test_uplink_turns_the_earth_the_other_way():
    receivers = np.asarray(jt.geodetic_to_ecef([60, 20, 35, 50, 10], [0, -30, 50, 30, 15], 2e7))
    target = np.asarray(jt.geodetic_to_ecef(40.0, 10.0, 100.0))
    model = jt.Model(jt.Stations(receivers, frame="ecef"), [jt.Range()], earth_rotation="uplink")
    ranges = np.asarray(jt.predict(model, jt.State(target))[0])
    rows = pl.DataFrame(receivers, ["x", "y", "z"]).with_columns(epoch=1, range=ranges, range_sigma=1.0)
    assert solve_table(rows, uplink=True)["x", "y", "z"].to_numpy()[0] == pytest.approx(target, abs=1e-3)
    assert np.linalg.norm(solve_table(rows, earth_rotation=True)["x", "y", "z"].to_numpy() - target) > 30


@pytest.mark.slow
@pytest.mark.parametrize("stated", [True, False], ids=["stated", "assumed"])
def test_a_gnss_track_cannot_average_away_what_lasts(stated):
    from jaxtdoa.tables import track_table

    random, count = np.random.default_rng(1), 96
    satellites = np.asarray(jt.geodetic_to_ecef([60, 20, 35, 50, 10, 75], [0, -30, 50, 30, 15, 90], 2.02e7))
    model = jt.Model(jt.Stations(satellites, frame="ecef"), [jt.Range(0.9)], earth_rotation=True)
    state = jt.State(jt.geodetic_to_ecef(40.0, 10.0, 100.0))
    ranges = random.normal(np.asarray(jt.predict(model, state)[0]) + random.normal(0, 0.9, 6), 0.3, (count, 6))
    ranges[40:43, 3:] = np.nan
    rows = pl.DataFrame(np.tile(satellites, (count, 1)), ["x", "y", "z"]).with_columns(
        epoch=np.repeat(np.arange(count), 6),
        station=np.tile(np.arange(6), count),
        range=ranges.ravel(),
        range_sigma=0.95,
    )
    rows = rows.with_columns(lasting_sigma=0.9) if stated else rows
    track = track_table(rows.fill_nan(None), earth_rotation=True, acceleration=0.01, jackknife=False)
    floor = np.sqrt(np.diag(jt.crlb(model, state).matrix)) * (1 if stated else 0.95 / 0.9)
    ratio = track["sigma_x", "sigma_y", "sigma_z", "sigma_bias"].to_numpy() / floor
    assert (ratio > 0.999).all() and (ratio[:, :3] < 1.03).all()
