"""The derivative of a solution, from the condition that holds there rather than from the steps that led to it."""

import jax
import jax.numpy as jnp

from .._batch import stored
from .._problem.losses import AnyLoss, Loss
from .._problem.vector import total
from .linalg import diagonal, invert, rank_tolerance, times
from .problem import Unknowns
from .rows import Row
from .tile import Tile
from .whiten import fold


def downhill(tile: Tile, loss: Loss | None, x: Unknowns) -> Unknowns:
    """AᵀV⁻¹b, which is zero at the solution."""
    size = tile.layout.size

    def add(sums: list[jax.Array], rows: list[Row], loss: AnyLoss) -> list[jax.Array]:
        pulls = [row[size] if loss is None else row[size] * loss._weigh(row[size])[1] for row in rows]
        return [
            total([part, *(row[column] * pull for row, pull in zip(rows, pulls) if column in row)])
            for column, part in enumerate(sums)
        ]

    return jnp.stack(fold(tile, x, loss, add, list(jnp.zeros_like(x))))


@jax.custom_jvp
def solution(tile: Tile, loss: Loss | None, x: Unknowns) -> Unknowns:
    """`x` itself, known to solve the tile, and so moving with it."""
    return x


@solution.defjvp
def _solution_change(primals: tuple[Tile, Loss | None, Unknowns], tangents: tuple[Tile, Loss | None, Unknowns]):
    tile, loss, x = primals
    x = solution(tile, loss, x)  # Again, for higher derivatives.
    layout = tile.layout
    # The true Hessian. AᵀV⁻¹A alone gives a wrong gradient as soon as the residuals are not zero.
    hessian = -jax.jacfwd(lambda nudge: downhill(tile, loss, x + nudge[:, None]))(jnp.zeros(layout.size, x.dtype))
    hessian = stored(hessian.swapaxes(1, 2))
    sizes = jnp.stack(layout.pooled(list(jnp.abs(diagonal(hessian)))))
    inverse = invert(hessian, sizes * rank_tolerance(x.dtype))
    _, push = jax.jvp(lambda tile, loss: downhill(tile, loss, x), (tile, loss), tangents[:2])
    return x, times(inverse, push)
