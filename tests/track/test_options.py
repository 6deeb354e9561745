"""The options of `solve`, in tracks. Each model compiles anew, so one test covers several."""

import numpy as np
import pytest
from scipy import optimize

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import SQUARE, statuses

pytestmark = pytest.mark.slow

TIME = np.arange(24) / 2


def test_differences_on_the_earth_under_a_full_covariance_with_an_acceleration_for_each_axis():
    rng, (origin, axes) = (
        np.random.default_rng(0),
        (reference.earth_fixed(46.0, 115.0, 0.0), reference.local_axes(46.0, 115.0)),
    )
    acceleration, local = np.array([1.0, 0.5, 0.05]), rng.uniform(-500, 500, (5, 3))
    truth = np.hstack([part @ axes for part in scenes.wander(rng, TIME, acceleration, (0.0, 0.0, 0.0))])
    covariance = reference.random_covariance(rng, np.full(4, 0.5))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def differences(x):
        ranges = reference.ranges(local @ axes, x[:, :3])
        return np.delete(ranges - ranges[:, 2:3], 2, 1)

    observed = differences(truth) + rng.multivariate_normal(np.zeros(4), covariance, len(TIME))
    model = jt.Model(jt.Stations(origin + local @ axes, frame="ecef"), [jt.RangeDifference(reference=2)], covariance)
    track = jt.track(model, [observed], TIME, acceleration=acceleration, initial=jt.State(origin))
    densities = np.broadcast_to(axes.T @ np.diag(acceleration**2) @ axes, (len(TIME), 3, 3))
    x, expected = scenes.dense_fit(lambda x: (observed - differences(x)) @ whiten.T, TIME, densities, truth)
    assert statuses(track) == {"OK"}
    assert_close(np.hstack([np.asarray(track.position) - origin, track.velocity]), x, 1e-3)
    assert_same_covariance(track.covariance.matrix, expected, 1e-3)


def test_a_static_target_has_one_position_from_the_side_that_it_is_within_and_without_the_excluded():
    stations, rng = scenes.LINE, np.random.default_rng(1)
    observed = reference.ranges(stations, np.array([12.0, -9])) + 0.1 * rng.normal(size=(24, 4))
    faulty = np.zeros((24, 4), bool)
    faulty[[3, 4, 20], [0, 2, 2]] = True
    model = jt.Model(jt.Stations(stations), [jt.Range(0.1, bias=False)], static=True)
    sparse = np.where(faulty | (np.arange(24)[:, None] % 4 == np.arange(4)) & ~faulty.any(1)[:, None], observed, np.nan)
    track = jt.track(model, [sparse + 5 * faulty], TIME, within={"y": (None, 0)}, exclude=1)

    def residuals(x):
        return ((sparse - reference.ranges(stations, x)) / 0.1)[~np.isnan(sparse) & ~faulty]

    best = optimize.least_squares(residuals, [12.0, -9], xtol=1e-12)
    information = best.jac.T @ best.jac
    assert np.array_equal(track.status, np.full(24, Status.OK))
    assert np.array_equal(track.used[0], ~np.isnan(sparse) & ~faulty)
    assert_close(track.position, np.tile(best.x, (24, 1)), 1e-5)
    assert_same_covariance(track.covariance.position[5], np.linalg.inv(information), 1e-4)
    assert not np.any(track.velocity) and not np.any(track.covariance.velocity) and not np.any(track.acceleration)
    deviance = 2 * best.cost + np.linalg.slogdet(information / (2 * np.pi))[1] + 21 * np.log(2 * np.pi * 0.01)
    assert_close(track.log_likelihood, -deviance / 2, 1e-4)


def test_a_track_on_the_surface_with_a_fitted_speed_stays_there_and_fits_its_acceleration():
    rng, time = np.random.default_rng(2), np.arange(400.0)
    origin, axes = reference.earth_fixed(46.0, 115.0, 0.0), reference.local_axes(46.0, 115.0)

    def grounded(east_north):
        latitude, longitude, _ = jt.ecef_to_geodetic(origin + east_north @ axes[:2])
        return np.asarray(jt.geodetic_to_ecef(latitude, longitude, 0.0))

    stations, position = grounded(300 * (SQUARE - [15, 10])), grounded(scenes.wander(rng, time, 0.2)[0])
    # Over a few kilometres, a geodesic is its chord to within a millimetre.
    observed = reference.ranges(stations, position) / rng.normal(1, 1 / 1500, (400, 1)) + 0.3 * rng.normal(
        size=(400, 4)
    )
    model = jt.Model(
        jt.Stations(stations, frame="ecef"), [jt.Range(0.3, bias=False)], surface=True, speed=1500, speed_sigma=1
    )
    track = jt.track(model, [observed], time, initial=jt.State(position))
    assert np.mean(track.ok) > 0.99
    assert np.abs(jt.ecef_to_geodetic(track.position)[2]).max() < 1e-3
    assert np.linalg.norm(track.position - position, axis=1).max() < 1
    assert_close(track.acceleration, np.full(3, 0.2), rtol=0.2)
    assert 0.9 < np.std(track.signal_speed) < 1.1
