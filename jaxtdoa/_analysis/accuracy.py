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

NEWTON_STEPS = 5  # The equation for the radius is so nearly linear that these reach rounding at any eccentricity.
NODE_SPACING = 0.2  # The quadrature's error is about exp(−π² / 2 spacing), 2e-11.
EVEN_NODES = (-2.0, 19.0)  # The span of log tan θ that is evenly covered: enough for probabilities from 1e-8 to 1 − ε.
LARGEST_EXPONENT = 80.0  # exp(−80) is nothing beside any probability. Beyond it, derivatives would overflow.
ROUNDING = 100  # A variance that is negative by fewer epsilons of the trace than this is a zero.


class Dop(eqx.Module):
    """Standard deviations for each metre of range noise. NaN where the geometry gives no fix."""

    geometric: Number
    position: Number
    horizontal: Number
    vertical: Number | None
    """None in 2D."""
    time: Number


class Ellipse(eqx.Module):
    major: Number
    """The longer semi-axis."""
    minor: Number
    angle: Number
    """Of the major axis, in radians from x towards y, between −π/2 and π/2. Zero for a circle."""


def dop(stations: Stations, position: Numbers) -> Dop:
    """The dilution of precision at `position`, (..., d), for ranges with a bias.

    It is a matter of geometry alone, so `position_sigma` plays no part. In the frame "ecef", horizontal and vertical
    are those at `position`.
    """
    if not isinstance(stations, Stations):
        raise TypeError(f"stations must be a Stations, not {type(stations).__name__}")
    position, shape = floats("position", position), stations.position.shape
    expect("position", position.shape, shape[-1:], f"Stations.position has shape {shape}")
    common_batch({"Stations.position": (shape, 2), "position": (position.shape, 1)})
    matrix = crlb(Model(Stations(stations.position), [Range()]), State(position)).matrix
    return _dop(matrix, position if stations.frame == "ecef" else None)


def cep(covariance: Numbers, probability: Numbers = 0.5) -> Number:
    """The radius of the circle that holds a Gaussian error with this probability, exact at any eccentricity.

    `covariance` is (..., 2, 2). The radius is NaN where that holds a NaN or has a negative variance.
    """
    return _cep(*_checked(covariance, probability))


def error_ellipse(covariance: Numbers, probability: Numbers) -> Ellipse:
    """The smallest region that holds a Gaussian error with this probability. `covariance` is as for `cep`."""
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
    """A covariance over its trace, with a circle standing in for one that is zero or is no covariance."""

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
    """Rows of (cos², sin², 2 sin cos, weight), for a mean over the angle θ from the major axis.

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
    # The mean is the same from any first direction, so the axes need no derivative, which a circle's would lack.
    cos, sin = lax.stop_gradient((jnp.cos(angle), jnp.sin(angle)))
    major = xx * cos**2 + yy * sin**2 + 2 * xy * cos * sin
    cross = (yy - xx) * cos * sin + xy * (cos**2 - sin**2)
    minor = (xx * yy - xy**2 + cross**2) / major
    small = probability < 0.5  # The lesser of inside and outside is summed, as it keeps its digits.
    circle = jnp.log(-jnp.log1p(-probability))

    def excess(log_half_square: Number) -> Number:
        """Zero at the radius. For a circle it is linear in log(r² / 2), and it is never far from that."""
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
