"""The filter: `causal=True`, and `Tracker`."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import LINE, SQUARE, anchors, assert_no_wrong_ok, ranging

pytestmark = pytest.mark.slow

TIME = np.arange(64) / 10
dense_and_sparse = pytest.mark.parametrize("one_at_a_time", [False, True])


def run(ranges, stations=SQUARE, time=TIME):
    return jt.track(anchors(stations), [ranges], time, acceleration=0.05, causal=True)


@dense_and_sparse
def test_each_epoch_is_the_end_of_the_track_so_far(one_at_a_time):
    position, ranges = ranging(0, TIME, one_at_a_time=one_at_a_time)
    ranges[20:45:2] = np.nan
    track = run(ranges)
    assert track.ok[4 * one_at_a_time :].all()
    assert_no_wrong_ok(track, position)
    for end in (10, 41, 64):
        smoothed = jt.track(anchors(), [ranges[:end]], TIME[:end], acceleration=0.05)
        assert_close(track.position[end - 1], smoothed.position[-1], 1e-3)
        assert_same_covariance(track.covariance.matrix[end - 1], smoothed.covariance.matrix[-1], 1e-2)
    assert_close(track.log_likelihood, smoothed.log_likelihood, 0.05)
    assert np.array_equal(run(ranges[:30], time=TIME[:30]).position, track.position[:30], equal_nan=True)


@dense_and_sparse
def test_what_could_be_mirrored_or_is_undetermined_is_never_ok(one_at_a_time):
    ranges = ranging(1, TIME, LINE, one_at_a_time=one_at_a_time)[1]
    assert (np.asarray(run(ranges, LINE).status)[4:] == Status.AMBIGUOUS).all()
    assert not run(ranges + np.array([0, np.nan, np.nan, np.nan]), LINE).ok.any()


@dense_and_sparse
@pytest.mark.parametrize(("gap", "wrong"), [(36_000, 32), (0, 1), (0, 32)])
def test_it_recovers_after_a_long_gap_or_a_wrong_start(one_at_a_time, gap, wrong):
    position, ranges = ranging(2, TIME, one_at_a_time=one_at_a_time)
    ranges[:wrong] = ranging(3, TIME, one_at_a_time=one_at_a_time, start=(25.0, -13.0))[1][:wrong]
    track = run(ranges, time=TIME + gap * (np.arange(64) >= wrong))
    recovered = wrong + (24 if one_at_a_time else 5)
    assert track.ok[recovered:].all()
    errors = np.linalg.norm(np.asarray(track.position) - position, axis=1)
    assert errors[wrong:][np.asarray(track.ok)[wrong:]].max() < 0.6


def test_a_tracker_gives_the_causal_track_and_never_changes():
    time, ranges = 1.7e9 + TIME, ranging(4, TIME)[1]
    ranges[:12] = ranging(4, TIME, one_at_a_time=True)[1][:12]
    ranges[30], ranges[40, 0], time[50] = np.nan, np.inf, np.nan
    track, trackers, fixes = run(ranges, time=time), [jt.Tracker(acceleration=0.05)], []
    for values, now in zip(ranges, time):
        tracker, fix = trackers[-1].update(anchors(), [values], now)
        trackers.append(tracker)
        fixes.append(fix)
    assert [int(fix.status) for fix in fixes] == track.status.tolist()
    np.testing.assert_allclose([fix.position for fix in fixes], track.position, atol=1e-8)
    np.testing.assert_allclose([fix.covariance.matrix for fix in fixes], track.covariance.matrix, 1e-6, 1e-8)
    assert_close(fixes[-1].log_likelihood, track.log_likelihood, 1e-6)
    assert np.array_equal(trackers[20].update(anchors(), [ranges[20]], time[20])[1].position, fixes[20].position)
    with pytest.raises(ValueError, match="never decrease"):
        tracker.update(anchors(), [ranges[0]], time[0])
    with pytest.raises(TypeError, match="needs an acceleration"):
        jt.Tracker(None)


def test_a_linear_model_gives_the_kalman_filter():
    model, observed, time, acceleration, ((mean, covariance), _, log_likelihood) = scenes.linear_scene(60)
    track = jt.track(model, [observed], time, acceleration=acceleration, causal=True)
    assert_close(np.hstack([track.position, track.velocity]), mean, 1e-7)
    assert_same_covariance(track.covariance.matrix, covariance, 1e-7)
    assert_close(track.log_likelihood, log_likelihood, 1e-6)
