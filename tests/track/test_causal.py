"""The filter: `causal=True`, and `Tracker`."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from benchmarks.tracks import families, sweep
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import LINE, SQUARE, anchors, assert_no_wrong_ok, ranging

pytestmark = pytest.mark.slow

TIME = np.arange(64) / 10
TEE = np.vstack([LINE, [15, 20]])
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


def test_an_outage_of_empty_epochs_is_a_gap_like_any_other():
    time = np.where((np.arange(64) >= 12) & (np.arange(64) < 40), 0.8, 0.1).cumsum()
    position = np.stack([np.full(64, 12.0), np.interp(time, time[[11, 40]], [1.5, -1.5])], 1)
    ranges = reference.ranges(SQUARE, position)
    ranges[12:40] = ranges[40:, 2:] = ranges[40::2, 0] = ranges[41::2, 1] = np.nan
    track, gap = run(ranges, time=time), run(ranges, time=np.where(np.isnan(ranges).all(1), np.nan, time))
    assert not track.ok[41:].any()
    assert np.array_equal(track.status[40:], gap.status[40:])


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


def test_a_step_that_float32_cannot_resolve_refuses_its_epoch_alone_and_its_time_still_passes():
    steps = np.where(np.arange(64) == 30, 0.5, 1.0)
    time, ranges = 2.0**19 + steps.cumsum(), ranging(5, steps.cumsum(), velocity=0.3)[1]
    track, expected = run(ranges, time=time.astype(np.float32)), run(ranges, time=np.where(steps < 1, np.nan, time))
    assert np.array_equal(track.status, np.where(steps < 1, Status.LOW_PRECISION, expected.status))
    np.testing.assert_allclose(track.position, expected.position, atol=1e-5)


def test_a_tracker_of_no_target_is_refused():
    with pytest.raises(ValueError, match="at least one target"):
        jt.Tracker(0.05).update(anchors(), [np.ones((0, 4))], 0.0)


def test_a_linear_model_gives_the_kalman_filter():
    model, observed, time, acceleration, ((mean, covariance), _, log_likelihood) = scenes.linear_scene(60)
    track = jt.track(model, [observed], time, acceleration=acceleration, causal=True)
    assert_close(np.hstack([track.position, track.velocity]), mean, 1e-7)
    assert_same_covariance(track.covariance.matrix, covariance, 1e-7)
    assert_close(track.log_likelihood, log_likelihood, 1e-6)


def with_slopes(ranges, size=0.0, stations=TEE, step=0.3, acceleration=0.3):
    """A filter with a bias and exclusion, and its derivative in a change of all its inputs.

    It is compiled once, since all is padded to 64 epochs and six stations.
    """
    count, spare = len(ranges), 6 - len(stations)
    stations = np.pad(np.nan_to_num(stations), ((0, spare), (0, 0)))
    ranges = np.pad(ranges, ((0, 64 - count), (0, spare)), constant_values=np.nan)

    def track(size):
        model = jt.Model(jt.Stations(stations + size * stations[::-1]), [jt.Range(0.1 + size)])
        time = (step + size / 10) * np.arange(64.0) + np.where(np.arange(64) < count, 0, np.nan)
        observed = ranges + size * np.arange(6.0)[None]
        return jt.track(model, [observed], time, acceleration=acceleration - size, causal=True, exclude=10**9)

    return jax.tree.map(lambda a: np.asarray(a)[:count] if a.shape[:1] == (64,) else a, jax.jvp(track, [size], [1.0]))


def test_derivatives_match_finite_differences():
    ranges = ranging(6, 3 * TIME[:24], TEE, 0.3)[1] + 5
    ranges[3], ranges[5, 1:], ranges[9, 0], ranges[20, 2] = np.nan, np.nan, np.inf, 50
    (track, slope), above, below = with_slopes(ranges), with_slopes(ranges, 1e-5)[0], with_slopes(ranges, -1e-5)[0]
    ok = np.asarray(track.ok)
    assert np.array_equal(np.flatnonzero(~ok), [9])
    for field in (lambda t: t.position[ok], lambda t: t.covariance.position[ok], lambda t: t.log_likelihood):
        assert_close(field(slope), (field(above) - field(below)) / 2e-5, 1e-3, 1e-3)


def test_a_range_that_its_bias_takes_up_leaves_the_likelihood_as_it_is():
    """The density of that range, integrated over the bias, is one."""
    ranges = ranging(7, 3 * TIME[:24], TEE, 0.3)[1]
    ranges[[5, 12], 1:] = np.nan
    empty = np.where(np.isnan(ranges).any(1, keepdims=True), np.nan, ranges)
    assert_close(with_slopes(ranges)[0].log_likelihood, with_slopes(empty)[0].log_likelihood, 1e-6)


def test_what_only_an_excluded_station_tells_from_its_mirror_image_is_ambiguous():
    position, ranges = ranging(8, 3 * TIME[:24], TEE)
    track = with_slopes(ranges + np.array([0, 0, 0, 0, 17]))[0]
    assert (np.asarray(track.status) == Status.AMBIGUOUS).all()
    assert_close(np.abs(track.position), position, 1.0)


@pytest.mark.parametrize(
    ("scene", "number", "epochs", "least_ok"),
    [
        pytest.param("corridor", 32, slice(0, 8), 0, id="a far solution gains nothing by being loosely pinned"),
        pytest.param("corridor", 0, slice(0, 48), 0, id="the best gains nothing by shedding its history"),
        pytest.param("outside", 78, slice(0, 37), 0, id="copies of the best do not crowd out its rival"),
        pytest.param("room, 2 heard at the start", 28, slice(0, 26), 0, id="no ellipse reaches past all the stations"),
        pytest.param("corridor", 2, slice(52, 116), 8, id="a path along its mirror may have crossed anywhere"),
        pytest.param("arc", 53, slice(40, 76), 8, id="a mirror need not be the stations' line"),
    ],
)
def test_a_hard_track_with_a_bias_is_not_wrong_and_ok(scene, number, epochs, least_ok):
    (family,) = (one for one in sweep.all_families() if str(one) == f"2D, bias, plain, filtered, given, {scene}")
    drawn, (ranges,), _ = sweep.simulate(family, 100, seed=0)
    track, _ = with_slopes(
        ranges[number, epochs], 0.0, drawn.stations[number], families.STEP, float(drawn.level[number])
    )
    assert sweep.sigmas_off(track, drawn.position[number, epochs]).max() < sweep.WRONG
    assert np.sum(track.ok) >= least_ok


def test_a_filter_that_fits_its_acceleration_to_the_whole_recording_says_so():
    ranges = ranging(0, TIME)[1]
    with pytest.warns(UserWarning, match="later epochs bear on earlier ones"):
        track = jt.track(anchors(), [ranges], TIME, causal=True)
    assert_close(track.acceleration, jt.track(anchors(), [ranges], TIME).acceleration, 1e-12)
    assert track.ok.all()
