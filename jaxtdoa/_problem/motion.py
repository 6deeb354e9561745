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

QUADRATURE_NODES = 16  # This many nodes integrate a step of up to 20 time constants of decay to ten digits.


class Motion(eqx.Module):
    r"""The base class of the linear motion models, which you can subclass.

    Over a step of dt seconds, with a known acceleration u, the state s changes as

    $$
    s_{k+1} = F s_k + B u_k + w_k, \qquad w_k \sim \mathcal{N}(0, Q)
    $$

    The state is the position, then the velocity, then any further states of the model's own. A subclass defines
    `transition` and `noise` with `jax.numpy`, and then works in `track`, `Tracker` and `crlb`. Its matrices act on the
    stations' own axes, and all tracks share its fields. Its array and float fields have gradients. If a field that the
    two methods need is `None`, `track` fits it as one positive number for each track.

    A motion is an Equinox module, which is a frozen dataclass, so declare each parameter as an annotated field.

    Example:
        In this model the velocity is constant, and the position also takes a random walk.

        >>> class Drifting(jt.Motion):
        ...     walk: float | None = None  # In m per √s.
        ...
        ...     def transition(self, dt, axes):
        ...         return jnp.kron(jnp.array([[1, dt], [0, 1]]), jnp.eye(axes))
        ...
        ...     def noise(self, dt, axes):
        ...         return jnp.kron(jnp.array([[self.walk**2 * dt, 0], [0, 0]]), jnp.eye(axes))
        >>> np.diag(Drifting(0.5).noise(2.0, 2)).tolist()
        [0.5, 0.5, 0.0, 0.0]
    """

    @abc.abstractmethod
    def transition(self, dt: Seconds, axes: int) -> Square:
        """Return the transition matrix F, which takes a state to its mean `dt` seconds later.

        Args:
            dt: The length of the step in seconds, a scalar above zero.
            axes: The number of axes, 2 or 3.

        Returns:
            A square matrix with at least 2 × `axes` rows. It need not have an inverse.
        """

    @abc.abstractmethod
    def noise(self, dt: Seconds, axes: int) -> Square:
        """Return the process noise Q, the covariance that a step of `dt` seconds adds to the state.

        Args:
            dt: The length of the step in seconds, a scalar above zero.
            axes: The number of axes, 2 or 3.

        Returns:
            A symmetric matrix of the shape of `transition`, with no negative eigenvalue. It may be singular.
        """

    def control_gain(self, dt: Seconds, axes: int) -> Float[Array, "states axes"]:
        """Return B, which is what a known acceleration of 1 m/s² along each axis adds to the state in `dt` seconds.

        By default it is the integral of the velocity's columns of `transition` over the step, by quadrature. Override
        it if a step can span more than 20 of the model's time constants.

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
    """A motion in which the axes are independent, and differ only in their level of noise.

    F is then the Kronecker product of a small matrix and the identity, which makes the smoother much cheaper.
    """

    _level: ClassVar[str]
    """The name of the field that scales each axis's noise."""

    @abc.abstractmethod
    def _axis_transition(self, dt: Seconds) -> Square:
        """Return F for one axis."""

    @abc.abstractmethod
    def _axis_noise(self, dt: Seconds) -> Square:
        """Return Q for one axis, at a noise level of 1."""

    @abc.abstractmethod
    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        """Return B for one axis."""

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
    r"""The nearly constant velocity model, in which the acceleration is white noise.

    On each axis the velocity is a random walk, dv = q dW, where q is `acceleration`. Over a step of Δt seconds, the
    position and velocity of one axis have

    $$
    F = \begin{pmatrix} 1 & \Delta t \\ 0 & 1 \end{pmatrix}, \qquad
    Q = q^2 \begin{pmatrix} \Delta t^3 / 3 & \Delta t^2 / 2 \\ \Delta t^2 / 2 & \Delta t \end{pmatrix}
    $$

    Args:
        acceleration: The level of the process noise, in m/s per √s: the standard deviation of the velocity's change
            over one second. It is a scalar, or (d,) for one value for each axis, which in `"ecef"` are east, north and
            up. With (..., 1) or (..., d), each track has its own. `None` is fitted to each track.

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
    r"""The nearly constant acceleration model, in which the jerk is white noise.

    On each axis, with q for `jerk` and W for a standard Wiener process,

    $$
    dx = v \, dt, \qquad dv = a \, dt, \qquad da = q \, dW
    $$

    The acceleration a is a further state, after the velocity, and a track reports it as `motion_state`. With a
    `control`, it is the acceleration that acts in addition to the known one.

    Args:
        jerk: The level of the process noise, in m/s² per √s: the standard deviation of the acceleration's change over
            one second. It is a scalar, or (d,) for one value for each axis, which in `"ecef"` are east, north and up.
            With (..., 1) or (..., d), each track has its own. `None` is fitted to each track.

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
    r"""A velocity that decays towards zero, as an animal's does: the continuous-time correlated random walk.

    On each axis, with q for `acceleration`, τ for `seconds` and W for a standard Wiener process,

    $$
    dx = v \, dt, \qquad dv = -\frac{v}{\tau} \, dt + q \, dW
    $$

    Over times much shorter than τ, this is `ConstantVelocity`. In the long run, each axis's velocity has the standard
    deviation q √(τ / 2), but that is not used as a prior on the first epoch. A `control` acts against the same drag.

    Args:
        acceleration: The level of the process noise in m/s per √s, shaped as in `ConstantVelocity`. `None` is fitted.
        seconds: The time constant of the decay in seconds: a scalar, or (..., 1) for one value for each track. `None`
            is fitted.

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
        # These are two forms of one expression. Each keeps its digits where the other loses them to cancellation.
        for_short = 4 * _decay_integral(2 * u, 3) - 2 * _decay_integral(u, 3)
        for_long = (1 - 2 * once + twice) / jnp.maximum(u, 1) ** 2
        position, shared = dt**3 * jnp.where(u > 1, for_long, for_short), (dt * once) ** 2 / 2
        return jnp.array([[position, shared], [shared, dt * twice]])

    def _axis_gain(self, dt: Seconds) -> Float[Array, " states"]:
        u = self._in_time_constants(dt)
        return jnp.array([dt**2 * _decay_integral(u, 2), dt * _decay_integral(u, 1)])


class Clock(eqx.Module):
    r"""The two-state model of the target's clock, which ties the bias and drift of each epoch to those of the next.

    The bias S grows by the drift D. With q₁ for `bias`, q₂ for `drift`, and two independent Wiener processes,

    $$
    dS = D \, dt + q_1 \, dW_1, \qquad dD = q_2 \, dW_2
    $$

    With `Range(groups=...)`, the biases of all the groups move together, so their differences are constant. A step that
    this model cannot explain is detected as a jump of the clock, which a track reports as `clock_jump`.

    Args:
        bias: The level of the bias's own noise, in m per √s: the standard deviation of its change over one second,
            apart from the drift. It is a scalar, or (..., 1) for one value for each track. Zero means no noise, and
            `None` is fitted to each track.
        drift: The level of the drift's noise, in m/s per √s: the standard deviation of its change over one second. It
            takes the same shapes, zero and `None`.

    Raises:
        ValueError: If a level is negative.
    """

    bias: Float[Array, ""] | Float[Array, "*tracks 1"] | None
    drift: Float[Array, ""] | Float[Array, "*tracks 1"] | None

    def __init__(self, bias: Numbers | None = None, drift: Numbers | None = None) -> None:
        self.bias = _as_level("Clock.bias", bias)
        self.drift = _as_level("Clock.drift", drift)

    def _transition(self, dt: Seconds) -> Float[Array, "2 2"]:
        """Return F for one bias and the drift."""
        return integrator_transition(dt, 2)

    def _noise(self, dt: Seconds) -> Float[Array, "2 2"]:
        """Return Q for one bias and the drift."""
        bias, drift = (jnp.reshape(_given(self, name), ()) for name in ("bias", "drift"))
        return drift**2 * integrator_noise(dt, 2) + jnp.array([[bias**2 * dt, 0], [0, 0]])


def integrator_transition(dt: Seconds, size: int) -> Square:
    """Return F for a chain of `size` states, each of which is the integral of the next."""
    powers = [dt**power / math.factorial(power) for power in range(size)]
    return jnp.array([[0] * row + powers[: size - row] for row in range(size)])


def integrator_noise(dt: Seconds, size: int) -> Square:
    """Return Q for such a chain, whose last state is a standard Wiener process."""
    depths = range(size - 1, -1, -1)

    def entry(first: int, second: int) -> Seconds:
        power = first + second + 1
        return dt**power / (power * math.factorial(first) * math.factorial(second))

    return jnp.array([[entry(first, second) for second in depths] for first in depths])


def _decay_integral(u: Array, order: int) -> Array:
    """Integrate exp(−u) from zero `order` times over, and divide by u to that power.

    Below u = 1 the closed form loses its digits to cancellation, so a series is used there.
    """
    small, large = jnp.where(u < 1, u, 1), jnp.where(u < 1, 1, u)
    series = jnp.zeros_like(u)
    for term in reversed(range(18)):
        series = 1 / math.factorial(term + order) - small * series
    direct = jnp.exp(-large)
    for done in range(order):
        direct = (1 / math.factorial(done) - direct) / large
    return jnp.where(u < 1, series, direct)


def _as_level(name: str, value: Numbers | None, *, may_be_zero: bool = True) -> Array | None:
    """Convert a noise level to an array, and refuse a negative one.

    A level that is traced or not finite is not refused here. Its track gets the status `BAD_INPUT` instead.
    """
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
