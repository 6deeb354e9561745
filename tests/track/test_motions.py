"""Tracks under each motion and with a control, against a dense fit of the same cost in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests.reference import assert_close, assert_same_covariance
from tests.track import dense
from tests.track.scenes import SIGMA, SQUARE, anchors, statuses

STATIONS = 4 * SQUARE
TIME = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 40))
CONTROL = np.stack([np.sin(TIME), 0.3 - 0.05 * TIME], 1)
LEVELS = np.array([0.3, 0.1])


class Spring(jt.Motion):
    """A target that is pulled back towards the origin, and jostled."""

    frequency: float
    level: float | None = None
    note: str | None = None

    def transition(self, dt, axes):
        w = self.frequency
        c, s = jnp.cos(w * dt), jnp.sin(w * dt)
        return jnp.kron(jnp.array([[c, s / w], [-w * s, c]]), jnp.eye(axes))

    def noise(self, dt, axes):
        w = self.frequency
        wave, shared = jnp.sin(2 * w * dt) / (4 * w), jnp.sin(w * dt) ** 2 / (2 * w**2)
        return self.level**2 * jnp.kron(
            jnp.array([[(dt / 2 - wave) / w**2, shared], [shared, dt / 2 + wave]]), jnp.eye(axes)
        )


def spring(frequency, level):
    return np.kron([[0, 1], [-(frequency**2), 0]], np.eye(2)), dense.chain([level] * 2, 2)[1]


MOTIONS = {
    "velocity": (jt.ConstantVelocity(LEVELS), dense.chain(LEVELS, 2)),
    "acceleration": (jt.ConstantAcceleration(LEVELS), dense.chain(LEVELS, 3)),
    "decay": (jt.OrnsteinUhlenbeck(LEVELS, 1.5), dense.chain(LEVELS, 2, 1 / 1.5)),
    "own": (Spring(0.05, 0.3), spring(0.05, 0.3)),
}


def scene(process, time=TIME, control=None, seed=1):
    rng, steps = np.random.default_rng(seed), dense.steps(process, time, control)
    truth = dense.draw(rng, steps, np.pad([50.0, 30, 1, -0.5], (0, len(process[0]) - 4)))
    return steps, truth, dense.pseudoranges(STATIONS, truth, False) + SIGMA * rng.normal(size=(len(time), 4))


def states(track):
    return np.hstack([part for part in (track.position, track.velocity, track.motion_state) if part is not None])


@pytest.mark.parametrize("name", MOTIONS)
def test_it_is_scipys_minimum_with_its_covariance_and_likelihood(name):
    motion, process = MOTIONS[name]
    steps, truth, ranges = scene(process, control=CONTROL)
    ranges[10:16], ranges[25:30, 1:] = np.nan, np.nan
    track = jt.track(anchors(STATIONS), [ranges], TIME, motion=motion, control=CONTROL)
    x, covariance, log_likelihood = dense.fit(STATIONS, ranges, SIGMA, steps, truth)
    assert statuses(track) == {"OK"}
    assert_close(states(track), x, 1e-5)
    assert_same_covariance(track.covariance.matrix, covariance[:, :4, :4], 1e-5)
    assert_close(track.log_likelihood, log_likelihood, 1e-4)
    np.testing.assert_array_equal(track.acceleration, LEVELS if name in ("velocity", "decay") else [np.nan] * 2)
    assert track.levels is None


def test_the_control_of_padding_is_not_used_and_an_infinite_one_refuses_its_epoch():
    motion, process = MOTIONS["velocity"]
    ranges = scene(process, control=CONTROL)[2]
    time, control, real = TIME.copy(), CONTROL.copy(), ~np.isin(np.arange(40), [7, 8])
    time[~real], control[~real], control[20], control[-1] = np.nan, 50, np.inf, np.nan
    track = jt.track(anchors(STATIONS), [ranges], time, motion=motion, control=control)
    control[20], ranges[20] = 0, np.nan
    short = jt.track(anchors(STATIONS), [ranges[real]], time[real], motion=motion, control=control[real])
    assert track.status[20] == Status.BAD_INPUT
    assert_close(np.delete(track.position, [7, 8, 20], 0), np.delete(short.position, 18, 0), 1e-7)


@pytest.mark.parametrize(
    ("make", "truth", "process"),
    [
        (jt.ConstantAcceleration, {"jerk": 0.02}, dense.chain([0.02] * 2, 3)),
        (jt.OrnsteinUhlenbeck, {"acceleration": 0.5, "seconds": 2.0}, dense.chain([0.5] * 2, 2, 0.5)),
        (lambda level=None: Spring(0.05, level), {"level": 0.3}, spring(0.05, 0.3)),
    ],
)
def test_fitted_levels_have_the_greatest_likelihood_and_are_near_the_true_ones(make, truth, process):
    time = np.arange(250) * 0.2
    ranges = scene(process, time)[2]
    track = jt.track(anchors(STATIONS), [ranges], time, motion=make())
    assert np.mean(track.ok) > 0.98
    assert_close(np.array([track.levels[name] for name in truth]), list(truth.values()), rtol=0.4)
    for name in truth:
        for factor in (0.95, 1.05):
            levels = {key: float(value) * (factor if key == name else 1) for key, value in track.levels.items()}
            assert (
                jt.track(anchors(STATIONS), [ranges], time, motion=make(**levels)).log_likelihood < track.log_likelihood
            )


def test_the_time_constant_of_a_target_at_rest_is_fitted_no_shorter_than_a_step():
    time = np.arange(250) * 0.2
    ranges = dense.pseudoranges(STATIONS, np.array([[50.0, 30]]), False) + SIGMA * np.random.default_rng(0).normal(
        size=(250, 4)
    )
    track = jt.track(anchors(STATIONS), [ranges], time, motion=jt.OrnsteinUhlenbeck())
    assert track.levels["seconds"] > 0.199
    assert np.abs(track.velocity).max() < 1.5


class Given(jt.Motion):
    matrices: tuple

    def transition(self, dt, axes):
        return self.matrices[0]

    def noise(self, dt, axes):
        return self.matrices[1] * dt


class InNumpy(jt.ConstantVelocity):
    def transition(self, dt, axes):
        return np.kron([[1, dt], [0, 1]], np.eye(axes))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"motion": Given((np.eye(2), np.eye(2)))}, ValueError, r"Given.transition\(dt, 2\) has shape \(2, 2\)"),
        ({"motion": Given((np.eye(4, 5), np.eye(4)))}, ValueError, "needs a square matrix"),
        ({"motion": Given((np.eye(4), np.ones(4)))}, ValueError, r"Given.noise\(dt, 2\) has shape \(4,\)"),
        ({"motion": Given((np.eye(4), -np.eye(4)))}, ValueError, "negative eigenvalue"),
        ({"motion": Given((np.eye(4), np.tri(4)))}, ValueError, "not symmetric"),
        ({"motion": InNumpy(1.0)}, TypeError, "must be written with jax.numpy"),
        ({"motion": jt.ConstantAcceleration([1, 2, 3])}, ValueError, "ConstantAcceleration.jerk has shape"),
        ({"motion": jt.ConstantVelocity(1), "acceleration": 1}, TypeError, "not both"),
        ({"motion": 0.5}, TypeError, "motion must be a Motion"),
        ({"acceleration": jt.ConstantVelocity(1)}, TypeError, "as motion="),
        ({"clock": (0.1, 0.1)}, TypeError, "clock must be a Clock"),
        ({"clock": jt.Clock(1, 1)}, ValueError, "no kind of this model has either"),
        ({"control": np.ones((40, 3))}, ValueError, "control has shape"),
        ({"control": np.ones((39, 2))}, ValueError, "do not broadcast"),
    ],
)
def test_a_wrong_motion_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jt.track(anchors(STATIONS), [np.ones((40, 4))], TIME, **arguments)


def test_a_motion_that_is_not_finite_is_bad_input():
    ranges = scene(MOTIONS["own"][1])[2]
    with pytest.warns(UserWarning, match="is not finite, or has a negative variance, for a step of 0.1"):
        track = jt.track(anchors(STATIONS), [ranges], TIME, motion=Spring(0.0, 0.3), control=CONTROL)
    assert statuses(track) == {"BAD_INPUT"}


class WithWhiteState(jt.Motion):
    """Its acceleration is new at each step, so F has no inverse and Q has only two directions."""

    def transition(self, dt, axes):
        return jnp.kron(jnp.array([[1, dt, 0], [0, 1, 0], [0, 0, 0]]), jnp.eye(axes))

    def noise(self, dt, axes):
        gain = 0.5 * jnp.array([dt**2 / 2, dt, 1])
        return jnp.kron(jnp.outer(gain, gain), jnp.eye(axes))


@pytest.mark.slow
@pytest.mark.parametrize("motion", [MOTIONS["decay"][0], WithWhiteState()])
def test_the_filter_and_a_tracker_give_the_end_of_the_track_so_far(motion):
    ranges, model = scene(MOTIONS["decay"][1], control=CONTROL)[2], anchors(STATIONS)
    ranges[20:24] = np.nan
    filtered = jt.track(model, [ranges], TIME, motion=motion, control=CONTROL, causal=True)
    assert filtered.ok.all()
    for end in (10, 23, 40):
        smoothed = jt.track(model, [ranges[:end]], TIME[:end], motion=motion, control=CONTROL[:end])
        assert_close(states(filtered)[end - 1], states(smoothed)[-1], 1e-3)
        assert_same_covariance(filtered.covariance.matrix[end - 1], smoothed.covariance.matrix[-1], 1e-2)
    if isinstance(motion, jt.OrnsteinUhlenbeck):
        assert_close(filtered.log_likelihood, smoothed.log_likelihood, 0.05)
        tracker = jt.Tracker(motion=motion)
        for values, now, control in zip(ranges, TIME, CONTROL):
            tracker, fix = tracker.update(model, [values], now, control=control)
        assert_close(fix.position, filtered.position[-1], 1e-8)


@pytest.mark.slow
def test_gradients_in_a_motion_of_ones_own_a_clock_and_a_control_match_finite_differences():
    model, ranges = jt.Model(jt.Stations(STATIONS), [jt.Range(SIGMA)]), scene(MOTIONS["own"][1], control=CONTROL)[2]
    ranges[25:] += 300
    weights = np.random.default_rng(2).normal(size=(40, 2))

    def outcome(numbers):
        motion, clock, control = Spring(numbers[0], numbers[1]), jt.Clock(numbers[2], numbers[3]), numbers[4] * CONTROL
        track = jt.track(model, [ranges], TIME, motion=motion, clock=clock, control=control)
        return (track.position * weights).sum() + 100 * track.covariance.position.sum() + track.log_likelihood

    numbers, steps = np.array([0.05, 0.3, 0.05, 0.02, 1.0]), 1e-4 * np.eye(5)
    differences = [(outcome(numbers + step) - outcome(numbers - step)) / 2e-4 for step in steps]
    assert_close(jax.grad(outcome)(numbers), np.array(differences), 2e-2, 2e-3)
