"""Simulated tracks, and estimators of them that share no code with the package."""

import numpy as np
from scipy import linalg, optimize, stats

import jaxtdoa as jt
from tests import reference

SQUARE = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
LINE = np.array([[0.0, 0], [10, 0], [20, 0], [30, 0]])
SIGMA = 0.1


def transition(dt, axes):
    return np.kron([[1, dt], [0, 1]], np.eye(axes))


def motion_noise(dt, density):
    return np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], density)


def wander(rng, time, acceleration, start=(12.0, 9.0), velocity=0.0):
    """Positions and velocities under white acceleration, exactly."""
    dt = np.diff(time, axis=-1, prepend=time[..., :1])[..., None]
    first, second = rng.normal(size=(2, *time.shape, len(start))) * acceleration
    change = np.sqrt(dt) * first
    velocities = velocity + change.cumsum(-2)
    return start + ((velocities - change / 2) * dt + np.sqrt(dt**3 / 12) * second).cumsum(-2), velocities


def ranging(seed, time, stations=SQUARE, acceleration=0.05, one_at_a_time=False, **motion):
    """The true positions, and noisy ranges with no bias."""
    rng = np.random.default_rng(seed)
    position, _ = wander(rng, time, acceleration, **motion)
    ranges = reference.ranges(stations, position)
    ranges = ranges + SIGMA * rng.normal(size=ranges.shape)
    turn = np.arange(time.shape[-1])[:, None] % len(stations) == np.arange(len(stations))
    return position, np.where(turn, ranges, np.nan) if one_at_a_time else ranges


def anchors(stations=SQUARE):
    """Most tests use this one model, and so share its compiled code."""
    return jt.Model(jt.Stations(stations), [jt.Range(SIGMA, bias=False)])


def statuses(track):
    return {jt.Status(code).name for code in np.unique(track.status)}


def squared_sigmas(track, position):
    """Of the errors of the epochs that are OK."""
    ok = np.asarray(track.ok)
    error, covariance = (np.asarray(track.position) - position)[ok], np.asarray(track.covariance.position)[ok]
    return (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(-1)


def assert_no_wrong_ok(track, position):
    assert squared_sigmas(track, position).max(initial=0) < stats.chi2.isf(1e-7, position.shape[-1])


def dense_fit(whitened, time, densities, start):
    """SciPy's minimum and covariance. `start` is (T, unknowns), with position and velocity first."""
    axes = densities.shape[-1]
    lapses = np.diff(time)
    roots = [np.linalg.inv(np.linalg.cholesky(motion_noise(*pair))) for pair in zip(lapses, densities)]
    roots, steps = np.array(roots), np.array([transition(dt, axes) for dt in lapses])

    def residuals(change):
        x = start + change.reshape(start.shape)
        noise = x[1:, : 2 * axes] - np.einsum("kij,kj->ki", steps, x[:-1, : 2 * axes])
        own = whitened(x).ravel()
        return np.concatenate([own[~np.isnan(own)], np.einsum("kij,kj->ki", roots, noise).ravel()])

    def jacobian(change):
        return (
            np.stack([residuals(change + step) - residuals(change - step) for step in 1e-3 * np.eye(start.size)], 1)
            / 2e-3
        )

    found = optimize.least_squares(residuals, np.zeros(start.size), jacobian, method="lm", xtol=1e-10)
    a, size = jacobian(found.x), start.shape[1]
    covariance = linalg.pinvh(a.T @ a, atol=0, rtol=1e-14)
    blocks = [covariance[k : k + size, k : k + size] for k in range(0, start.size, size)]
    return start + found.x.reshape(start.shape), np.array(blocks)


def kalman(design, sigma, observed, time, density, mean, covariance):
    """The textbook filter and Rauch-Tung-Striebel smoother: filtered, smoothed and the log likelihood."""
    filtered, predicted, log_likelihood = [], [], 0.0
    for values, dt in zip(observed, np.diff(time, prepend=time[0])):
        step = transition(dt, len(density))
        mean, covariance = step @ mean, step @ covariance @ step.T + motion_noise(dt, density)
        predicted.append((mean, covariance, step))
        for row, value in zip(design[~np.isnan(values)], values[~np.isnan(values)]):
            variance, innovation = row @ covariance @ row + sigma**2, value - row @ mean
            gain = covariance @ row / variance
            mean, covariance = mean + gain * innovation, covariance - np.outer(gain, gain) * variance
            log_likelihood += stats.norm.logpdf(innovation, scale=np.sqrt(variance))
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread, step) in zip(filtered[-2::-1], predicted[:0:-1]):
        gain = covariance @ step.T @ np.linalg.inv(spread)
        later = smoothed[-1]
        smoothed.append((mean + gain @ (later[0] - ahead), covariance + gain @ (later[1] - spread) @ gain.T))
    return [*map(np.array, zip(*filtered))], [*map(np.array, zip(*smoothed[::-1]))], log_likelihood


def projection(target, station):
    """A linear kind."""
    return (station.position * target.position).sum() + (station.velocity * target.velocity).sum()


def linear_scene(epochs):
    """A model with a prior on the first epoch, observations with gaps, uneven and equal times, and `kalman` of them."""
    rng = np.random.default_rng(3)
    time = np.cumsum(rng.exponential(0.5, epochs) * (rng.random(epochs) < 0.9))
    design, acceleration, mean, sigma = rng.normal(size=(3, 4)), np.array([0.7, 0.2]), np.array([12.0, 9, 0, 0]), 2.0
    observed = np.hstack(wander(rng, time, acceleration)) @ design.T + 0.5 * rng.normal(size=(epochs, 3))
    observed[rng.random(observed.shape) < 0.5] = np.nan
    means = np.where(np.arange(epochs)[:, None] == 0, mean, np.nan)
    prior = jt.Prior(jt.State(means[:, :2], means[:, 2:]), sigma=jt.State([sigma] * 2, [sigma] * 2))
    model = jt.Model(jt.Stations(design[:, :2], design[:, 2:]), [jt.Custom(projection, 0.5, "velocity")], prior=prior)
    expected = kalman(design, 0.5, observed, time, np.diag(acceleration**2), mean, sigma**2 * np.eye(4))
    return model, observed, time, acceleration, expected
