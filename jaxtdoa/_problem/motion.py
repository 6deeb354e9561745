"""How a target moves, and how its clock runs, from one epoch to the next.

Each is a linear model: the next state is F s + B u + w. Here u is a known acceleration, and w is Gaussian noise with
the covariance Q. The smoother, the filter and the bound all take F, B and Q from this file.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, is_traced, optional_floats

Seconds = Float[Array, ""] | float
Square = Float[Array, "states states"]
Level = Float[Array, ""] | Float[Array, "*tracks axes"] | None

QUADRATURE_NODES = 16  # They integrate a decay of up to 20 time constants in one step to ten digits.


class Motion(eqx.Module):
    """The base of the models of motion. Over a step of dt seconds, the state s becomes F s + w, with w ~ N(0, Q).

    The state is the position, then the velocity, then any states of the model's own. A subclass gives `transition` and
    `noise`, written with `jax.numpy`, and then works in `track`, `Tracker` and `crlb`. Its matrices act on the
    stations' own axes, and all tracks share it. Its array fields have gradients. A field that the two methods need, and
    that is `None`, is fitted as one positive number for each track.

    Example:
        >>> class Turning(jt.Motion):
        ...     \"""A turn in the plane at a known rate, in radians a second.\"""
        ...
        ...     rate: float
        ...     acceleration: float | None = None
        ...
        ...     def transition(self, dt, axes):
        ...         c, s, w = jnp.cos(self.rate * dt), jnp.sin(self.rate * dt), self.rate
        ...         return jnp.array(
        ...             [[1, 0, s / w, (c - 1) / w], [0, 1, (1 - c) / w, s / w], [0, 0, c, -s], [0, 0, s, c]]
        ...         )
        ...
        ...     def noise(self, dt, axes):
        ...         return self.acceleration**2 * jt.ConstantVelocity(1.0).noise(dt, axes)
        >>> Turning(0.1, 0.5).transition(1.0, 2).shape
        (4, 4)
    """

    @abc.abstractmethod
    def transition(self, dt: Seconds, axes: int) -> Square:
        """F, which takes a state to its mean `dt` seconds later.

        Args:
            dt: The length of the step in seconds, a scalar above zero.
            axes: The number of axes, 2 or 3.

        Returns:
            A square matrix with at least 2 × `axes` rows. It need not have an inverse.
        """

    @abc.abstractmethod
    def noise(self, dt: Seconds, axes: int) -> Square:
        """Q, the covariance that a step of `dt` seconds adds to the state.

        Args:
            dt: The length of the step in seconds, a scalar above zero.
            axes: The number of axes, 2 or 3.

        Returns:
            A symmetric matrix of the shape of `transition`, with no negative eigenvalue. It may be singular.
        """

    def control_gain(self, dt: Seconds, axes: int) -> Float[Array, "states axes"]:
        """B: what a known acceleration of 1 m/s², held for `dt` seconds along each axis, adds to the state.

        It is the integral over the step of the velocity's columns of `transition`. A subclass need not give it.

        Args:
            dt: The length of the step in seconds, a scalar above zero.
            axes: The number of axes, 2 or 3.

        Returns:
            A matrix with a row for each state and a column for each axis.
        """
        nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
        dt = jnp.asarray(dt, jnp.result_type(dt, float))

        def velocity_columns(time: Array) -> Array:
            return jnp.asarray(self.transition(time, axes), dt.dtype)[:, axes : 2 * axes]

        columns = eqx.filter_vmap(velocity_columns)(dt * ((nodes + 1) / 2).astype(dt.dtype))
        return dt / 2 * (weights.astype(dt.dtype)[:, None, None] * columns).sum(0)


class AxisMotion(Motion):
    """A motion that treats each axis alike and apart, but for its level of noise.

    F is then a small matrix times the identity, in Kronecker's sense, which makes the smoother much cheaper.
    """

    _level: ClassVar[str]
    """The name of the field that scales each axis's noise."""

    @abc.abstractmethod
    def _axis_transition(self, dt: Seconds) -> Square:
        """F of one axis."""

    @abc.abstractmethod
    def _axis_noise(self, dt: Seconds) -> Square:
        """Q of one axis, at a level of 1."""

    @abc.abstractmethod
    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        """B of one axis."""

    def transition(self, dt: Seconds, axes: int) -> Square:
        matrix = self._axis_transition(dt)
        return jnp.kron(matrix, jnp.eye(axes, dtype=matrix.dtype))

    def noise(self, dt: Seconds, axes: int) -> Square:
        matrix, level = self._axis_noise(dt), _given(self, self._level)
        return jnp.kron(matrix, jnp.diag(jnp.broadcast_to(level, (axes,)).astype(matrix.dtype) ** 2))

    def control_gain(self, dt: Seconds, axes: int) -> Float[Array, "states axes"]:
        column = self._axis_gain(dt)[:, None]
        return jnp.kron(column, jnp.eye(axes, dtype=column.dtype))


class ConstantVelocity(AxisMotion):
    """White acceleration: on each axis, the velocity is a random walk, dv = acceleration × dW.

    So F = [[1, dt], [0, 1]] and Q = acceleration² × [[dt³/3, dt²/2], [dt²/2, dt]].

    Args:
        acceleration: By how many m/s the velocity wanders in one second. It is a scalar, or one for each axis, which in
            `"ecef"` are east, north and up; (..., 1) or (..., d) gives each track its own. `None` is fitted.

    Raises:
        ValueError: If the level is negative.
    """

    acceleration: Level
    _level: ClassVar[str] = "acceleration"

    def __init__(self, acceleration: Numbers | None = None) -> None:
        self.acceleration = _as_level("ConstantVelocity.acceleration", acceleration)

    def _axis_transition(self, dt: Seconds) -> Square:
        return integrator_transition(dt, 2)

    def _axis_noise(self, dt: Seconds) -> Square:
        return integrator_noise(dt, 2)

    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        return jnp.array([dt**2 / 2, dt])


class ConstantAcceleration(AxisMotion):
    """White jerk: on each axis, the acceleration is a random walk, da = jerk × dW.

    The acceleration is a state of the model's own, after the velocity, and a track gives it as `motion_state`. With a
    `control`, it is what acts beside that.

    Args:
        jerk: By how many m/s² the acceleration wanders in one second. It is a scalar, or one for each axis, which in
            `"ecef"` are east, north and up; (..., 1) or (..., d) gives each track its own. `None` is fitted.

    Raises:
        ValueError: If the level is negative.
    """

    jerk: Level
    _level: ClassVar[str] = "jerk"

    def __init__(self, jerk: Numbers | None = None) -> None:
        self.jerk = _as_level("ConstantAcceleration.jerk", jerk)

    def _axis_transition(self, dt: Seconds) -> Square:
        return integrator_transition(dt, 3)

    def _axis_noise(self, dt: Seconds) -> Square:
        return integrator_noise(dt, 3)

    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        return jnp.array([dt**2 / 2, dt, 0 * dt])


class OrnsteinUhlenbeck(AxisMotion):
    """A velocity that decays, as an animal's does: on each axis, dv = −v dt / seconds + acceleration × dW.

    In the long run each axis's velocity has the standard deviation acceleration × √(seconds / 2). A `control` acts
    against the same drag. The first epoch's velocity has no prior.

    Args:
        acceleration: As for `ConstantVelocity`, which this is over times much shorter than `seconds`.
        seconds: The time constant of the decay: a scalar, or (..., 1) for each track. `None` is fitted.

    Raises:
        ValueError: If `acceleration` is negative, or `seconds` is not above zero or has one value for each axis.
    """

    acceleration: Level
    seconds: Float[Array, ""] | Float[Array, "*tracks 1"] | None
    _level: ClassVar[str] = "acceleration"

    def __init__(self, acceleration: Numbers | None = None, seconds: Numbers | None = None) -> None:
        self.acceleration = _as_level("OrnsteinUhlenbeck.acceleration", acceleration)
        self.seconds = _as_level("OrnsteinUhlenbeck.seconds", seconds, may_be_zero=False)
        if self.seconds is not None and self.seconds.shape[-1:] not in ((), (1,)):
            reason = "all axes share it, and one for each track is (..., 1)"
            raise ValueError(f"OrnsteinUhlenbeck.seconds has shape {self.seconds.shape}, but needs a scalar: {reason}")

    def _in_time_constants(self, dt: Seconds) -> Array:
        return dt / jnp.reshape(_given(self, "seconds"), ())

    def _axis_transition(self, dt: Seconds) -> Square:
        u = self._in_time_constants(dt)
        return jnp.array([[1, dt * _decay_integral(u, 1)], [0, jnp.exp(-u)]])

    def _axis_noise(self, dt: Seconds) -> Square:
        u = self._in_time_constants(dt)
        once, twice = _decay_integral(u, 1), _decay_integral(2 * u, 1)
        # Two forms of one expression. Each cancels where the other does not.
        for_short = 4 * _decay_integral(2 * u, 3) - 2 * _decay_integral(u, 3)
        for_long = (1 - 2 * once + twice) / jnp.maximum(u, 1) ** 2
        position, shared = dt**3 * jnp.where(u > 1, for_long, for_short), (dt * once) ** 2 / 2
        return jnp.array([[position, shared], [shared, dt * twice]])

    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        u = self._in_time_constants(dt)
        return jnp.array([dt**2 * _decay_integral(u, 2), dt * _decay_integral(u, 1)])


class Clock(eqx.Module):
    """The target's clock, which makes its bias and drift states of the track rather than new at each epoch.

    The bias S grows by the drift D, and both are random walks: dS = D dt + bias × dW₁, and dD = drift × dW₂. With
    `Range(groups=...)`, all the groups' biases move together, so their differences are constant. A step that this
    model cannot explain is found and taken as a jump of the clock, which a track gives as `clock_jump`.

    Args:
        bias: By how many metres the bias wanders in one second, beside its drift. Zero is steady, and `None` is fitted.
            It is a scalar, or (..., 1) for each track.
        drift: By how many m/s the drift wanders in one second, likewise.

    Raises:
        ValueError: If a level is negative.
    """

    bias: Float[Array, ""] | Float[Array, "*tracks 1"] | None
    drift: Float[Array, ""] | Float[Array, "*tracks 1"] | None

    def __init__(self, bias: Numbers | None = None, drift: Numbers | None = None) -> None:
        self.bias = _as_level("Clock.bias", bias)
        self.drift = _as_level("Clock.drift", drift)

    def _transition(self, dt: Seconds) -> Float[Array, "2 2"]:
        """F of one bias and the drift."""
        return integrator_transition(dt, 2)

    def _noise(self, dt: Seconds) -> Float[Array, "2 2"]:
        """Q of one bias and the drift."""
        bias, drift = (jnp.reshape(_given(self, name), ()) for name in ("bias", "drift"))
        return drift**2 * integrator_noise(dt, 2) + jnp.array([[bias**2 * dt, 0], [0, 0]])


def integrator_transition(dt: Seconds, size: int) -> Square:
    """F of a chain of `size` states, of which each is the integral of the next."""
    powers = [dt**power / math.factorial(power) for power in range(size)]
    return jnp.array([[0] * row + powers[: size - row] for row in range(size)])


def integrator_noise(dt: Seconds, size: int) -> Square:
    """Q of such a chain, whose last state is a random walk that wanders by 1 in one second."""
    depths = range(size - 1, -1, -1)

    def entry(first: int, second: int) -> Seconds:
        power = first + second + 1
        return dt**power / (power * math.factorial(first) * math.factorial(second))

    return jnp.array([[entry(first, second) for second in depths] for first in depths])


def _decay_integral(u: Array, times: int) -> Array:
    """exp(−u) integrated from zero so many `times`, over u to that power. A series serves where that would cancel."""
    small, large = jnp.where(u < 1, u, 1), jnp.where(u < 1, 1, u)
    series = jnp.zeros_like(u)
    for term in reversed(range(18)):
        series = 1 / math.factorial(term + times) - small * series
    direct = jnp.exp(-large)
    for done in range(times):
        direct = (1 / math.factorial(done) - direct) / large
    return jnp.where(u < 1, series, direct)


def _as_level(name: str, value: Numbers | None, *, may_be_zero: bool = True) -> Array | None:
    """A value that is traced, or is not finite, cannot be refused here. Its track gets the status `BAD_INPUT`."""
    level = optional_floats(name, value)
    if level is not None and not is_traced(level):
        values = np.asarray(level)
        wrong = values[values < 0 if may_be_zero else values <= 0]
        if wrong.size:
            raise ValueError(f"{name} must be {'zero or more' if may_be_zero else 'above zero'}, but is {wrong[0]:g}")
    return level


def _given(model: Motion | Clock, name: str) -> Array:
    if (value := getattr(model, name)) is None:
        raise TypeError(f"{type(model).__name__}.{name} is None, so it has no matrices until `track` has fitted it")
    return value
