"""The smoothed track against SciPy, a Kalman smoother and Monte Carlo."""

import numpy as np
import pytest
from scipy import stats

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import anchors, ranging, statuses

STATIONS = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20], [15, -5]])
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.3), jt.RangeRate(0.1, drift=True)])


def measure(x):
    """Of position, velocity, bias and drift."""
    rates = reference.rates(STATIONS, 0 * STATIONS, x[:, :2], x[:, 2:4])
    return np.hstack([reference.ranges(STATIONS, x[:, :2]) + x[:, 4:5], rates + x[:, 5:]])


def test_it_is_scipys_minimum_of_the_same_cost_with_its_covariance():
    rng, sigma = np.random.default_rng(0), np.repeat([0.3, 0.1], 5)
    time = np.cumsum(rng.uniform(0.05, 0.6, 36))
    truth = np.hstack([*scenes.wander(rng, time, 0.3), rng.normal(0, 1e3, (36, 2))])
    observed = measure(truth) + sigma * rng.normal(size=(36, 10))
    observed[10:20, [1, 2, 4, 6, 7, 9]] = observed[25] = np.nan
    track = jt.track(MODEL, np.split(observed, 2, 1), time + 1.7e9, acceleration=0.3)
    time = (time + 1.7e9) - 1.7e9
    densities = np.broadcast_to(0.09 * np.eye(2), (35, 2, 2))
    x, covariance = scenes.dense_fit(lambda x: (observed - measure(x)) / sigma, time, densities, truth)

    assert statuses(track) == {"OK"}
    assert_close(np.hstack([track.position, track.velocity]), x[:, :4], 1e-5)
    measured, order = np.arange(36) != 25, [0, 1, 4, 2, 3, 5]
    assert_close(np.stack([track.bias, track.drift], 1)[measured], x[measured, 4:], 1e-5)
    assert_same_covariance(
        np.asarray(track.covariance.matrix)[measured], covariance[measured][:, order][..., order], 1e-4
    )
    assert_same_covariance(track.covariance.position[25], covariance[25, :2, :2], 1e-4)
    assert np.isnan([track.bias[25], track.drift[25]]).all()
    np.testing.assert_allclose(np.hstack(track.residuals), observed - measure(x), atol=1e-5)
    assert_close(track.chi2, np.nansum(((observed - measure(x)) / sigma) ** 2, 1), 1e-3)
    assert np.array_equal(track.dof, np.maximum((~np.isnan(observed)).sum(1) - 2, 0))
    assert np.array_equal(np.hstack(track.used), ~np.isnan(observed))


def test_a_linear_model_gives_the_kalman_smoother_and_its_likelihood_over_three_levels_of_pieces():
    model, observed, time, acceleration, (_, (mean, covariance), log_likelihood) = scenes.linear_scene(300)
    track = jt.track(model, [observed], time, acceleration=acceleration, initial=jt.State([0.0, 0.0]))
    assert_close(np.hstack([track.position, track.velocity]), mean, 1e-7)
    assert_same_covariance(track.covariance.matrix, covariance, 1e-7)
    assert_close(track.log_likelihood, log_likelihood, 1e-6)
    assert_close(track.acceleration, acceleration)


@pytest.mark.parametrize("acceleration", [0.1, None])
def test_95_percent_regions_hold_95_percent_and_the_fitted_acceleration_is_the_true_one(acceleration):
    time = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.4, (4, 600)), 1)
    position, ranges = ranging(1, time, 10 * scenes.SQUARE, 0.1, start=(150.0, 100.0))
    track = jt.track(anchors(10 * scenes.SQUARE), [ranges], time, acceleration=acceleration)
    assert np.mean(track.ok) > 0.995
    assert 0.93 < np.mean(scenes.squared_sigmas(track, position) < stats.chi2.ppf(0.95, 2)) < 0.98
    assert_close(track.acceleration, np.full((4, 2), 0.1), rtol=0.2)


def test_the_fitted_acceleration_has_the_greatest_likelihood_and_is_next_to_nothing_at_rest():
    time = np.arange(100) / 4
    ranges = [ranging(2, time, acceleration=acceleration)[1] for acceleration in (0.1, 0.0)]
    moving, resting = jt.track(anchors(), [np.stack(ranges)], time).acceleration[:, 0]
    trials = float(moving) * np.array([[0.95], [1], [1.05]])
    assert np.argmax(jt.track(anchors(), ranges[:1], time, acceleration=trials).log_likelihood) == 1
    assert resting < 0.005


def test_an_excluded_fault_does_not_inflate_the_fitted_acceleration():
    time = np.arange(100) / 4
    ranges, faulty = ranging(2, time, acceleration=0.1)[1], np.zeros((100, 4), bool)
    faulty[[5, 60], [0, 2]] = True
    track = jt.track(anchors(), [np.stack([ranges + 8 * faulty, ranges])], time, exclude=1)
    without = jt.track(anchors(), [np.where(track.used[0], ranges, np.nan)], time)
    assert not np.asarray(track.used[0])[0, faulty].any()
    assert_close(track.acceleration, without.acceleration, rtol=0.03)
    assert_close(track.position, without.position, 0.01)


def test_the_jackknife_is_the_spread_of_the_tracks_without_each_station():
    time = np.arange(64) / 10
    ranges = ranging(3, time)[1] + [0.2, 0, 0, 0]
    plain, widened = (jt.track(anchors(), [ranges], time, acceleration=0.05, jackknife=on) for on in (False, True))
    without = jt.track(anchors(), [np.where(np.eye(4, dtype=bool)[:, None], np.nan, ranges)], time, acceleration=0.05)
    spread = ((np.asarray(without.position) - np.asarray(plain.position)) ** 2).sum((0, 2))
    factor = np.maximum(spread / np.trace(plain.covariance.position, axis1=1, axis2=2), 1)
    assert np.median(factor) > 10
    assert_close(widened.covariance.matrix, np.asarray(plain.covariance.matrix) * factor[:, None, None], 1e-9, 0.03)
    assert np.array_equal(widened.position, plain.position)

    named = jt.track(anchors(), [ranges], time, acceleration=0.05, jackknife=[7, 3, 90, -1])
    assert_close(named.covariance.matrix, widened.covariance.matrix, 1e-12)


def test_a_station_that_the_track_cannot_do_without_does_not_widen_it():
    time = np.arange(64) / 10
    ranges = ranging(4, time, acceleration=0.0)[1] + [0, 0, np.nan, np.nan]
    plain, widened = (jt.track(anchors(), [ranges], time, acceleration=0.05, jackknife=on) for on in (False, True))
    assert_close(widened.covariance.matrix, plain.covariance.matrix)
