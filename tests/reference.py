"""References that share no code with the library: the paper's formulas in NumPy, plain fits, and random scenes."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxtdoa as jt

SPEED_OF_LIGHT = 299_792_458.0
ROTATION_RATE = 7.2921151467e-5
EARTH_RADIUS = 6_371_000.0
# Station positions and velocities of Ho and Xu, IEEE Trans. Signal Processing, 2004.
HO_AND_XU = (
    np.array([(300, 100, 150), (400, 150, 100), (300, 500, 200), (350, 200, 100), (-100, -100, -100)], float),
    np.array([(30, -20, 20), (-30, 10, 20), (10, -20, 10), (10, 20, 30), (-20, 10, 10)], float),
)


def ranges(stations, position):
    """f_i, eq. (5)."""
    return np.linalg.norm(stations - position[..., None, :], axis=-1)


def rates(stations, station_velocity, position, velocity):
    """g_i, eq. (12)."""
    line, motion = stations - position[..., None, :], station_velocity - velocity[..., None, :]
    return np.sum(line * motion, -1) / ranges(stations, position)


def directions(stations, position):
    """α_i, β_i, γ_i, eq. (7)."""
    return (position[..., None, :] - stations) / ranges(stations, position)[..., None]


def design(stations, station_velocity, position, velocity):
    """A, eq. (19), with the columns position, bias, velocity."""
    unit, distance = directions(stations, position), ranges(stations, position)[..., None]
    rate = rates(stations, station_velocity, position, velocity)[..., None]
    turning = (velocity[..., None, :] - station_velocity - rate * unit) / distance  # α_ii, β_ii, γ_ii, eq. (14)
    ones = np.ones_like(distance)
    return np.block([[unit, ones, 0 * unit], [turning, 0 * ones, unit]])


def bound(a, covariance):
    """(AᵀV⁻¹A)⁻¹, eq. (28)."""
    root = np.linalg.inv(np.linalg.qr(np.linalg.solve(np.linalg.cholesky(covariance), a), mode="r"))
    return root @ root.mT


def diagonal(sigma):
    """The V of independent noise."""
    return np.eye(np.shape(sigma)[-1]) * np.square(sigma)[..., None]


def random_covariance(rng, sigma):
    """A V with these standard deviations and strong correlations everywhere, the cross block included."""
    factor = rng.normal(size=(*sigma.shape, sigma.shape[-1] + 3))
    factor *= (sigma / np.linalg.norm(factor, axis=-1))[..., None]
    return factor @ factor.mT


def draw(rng, covariance):
    return np.matvec(np.linalg.cholesky(covariance), rng.normal(size=covariance.shape[:-1]))


def slopes(function, x, step=1e-4):
    """The Jacobian by central differences. `function` maps (..., unknowns) to (..., observations)."""
    return np.stack([(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(x.shape[-1])], -1)


def scipy_fit(whitened, start, **options):
    """One target's minimum of `whitened(x)`, by SciPy. It fits the change, so that its steps suit any coordinates."""
    residuals = lambda change: whitened(start + change)  # noqa: E731
    tight = dict(xtol=1e-14, ftol=1e-14, gtol=1e-12, jac=lambda change: slopes(residuals, change, 1e-2))
    return start + optimize.least_squares(residuals, np.zeros_like(start), **tight | options).x


def descend(whitened, start, steps=15, step=1e-2):
    """Where damped Gauss-Newton ends from each of a batch of starts, and its chi2. The best fit's is no higher."""
    x, chi2, reach = start, np.sum(whitened(start) ** 2, -1), np.ones(len(start))
    for _ in range(steps):
        a = slopes(whitened, x, step)
        normal = a.mT @ a
        change = np.linalg.solve(normal + 1e-13 * normal * np.eye(x.shape[-1]), a.mT @ whitened(x)[..., None])
        trial = x - reach[:, None] * change[..., 0]
        cost = np.sum(whitened(trial) ** 2, -1)
        better = cost < chi2
        x, chi2 = np.where(better[:, None], trial, x), np.where(better, cost, chi2)
        reach = np.where(better, np.minimum(2 * reach, 1), reach / 4)
    return x, chi2


def miss_rate(fix, whitened, truth, **options):
    """The share of fixes that fit worse than the minimum nearest to the truth does."""
    return np.mean(~(np.asarray(fix.chi2) < descend(whitened, truth, **options)[1] + 0.01))


def unknowns(state):
    """A batch of states as (targets, unknowns), in the order of the covariance."""
    parts = (state.position, state.bias, state.velocity, state.drift)
    return np.concatenate([np.reshape(part, (len(part), -1)) for part in parts if part is not None], -1)


def mahalanobis(error, covariance):
    """The squared distance."""
    error = np.asarray(error)
    return np.sum(error * np.linalg.solve(np.asarray(covariance), error[..., None])[..., 0], -1)


def assert_honest(error, covariance):
    """The 95% region holds 95% of the errors, to within four standard errors of that count."""
    held = np.mean(mahalanobis(error, covariance) < stats.chi2.ppf(0.95, np.shape(error)[-1]))
    assert abs(held - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(error)), f"the 95% region holds {held:.2%}"


def assert_close(actual, expected, atol=0.0, rtol=0.0):
    """As NumPy's, but `expected` broadcasts, and NaN equals nothing."""
    actual = np.asarray(actual)
    np.testing.assert_allclose(actual, np.broadcast_to(expected, actual.shape), rtol, atol, equal_nan=False)


def assert_same_covariance(actual, expected, tolerance=1e-6):
    """Each entry is compared on the scale of its row's and its column's standard deviations."""
    deviation = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    assert_close((np.asarray(actual) - expected) / (deviation[..., None] * deviation[..., None, :]), 0, tolerance)


def assert_status(fix, *allowed):
    status = np.ravel(fix.status)
    wrong = {int(index): jt.Status(status[index]).name for index in np.flatnonzero(~np.isin(status, allowed))[:12]}
    assert not wrong, f"{np.sum(~np.isin(status, allowed))} of {len(status)} have another status, first {wrong}"


def padded(values, count, axis=-1):
    """With NaN for the stations up to `count`. Tests that share a station count share their compiled code."""
    values = np.asarray(values, float)
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, count - values.shape[axis])
    return np.pad(values, widths, constant_values=np.nan)


def rotations(rng, count, dimension, upright=False):
    """Random rotations and reflections. Upright ones leave the z axis as it is."""
    turned = 2 if upright else dimension
    matrices = np.tile(np.eye(dimension), (count, 1, 1))
    matrices[:, :turned, :turned] = stats.ortho_group.rvs(turned, count, random_state=rng)
    return matrices


class Scene(NamedTuple):
    """A batch of targets, each with stations of its own."""

    stations: np.ndarray
    station_velocity: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    bias: np.ndarray

    @property
    def state(self):
        return jt.State(self.position, self.velocity, self.bias)

    @property
    def truth(self):
        return np.concatenate([self.position, self.bias[..., None], self.velocity], -1)

    def observe(self, x=None):
        """The ranges, then the rates, of the unknowns `x`, or of the truth."""
        position, bias, velocity = np.split(self.truth if x is None else x, np.add(self.stations.shape[-1], [0, 1]), -1)
        rate = rates(self.stations, self.station_velocity, position, velocity)
        return np.concatenate([ranges(self.stations, position) + bias, rate], -1)

    def design(self):
        return design(self.stations, self.station_velocity, self.position, self.velocity)

    def pick(self, index):
        return Scene(*(part[index] for part in self))


def _moving(rng, stations, position):
    motion = (rng.normal(0, 30, part.shape) for part in (stations, position))
    return Scene(stations, next(motion), position, next(motion), rng.uniform(-300, 300, len(position)))


def box_scene(rng, count, stations=6):
    """Targets in and far around a flat array, where a start at the centroid often ends in the wrong minimum."""
    places = rng.uniform(-1, 1, (count, stations, 3)) * [1000, 1000, 200]
    return _moving(rng, places, rng.uniform(-1, 1, (count, 3)) * [2500, 2500, 800])


def surrounded_scene(rng, count, stations, dimension=3):
    """Targets with stations on all sides, about 1 km away, where noise of a metre leaves the problem near linear."""
    turn = np.arange(stations)
    if dimension == 2:
        unit = np.column_stack([np.cos(2 * np.pi * turn / stations), np.sin(2 * np.pi * turn / stations)])
    else:
        z = (2 * turn + 1) / stations - 1
        unit = np.column_stack([np.sqrt(1 - z**2) * np.cos(2.4 * turn), np.sqrt(1 - z**2) * np.sin(2.4 * turn), z])
    places = 1000 * unit + rng.uniform(-150, 150, (count, stations, dimension))
    return _moving(rng, places, rng.uniform(-250, 250, (count, dimension)))


def local_axes(latitude, longitude):
    """East, north and up as the rows of a matrix, from degrees."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)
    east = np.stack([-np.sin(lam), np.cos(lam), 0 * lam], -1)
    return np.stack([east, np.cross(up, east), up], -2)


def earth_fixed(latitude, longitude, height):
    """WGS84, from degrees and metres."""
    squared, up = 6.69437999014132e-3, local_axes(latitude, longitude)[..., 2, :]
    radius = 6_378_137.0 / np.sqrt(1 - squared * up[..., 2:] ** 2)
    return (radius * [1, 1, 1 - squared] + np.asarray(height)[..., None]) * up


def anywhere_on_earth(rng, count):
    """Latitudes and longitudes."""
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)


def sky_scene(rng, count, satellites, altitude=20_200e3):
    """Receivers near the ground anywhere on the Earth, with satellites in circular orbits over 10° up."""
    latitude, longitude = anywhere_on_earth(rng, count)
    position = earth_fixed(latitude, longitude, rng.uniform(0, 2000, count))
    azimuth = 2 * np.pi * (np.arange(satellites) + rng.uniform(size=(count, satellites))) / satellites
    elevation = np.radians(rng.uniform(10, 85, (count, satellites)))
    local = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)
    sight, radius = local @ local_axes(latitude, longitude), EARTH_RADIUS + altitude
    along = np.matvec(sight, position)
    distance = np.sqrt(along**2 + radius**2 - np.sum(position**2, -1, keepdims=True)) - along
    stations = position[:, None] + distance[..., None] * sight
    heading = np.cross(stations, rng.normal(size=stations.shape))
    velocity = heading / np.linalg.norm(heading, axis=-1, keepdims=True) * np.sqrt(3.986e14 / radius)
    return Scene(stations, velocity, position, rng.normal(0, 10, (count, 3)), rng.uniform(-3e5, 3e5, count))


def at_reception(stations, station_velocity, position):
    """Satellites' positions and velocities, turned by the Earth's rotation during the signal's flight."""
    angle = ROTATION_RATE * ranges(stations, position) / SPEED_OF_LIGHT
    cos, sin = np.cos(angle), np.sin(angle)
    vectors = (np.moveaxis(vector, -1, 0) for vector in (stations, station_velocity))
    return tuple(np.stack([x * cos + y * sin, y * cos - x * sin, z], -1) for x, y, z in vectors)


def check_derivatives(function, inputs, steps, tolerance, reverse=True):
    """Compare forward and reverse derivatives with central differences, for each input that `steps` names.

    `function` maps a dictionary of arrays to a tuple of arrays. A step is the size of a random change to its input.
    Every call varies the same inputs, if only by zero, so that each mode is compiled once.
    """
    rng, inputs = np.random.default_rng(0), jax.tree.map(np.asarray, inputs)
    still = jax.tree.map(np.zeros_like, inputs)
    if reverse:
        values, pull = jax.vjp(function, inputs)
        weights = tuple(rng.normal(size=value.shape) for value in values)
        gradients = [pull(tuple(w * (k == j) for j, w in enumerate(weights)))[0] for k in range(len(values))]
    for name, step in steps.items():
        change = step * rng.normal(size=inputs[name].shape)
        change = (change + change.mT) / 2 if name.endswith("covariance") else change
        around = [jax.jvp(function, (inputs | {name: inputs[name] + t * change},), (still,))[0] for t in (2, 1, -1, -2)]
        for k, slope in enumerate(jax.jvp(function, (inputs,), (still | {name: change},))[1]):
            far, near, back, far_back = (np.asarray(values[k]) for values in around)
            difference, note = (8 * (near - back) - (far - far_back)) / 12, f"output {k} with respect to {name}"
            atol = tolerance * np.abs(difference).max() + 1e-11 * np.abs(near).max()
            np.testing.assert_allclose(slope, difference, 0, atol, equal_nan=False, err_msg=note)
            if reverse:
                terms = weights[k] * np.asarray(slope)
                pulled, atol = np.sum(np.asarray(gradients[k][name]) * change), 1e-9 * np.abs(terms).sum() + 1e-14
                np.testing.assert_allclose(pulled, terms.sum(), 0, atol, equal_nan=False, err_msg=note)
