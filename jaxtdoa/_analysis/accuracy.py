"""The usual summaries of accuracy: dilution of precision, circular error probable and the error ellipse."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import Numbers, common_batch, exact_products, expect, floats, is_traced
from .._problem.geodesy import enu_rotation
from .._problem.kinds import Range
from .._problem.model import Model
from .._problem.state import State, Stations
from .forward import crlb

Number = Float[Array, "*targets"]

# The equation for the radius is so nearly linear that five steps reach full precision at any eccentricity.
NEWTON_STEPS = 5
NODE_SPACING = 0.2  # The quadrature's error is about exp(−π² / 2 spacing), 2e-11.
# The nodes cover this span of log tan θ evenly, which is enough for probabilities from 1e-8 to 1 − ε.
EVEN_NODES = (-2.0, 19.0)
# exp(−80) is negligible beside any probability, and a larger exponent would overflow the derivatives.
LARGEST_EXPONENT = 80.0
ROUNDING = 100  # A negative variance counts as zero if it is within this many machine epsilons of the trace.


class Dop(eqx.Module):
    """The dilution of precision (DOP): standard deviations of a fix for each metre of range noise.

    `dop` returns it. Every field is a ratio with no unit, and is NaN where the geometry gives no fix.

    Attributes:
        geometric: (...), the GDOP, which covers the position and the clock bias together.
        position: (...), the PDOP, which covers all axes of the position.
        horizontal: (...), the HDOP, which covers x and y, or east and north in the frame `"ecef"`.
        vertical: (...), the VDOP, along z or up. It is `None` in 2D.
        time: (...), the TDOP, which covers the clock bias in metres.
    """

    geometric: Number
    position: Number
    horizontal: Number
    vertical: Number | None
    time: Number


class Ellipse(eqx.Module):
    """A confidence ellipse of a 2D position, as `error_ellipse` returns it.

    Attributes:
        major: (...), the longer semi-axis, in metres for a covariance in m².
        minor: (...), the shorter semi-axis, in the same unit.
        angle: (...), the direction of the major axis, in radians from x towards y, between −π/2 and π/2. It is zero for
            a circle.
    """

    major: Number
    minor: Number
    angle: Number


def dop(stations: Stations, position: Numbers) -> Dop:
    """Compute the dilution of precision (GDOP, PDOP, HDOP, VDOP and TDOP) for ranges that share a clock bias.

    The DOP depends on the geometry alone, so `Stations.position_sigma` plays no part. For other kinds of measurement,
    or for unequal noise, use `crlb`.

    Args:
        stations: The stations, with positions of shape (..., n, d). In the frame `"ecef"`, horizontal and vertical are
            the local directions at `position`.
        position: (..., d), the target's position in metres, in the stations' frame.

    Returns:
        The five ratios, each of shape (...). They are NaN where the geometry gives no fix.

    Raises:
        TypeError: If `stations` is not a `Stations`, or `position` does not hold real numbers.
        ValueError: If shapes do not agree.

    Example:
        >>> stations = jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> round(float(jt.dop(stations, [15.0, 10]).horizontal), 2)
        1.08
    """
    if not isinstance(stations, Stations):
        raise TypeError(f"stations must be a Stations, not {type(stations).__name__}")
    position, shape = floats("position", position), stations.position.shape
    expect("position", position.shape, shape[-1:], f"Stations.position has shape {shape}")
    common_batch({"Stations.position": (shape, 2), "position": (position.shape, 1)})
    matrix = crlb(Model(Stations(stations.position), [Range()]), State(position)).matrix
    return _dop(matrix, position if stations.frame == "ecef" else None)


def cep(covariance: Numbers, probability: Numbers = 0.5) -> Number:
    """Compute the circular error probable (CEP): the radius of the circle that holds a 2D Gaussian error.

    The radius is found by quadrature and not by an approximate formula, so it holds at any eccentricity.

    Args:
        covariance: (..., 2, 2), in m². For a 3D fix pass the horizontal block, `covariance[..., :2, :2]`. Rotate an
            Earth-fixed covariance with `enu_rotation` first.
        probability: A scalar or (...), the probability that the error lies within the circle, above 0 and below 1.

    Returns:
        The radius, (...), in metres. It is NaN where the covariance holds a NaN or has a negative eigenvalue.

    Raises:
        TypeError: If an argument does not hold real numbers.
        ValueError: If shapes do not agree, or `probability` is out of range. A traced one gives NaN instead.

    Example:
        >>> round(float(jt.cep(np.eye(2))), 3), round(float(jt.cep(np.eye(2), 0.95)), 3)
        (1.177, 2.448)
    """
    return _cep(*_checked(covariance, probability))


def error_ellipse(covariance: Numbers, probability: Numbers) -> Ellipse:
    """Compute the confidence ellipse: the smallest region that holds a 2D Gaussian error with a given probability.

    Args:
        covariance: (..., 2, 2), in m². For a 3D fix pass the horizontal block, `covariance[..., :2, :2]`. Rotate an
            Earth-fixed covariance with `enu_rotation` first.
        probability: A scalar or (...), the probability that the error lies within the ellipse, above 0 and below 1.

    Returns:
        The semi-axes and the direction of the major axis, each of shape (...). They are NaN where the covariance holds
        a NaN or has a negative eigenvalue.

    Raises:
        TypeError: If an argument does not hold real numbers.
        ValueError: If shapes do not agree, or `probability` is out of range. A traced one gives NaN instead.

    Example:
        >>> ellipse = jt.error_ellipse([[4.0, 0], [0, 1]], 0.95)
        >>> round(float(ellipse.major), 2), round(float(ellipse.minor), 2), float(ellipse.angle)
        (4.9, 2.45, 0.0)
    """
    return _ellipse(*_checked(covariance, probability))


def _checked(covariance: Numbers, probability: Numbers) -> tuple[Array, Array]:
    covariance, chance = floats("covariance", covariance), floats("probability", probability)
    expect("covariance", covariance.shape, (2, 2), "take the horizontal block, [..., :2, :2]")
    batch = common_batch({"covariance": (covariance.shape, 2), "probability": (chance.shape, 0)})
    given = probability if isinstance(probability, int | float) else chance
    if not is_traced(given) and not np.all((np.asarray(given) > 0) & (np.asarray(given) < 1)):
        raise ValueError(f"probability must be above 0 and below 1, but is {probability}")
    return jnp.broadcast_to(covariance, (*batch, 2, 2)), jnp.broadcast_to(chance.astype(covariance.dtype), batch)


def _root(square: Array) -> Array:
    """A square root with zero slope at zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


@jax.jit
@exact_products()
def _dop(matrix: Float[Array, "*targets unknowns unknowns"], on_earth: Float[Array, "*targets 3"] | None) -> Dop:
    known = ~jnp.isnan(matrix[..., 0, 0])
    matrix = jnp.where(known[..., None, None], matrix, 0)
    block, time = matrix[..., :-1, :-1], matrix[..., -1, -1]
    if on_earth is not None:
        origin = jnp.where(known[..., None], jnp.broadcast_to(on_earth, block.shape[:-1]).astype(matrix.dtype), 1)
        block = jnp.einsum("...ij,...jk,...lk->...il", rotation := enu_rotation(origin), block, rotation)
    axes = jnp.diagonal(block, axis1=-2, axis2=-1)
    vertical = axes[..., 2] if axes.shape[-1] == 3 else None
    variances = Dop(axes.sum(-1) + time, axes.sum(-1), axes[..., :2].sum(-1), vertical, time)
    return jax.tree.map(lambda variance: jnp.where(known, _root(variance), jnp.nan), variances)


class _Shape(NamedTuple):
    """A covariance divided by its trace. A circle stands in for a matrix that is zero or is not a covariance."""

    xx: Number
    yy: Number
    xy: Number
    trace: Number
    probability: Number
    valid: Bool[Array, "*targets"]
    circular: Bool[Array, "*targets"]
    angle: Number


def _shape(covariance: Float[Array, "*targets 2 2"], probability: Number) -> _Shape:
    epsilon = float(jnp.finfo(covariance.dtype).eps)
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], (covariance[..., 0, 1] + covariance[..., 1, 0]) / 2
    valid = jnp.isfinite(xx + yy + xy) & (jnp.hypot(xx - yy, 2 * xy) <= (xx + yy) * (1 + ROUNDING * epsilon))
    valid &= (probability > 0) & (probability < 1)
    live = valid & (xx + yy > 0)
    xx, yy, xy = jnp.where(live, xx, 1), jnp.where(live, yy, 1), jnp.where(live, xy, 0)
    trace = xx + yy
    xx, yy, xy = xx / trace, yy / trace, xy / trace
    circular = jnp.hypot(xx - yy, 2 * xy) <= epsilon
    angle = jnp.arctan2(jnp.where(circular, 0, 2 * xy), jnp.where(circular, 1, xx - yy)) / 2
    return _Shape(xx, yy, xy, jnp.where(live, trace, 0), jnp.where(valid, probability, 0.5), valid, circular, angle)


@jax.jit
def _ellipse(covariance: Float[Array, "*targets 2 2"], probability: Number) -> Ellipse:
    xx, yy, xy, trace, probability, valid, circular, angle = _shape(covariance, probability)
    major = (1 + _root(jnp.where(circular, 0, (xx - yy) ** 2 + 4 * xy**2))) / 2
    minor = jnp.where(circular, major, (xx * yy - xy**2) / major)
    size = _root(-2 * jnp.log1p(-probability) * trace)
    ellipse = Ellipse(size * _root(major), size * _root(minor), angle)
    return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), ellipse)


def _nodes() -> np.ndarray:
    """The quadrature for a mean over the angle θ from the major axis, as rows of (cos², sin², 2 sin cos, weight).

    A thin ellipse's integrand turns sharply near the minor axis. In t = log tan θ it is smooth at every eccentricity,
    so the trapezoid rule converges geometrically. The tails in t are shortened double-exponentially.
    """
    (first, last), tail = EVEN_NODES, np.log(-np.log(np.finfo(float).eps))
    u = np.arange(first - tail, last + tail, NODE_SPACING)
    before, after = np.exp(first - u), np.exp(u - last)
    t = u - before + after
    weight = (1 + before + after) / np.cosh(t)
    return np.stack([1 / (1 + np.exp(2 * t)), 1 / (1 + np.exp(-2 * t)), 1 / np.cosh(t), weight / weight.sum()], axis=1)


@jax.jit
def _cep(covariance: Float[Array, "*targets 2 2"], probability: Number) -> Number:
    """The error lies outside r with probability mean(exp(−r² / 2 s(θ))), where s is the variance along θ."""
    xx, yy, xy, trace, probability, valid, _, angle = _shape(covariance, probability)
    # The mean does not depend on where θ starts, so the axes need no derivative. A circle's axes would have none.
    cos, sin = lax.stop_gradient((jnp.cos(angle), jnp.sin(angle)))
    major = xx * cos**2 + yy * sin**2 + 2 * xy * cos * sin
    cross = (yy - xx) * cos * sin + xy * (cos**2 - sin**2)
    minor = (xx * yy - xy**2 + cross**2) / major
    small = probability < 0.5  # Sum the smaller of the probabilities inside and outside, which loses fewer digits.
    circle = jnp.log(-jnp.log1p(-probability))

    def excess(log_half_square: Number) -> Number:
        """The function whose root gives the radius. It is linear in log(r² / 2) for a circle, and always nearly so."""
        scale = jnp.exp(-log_half_square)

        def add(mean: Number, node: Float[Array, "4"]) -> tuple[Number, None]:
            for side in (cross, -cross):
                variance = major * node[0] + minor * node[1] + side * node[2]
                exponent = -1 / jnp.maximum(variance * scale, 1 / LARGEST_EXPONENT)
                mean += node[3] / 2 * jnp.where(small, -jnp.expm1(exponent), jnp.exp(exponent))
            return mean, None

        mean = lax.scan(add, jnp.zeros_like(scale), jnp.asarray(_nodes(), scale.dtype))[0]
        log_outside = jnp.where(small, jnp.log1p(-jnp.where(small, mean, 0)), jnp.log(jnp.where(small, 1, mean)))
        return jnp.log(-log_outside) - circle

    def newton(_: int, x: Number) -> Number:
        value, slope = jax.jvp(excess, (x,), (jnp.ones_like(x),))
        return x - value / slope

    root = lax.custom_root(
        excess,
        lax.stop_gradient(circle + jnp.log(jnp.maximum(minor, probability * major))),
        lambda _, start: lax.fori_loop(0, NEWTON_STEPS, newton, start),
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )
    return jnp.where(valid, _root(2 * trace) * jnp.exp(root / 2), jnp.nan)
