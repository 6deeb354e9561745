"""Pseudo-measurements, which no station makes: the prior on the speed, a geodetic prior, and the surface constraint.

On the surface the position keeps its three Earth-fixed unknowns, which have no seam and no pole. The measurements then
depend only on its projection on the ellipsoid, and one more row asks for a height of zero. Nothing pulls against that
row, so it is met exactly whatever its weight, and it adds nothing to chi2 or to the degrees of freedom.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import earth
from .._problem.geodesy import GEODETIC, metres_from
from .._problem.vector import Scalar, Vector, dot, total
from .linalg import Mask, Matrix, across, reciprocal
from .operands import Problem, Unknowns
from .structure import Structure

# The weight of the surface constraint affects only the speed of convergence. At this share of the measurements' weight,
# a long step may leave the curved ground, and yet the vertical is never the weakest direction of a nearly singular fix.
SURFACE_SHARE = 1 / 30
# These are the typical changes of an angle and of a rate for each metre that the target moves. They need only be right
# to a factor of 1,000, which is what the test of rank allows.
TYPICAL_TURN = 1e-5  # This is in radians, for a station 100 km away.
TYPICAL_RATE = 1e-3  # This is in m/s, for a target that passes at 100 m/s and 100 km.
# A covariance keeps this share of its vertical sigma, so that it stays positive definite after rounding.
VERTICAL_REMNANT = 1e-6


class Constraints(NamedTuple):
    weight: dict[str, Scalar]
    """The reciprocal of each row's sigma, by name. It is zero for a row that does not apply."""
    mean: dict[str, Scalar]
    """The means of the geodetic prior, by name."""


def constrain(
    problem: Problem, weight: Sequence[Array], prior_rows: Array | None, lanes: int
) -> tuple[Constraints | None, list[Mask]]:
    """Build the constraints of a screened problem, if it has any, and mark the targets whose inputs are invalid."""
    structure, weights, means, faults = problem.structure, {}, {}, []
    for name, (mean, sigma) in (problem.geodetic_prior or {}).items():
        silent = jnp.isnan(mean) | jnp.isnan(sigma) | (sigma == jnp.inf)
        sound = (sigma > 0) & (jnp.abs(mean) <= 90 if name == "latitude" else jnp.isfinite(mean))
        weights[name], means[name] = reciprocal(sigma, sound & ~silent), jnp.where(sound, mean, 0)
        faults.append(~sound & ~silent)
    for column in structure.parts["speed_error"]:
        sigma = problem.speed_sigma
        counts = (sigma > 0) & (sigma < jnp.inf)
        if prior_rows is not None and column < len(prior_rows):  # An earlier fix, as a prior, has counted it already.
            counts &= prior_rows[column, column] == 0
        weights["speed"] = reciprocal(sigma, counts)
        faults.append(~(sigma > 0))
    if structure.surface:
        weights |= jax.lax.stop_gradient(_surface_weights(problem, weight))
    weights = {name: jnp.broadcast_to(value, lanes) for name, value in weights.items()}
    return Constraints(weights, means) if weights else None, faults


def _surface_weights(problem: Problem, weight: Sequence[Array]) -> dict[str, Scalar]:
    """Weigh the rows that hold the height ("ground") and the vertical velocity ("level") at zero."""
    position, velocity = [], []
    for channel, rows in zip(problem.structure.channels, weight):
        size = jnp.sqrt(across(jnp.add, rows**2)) * SURFACE_SHARE
        if channel.in_seconds:
            size = size / problem.fastest
        elif channel.period is not None:
            size = size * (TYPICAL_TURN * channel.period / (2 * jnp.pi))
        elif "velocity" in channel.uses:
            velocity.append(size)
            size = size * TYPICAL_RATE
        position.append(size)
    sizes = {"ground": total(position)}
    if problem.structure.parts["velocity"]:
        sizes["level"] = total(velocity or position)
    return {name: jnp.where(size > 0, size, SURFACE_SHARE) for name, size in sizes.items()}


def each_constraint(
    structure: Structure, constraints: Constraints | None
) -> Iterator[tuple[Callable[[Any], Scalar], Sequence[int], Scalar]]:
    """Yield each function of the unknowns that should be zero, with the columns that it depends on and its weight."""
    position, velocity, speed = (structure.parts[part] for part in ("position", "velocity", "speed_error"))
    weight, mean = constraints or ({}, {})

    def offset(x: Any, name: str) -> Scalar:
        return metres_from(Vector(x[:3]), mean, {name: weight[name] > 0 for name in mean})[name]

    def climb(x: Any) -> Scalar:
        return dot(earth.east_north_up(Vector(x[:3]))[2], x[velocity.start : velocity.stop])

    for name in GEODETIC:
        if name in weight:
            yield lambda x, name=name: offset(x, name), position, weight[name]
    if "speed" in weight:
        yield lambda x: x[speed.start], speed, weight["speed"]
    if "ground" in weight:
        yield lambda x: earth.height(Vector(x[:3])), position, weight["ground"]
    if "level" in weight:
        yield climb, (*position, *velocity), weight["level"]


def on_ground(structure: Structure, x: Unknowns) -> Unknowns:
    """Project the position on the ellipsoid, if the model is on the surface."""
    if not structure.surface:
        return x
    return jnp.concatenate([jnp.stack(earth.foot(Vector(x[:3])).components), x[3:]])


def without_vertical(structure: Structure, covariance: Matrix, x: Unknowns) -> Matrix:
    """Remove from a covariance the vertical variance that the surface constraint's finite weight left in it."""
    if not structure.surface:
        return covariance
    up = jnp.stack(earth.east_north_up(Vector(x[:3]))[2].components)

    def flattened(matrix: Float[Array, "size size lanes"], columns: range) -> Array:
        before, block, after = jnp.split(matrix, [columns.start, columns.stop])
        vertical = total(up[axis] * block[axis] for axis in range(3)) * (1 - VERTICAL_REMNANT)
        return jnp.concatenate([before, block - up[:, None] * vertical, after]).swapaxes(0, 1)

    for columns in structure.vectors:
        covariance = flattened(flattened(covariance, columns), columns)
    return covariance
