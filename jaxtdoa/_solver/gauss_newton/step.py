"""The problem linearised about a point, and the Gauss-Newton step from there, eq. (26)."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._equations.linalg import Mask, substitute
from ..._equations.normal import Normal, Reduction, linearise, reduce_to_position, rounding
from ..._equations.operands import Unknowns
from ..._equations.structure import Structure
from ..._equations.system import System
from ..._problem.losses import Switched
from ..._problem.vector import Scalar, dot, total


class Merit(NamedTuple):
    """The merit function, which the line search compares between two points.

    A point is judged by the cost that the best bias and velocity there would give. Those enter linearly, and this
    variable projection straightens the curved valleys that they make in the cost.
    """

    cost: Scalar
    removable: Scalar
    """How much of the cost the unknowns other than the position can remove by themselves."""
    information: Scalar
    """The trace of the position's information matrix."""


class Linearisation(NamedTuple):
    normal: Normal
    reduction: Reduction
    merit: Merit
    gradient: list[Scalar]
    """AᵀV⁻¹b, which is −½ the gradient of the cost, by unknown."""
    projected_gradient: list[Scalar]
    """−½ the gradient of the merit function. If the list is shorter than the unknowns, the rest is zero."""
    floor: Scalar
    """The chi2 that rounding alone causes here."""


class Step(NamedTuple):
    change: Unknowns
    predicted_fall: Scalar
    """The fall in the cost that the linear model predicts if the whole step is taken."""
    damping: Scalar
    """The damping that was added to the position's diagonal. An infinite one holds the position fixed."""

    @property
    def holds_position(self) -> Mask:
        return self.damping == jnp.inf


def linearise_at(system: System, x: Unknowns, loss: Switched | None, lacks_rates: Mask, size: Scalar) -> Linearisation:
    """Form the normal equations of eq. (15) at `x`. `size` is the system's `magnitude`."""
    structure, normal = system.structure, linearise(system, x, loss)
    reduction = reduce_to_position(structure, normal, lacks_rates)
    gradient = [normal.rows[structure.order.index(column)][-1] for column in range(structure.size)]
    projected = [row[-1] for row in reduction.information]
    removable = sum((row[-1] ** 2 * scale for row, scale in zip(*reduction.others)), jnp.zeros_like(size))
    if loss is not None:  # A robust cost is not quadratic in the bias and velocity, and is taken as it is.
        removable = jnp.where(loss.on, 0, removable)
        projected = [jnp.where(loss.on, *pair) for pair in zip(gradient, projected + [0] * structure.size)]
    merit = Merit(normal.cost, removable, total(row[0] for row in reduction.information))
    floor = structure.epsilon**2 * (size + rounding(structure, x, normal))
    return Linearisation(normal, reduction, merit, gradient, projected, floor)


def gauss_newton_step(structure: Structure, here: Linearisation, damping: Scalar) -> Step:
    """Compute the step (AᵀV⁻¹A)⁻¹AᵀV⁻¹b of eq. (26), with Levenberg's `damping` on the position."""
    solution = dict(zip(structure.order, substitute(here.reduction.factored(damping))))
    change = [solution[column] for column in range(structure.size)]
    return Step(jnp.stack(change), dot(here.gradient, change), damping)
