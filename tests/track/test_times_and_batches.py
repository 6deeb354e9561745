"""Any times, padding, and tracks that do not touch each other."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import anchors, assert_no_wrong_ok, ranging, statuses

TIME = np.arange(64) / 10


def run(ranges, time=TIME, acceleration=0.05, **options):
    return jt.track(anchors(), [ranges], time, acceleration=acceleration, **options)


@pytest.mark.parametrize("lapse", [0.0, 1e-6])
def test_ranges_at_the_same_time_or_microseconds_apart_are_one_epoch(lapse):
    ranges = ranging(0, TIME[:16])[1]
    single = np.where(np.eye(4, dtype=bool), ranges[:, None], np.nan).reshape(64, 4)
    whole, split = run(ranges, TIME[:16]), run(single, (TIME[:16, None] + lapse * np.arange(4)).ravel())
    assert statuses(split) == {"OK"}
    assert_close(split.position[::4], whole.position, 1e-5)
    assert_same_covariance(split.covariance.matrix[::4], whole.covariance.matrix, 1e-4)


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_stretches_hours_apart_are_as_if_alone(one_at_a_time):
    lengths, starts = (31, 47, 18), ((12.0, 9.0), (25.0, 3.0), (-5.0, 30.0))
    parts = [ranging(k, TIME[: lengths[k]], one_at_a_time=one_at_a_time, start=starts[k])[1] for k in range(3)]
    time = np.concatenate([TIME[:length] + hours * 3600 for length, hours in zip(lengths, (0, 2, 30))])
    track, alone = run(np.concatenate(parts), time, 1.0), [run(part, TIME[: len(part)], 1.0) for part in parts]
    assert statuses(track) == {"OK"}
    assert_close(track.position, np.concatenate([part.position for part in alone]), 1e-3)
    assert_same_covariance(track.covariance.matrix, np.concatenate([part.covariance.matrix for part in alone]), 1e-2)


def test_dates_count_from_1970():
    ranges = ranging(1, TIME)[1]
    dates = np.datetime64("2024-05-01T12:00") + np.arange(64) * np.timedelta64(100, "ms")
    assert_close(run(ranges, dates).position, run(ranges).position, 1e-6)
    assert statuses(run(ranges, (TIME + 1.7e9).astype(np.float32))) == {"LOW_PRECISION"}


def test_months_have_their_own_lengths():
    ranges, months = ranging(1, TIME[:3])[1], np.arange("2024-01", "2024-04", dtype="datetime64[M]")
    assert_close(run(ranges, months, 0.0).velocity, run(ranges, np.array([0, 31, 60]) * 86400.0, 0.0).velocity, 1e-15)


def test_a_long_gap_does_not_hide_steps_that_float32_cannot_resolve():
    ranges = ranging(1, TIME)[1]
    assert statuses(run(ranges, (1.7e9 + TIME + 1e6 * (TIME > 3)).astype(np.float32))) == {"LOW_PRECISION"}
    track = run(ranges, (TIME + 1e6 * (TIME > 3)).astype(np.float32))
    assert np.array_equal(track.status, np.where(TIME > 3, Status.LOW_PRECISION, Status.OK))
    assert_close(track.position[:31], run(ranges[:31], TIME[:31]).position, 1e-5)


def test_an_epoch_with_no_measurement_gets_its_estimate():
    position, ranges = ranging(2, TIME)
    ranges[:3] = ranges[20:40] = ranges[-3:] = np.nan
    track = run(ranges)
    assert statuses(track) == {"OK"}
    assert_no_wrong_ok(track, position)
    measured = ~np.isnan(ranges[:, 0])
    assert_close(np.asarray(track.position)[measured], run(ranges[measured], TIME[measured]).position, 1e-6)


def test_one_time_gives_a_position_and_no_velocity():
    ranges = ranging(3, 0 * TIME)[1]
    fix = jt.solve(anchors(), [np.tile(ranges.mean(0), (2, 1))])
    track = run(ranges, 0 * TIME)
    assert statuses(track) == statuses(run(ranges[:1], TIME[:1])) == {"OK"}
    assert_close(track.position[7], fix.position[0], 1e-6)
    assert_same_covariance(64 * np.asarray(track.covariance.position[7]), fix.covariance.position[0], 1e-4)
    assert np.isnan(track.velocity).all()


def test_padding_and_bad_tracks_leave_the_others_as_they_are_alone():
    time = np.tile(TIME, (2, 3, 1))
    ranges, acceleration = ranging(4, time)[1], np.full((2, 3, 1), 0.05)
    time[0, 1, 40:] = time[0, 1, 5] = np.nan
    time[0, 2, 30], acceleration[1, 0], ranges[1, 1] = 0, -1, np.nan
    ranges[1, 2] = np.random.default_rng(0).uniform(0, 50, (64, 4))
    track = run(ranges, time, acceleration, max_steps=10)
    rows = [jax.tree.map(lambda a, at=at: np.asarray(a)[at], track) for at in np.ndindex(2, 3)]
    assert [statuses(row) for row in rows[2:5]] == [{"BAD_INPUT"}, {"BAD_INPUT"}, {"TOO_FEW"}]
    assert all(np.isnan(row.position).all() and np.isnan(row.log_likelihood) for row in rows[2:5])
    assert not rows[5].ok.any()
    real = ~np.isnan(time[0, 1])
    assert np.array_equal(rows[1].status, np.where(real, Status.OK, Status.TOO_FEW))
    assert np.isnan(rows[1].position[~real]).all()
    short = run(ranges[0, 1, real], TIME[real])
    assert_close(rows[1].position[real], short.position, 1e-7)
    assert_close(rows[1].log_likelihood, short.log_likelihood, 1e-6)
    assert_close(rows[0].position, run(ranges[0, 0]).position, 1e-10)


def test_a_neighbour_that_needs_more_starts_does_not_change_the_steps_from_an_initial_track():
    ranges = ranging(5, TIME)[1] + np.array([[[0, 0, 0, 0]], [[0, 0, np.nan, np.nan]]])
    initial = np.array([[[90.0, 70]], [[np.nan, np.nan]]])
    both, alone = (run(ranges[:count], initial=jt.State(initial[:count]), max_steps=2) for count in (2, 1))
    assert_close(both.position[0], alone.position[0], 1e-10)


def test_a_batch_too_large_for_one_group_is_joined_in_order(monkeypatch):
    ranges = ranging(5, np.tile(TIME, (5, 1)))[1]
    whole = run(ranges)
    monkeypatch.setattr("jaxtdoa._track.calls.running.GROUP", 128)
    assert_close(run(ranges).position, whole.position, 1e-10)


def test_a_new_length_or_number_of_tracks_compiles_nothing(compilations, compiled):
    def track(count, epochs):
        time = np.tile(np.arange(epochs) / 10, (count, 1))
        return run(ranging(6, time, 10 * scenes.SQUARE, 0.0)[1] / 10, time)

    track(1, 300)
    compilations.clear()
    assert [track(count, epochs).position.shape for count, epochs in ((1, 555), (3, 17))] == [(1, 555, 2), (3, 17, 2)]
    assert compilations == []


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"time": TIME[::-1]}, ValueError, r"never decrease, but time\[1\]"),
        ({"time": np.append(np.inf, TIME[1:])}, ValueError, r"time\[0\] is inf"),
        ({"time": 0.0}, ValueError, "a time for each epoch"),
        ({"time": TIME[:1]}, ValueError, r"needs \(\.\.\., 64\)"),
        ({"time": TIME[:9]}, ValueError, "do not broadcast"),
        ({"acceleration": [1, 2, 3]}, ValueError, "one for each axis"),
        ({"jackknife": [0, 1]}, ValueError, "jackknife must be"),
        ({"jackknife": True, "causal": True}, ValueError, "causal=True takes neither"),
        ({"loss": "nlos"}, TypeError, "loss must be"),
        ({"max_steps": -1}, ValueError, "must not be negative"),
    ],
)
def test_a_wrong_argument_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        run(np.ones((64, 4)), **arguments)
