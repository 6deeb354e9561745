"""Implicit differentiation: a solution's derivative comes from its optimality condition, not from the iterations."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._equations.linalg import Mask, diagonal, invert, matrix_vector, rank_tolerance
from .._equations.operands import Unknowns
from .._equations.rows import Row
from .._equations.system import System
from .._equations.whiten import fold
from .._problem.losses import AnyLoss, Loss
from .._problem.vector import Scalar, total


def downhill(system: System, loss: Loss | None, x: Unknowns) -> Unknowns:
    """Compute AᵀV⁻¹b, which is zero at the solution. It is −½ the cost's gradient, with V held at its value at `x`."""

    def add(cost: Scalar, rows: list[Row], loss: AnyLoss) -> Scalar:
        residuals = [row[system.structure.size] for row in rows]
        return total([cost, *((r**2 if loss is None else loss._weigh(r)[0]).sum(0) for r in residuals)])

    cost, pull = jax.vjp(lambda point: fold(system, x, loss, add, jnp.zeros_like(x[0]), point), list(x))
    return jnp.stack(pull(jnp.full_like(cost, -0.5))[0])


@jax.custom_jvp
def solution(system: System, loss: Loss | None, x: Unknowns) -> Unknowns:
    """Return `x`, which must solve the system, with the derivative that the implicit function theorem gives it."""
    return x


@solution.defjvp
def _solution_change(
    primals: tuple[System, Loss | None, Unknowns], tangents: tuple[Any, ...]
) -> tuple[Unknowns, Unknowns]:
    system, loss, x = primals
    x = solution(system, loss, x)  # This call gives higher derivatives the same rule.
    structure = system.structure
    # The true Hessian. AᵀV⁻¹A alone gives a wrong gradient as soon as the residuals are not zero.
    hessian = -jax.jacfwd(lambda nudge: downhill(system, loss, x + nudge[:, None]))(jnp.zeros(structure.size, x.dtype))
    hessian = hessian.swapaxes(1, 2)
    sizes = jnp.stack(structure.pooled(list(jnp.abs(diagonal(hessian)))))
    inverse = invert(hessian, sizes * rank_tolerance(x.dtype))
    _, push = jax.jvp(lambda system, loss: downhill(system, loss, x), (system, loss), tangents[:2])
    return x, matrix_vector(inverse, push)


@jax.custom_jvp
def cut(keep: Mask, value: Array) -> Array:
    """Return `value`, with a derivative of zero for the targets that are not kept."""
    return value


def _cut_change(primals: tuple[Mask, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    keep, value = primals
    still = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
    return cut(keep, value), tangents[1] if still else jnp.where(keep, tangents[1], 0)


cut.defjvp(_cut_change, symbolic_zeros=True)
