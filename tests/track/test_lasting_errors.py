"""Tracks whose stations have errors that last: against a dense SciPy fit, and by Monte Carlo."""

import pickle

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track import scenes
from tests.track.scenes import SIGMA, SQUARE, assert_no_wrong_ok, squared_sigmas, statuses

TIME, ACCELERATION = np.arange(32) / 2, 0.3
POSITION_SIGMA, OFFSET_SIGMA, OFFSET = 0.2, 0.3, np.array([0, 1.0, 0, -2])


def model_of(position_sigma=POSITION_SIGMA, offset_sigma=OFFSET_SIGMA, stations=SQUARE, bias=False, sigma=SIGMA):
    kind = jt.Range(sigma, bias=bias, offset=OFFSET, offset_sigma=offset_sigma)
    return jt.Model(jt.Stations(stations, position_sigma=position_sigma), [kind])


def scene(seed, count=(), time=TIME):
    """The true positions, and ranges from stations that are each misplaced and delayed once."""
    rng = np.random.default_rng(seed)
    position, _ = scenes.wander(rng, np.broadcast_to(time, (*count, len(time))), ACCELERATION / 4, velocity=0.3)
    stations = rng.normal(SQUARE, POSITION_SIGMA, (*count, 1, 4, 2))
    exact = np.linalg.norm(position[..., None, :] - stations, axis=-1) + rng.normal(
        OFFSET, OFFSET_SIGMA, (*count, 1, 4)
    )
    return position, rng.normal(exact, SIGMA)


def dense_fit(ranges, start, bias=False, loss=None):
    """The states, their covariances, the offsets with their sigmas, and the log likelihood, from one dense problem."""
    count, size, heard = len(ranges), 4 + bias, ~np.isnan(ranges)
    noise = scenes.motion_noise(0.5, ACCELERATION**2 * np.eye(2))
    root = np.linalg.inv(np.linalg.cholesky(noise))

    def residuals(flat):
        x, errors = flat[:-12].reshape(count, size), flat[-12:].reshape(4, 3)
        exact = reference.ranges(SQUARE + POSITION_SIGMA * errors[:, 1:], x[:, :2]) + x[:, 4:].sum(1, keepdims=True)
        own = ((ranges - exact - OFFSET - OFFSET_SIGMA * errors[:, 0]) / SIGMA)[heard]
        own = own if loss is None else np.sign(own) * loss * np.sqrt(np.log1p((own / loss) ** 2))
        misses = (x[1:, :4] - x[:-1, :4] @ scenes.transition(0.5, 2).T) @ root.T
        return np.concatenate([own, misses.ravel(), errors.ravel()])

    start = np.append(np.pad(start, ((0, 0), (0, size - 2))), np.zeros(12))
    found = optimize.least_squares(residuals, start, "3-point", xtol=1e-13, ftol=1e-14, gtol=1e-12)
    information = found.jac.T @ found.jac
    covariance = linalg.inv(information)
    blocks = np.array([covariance[k : k + size, k : k + size] for k in range(0, count * size, size)])
    deviance = 2 * found.cost + np.linalg.slogdet(information)[1] + (count - 1) * np.linalg.slogdet(noise)[1]
    deviance += heard.sum() * np.log(2 * np.pi * SIGMA**2) - (4 + bias * count) * np.log(2 * np.pi)
    offsets = OFFSET + OFFSET_SIGMA * found.x[-12::3], OFFSET_SIGMA * np.sqrt(np.diag(covariance)[-12::3])
    return found.x[:-12].reshape(count, size), blocks, *offsets, -deviance / 2


@pytest.mark.parametrize("bias", [False, True], ids=["no bias", "bias"])
def test_it_is_scipys_minimum_with_its_covariance_offsets_and_likelihood(bias):
    position, ranges = scene(0)
    ranges[5, 1] = ranges[20, 3] = np.nan
    track = jt.track(model_of(bias=bias), [ranges], TIME, acceleration=ACCELERATION)
    x, covariance, offset, offset_sigma, log_likelihood = dense_fit(ranges, position, bias)
    order = [0, 1, *[4] * bias, 2, 3]
    assert statuses(track) == {"OK"}
    assert_close(np.column_stack([track.position, track.velocity, *[track.bias] * bias]), x, 1e-4)
    assert_same_covariance(track.covariance.matrix, covariance[:, order][..., order], 1e-3)
    assert_close(track.offset, offset, 1e-4)
    assert_close(track.offset_sigma, offset_sigma, 1e-4)
    assert_close(track.log_likelihood, log_likelihood, 1e-3)


def test_95_percent_regions_hold_95_percent():
    position, ranges = scene(1, (400,))
    track = jt.track(model_of(), [ranges], TIME, acceleration=ACCELERATION / 4)
    assert np.mean(track.ok) > 0.99
    assert 0.93 < np.mean(squared_sigmas(track, position) < stats.chi2.ppf(0.95, 2)) < 0.97


@pytest.mark.slow
def test_under_a_loss_it_is_scipys_minimum_too():
    position, ranges = scene(2)
    ranges[::5, 2] += 3
    track = jt.track(model_of(), [ranges], TIME, acceleration=ACCELERATION, loss=jt.Cauchy(2.0))
    x, _, offset, *_ = dense_fit(ranges, position, loss=2.0)
    assert_close(track.position, x[:, :2], 1e-3)
    assert_close(track.offset, offset, 1e-3)
    assert statuses(track) == {"OK", "POOR_FIT"}


def test_outliers_that_spoil_the_offsets_leave_no_epoch_wrong_and_ok():
    position, ranges = scene(10, (60,))
    ranges[:, 3, :2] += 8
    track = jt.track(model_of(), [ranges], TIME, acceleration=ACCELERATION / 4)
    assert_no_wrong_ok(track, position)


def test_the_errors_of_a_station_that_moves_are_new_at_each_epoch():
    _, ranges = scene(3)
    moving = SQUARE + 1e-9 * TIME[:, None, None]
    track = jt.track(model_of(offset_sigma=0.0, stations=moving), [ranges], TIME, acceleration=ACCELERATION)
    noisy = jt.track(
        scenes.anchors(), [(ranges - OFFSET)], TIME, acceleration=ACCELERATION * SIGMA / np.hypot(SIGMA, 0.2)
    )
    assert_close(track.position, noisy.position, 1e-5)
    assert track.offset is None


@pytest.mark.slow
def test_a_mirror_image_that_needs_only_a_misplaced_station_is_a_rival():
    """The row of stations is bent by as much as they are uncertain, and the survey has the bend the wrong way."""
    time, bend = np.arange(96) / 4, np.array([[0, 0], [0, 0.15], [0, -0.15], [0, 0]])
    position, ranges = scenes.ranging(4, time, scenes.LINE + bend, 0.02, start=(12.0, 6.0))
    model = jt.Model(jt.Stations(scenes.LINE - bend, position_sigma=0.15), [jt.Range(SIGMA, bias=False)])
    track = jt.track(model, [ranges], time, acceleration=0.02)
    assert statuses(track) == {"AMBIGUOUS"}
    assert np.abs(track.alternate.position - position).max() < 1


def corridor(seed, epochs=1500, anchors=60):
    """A walk past many anchors, of which the nearest four hear it."""
    rng, time = np.random.default_rng(seed), np.arange(epochs) / 2
    stations = np.stack([5.0 * np.arange(anchors), 12 * (np.arange(anchors) % 2)], 1)
    position = np.stack([np.linspace(5, 5 * anchors - 10, epochs), 6 + 2 * np.sin(time / 9)], 1)
    distances, offsets = reference.ranges(stations, position), rng.normal(0, OFFSET_SIGMA, anchors)
    labels = np.sort(np.argsort(distances, 1)[:, :4], 1)
    return time, stations, position, labels, np.take_along_axis(rng.normal(distances + offsets, SIGMA), labels, 1)


def test_stations_that_are_heard_far_apart_share_passes_and_lose_nothing(monkeypatch):
    from jaxtdoa._track.lasting import colouring, equations

    time, stations, position, labels, ranges = corridor(5)
    kind, passes, response = jt.Range(SIGMA, bias=False, offset_sigma=OFFSET_SIGMA), [], equations.response
    monkeypatch.setattr(equations, "response", lambda *given: passes.append(1) or response(*given))
    wide = np.full((len(time), len(stations)), np.nan)
    np.put_along_axis(wide, labels, ranges, 1)
    track = jt.track(jt.Model(jt.Stations(stations), [kind]), [wide], time, acceleration=0.3, jackknife=True)
    few = len(passes)
    assert_no_wrong_ok(track, position)
    assert np.array_equal(track.used[0], ~np.isnan(wide)) and np.array_equal(
        np.isnan(track.residuals[0]), np.isnan(wide)
    )

    monkeypatch.setattr(colouring, "FEW", len(stations))
    by_label = jt.Model(jt.Stations(stations[labels]), [kind])
    exact = jt.track(by_label, [ranges], time, acceleration=0.3, labels=7 * labels, jackknife=True)
    assert 3 * few < len(passes) - few
    assert_close(track.position, exact.position, 1e-4)
    assert_close(track.offset, exact.offset, 1e-4)
    assert_same_covariance(track.covariance.matrix, exact.covariance.matrix, 2e-3)
    assert_close(np.take_along_axis(np.asarray(track.residuals[0]), labels, 1), exact.residuals[0], 1e-4)


@pytest.mark.slow
def test_the_bound_is_the_covariance_of_exact_measurements():
    state = jt.State(np.stack([8 + TIME / 2, 5 + TIME / 3], 1))
    track = jt.track(model_of(), jt.predict(model_of(), state), TIME, acceleration=ACCELERATION)
    assert_same_covariance(
        jt.crlb(model_of(), state, time=TIME, acceleration=ACCELERATION).matrix, track.covariance.matrix, 1e-6
    )


@pytest.mark.slow
def test_gradients_match_finite_differences():
    (_, ranges), weights = scene(6), np.random.default_rng(0).normal(size=(32, 2))

    def outcome(numbers):
        model = model_of(numbers[0], numbers[1], SQUARE * numbers[2])
        track = jt.track(model, [ranges + numbers[3] * (weights[:, :1] + OFFSET)], TIME, acceleration=numbers[4])
        spread = track.covariance.position.sum() + track.offset_sigma.sum()
        return (track.position * weights).sum() + spread + track.offset[1] + track.log_likelihood

    numbers, steps = np.array([POSITION_SIGMA, OFFSET_SIGMA, 1, 0, ACCELERATION]), 1e-4 * np.eye(5)
    differences = [(outcome(numbers + step) - outcome(numbers - step)) / 2e-4 for step in steps]
    assert_close(jax.grad(outcome)(numbers), np.array(differences), 1e-2, 2e-3)


@pytest.mark.slow
def test_the_filter_gives_the_end_of_the_track_so_far():
    time = np.arange(48) / 2
    position, ranges = scene(7, (40,), time)
    track = jt.track(model_of(), [ranges], time, acceleration=ACCELERATION / 4, causal=True)
    assert np.mean(track.ok) > 0.98
    assert_no_wrong_ok(track, position)
    for end in (10, 48):
        smoothed = jt.track(model_of(), [ranges[:, :end]], time[:end], acceleration=ACCELERATION / 4)
        assert np.median(np.abs(track.position[:, end - 1] - smoothed.position[:, -1])) < 0.005
    assert np.median(np.abs(track.covariance.position[:, -1] / smoothed.covariance.position[:, -1] - 1)) < 0.03
    assert np.median(np.abs(track.offset - smoothed.offset)) < 0.01
    assert np.median(np.abs(track.log_likelihood - smoothed.log_likelihood)) < 0.2


@pytest.mark.slow
def test_a_tracker_begins_a_new_error_for_a_new_station_and_is_stored_with_its_errors():
    _, ranges = scene(8)
    ranges[24:, 2] += 0.9  # Another anchor in the same spot, with another delay.
    model, tracker, fixes = model_of(None), jt.Tracker(ACCELERATION / 4), []
    for epoch, (values, now) in enumerate(zip(ranges, TIME)):
        tracker, fix = tracker.update(model, [values], now, labels=[0, 1, 2 if epoch < 24 else 9, 3])
        tracker = pickle.loads(pickle.dumps(tracker)) if epoch == 20 else tracker
        fixes.append(fix)
    assert all(fix.ok for fix in fixes[4:])
    assert_close(fixes[-1].offset[2] - fixes[23].offset[2], 0.9, 0.35)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"labels": np.zeros((32, 4))}, ValueError, "labels must be integers of shape"),
        ({"labels": np.arange(4), "jackknife": np.arange(4)}, TypeError, "both name the stations"),
        ({"labels": np.arange(2400).reshape(600, 1, 4)}, ValueError, "at most 6,000 lasting errors"),
    ],
)
def test_wrong_labels_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        jt.track(model_of(), [scene(0)[1]], TIME, **options)


def test_float32_gives_the_covariance_of_float64_though_the_errors_dwarf_the_noise():
    time = np.arange(512) / 5
    exact = jt.predict(
        model_of(None, 0.0), jt.State(np.stack([15 + 10 * np.cos(time / 7), 10 + 6 * np.sin(time / 3)], 1))
    )
    fine = jt.track(model_of(sigma=0.005), exact, time, acceleration=0.5)
    with jax.enable_x64(False):
        coarse = jt.track(model_of(sigma=0.005), [np.float32(exact[0])], time, acceleration=0.5)
    assert coarse.position.dtype == np.float32 and coarse.ok.all()
    assert_same_covariance(np.float64(coarse.covariance.position), fine.covariance.position, 1e-2)


def test_for_the_filter_each_station_keeps_one_place_for_each_of_its_measurements():
    from jaxtdoa._track.calls.stations import _kept_places

    rng = np.random.default_rng(9)
    labels, heard = rng.permuted(np.tile([0, 0, 1, 1, 2, 3], (300, 1)), axis=1), rng.random((300, 6)) < 0.8
    places = _kept_places(labels, heard)
    assert places.shape == (300, 6) and np.array_equal((places >= 0).sum(1), heard.sum(1))
    names = np.take_along_axis(labels, places, 1)
    assert all(len(set(own[filled >= 0])) == 1 for own, filled in zip(names.T, places.T))
