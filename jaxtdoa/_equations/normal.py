"""The normal equations of eq. (26), the covariance of eq. (28), and the unknowns that they leave undetermined."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._problem.losses import AnyLoss
from .._problem.vector import Scalar, total
from .linalg import Column, Factor, Mask, Matrix, Triangle, factor, rank_tolerance, reduced
from .operands import Unknowns
from .rows import Row, stacked
from .structure import Structure
from .system import System
from .whiten import fold

RIDGE = 0.2  # The ridge that regularises an undetermined velocity is this share of the rank tolerance.


class Normal(NamedTuple):
    rows: Triangle
    """The matrix AᵀV⁻¹A and the right-hand side AᵀV⁻¹b, with the unknowns in the order of elimination."""
    cost: Scalar
    """The quantity that is minimised: chi2, or the sum of a robust loss."""
    chi2: Scalar
    cancelled: Scalar | None
    """With changing pairs, the trace of the position's information from each pair's first station alone."""

    @staticmethod
    def zero(system: System) -> "Normal":
        structure, zero = system.structure, jnp.zeros(system.lanes, system.structure.dtype)
        rows = [jnp.zeros((structure.size + 1 - place, system.lanes), zero.dtype) for place in range(structure.size)]
        return Normal(rows, zero, zero, zero if structure.has_pairs else None)


def linearise(system: System, x: Unknowns, loss: AnyLoss) -> Normal:
    """Accumulate the normal equations at `x`. Under a robust loss, each row has the weight that the loss gives it."""
    structure = system.structure
    columns = (*structure.order, structure.size)

    def add(normal: Normal, rows: list[Row], loss: AnyLoss) -> Normal:
        sums, cost, chi2, cancelled = list(normal.rows), normal.cost, normal.chi2, normal.cancelled
        for row in rows:
            first = min(place for place, column in enumerate(columns) if column in row)
            entries = stacked(row, columns[first:], system.lanes)
            square = entries[-1] ** 2
            own_cost, weight = (square, 1) if loss is None else loss._weigh(entries[-1])
            for place, column in enumerate(structure.order):
                if column in row:
                    sums[place] += ((entries[place - first] * weight) * entries[place - first :]).sum(1)
            cost, chi2 = cost + own_cost.sum(0), chi2 + square.sum(0)
            if cancelled is not None and structure.size + 1 in row:
                cancelled += (weight * row[structure.size + 1] ** 2).sum(0)
        return Normal(sums, cost, chi2, cancelled)

    normal = fold(system, x, loss, add, Normal.zero(system))
    return normal if loss is not None else normal._replace(cost=normal.chi2)


def scales(structure: Structure, normal: Normal) -> list[Scalar]:
    """Return, for each unknown, the size of information against which its pivot is judged."""
    sizes = [normal.rows[structure.order.index(column)][0] for column in range(structure.size)]
    if normal.cancelled is not None:  # Far from a pair, its two gradients cancel. Their rounding must not count.
        sizes[0] += normal.cancelled * rank_tolerance(structure.dtype)
    return structure.pooled(sizes)


def rounding(structure: Structure, x: Unknowns, normal: Normal) -> Scalar:
    """Return the chi2 of moving every unknown by its own size. Times epsilon², this is the chi2 of their rounding."""
    return total(row[0] * x[column] ** 2 for row, column in zip(normal.rows, structure.order))


class Reduction(NamedTuple):
    """The normal equations after every unknown but the position has been eliminated."""

    others: Factor
    information: Triangle
    floor: Scalar

    def factored(self, damping: Scalar | float = 0.0) -> Factor:
        axes = len(self.information)
        last = factor(self.information, [self.floor] * axes, [damping] * axes)
        return Factor(self.others.rows + last.rows, self.others.reciprocals + last.reciprocals)


def reduce_to_position(structure: Structure, normal: Normal, lacks_rates: Mask) -> Reduction:
    floors = [size * rank_tolerance(structure.dtype) for size in scales(structure, normal)]
    # With too few rates, a small pivot on one axis of the velocity would magnify rounding errors into the position. A
    # ridge below the rank tolerance prevents that without row exchanges. It hides nothing, because `invert_normal`
    # still finds that such a direction is null.
    moving, columns = structure.parts["velocity"], structure.order[: -structure.dimension]
    ridges = [jnp.where(lacks_rates, floors[column] * RIDGE, 0) if column in moving else 0.0 for column in columns]
    least = [jnp.where(ridge > 0, ridge / 4, floors[column]) for column, ridge in zip(columns, ridges)]
    others = factor(normal.rows, least, ridges)
    return Reduction(others, reduced(normal.rows, others), floors[0])


class Inverse(NamedTuple):
    covariance: Matrix
    """The covariance. It is finite throughout, and is correct for the unknowns that are determined."""
    undetermined: Bool[Array, "unknowns lanes"]
    rank: Int[Array, " lanes"]
    other_rank: Int[Array, " lanes"]
    """The rank that belongs to the unknowns other than the position, which is how many measurements they use up."""
    singular: Mask
    """Whether the position is undetermined in some direction."""


def invert_normal(system: System, normal: Normal) -> Inverse:
    """Compute the covariance (AᵀV⁻¹A)⁻¹ of eq. (28), with its rank.

    The inverse is a sum over directions whose errors are independent. A direction whose information is within rounding
    error of zero is null, and is left out of the sum.
    """
    structure, lacks_rates = system.structure, system.lacks_rates()
    done = reduce_to_position(structure, normal, lacks_rates).factored()
    sizes, tolerance = scales(structure, normal), rank_tolerance(structure.dtype)
    size = jnp.stack(sizes)
    directions: list[Column] = []
    for place, column in enumerate(structure.order):
        start = np.eye(structure.size, dtype=structure.dtype)[column, :, None]
        earlier = (z * (row[place - k] * scale) for k, (z, row, scale) in enumerate(zip(directions, *done)))
        directions.append(total([jnp.broadcast_to(start, size.shape), *(-term for term in earlier)]))
    z, variance = jnp.stack(directions), jnp.stack(done.reciprocals)
    length = total(z[:, column] ** 2 * size[column] for column in range(structure.size))
    null = ~((variance > 0) & (variance * length * tolerance < 1))
    # One null direction of the velocity can straddle two pivots. The ridge's shares of them add up to one.
    moving = len(structure.parts["velocity"])
    shares = jnp.minimum(variance * length * (tolerance * RIDGE), 1)
    shares = jnp.where(lacks_rates & (variance > 0), shares, null.astype(shares.dtype))[:moving]
    lost = jnp.int32(jnp.round(total([jnp.zeros_like(variance[0]), *shares])))
    errors = z * jnp.where(null, 0, jnp.sqrt(jnp.where(null, 1, variance)))[:, None]
    places = range(structure.size)
    covariance = total(errors[k][:, None] * errors[k] for k in places)
    undetermined = size <= 0
    for k in places:
        undetermined |= null[k] & (z[k] ** 2 * size > tolerance**0.5 * length[k])
    others = structure.size - structure.dimension
    counts = jnp.int32(~null)
    other_rank = total([moving - lost, *counts[moving:others]])
    rank = total([other_rank, *counts[others:]])
    return Inverse(covariance, undetermined, rank, other_rank, rank - other_rank < structure.dimension)


def unknown_parts(structure: Structure, inverse: Inverse) -> Bool[Array, "unknowns lanes"]:
    """Mark the unknowns to report as NaN. A velocity is known as a whole or not at all; a position is always given."""
    flags, axes = list(inverse.undetermined[: structure.public]), structure.dimension
    flags[:axes] = [jnp.zeros_like(inverse.singular)] * axes
    if velocity := structure.parts["velocity"]:
        flags[velocity.start : velocity.stop] = [jnp.stack([flags[column] for column in velocity]).any(0)] * axes
    return jnp.stack(flags)
