"""The matrices of the motions, against matrix exponentials."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests.track import dense

LEVELS = np.array([0.7, 0.2, 1.5])


@pytest.mark.parametrize("dt", [1e-3, 0.4, 1.9, 2.0, 2.1, 14.0])
@pytest.mark.parametrize(
    ("motion", "process"),
    [
        (jt.ConstantVelocity(LEVELS), dense.chain(LEVELS, 2)),
        (jt.ConstantAcceleration(LEVELS), dense.chain(LEVELS, 3)),
        (jt.OrnsteinUhlenbeck(LEVELS, 2.0), dense.chain(LEVELS, 2, 0.5)),
        (jt.OrnsteinUhlenbeck(LEVELS, 1e9), dense.chain(LEVELS, 2, 1e-9)),
    ],
)
def test_the_matrices_are_those_of_the_differential_equation(motion, process, dt):
    transition, noise, integral = dense.discretised(*process, dt)
    np.testing.assert_allclose(motion.transition(dt, 3), transition, 1e-9, 1e-13 * dt)
    np.testing.assert_allclose(motion.noise(dt, 3), noise, 1e-6, 1e-14 * dt**5)
    for gain in (motion.control_gain(dt, 3), jt.Motion.control_gain(motion, dt, 3)):
        np.testing.assert_allclose(gain, integral[:, 3:6], 1e-9, 1e-13 * dt**2)


def test_a_velocity_that_decays_forgets_itself_over_a_long_step_and_has_finite_slopes():
    def matrices(seconds, dt):
        motion = jt.OrnsteinUhlenbeck(0.5, seconds)
        return motion.transition(dt, 2), motion.noise(dt, 2)

    transition, noise = matrices(2.0, 1e6)
    np.testing.assert_allclose(transition[::2, ::2], [[1, 2], [0, 0]])
    np.testing.assert_allclose(noise[::2, ::2], 0.25 * np.array([[4 * (1e6 - 3), 2], [2, 1]]))
    for dt in (0.0, 2.0, 1e6):
        assert np.isfinite(jax.tree.leaves(jax.jacrev(matrices, (0, 1))(2.0, dt))).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.ConstantVelocity(-1), "ConstantVelocity.acceleration must be zero or more, but is -1"),
        (lambda: jt.ConstantAcceleration([1, -2]), "jerk must be zero or more, but is -2"),
        (lambda: jt.OrnsteinUhlenbeck(-1, 1), "acceleration must be zero or more"),
        (lambda: jt.OrnsteinUhlenbeck(1, 0), "seconds must be above zero"),
        (lambda: jt.OrnsteinUhlenbeck(1, [1, 2]), "all axes share it"),
        (lambda: jt.Clock(-0.1, 0), "Clock.bias must be zero or more"),
        (lambda: jt.Clock(0, -0.1), "Clock.drift must be zero or more"),
    ],
)
def test_a_level_that_cannot_be_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
