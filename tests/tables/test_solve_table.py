"""Tables of each kind give the fixes that they were made from."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import approx_fprime

import jaxtdoa as jt
from jaxtdoa.tables import solve_table

STATIONS = np.array([[0.0, 0], [100, 0], [100, 80], [0, 80], [50, -30], [-20, 40]])
TARGET, VELOCITY = np.array([20.0, 30]), np.array([3.0, -1])


def scene(origin=0.0):
    line = TARGET - STATIONS
    distance = np.linalg.norm(line, axis=1)
    x, y = (STATIONS + origin).T
    columns = {"range": distance, "range_rate": line @ VELOCITY / distance, "azimuth": np.arctan2(*line.T[::-1])}
    return pl.DataFrame({"station": list("ABCDEF"), "x": x, "y": y, **columns})


def test_pandas_in_gives_pandas_out_with_its_labels():
    times = pd.to_datetime(["2024-03-01 12:00", "2024-03-01 11:00"], utc=True)
    rows = pd.DataFrame(scene().select("x", "y", "range").to_dict(as_series=False))
    fixes = solve_table(pd.concat([rows.assign(Epoch=time, target=7) for time in times]), range_sigma=0.01)
    assert isinstance(fixes, pd.DataFrame)
    assert list(zip(fixes.epoch, fixes.target, fixes.status)) == [(time, 7, "ok") for time in times]
    np.testing.assert_allclose(fixes[["x", "y"]], [TARGET, TARGET], atol=1e-4)


def test_a_float32_session_gets_float64_fixes_and_stays_as_it_was():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="1 m is assumed"):
            fixes = solve_table(scene(origin=1e9).select("x", "y", "range"))
        assert jax.numpy.zeros(1).dtype == np.float32
    np.testing.assert_allclose(fixes["x", "y"].row(0), TARGET + 1e9, rtol=0, atol=0.01)


def test_clocks_rates_and_drift_have_their_columns():
    rows = scene().with_columns(
        pl.col("range") + pl.Series([7, 7, -2, 7, -2, 7]), pl.col("range_rate") + 0.5, clock=pl.Series(list("GGEGEG"))
    )
    table = pl.concat(
        [
            rows.with_columns(epoch=1),
            rows.filter(clock="G").with_columns(epoch=2),
            rows.with_columns(epoch=3, range_rate=pl.lit(None, pl.Float64)),
        ]
    )
    fixes = solve_table(table.drop("azimuth"), range_sigma=0.01, range_rate_sigma=0.002, drift=True)
    unknowns = ["x", "y", "bias_E", "bias_G", "vx", "vy", "drift"]
    sigmas = [f"sigma_{name}" for name in unknowns]
    assert fixes.columns == ["epoch", "status", *unknowns, *sigmas, "chi2", "dof", "used", "alternate_x", "alternate_y"]
    assert fixes["status", "used"].rows() == [("ok", 12), ("ok", 8), ("ok", 6)]
    expected = [[20, 30, -2, 7, 3, -1, 0.5], [20, 30, np.nan, 7, 3, -1, 0.5], [20, 30, -2, 7, *[np.nan] * 3]]
    np.testing.assert_allclose(fixes[unknowns], expected, atol=1e-4)

    def whitened(state):
        line = state[:2] - STATIONS
        distance = np.linalg.norm(line, axis=1)
        ranges, rates = distance + state[[3, 3, 2, 3, 2, 3]], line @ state[4:6] / distance + state[6]
        return np.concatenate([ranges / 0.01, rates / 0.002])

    weighted = approx_fprime(expected[0], whitened)
    np.testing.assert_allclose(fixes[sigmas].row(0), np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted))), rtol=1e-4)


def test_differences_give_one_fix_whichever_the_reference():
    rows = scene().with_columns(pl.col("range") + pl.Series([0.1, -0.2, 0.05, 0, 0.1, -0.1]))
    table = pl.concat(
        rows.select(
            "station",
            epoch=pl.lit(reference),
            reference=pl.lit(reference),
            range_difference=pl.col("range") - pl.col("range").get(index),
            range_rate_difference=pl.col("range_rate") - pl.col("range_rate").get(index),
        ).filter(pl.col("station") != reference)
        for index, reference in ((0, "A"), (4, "E"))
    )
    fixes = solve_table(table, rows, range_sigma=0.2, range_rate_sigma=0.01)
    assert fixes["status", "used"].rows() == [("ok", 10)] * 2
    first, second = fixes["x", "y", "vx", "vy", "sigma_x", "sigma_vy", "chi2"].rows()
    np.testing.assert_allclose(first, second, rtol=1e-3)
    np.testing.assert_allclose(first[:4], [*TARGET, *VELOCITY], atol=0.3)


def test_geodetic_stations_with_bearings_and_altitude():
    places = np.array([[48.0, 11.0, 500], [48.1, 11.2, 600], [47.9, 11.3, 550]])
    target = (48.02, 11.15, 3000.0)
    east, north, up = np.asarray(jt.ecef_to_enu(jt.geodetic_to_ecef(*target), jt.geodetic_to_ecef(*places.T))).T
    table = pl.DataFrame(places, ["latitude", "longitude", "height"], orient="row").with_columns(
        azimuth=np.arctan2(north, east), elevation=np.arctan2(up, np.hypot(east, north)), altitude=target[2]
    )
    sigmas = {"azimuth_sigma": 1e-5, "elevation_sigma": 1e-5, "altitude_sigma": 1}
    fixes = solve_table(table, **sigmas)
    assert fixes["status", "used"].row(0) == ("ok", 7)
    np.testing.assert_allclose(fixes["latitude", "longitude", "height"].row(0), target, rtol=1e-6)
    with pytest.warns(UserWarning, match="azimuth looks like degrees"):
        solve_table(table.with_columns(pl.col("azimuth").degrees()), **sigmas)


def test_a_static_target_uncertain_stations_and_exclusion():
    line = STATIONS - TARGET
    velocity = np.roll(STATIONS, 1, axis=0) / 10
    table = scene().select(
        "x",
        "y",
        pl.col("range") + pl.Series([0, 0, 30, 0, 0, 0]),
        vx=velocity[:, 0],
        vy=velocity[:, 1],
        doppler_hz=-np.sum(line * velocity, axis=1) / np.linalg.norm(line, axis=1) * 1000 / 340,
        carrier_hz=1000,
    )
    options = {"static": True, "bias": False, "speed": 340, "range_sigma": 0.01, "range_rate_sigma": 0.1, "exclude": 1}
    sharp, blurred = (solve_table(table, position_sigma=sigma, **options).row(0, named=True) for sigma in (0.01, 0.5))
    assert "vx" not in sharp and "bias" not in sharp
    assert (sharp["status"], sharp["used"], sharp["x"], sharp["y"]) == pytest.approx(("ok", 11, *TARGET), abs=1e-3)
    assert blurred["sigma_x"] > 10 * sharp["sigma_x"]
