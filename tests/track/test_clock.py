"""Tracks with a clock: against SciPy, through outages, and across jumps."""

import numpy as np
import pytest

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track import dense
from tests.track.scenes import SIGMA, SQUARE, assert_no_wrong_ok, statuses

STATIONS = 4 * SQUARE
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(SIGMA)])
ACCELERATION, LEVELS = 0.1, (0.05, 0.01)
PROCESS = dense.with_clock(dense.chain([ACCELERATION] * 2, 2), *LEVELS)
TIME = np.arange(96) / 4
IN_TURN = np.arange(96)[:, None] % 4 == np.arange(4)
dense_and_sparse = pytest.mark.parametrize("one_at_a_time", [False, True])


def scene(seed, time=TIME, process=PROCESS, one_at_a_time=False):
    rng, steps = np.random.default_rng(seed), dense.steps(process, time)
    truth = dense.draw(rng, steps, [50.0, 30, 0.5, -0.2, 4e4, 70])
    ranges = dense.pseudoranges(STATIONS, truth, True) + SIGMA * rng.normal(size=(len(time), 4))
    return steps, truth, np.where(IN_TURN, ranges, np.nan) if one_at_a_time else ranges


def run(ranges, time=TIME, levels=LEVELS, **options):
    return jt.track(MODEL, [ranges], time, acceleration=ACCELERATION, clock=jt.Clock(*levels), **options)


@dense_and_sparse
def test_it_is_scipys_minimum_with_its_covariance_and_likelihood(one_at_a_time):
    steps, truth, ranges = scene(0, one_at_a_time=one_at_a_time)
    ranges[40:44] = np.nan
    track, order = run(ranges), [0, 1, 4, 2, 3, 5]
    x, covariance, log_likelihood = dense.fit(STATIONS, ranges, SIGMA, steps, truth, clock=True)
    assert statuses(track) == {"OK"}
    assert_close(np.column_stack([track.position, track.velocity, track.bias, track.drift]), x, 1e-5)
    assert_same_covariance(track.covariance.matrix, covariance[:, order][..., order], 1e-4)
    assert_close(track.log_likelihood, log_likelihood, 1e-4)
    assert np.array_equal(track.dof, (~np.isnan(ranges)).sum(1))
    assert not np.any(track.clock_jump)


def test_a_steady_clock_is_a_straight_line_and_carries_two_ranges_through_an_outage():
    time, process = np.arange(96) / 2, dense.with_clock(dense.chain([ACCELERATION] * 2, 2), 0, 0)
    _, truth, ranges = scene(1, time, process)
    ranges[18:78, 2:] = np.nan
    track, free = run(ranges, time, (0, 0)), jt.track(MODEL, [ranges], time, acceleration=ACCELERATION)
    assert_close(np.diff(track.bias) * 2, np.full(95, track.drift[0]), 1e-7)
    errors = [np.linalg.norm(each.position - truth[:, :2], axis=1).max() for each in (track, free)]
    assert statuses(track) == {"OK"} and errors[0] < 0.3 < errors[1] / 3


@dense_and_sparse
@pytest.mark.parametrize("size", [3.0, -40.0, 299_792.458])
def test_a_jump_is_found_and_does_not_bend_the_track(size, one_at_a_time):
    _, truth, ranges = scene(2, one_at_a_time=one_at_a_time)
    jumps = np.zeros(96)
    jumps[[21, 50, 70]] = size, size, -2 * size
    track = run(ranges + jumps.cumsum()[:, None])
    assert statuses(track) == {"OK"}
    assert np.array_equal(np.flatnonzero(track.clock_jump), [21, 50, 70])
    assert_close(track.clock_jump, jumps, 0.5)
    assert_close(track.position, run(ranges).position, 0.1)
    assert_no_wrong_ok(track, truth[:, :2])


def test_each_track_may_have_its_own_level_but_a_clock_group_may_not():
    ranges = np.stack([scene(seed)[2] for seed in (0, 1)])
    assert_close(run(ranges, levels=([0.05, 0.5], 0.01)).position[1], run(ranges[1], levels=(0.5, 0.01)).position, 1e-8)
    with pytest.raises(ValueError, match="all clock groups share it"):
        run(ranges[0], levels=([0.05, 0.5], 0.01))


def test_a_jump_of_the_drift_does_not_bend_it_either():
    _, truth, ranges = scene(3, one_at_a_time=True)
    track = run(ranges + 2 * np.maximum(TIME - TIME[50], 0)[:, None])
    assert statuses(track) == {"OK"}
    assert_close(track.drift[-1] - track.drift[0], 2, 0.2)
    assert_no_wrong_ok(track, truth[:, :2])


def test_fitted_levels_have_the_greatest_likelihood_beside_a_jump():
    time, levels = np.arange(500) / 4, (0.2, 0.1)
    ranges = scene(4, time, dense.with_clock(dense.chain([0.01] * 2, 2), *levels))[2] + 1e3 * (time > 60)[:, None]
    track = jt.track(MODEL, [ranges], time, clock=jt.Clock(None, None))
    fitted = np.array([track.levels[name] for name in ("acceleration", "clock_bias", "clock_drift")])
    assert np.array_equal(np.flatnonzero(track.clock_jump), [241])
    assert_close(fitted, [0.01, *levels], rtol=0.3)
    trials = (fitted * (1 + 0.05 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]))).T[..., None]
    others = jt.track(MODEL, [ranges], time, acceleration=trials[0], clock=jt.Clock(*trials[1:]))
    assert np.argmax(others.log_likelihood) == 0


@pytest.mark.slow
def test_groups_keep_their_differences_rates_measure_the_drift_and_outliers_are_no_jumps():
    groups, rng = np.array([0, 0, 1, 1, 3]), np.random.default_rng(5)
    stations, (_, truth, _) = np.vstack([STATIONS, [60, -20]]), scene(5)
    ranges = dense.pseudoranges(stations, truth, True) + 25 * groups + 3e5 * (TIME > 12)[:, None]
    rates = reference.rates(stations, 0 * stations, truth[:, :2], truth[:, 2:4]) + truth[:, 5:]
    ranges, rates = (values + SIGMA * rng.normal(size=values.shape) for values in (ranges, rates))
    ranges[[10, 30, 70], [0, 2, 4]] += 8
    ranges[40:60, 4] = np.nan
    model = jt.Model(jt.Stations(stations), [jt.Range(SIGMA, groups=groups), jt.RangeRate(SIGMA, drift=True)])
    track = jt.track(model, [ranges, rates], TIME, acceleration=ACCELERATION, clock=jt.Clock(*LEVELS), loss=jt.Cauchy())
    assert np.array_equal(np.flatnonzero(~track.ok), [10, 30, 70])
    assert np.array_equal(np.flatnonzero(track.clock_jump), [49])
    differences = np.asarray(track.bias) - np.asarray(track.bias)[:, :1]
    assert np.isnan(differences[:, 2]).all()
    assert np.ptp(differences[:, [1, 3]], axis=0).max() < 1e-6
    assert_close(differences[0, [1, 3]], [25, 75], 0.1)
    assert_close(track.drift, truth[:, 5], 0.06)
    assert_no_wrong_ok(track, truth[:, :2])


@pytest.mark.slow
@dense_and_sparse
def test_the_filter_follows_a_clock_and_its_jump(one_at_a_time):
    _, truth, ranges = scene(6, one_at_a_time=one_at_a_time)
    ranges[60:] += 3e5
    track = run(ranges, causal=True)
    assert track.ok[12:].all()
    assert np.array_equal(np.flatnonzero(track.clock_jump), [60])
    assert_no_wrong_ok(track, truth[:, :2])
    for end in (40, 96):
        smoothed = run(ranges[:end], TIME[:end])
        assert_close(track.position[end - 1], smoothed.position[-1], 1e-2)
        assert_same_covariance(track.covariance.matrix[end - 1], smoothed.covariance.matrix[-1], 2e-2)
    assert_close(track.log_likelihood, smoothed.log_likelihood, 0.2)
