"""Signals that follow the ground, against pyproj's geodesics."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests.models import oracle

TARGETS, STATIONS = 200, 5
PLACES = {"Europe": (48, 10), "the date line": (-17, 180), "the north pole": (90, 0), "the equator": (0, -70)}


def model(stations, sigma=100.0):
    stations = jt.Stations(stations, frame="ecef")
    return jt.Model(stations, [jt.Range(np.float64(1) * sigma), jt.Bearing(0.01)], surface=True)


def scene(seed, place, radius, reach):
    """Stations roughly on a ring, and targets out to `reach`: (latitude, longitude) of each."""
    rng, shape = np.random.default_rng(seed), (TARGETS, STATIONS)
    around = np.linspace(0, 360, STATIONS, endpoint=False) + rng.uniform(-25, 25, shape)
    stations = np.array(oracle.travel(*place, around, radius * rng.uniform(0.5, 1, shape)))
    truth = np.array(oracle.travel(*place, rng.uniform(0, 360, TARGETS), reach * rng.uniform(0, 1, TARGETS)))
    return rng, stations, truth


def measure(rng, stations, truth, sigma=100.0):
    distance, bearing = oracle.geodesic(stations, truth[..., None])
    return distance + 5e4 + rng.normal(0, sigma, distance.shape), bearing + rng.normal(0, 0.01, distance.shape)


def horizontal(fix, truth):
    """Errors and covariances in east and north."""
    axes = np.stack([oracle.east_north(*point) for point in truth.T])
    return np.matvec(axes, fix.position - oracle.ecef(*truth)), axes @ fix.covariance.position @ axes.mT


def test_distances_bearings_and_rates_are_those_of_geodesics():
    rng, count = np.random.default_rng(0), 4000
    start = np.array([np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)])
    heading, length = rng.uniform(0, 360, count), np.r_[np.geomspace(0.1, 1e6, 1000), rng.uniform(1e6, 19.7e6, 3000)]
    start[0, ::20], start[:, 1::20], start[0, 2::20], heading[2::20], heading[3::20] = 90, [[-90], [0]], 0, 90, 0
    start[1, ::20] = 0
    end = oracle.travel(*start, heading, length)
    onward = np.radians(oracle.geodesic(end, start)[1] + 180)
    velocity = rng.normal(0, 100, (count, 3))
    level = np.matvec(np.stack([oracle.east_north(*point) for point in zip(*end)]), velocity)

    stations = oracle.ecef(*start, rng.uniform(0, 3000, count))
    stations[np.abs(start[0]) == 90, :2] = 0
    kinds = [jt.Range(), jt.Bearing(1.0), jt.RangeRate()]
    ground = jt.Model(jt.Stations(stations[:, None], frame="ecef"), kinds, surface=True)
    distance, bearing, rate = (np.ravel(a) for a in jt.predict(ground, jt.State(oracle.ecef(*end), velocity)))
    np.testing.assert_allclose(distance, length, atol=2e-4, rtol=0)
    np.testing.assert_allclose((bearing - heading + 180) % 360, 180, atol=1e-5, rtol=0)
    assert ((bearing >= 0) & (bearing <= 360)).all()
    np.testing.assert_allclose(rate, level[:, 0] * np.sin(onward) + level[:, 1] * np.cos(onward), atol=1e-4)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("radius", "reach", "sigma"), [(3e6, 6e6, 100.0), (300.0, 300.0, 0.1)])
def test_times_of_arrival_give_the_best_fit_anywhere(place, radius, reach, sigma):
    rng, stations, truth = scene(1, PLACES[place], radius, reach)
    ranges, bearings = measure(rng, stations, truth, sigma)
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations), sigma), [ranges, bearings * np.nan]))
    error, covariance = horizontal(fix, truth)
    oracle.assert_honest(error, covariance, fix.ok)
    assert (fix.dof == STATIONS - 3).all() and np.abs(oracle.geodetic(fix.position)[2]).max() < 1e-5
    up = np.cross(*oracle.east_north(*truth[:, 0]))
    assert 0 < up @ fix.covariance.position[0] @ up < 1e-6 * sigma**2

    def whitened(x):
        there = oracle.travel(*truth[:, 0], np.degrees(np.arctan2(x[0], x[1])), np.hypot(x[0], x[1]))
        return (ranges[0] - oracle.geodesic(stations[:, 0], there)[0] - x[2]) / sigma

    best, spread, chi2 = oracle.fit(whitened, [0, 0, 5e4])
    oracle.assert_same_fit((best[:2], spread[:2, :2], chi2), error[0], covariance[0], fix.chi2[0])


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("radius", [2e3, 4e6])
def test_bearings_alone_give_a_fix(place, radius):
    rng, stations, truth = scene(2, PLACES[place], radius, 2 * radius)
    ranges, bearings = measure(rng, stations, truth)
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations)), [ranges * np.nan, bearings]))
    oracle.assert_honest(*horizontal(fix, truth), fix.ok)


def test_a_target_on_the_far_side_of_the_earth_is_found():
    rng, stations, _ = scene(3, (50, 10), 3e6, 0)
    truth = np.array(oracle.travel(50, 10, rng.uniform(0, 360, TARGETS), rng.uniform(9e6, 16e6, TARGETS)))
    ranges, bearings = measure(rng, stations, truth)
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations)), [ranges, bearings * np.nan]))
    oracle.assert_honest(*horizontal(fix, truth), fix.ok, share=0.9)


def test_a_station_at_the_antipode_makes_the_fix_degenerate():
    rng, stations, truth = scene(4, (50, 10), 3e6, 1e6)
    miss = np.linspace(0, 600e3, TARGETS)
    stations[..., 0] = oracle.travel(-truth[0], truth[1] + 180, rng.uniform(0, 360, TARGETS), miss)
    ranges, bearings = measure(rng, stations, truth)
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations)), [ranges, bearings * np.nan]))
    assert (fix.status[miss < 290e3] == jt.Status.DEGENERATE).all()
    error, covariance = horizontal(fix, truth)
    oracle.assert_honest(error[miss > 310e3], covariance[miss > 310e3], fix.ok[miss > 310e3])


def test_stations_along_one_meridian_leave_a_mirror_image():
    rng, stations, truth = scene(5, (45, 20), 1e6, 3e5)
    stations[0], stations[1] = np.linspace(35, 55, STATIONS), 12
    ranges, bearings = measure(rng, stations, truth)
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations)), [ranges, bearings * np.nan]))
    assert (fix.status == jt.Status.AMBIGUOUS).mean() > 0.98 and not fix.ok.any()
    longitudes = np.sort([oracle.geodetic(state.position)[1] for state in (fix.state, fix.alternate)], axis=0)
    np.testing.assert_allclose(longitudes, [24 - truth[1], truth[1]], atol=0.05)


def test_three_stations_of_a_small_network_have_no_rival_on_the_far_side():
    rng, stations, truth = scene(6, (45, 20), 500.0, 100.0)
    ranges, bearings = measure(rng, stations, truth, 0.1)
    ranges[:, [1, 3]] = np.nan
    fix = jax.device_get(jt.solve(model(oracle.ecef(*stations), 0.1), [ranges, bearings * np.nan]))
    oracle.assert_honest(*horizontal(fix, truth), fix.ok)


def test_a_moving_target_stays_level():
    rng, stations, truth = scene(7, (60, 179), 2e6, 1e6)
    axes = np.stack([oracle.east_north(*point) for point in truth.T])
    state = jt.State(oracle.ecef(*truth), np.vecmat(rng.normal(0, 20, (TARGETS, 2)), axes))
    moving = jt.Model(
        jt.Stations(oracle.ecef(*stations), frame="ecef"), [jt.RangeDifference(20.0), jt.RangeRate(0.1)], surface=True
    )
    fix = jax.device_get(jt.solve(moving, jt.simulate(jax.random.key(0), moving, state), initial=state))
    spread = axes @ fix.covariance.velocity @ axes.mT
    oracle.assert_honest(np.matvec(axes, fix.velocity - np.asarray(state.velocity)), spread, fix.ok)
    oracle.assert_honest(*horizontal(fix, truth), fix.ok)
    assert (fix.dof == 5).all() and np.abs(np.vecdot(fix.velocity, np.cross(axes[:, 0], axes[:, 1]))).max() < 1e-2


def test_what_has_no_meaning_on_the_ground_is_refused():
    points = oracle.ecef([0, 1, 2], [0, 2, 1])
    stations = jt.Stations(points, frame="ecef")
    with pytest.raises(ValueError, match="surface needs Earth-fixed stations"):
        jt.Model(jt.Stations(points), [jt.Range()], surface=True)
    with pytest.raises(ValueError, match="Elevation has no meaning"):
        jt.Model(stations, [jt.Elevation(0.1)], surface=True)
    with pytest.raises(ValueError, match="height has no meaning"):
        jt.Model(stations, [jt.Range()], surface=True, prior=jt.Prior(height=(0, 1)))
    with pytest.raises(ValueError, match="within names height"):
        jt.solve(jt.Model(stations, [jt.Range()], surface=True), [np.ones(3)], within={"height": (0, None)})


def test_a_bearing_in_local_axes_runs_clockwise_from_y():
    compass = jt.Model(jt.Stations([(0, -1), (-1, 0), (0, 1), (1, 0), (1, -1)]), [jt.Bearing(1.0)])
    np.testing.assert_allclose(jt.predict(compass, jt.State([0, 0]))[0], [0, 90, 180, 270, 315], atol=1e-12)
