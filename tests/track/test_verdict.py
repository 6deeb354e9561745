"""A track needs no start, and is never OK where it may be wrong."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from jaxtdoa._track.search import candidates, windows
from tests import reference
from tests.reference import assert_close
from tests.track.scenes import LINE, SQUARE, anchors, assert_no_wrong_ok, ranging, statuses

TIME = np.arange(96) / 10
dense_and_sparse = pytest.mark.parametrize("one_at_a_time", [False, True])


def run(ranges, stations=SQUARE, time=TIME, acceleration=0.05, **options):
    return jt.track(anchors(stations), [ranges], time, acceleration=acceleration, **options)


@pytest.mark.parametrize("start", [(12.0, 9.0), (-40.0, 70.0), (300.0, -200.0)])
def test_one_range_at_a_time_needs_no_start(start):
    position, ranges = ranging(0, TIME, one_at_a_time=True, start=start, velocity=1.0)
    track = run(ranges)
    assert statuses(track) == {"OK"}
    assert_close(track.position, run(ranges, initial=jt.State(position)).position, 1e-4)
    assert_no_wrong_ok(track, position)


@pytest.mark.parametrize(
    ("stations", "start", "one_is_enough"),
    [(SQUARE, (12.0, 9.0), True), (SQUARE, (-40.0, 70.0), False), (LINE, (12.0, 9.0), False)],
)
def test_a_window_gets_one_start_only_among_stations_that_surround_it(monkeypatch, stations, start, one_is_enough):
    refined, refine = [], candidates.minimise

    def counting(tracks, *arguments, **options):
        refined.append(tracks.dt.shape[1] == windows.WINDOW)
        return refine(tracks, *arguments, **options)

    monkeypatch.setattr(candidates, "minimise", counting)
    run(ranging(0, TIME, stations, one_at_a_time=True, start=start)[1], stations)
    assert sum(refined) == 1 if one_is_enough else sum(refined) >= 6


@dense_and_sparse
def test_a_track_that_could_be_mirrored_is_ambiguous_and_shows_both_sides(one_at_a_time):
    position, ranges = ranging(1, TIME, LINE, one_at_a_time=one_at_a_time)
    track = run(ranges, LINE)
    assert statuses(track) == {"AMBIGUOUS"}
    assert_close(np.abs(track.position), position, 0.3)
    assert_close(track.alternate.position, np.asarray(track.position) * [1, -1], 0.02)


def test_many_epochs_settle_what_each_alone_leaves_ambiguous():
    stations = LINE + np.array([[0, 0], [0, 0.05], [0, -0.05], [0, 0]])
    position, ranges = ranging(2, TIME, stations, start=(12.0, -9.0))
    assert np.mean(jt.solve(anchors(stations), [ranges]).ok) < 0.2
    track = run(ranges, stations)
    assert statuses(track) == {"OK"}
    assert_no_wrong_ok(track, position)


def test_only_the_stretch_that_could_be_mirrored_is_ambiguous():
    position, ranges = (np.concatenate(pair) for pair in zip(ranging(3, TIME[:48]), ranging(4, TIME[:48])))
    ranges[48:, 2:] = np.nan
    track = run(ranges, time=np.concatenate([TIME[:48], TIME[:48] + 3600]))
    assert np.array_equal(track.status, np.repeat([Status.OK, Status.AMBIGUOUS], 48))
    assert_no_wrong_ok(track, position)


def test_what_the_data_do_not_determine_is_not_ok():
    ranges = ranging(5, TIME)[1]
    assert not run(ranges + np.array([0, np.nan, np.nan, np.nan]), max_steps=20).ok.any()

    first_only = run(np.where(TIME[:, None] == 0, ranges, np.nan))
    assert np.array_equal(first_only.status, np.where(TIME == 0, Status.OK, Status.DEGENERATE))
    assert np.isnan(first_only.covariance.matrix[1:]).all()

    ranges[-1, 1:] = np.nan
    lone = run(ranges, time=np.append(TIME[:-1], 3600))
    assert np.array_equal(lone.status, np.append(np.full(95, Status.OK), Status.DEGENERATE))


def test_single_ranges_with_none_to_spare_are_not_ok():
    ranges = ranging(0, TIME[:4], one_at_a_time=True, start=(300.0, -200.0))[1]
    assert statuses(run(ranges, time=TIME[:4])) == {"DEGENERATE"}


def test_one_fix_has_no_velocity_and_so_cannot_choose_the_side_of_the_next_epoch():
    ranges = reference.ranges(SQUARE, np.array([[12.0, 4], [13, -4]]))
    ranges[1, 2:] = np.nan
    track = run(ranges, time=[0.0, 1])
    assert track.status.tolist() == [Status.OK, Status.AMBIGUOUS]
    sides = np.array([track.position[1], track.alternate.position[1]])
    assert_close(sides[np.argsort(sides[:, 1])], [[13, -4], [13, 4]], 1e-2)


@pytest.mark.parametrize("heard", [[0, 1], [0, 0], [0, 0, 0, 0]])
def test_one_fix_and_single_ranges_that_two_velocities_meet_are_not_ok(heard):
    time = np.arange(len(heard) + 1.0)
    ranges = reference.ranges(SQUARE, np.array([12.0, 4]) + time[:, None] * np.array([1, -5]))
    ranges[1:][np.arange(4) != np.array(heard)[:, None]] = np.nan
    assert run(ranges, time=time).ok.tolist() == [True] + [False] * len(heard)


def test_a_track_that_only_its_excluded_station_tells_from_its_mirror_image_is_ambiguous():
    stations = np.array([[0.0, 0], [15, 0], [30, 0], [15, 20]])
    position, ranges = ranging(0, TIME[:32], stations)
    track = run(ranges + np.array([0, 0, 0, 12]), stations, TIME[:32], exclude=1)
    assert statuses(track) == {"AMBIGUOUS"}
    assert np.array_equal(track.used[0], np.tile([True, True, True, False], (32, 1)))
    assert_close(np.abs(track.position), position, 0.3)
    assert_close(track.alternate.position, np.asarray(track.position) * [1, -1], 0.02)


def test_a_track_that_has_not_converged_or_cannot_follow_is_not_ok():
    ranges = ranging(6, TIME, acceleration=1.0)[1]
    assert statuses(run(ranges, acceleration=1.0, max_steps=0)) == {"NOT_CONVERGED"}
    assert statuses(run(ranges, acceleration=1.0, max_steps=1, initial=jt.State([20.0, 5]))) == {"NOT_CONVERGED"}
    assert np.mean(run(ranges, acceleration=0.001).ok) < 0.05


@pytest.mark.parametrize(
    ("fault", "status"),
    [([np.inf, 0, 0, 0], Status.BAD_INPUT), ([0, 1e4, 0, 0], Status.POOR_FIT), ([0, 0, 1e9, 0], Status.POOR_FIT)],
)
def test_a_bad_epoch_does_not_spoil_its_track(fault, status):
    ranges, here = ranging(7, TIME)[1], np.arange(96) == 50
    track, without = (run(ranges + np.where(here[:, None], error, 0)) for error in (fault, np.nan))
    assert np.array_equal(track.status, np.where(here, status, Status.OK))
    assert_close(np.asarray(track.position)[~here], np.asarray(without.position)[~here], 1e-3)


def test_an_epoch_that_fits_somewhere_else_is_the_one_to_blame():
    position, ranges = ranging(8, TIME)
    ranges[50] = reference.ranges(SQUARE, position[50] + 500)
    track = run(ranges)
    assert np.array_equal(np.flatnonzero(~track.ok), [50])
    assert_no_wrong_ok(track, position)


@dense_and_sparse
@pytest.mark.parametrize("sigmas", [10, 30, 90])
def test_epochs_that_an_outlier_pulls_are_not_ok(sigmas, one_at_a_time):
    position, ranges = ranging(9, TIME, one_at_a_time=one_at_a_time)
    clean = run(ranges)
    ranges[12, 0] += 0.1 * sigmas
    track = run(ranges)
    pull = np.abs(track.position - clean.position) / np.sqrt(np.diagonal(track.covariance.position, 0, 1, 2))
    assert pull[np.asarray(track.ok)].max() < 2.5
    assert track.ok[60:].mean() > 0.8
    assert_no_wrong_ok(track, position)


@dense_and_sparse
def test_errors_that_last_do_not_settle_which_side_of_nearly_level_stations_a_track_is_on(one_at_a_time):
    """The model knows nothing of the stations' delays, which favour the wrong side by a wide margin."""
    rng, time = np.random.default_rng(0), np.arange(1920) / 10
    heights = np.array([0.03, -0.03, 0.03, -0.03, 0.03, -0.03])
    stations = np.stack([np.linspace(0, 30, 6), heights], 1)
    position = np.stack([15 + 8 * np.sin(time / 20), 5 + np.cos(time / 15)], 1)
    ranges = reference.ranges(stations, position) + rng.normal(0, 0.1, (len(time), 6))
    ranges += 1.5 * heights + np.array([0.06, 0.06, -0.06, -0.06, 0.06, 0.06])
    if one_at_a_time:
        ranges[np.arange(len(time))[:, None] % 6 != np.arange(6)] = np.nan
    track = run(ranges, stations, time)
    assert (track.position[:, 1] < 0).all()
    assert not track.ok.any()
    assert np.mean(track.status == Status.AMBIGUOUS) > 0.9
    assert_close(track.alternate.position, position, 0.5)


def test_errors_that_last_leave_a_side_settled_that_each_epoch_shows():
    stations = LINE + np.array([[0, 0], [0, 0.6], [0, -0.6], [0, 0]])
    position, ranges = ranging(2, TIME, stations, start=(12.0, -9.0))
    track = run(ranges + np.array([0.07, -0.07, 0.07, -0.07]), stations)
    assert "AMBIGUOUS" not in statuses(track)
    assert_close(track.position, position, 0.5)


def test_late_arrivals_that_the_loss_expects_do_not_pass_for_errors_that_last():
    rng, time = np.random.default_rng(1), np.arange(480) / 10
    stations = LINE + np.array([[0, 0], [0, 0.1], [0, -0.1], [0, 0]])
    position = np.stack([15 + 8 * np.sin(time / 20), 5 + np.cos(time / 15)], 1)
    ranges = reference.ranges(stations, position) + rng.normal(0, 0.1, (len(time), 4))
    ranges += (rng.random(ranges.shape) < 0.25) * rng.uniform(1, 3, ranges.shape)
    track = run(ranges, stations, time, loss=jt.Nlos())
    assert "AMBIGUOUS" not in statuses(track)
    assert np.isnan(track.alternate.position).all()  # An epoch that is `POOR_FIT` shows its rival only here.
    assert_close(track.position, position, 0.5)
