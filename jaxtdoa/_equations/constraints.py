"""Rows that no station measures: the speed's prior, a prior in latitude, longitude and height, and the surface.

On the surface the position keeps its three Earth-fixed unknowns, which have no seam and no pole. Measurements then
depend only on its foot on the ellipsoid, and one more row asks for a height of zero. Nothing pulls against that row, so
it is met exactly whatever its weight, and it adds nothing to chi2 or to the degrees of freedom.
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

# The surface's weight sets only the pace of the search. At this share of the measurements' own, a long step may leave
# the curved ground, and yet the vertical is not the weakest direction of any fix that is near a fold.
SURFACE_SHARE = 1 / 30
# What a value changes by for each metre that the target moves, to within the factor of 1,000 that the rank allows.
TYPICAL_TURN = 1e-5  # Radians: a station 100 km away.
TYPICAL_RATE = 1e-3  # m/s: 100 m/s, passing at 100 km.
# The share of the vertical sigma that a covariance keeps, so that rounding leaves it positive definite.
VERTICAL_REMNANT = 1e-6


class Constraints(NamedTuple):
    weight: dict[str, Scalar]
    """1 / sigma by name, and zero for a row that says nothing."""
    mean: dict[str, Scalar]
    """Of the geodetic prior."""


def constrain(
    problem: Problem, weight: Sequence[Array], prior_rows: Array | None, lanes: int
) -> tuple[Constraints | None, list[Mask]]:
    """The constraints of a screened problem, if it has any, and where their numbers are bad."""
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
    """Each function of the unknowns that should be zero, with the columns that it depends on, and its weight."""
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
    """For a model on the surface, the unknowns with the position at its foot on the ellipsoid."""
    if not structure.surface:
        return x
    return jnp.concatenate([jnp.stack(earth.foot(Vector(x[:3])).components), x[3:]])


def without_vertical(structure: Structure, covariance: Matrix, x: Unknowns) -> Matrix:
    """A covariance without the vertical variance that the surface's rows left in it."""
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
