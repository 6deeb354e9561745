"""Starts from ranges or their differences, by squaring them (after Bancroft).

About the stations' weighted centroid, and with the ranges' mean taken off, the squared equations are linear in
(L, S), and |L|² − S² is known. The linear system's weakest direction is left open, which covers coplanar stations and
equal ranges. The quadratic then gives two points along it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._equations.linalg import (
    Column,
    Mask,
    Matrix,
    across,
    diagonal,
    invert,
    largest_column,
    matrix_vector,
    rank_tolerance,
    reciprocal,
    trace,
)
from ..._equations.structure import Structure
from ..._equations.system import System
from ..._problem.vector import Scalar, Vector, dot, norm, reciprocal_norm
from .chart import Chart, on_chart
from .plain_ranges import Ranges, plain_ranges

# The closed form is trusted when the data spread over 10 sigma or more in every direction but the weakest.
LEAST_INFORMATION = 100.0
# Pairs are turned into ranges for at most this many stations, since memory grows as their square and time as the cube.
MOST_PAIRED = 32


class Roots(NamedTuple):
    """The two positions that the closed form gives. The first fits better."""

    first: Float[Array, "axes lanes"]
    second: Float[Array, "axes lanes"]
    usable: Mask
    """Whether every good fit lies near the line through the two roots."""
    separation: Scalar
    """How clearly the second root is ruled out, as a chi2 of the linear system."""
    firmness: Scalar
    """The chi2 of the errors that could move either root by as much as its distance from the stations."""


def ranging_channel(structure: Structure) -> int | None:
    """Find the first channel of ranges that the closed form takes, or else the first channel of bistatic ranges."""
    few = structure.stations <= MOST_PAIRED
    forms = [channel.closed_form if few or not channel.pairs else None for channel in structure.channels]
    return next((forms.index(form) for form in ("ranges", "bistatic") if form in forms), None)


def weighted_mean(points: Float[Array, "stations size lanes"], weight: Float[Array, "stations lanes"]) -> Column:
    mass = across(jnp.add, weight)
    zero = jnp.zeros((points.shape[1], weight.shape[-1]), weight.dtype)
    summed = lax.scan(lambda summed, pair: (summed + pair[0] * pair[1], None), zero, (points, weight))[0]
    return summed * reciprocal(mass, mass > 0)


def weakest_direction(scatter: Matrix) -> Column:
    """Estimate the eigenvector with the least eigenvalue, of a positive semi-definite matrix with a trace of 1."""
    identity = jnp.eye(len(scatter), dtype=scatter.dtype)[..., None]
    inverse = invert(scatter + rank_tolerance(scatter.dtype) * identity, jnp.zeros_like(scatter[0]))
    direction, largest = largest_column(inverse, len(scatter))
    direction = matrix_vector(inverse, direction / largest)
    return direction * reciprocal_norm(Vector(direction))


def solve_squared(system: System, index: int, *, roughly: bool = False) -> Roots:
    """Return the roots for one channel. `roughly` takes the speeds as exact, so the roots are then only a guess."""
    structure, problem = system.structure, system.problem
    ranges, chart = plain_ranges(system, index, roughly=roughly), None
    if structure.surface:
        ranges, chart = on_chart(ranges, *_centred(ranges, ranges.weight**2))
    if structure.fits_speed and not roughly:
        metres = ranges.metres - jnp.atleast_2d(_centred(ranges, ranges.weight**2)[1])
        error = jnp.abs(metres) * jnp.minimum(problem.speed_sigma / problem.fastest, 1)[None]
        ranges = ranges._replace(error=error if ranges.error is None else error + ranges.error)
    roots = _roots(ranges, chart)
    # The errors of pairs are not independent, and bistatic ranges usually have a root with negative distances.
    if structure.channels[index].pairs or ranges.signed:  # Neither root can then be ruled out.
        return roots._replace(separation=jnp.zeros_like(roots.separation), firmness=jnp.zeros_like(roots.firmness))
    inflation = _inflation(system, index)
    return roots._replace(separation=roots.separation / inflation, firmness=roots.firmness / inflation)


def _inflation(system: System, index: int) -> Scalar | float:
    """Bound the factor by which the variance of any combination of ranges exceeds what the closed form assumes."""
    inflation, weight, channel = 1.0, system.weight[index], system.structure.channels[index]
    weight = weight / system.problem.speed if channel.in_seconds else weight
    if system.correlation is not None:  # This is Gershgorin's bound on the largest eigenvalue.
        rows = slice(first := sum(system.structure.row_counts[:index]), first + len(weight))
        inflation = across(jnp.maximum, across(jnp.add, jnp.abs(system.correlation[rows, rows])))
    if (spread := system.problem.position_sigma) is not None:
        inflation += across(jnp.maximum, (spread * weight) ** 2)
    return inflation


def _centred(ranges: Ranges, weight: Array) -> tuple[Column, Scalar | float]:
    """Return the stations' centroid, and the mean range if there is a bias that can absorb it, or else zero."""
    centre = weighted_mean(ranges.stations, weight)
    return centre, weighted_mean(ranges.metres[:, None], weight)[0] if ranges.biased else 0.0


def _roots(ranges: Ranges, chart: Chart | None) -> Roots:
    dimension, biased, weight = ranges.stations.shape[1], ranges.biased, ranges.weight**2
    mass = across(jnp.add, weight)
    centre, level = _centred(ranges, weight)

    def add(sums: tuple[Matrix, Column, Scalar], row: tuple[Array, ...]) -> tuple[tuple[Matrix, Column, Scalar], None]:
        station, distance, weight = row
        p, rho = station - centre, distance - level
        q = jnp.concatenate([p, rho[None]]) if biased else p
        square = weight * (dot(p, p) - rho**2)
        return (sums[0] + (weight * q)[:, None] * q, sums[1] + q * (square / 2), sums[2] - square), None

    zeros = jnp.zeros((dimension + biased,) * 2 + weight.shape[-1:], weight.dtype)
    matrix, right, interval = lax.scan(add, (zeros, zeros[0], zeros[0, 0]), (ranges.stations, ranges.metres, weight))[0]
    size = trace(matrix)
    per_size, per_mass = reciprocal(size, size > 0), reciprocal(mass, mass > 0)
    matrix, right = matrix * per_size, right * per_size

    # The best solutions, for each value along the weakest direction, lie on the line `origin + t along`.
    weakest = weakest_direction(matrix)
    tolerance = rank_tolerance(weight.dtype)
    inverse = invert(matrix + weakest[:, None] * weakest, jnp.zeros_like(right))
    origin, along = matrix_vector(inverse, right), matrix_vector(inverse, weakest)
    stiffness = dot(along, matrix_vector(matrix, along)) - tolerance

    def lorentz(a: Column, b: Column) -> Scalar:
        return dot(a[:dimension], b[:dimension]) - (a[-1] * b[-1] if biased else 0)

    a, b, c = lorentz(along, along), lorentz(origin, along), lorentz(origin, origin) - interval * per_mass
    real = b * b >= a * c
    # Complex roots give starts as far apart as their imaginary parts: the point midway may be a saddle.
    q = -b - jnp.where(b < 0, -1, 1) * jnp.sqrt(jnp.abs(b * b - a * c))
    t = jnp.stack([jnp.where(real, c / q, -(2 * b + q) / a), q / a])
    t = jnp.where(jnp.isfinite(t), t, 0)
    points = origin + t[:, None] * along

    # An error in a range enters its squared equation multiplied by that range.
    spread = jnp.sqrt(size * per_mass)
    reach = norm(Vector(points.swapaxes(0, 1)[:dimension])) + 2 * spread
    misfit = jnp.abs(t * stiffness - dot(along, weakest) * dot(origin, weakest)) / reach
    if biased and not ranges.signed:
        misfit = jnp.where(points[:, -1] < 0, jnp.inf, misfit)  # That root needs negative distances.
    swap = misfit[1] < misfit[0]
    if chart is None:
        first, second = (centre + jnp.where(swap, points[1 - k, :dimension], points[k, :dimension]) for k in (0, 1))
    else:
        shift = jnp.concatenate([centre, -jnp.atleast_2d(level)]) if biased else centre
        first, second = (chart.point(shift + jnp.where(swap, points[1 - k], points[k])) for k in (0, 1))
    if ranges.error is not None:  # At worst, all the errors push one way.
        size = size / (1 + across(jnp.add, weight * ranges.error**2))
    looseness = trace(inverse)
    usable = (looseness > 0) & (looseness * tolerance < 1e-2) & (size > LEAST_INFORMATION * looseness)
    usable &= (diagonal(inverse) > 0).all(0)
    separation = ((t[0] - t[1]) / jnp.maximum(reach[0], reach[1])) ** 2 * stiffness * size
    if biased:  # With a < 0 the second root needs negative distances, unless noise can tilt the line by as much.
        tilt = jnp.minimum(a, 0) / dot(along, along)
        tilt = tilt if chart is None else jnp.where(chart.is_wide, 0, tilt)
        separation = jnp.maximum(separation, (tilt / 2) ** 2 * size / looseness)
    # A root moves by the quadratic's error over its slope there, and that slope is the root of the discriminant.
    firmness = (b * b - a * c) / jnp.maximum(reach[0], reach[1]) ** 2 * size / looseness
    return Roots(first, second, usable, *(jnp.where(real & usable, chi2, 0) for chi2 in (separation, firmness)))
