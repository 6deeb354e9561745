"""Kinds whose starts have no closed form, or only a poor one: each must find the best fit, and be honest about it."""

import jax.numpy as jnp
import numpy as np
import pyproj
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

COUNT = 3000


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def bearings(stations, position, axes=None):
    """Azimuths, then elevations in 3D. `axes` are each station's own."""
    line = position[..., None, :] - stations
    line = line if axes is None else np.matvec(axes, line)
    azimuth, elevation = (
        np.arctan2(line[..., 1], line[..., 0]),
        np.arcsin(line[..., -1] / np.linalg.norm(line, axis=-1)),
    )
    return np.concatenate([azimuth, elevation][: line.shape[-1] - 1], -1)


def height(position):
    return pyproj.Transformer.from_crs("EPSG:4978", "EPSG:4979").transform(*np.moveaxis(position, -1, 0))[2][..., None]


def assert_found(fix, whitened, truth, misses=1e-3, **options):
    """The best fit is found, nearly all fixes are good, and those that say so have an honest covariance."""
    assert reference.miss_rate(fix, whitened, truth, steps=6, **options) <= misses
    ok = np.asarray(fix.ok)
    assert ok.mean() > 0.95
    assert_close(fix.chi2[ok], np.sum(whitened(reference.unknowns(fix)) ** 2, -1)[ok], 1e-3)
    reference.assert_honest((reference.unknowns(fix) - truth)[ok], fix.covariance.matrix[ok])


@pytest.mark.parametrize("make", [reference.surrounded_scene, reference.box_scene])
def test_rates_alone_fix_a_moving_target(make):
    rng = np.random.default_rng(0)
    scene = make(rng, COUNT, 10)
    truth = np.hstack([scene.position, scene.velocity])

    def predict(x):
        return reference.rates(scene.stations, scene.station_velocity, x[:, :3], x[:, 3:])

    observed = predict(truth) + 0.002 * rng.normal(size=(COUNT, 10))
    fix = jt.solve(jt.Model(jt.Stations(scene.stations, scene.station_velocity), [jt.RangeRate(0.002)]), [observed])
    assert fix.bias is None
    assert_found(fix, lambda x: (predict(x) - observed) / 0.002, truth, misses=5e-3)


@pytest.mark.parametrize("altitude", [550e3, 1200e3])
@pytest.mark.parametrize("satellites", [6, 8])
def test_rates_alone_fix_a_receiver_at_rest_under_low_satellites(satellites, altitude):
    rng = np.random.default_rng(1)
    scene = reference.sky_scene(rng, COUNT, satellites, altitude)
    truth = np.column_stack([scene.position, rng.normal(0, 300, COUNT)])

    def predict(x):
        return reference.rates(scene.stations, scene.station_velocity, x[:, :3], np.zeros(3)) + x[:, 3:]

    observed = predict(truth) + 0.1 * rng.normal(size=(COUNT, satellites))
    stations = jt.Stations(*(reference.padded(part, 8, -2) for part in scene[:2]), frame="ecef")
    fix = jt.solve(jt.Model(stations, [jt.RangeRate(0.1, drift=True)], static=True), [reference.padded(observed, 8)])
    assert fix.velocity is None and fix.covariance.matrix.shape == (COUNT, 4, 4)
    assert_found(fix, lambda x: (predict(x) - observed) / 0.1, truth, step=1.0)


def solve_azimuths(stations, observed):
    model = jt.Model(jt.Stations(reference.padded(stations, 4, -2)), [jt.Azimuth(2e-4)])
    return jt.solve(model, [reference.padded(observed, 4)])


@pytest.mark.parametrize(("scale", "away"), [(1, 0), (1e-5, 0), (1e4, 0), (1, 1e7)])
@pytest.mark.parametrize("count", [3, 4])
def test_azimuths_alone_fix_a_target_in_2d(count, scale, away):
    rng = np.random.default_rng(2)
    scene = reference.box_scene(rng, COUNT, count)
    stations, truth = (scale * part[..., :2] + away for part in (scene.stations, scene.position))
    observed = bearings(stations, truth) + 2e-4 * rng.normal(size=(COUNT, count))
    fix = solve_azimuths(stations, observed)
    assert_found(fix, lambda x: wrap(bearings(stations, x) - observed) / 2e-4, truth, step=0.01 * scale)


def test_azimuth_residuals_wrap():
    stations, target = np.array([[(100.0, 0), (300, 0.01), (0, 200), (-50, -80)]] * 3), np.zeros(2)
    nudge = np.array([1e-4, -1e-4, 0, 0])
    fix = solve_azimuths(stations, bearings(stations, target) + nudge + 2 * np.pi * np.array([[0], [1], [-3]]))
    assert_status(fix, Status.OK)
    assert_close(fix.position, fix.position[0], 1e-6)
    assert_close(fix.position, target, 0.05)
    assert_close(fix.residuals[0], 0, 2e-4)


@pytest.mark.parametrize("azimuths", [(0, 0), (0.5, 0.5), (0.3, 0.6), (np.pi / 2, -np.pi / 2), (0.1, np.pi)], ids=str)
def test_bearings_that_do_not_cross_are_not_ok(azimuths):
    turn = np.linspace(0, 6, 24)[:, None]
    stations = np.array([0, 100])[:, None] * np.dstack([-np.sin(turn), np.cos(turn)])
    assert not solve_azimuths(stations, turn + azimuths).ok.any()


@pytest.mark.parametrize("count", [2, 4])
def test_azimuths_and_elevations_fix_a_target_in_3d(count):
    rng = np.random.default_rng(3)
    scene = reference.box_scene(rng, COUNT, count)
    observed = bearings(scene.stations, scene.position) + 1e-4 * rng.normal(size=(COUNT, 2 * count))
    model = jt.Model(jt.Stations(reference.padded(scene.stations, 4, -2)), [jt.Azimuth(1e-4), jt.Elevation(1e-4)])
    fix = jt.solve(model, [reference.padded(part, 4) for part in np.split(observed, 2, -1)])
    assert_found(fix, lambda x: wrap(bearings(scene.stations, x) - observed) / 1e-4, scene.position)


def airspace(rng, receivers):
    """Aircraft within and around a network of receivers on the ground, 200 km across, anywhere on the Earth."""
    latitude, longitude = (0.9 * angle[:, None] for angle in reference.anywhere_on_earth(rng, COUNT))
    north, east = rng.uniform(-1, 1, (2, COUNT, receivers + 1)) * ([1] * receivers + [1.5])
    latitude, longitude = latitude + north, longitude + east / np.cos(np.radians(latitude))
    heights = np.column_stack([rng.uniform(0, 300, (COUNT, receivers)), rng.uniform(1000, 12_000, COUNT)])
    places = reference.earth_fixed(latitude, longitude, heights)
    return places[:, :-1], places[:, -1], reference.local_axes(latitude, longitude)[:, :-1]


@pytest.mark.parametrize("kinds", [(0, 1, 2), (0, 1), (0, 2)], ids=["all", "no altitude", "no elevation"])
def test_earth_fixed_bearings_use_each_stations_own_horizon(kinds):
    rng = np.random.default_rng(4)
    stations, truth, axes = airspace(rng, 3)
    sigma, kept = np.repeat([1e-4, 2e-4, 30], [3, 3, 1]), np.isin([0, 0, 0, 1, 1, 1, 2], kinds)

    def predict(x):
        return np.hstack([bearings(stations, x, axes), height(x)])

    def whitened(x):
        gap = predict(x) - observed
        return (np.where(np.arange(7) < 3, wrap(gap), gap) / sigma)[:, kept]

    observed = np.where(kept, predict(truth) + sigma * rng.normal(size=(COUNT, 7)), np.nan)
    model = jt.Model(jt.Stations(stations, frame="ecef"), [jt.Azimuth(1e-4), jt.Elevation(2e-4), jt.Altitude(30)])
    assert_found(jt.solve(model, np.split(observed, [3, 6], -1)), whitened, truth, step=1.0)


@pytest.mark.parametrize("receivers", [4, 5])
def test_near_coplanar_receivers_with_an_altitude_fix_an_aircraft(receivers):
    rng = np.random.default_rng(5)
    stations, position, _ = airspace(rng, receivers)
    truth, sigma = np.column_stack([position, rng.uniform(-3e5, 3e5, COUNT)]), np.append(np.full(receivers, 5), 30)

    def predict(x):
        return np.hstack([reference.ranges(stations, x[:, :3]) + x[:, 3:], height(x[:, :3])])

    observed = predict(truth) + sigma * rng.normal(size=(COUNT, receivers + 1))
    model = jt.Model(jt.Stations(reference.padded(stations, 5, -2), frame="ecef"), [jt.Range(5), jt.Altitude(30)])
    fix = jt.solve(model, [reference.padded(observed[:, :-1], 5), observed[:, -1:]])
    assert_found(fix, lambda x: (predict(x) - observed) / sigma, truth, step=1.0)


@pytest.mark.parametrize(("scale", "away"), [(1, 0), (1e-4, 0), (1e5, 0), (1, 1e7)])
def test_an_altitude_settles_the_mirror_image_over_flat_ground(scale, away):
    rng = np.random.default_rng(6)
    stations = np.array([(0, 0, 0), (100, 0, 0), (0, 100, 0), (100, 100, 0), (30, 60, 0)], float)
    position = rng.uniform((-50, -50, 20), (150, 150, 90), (300, 3))
    position[100:200, 2] *= -1
    position[200:, 2] = 0
    model = jt.Model(jt.Stations(scale * stations + away), [jt.Range(0.01 * scale), jt.Altitude(3.0 * scale)])
    fix = jt.solve(model, [scale * (reference.ranges(stations, position) + 25), scale * position[:, 2:] + away])
    assert_status(fix, Status.OK)
    assert_close((fix.position - away) / scale, position, 1e-2)


def received_power(target, station):
    """In dB. The bias stands for the unknown power of the transmitter."""
    return target.bias - 20 * jnp.log10(jnp.linalg.norm(target.position - station.position))


def test_a_custom_kind_needs_no_start():
    rng = np.random.default_rng(7)
    scene = reference.box_scene(rng, COUNT)
    stations, truth = scene.stations[..., :2], np.column_stack([0.6 * scene.position[:, :2], scene.bias])

    def predict(x):
        return x[:, 2:] - 20 * np.log10(reference.ranges(stations, x[:, :2]))

    observed = predict(truth) + 0.003 * rng.normal(size=(COUNT, 6))
    fix = jt.solve(jt.Model(jt.Stations(stations), [jt.Custom(received_power, 0.003, uses=["bias"])]), [observed])
    assert_found(fix, lambda x: (predict(x) - observed) / 0.003, truth, misses=5e-3)
