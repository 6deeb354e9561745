"""Products and inverses of the smoother's small matrices, elementwise along the lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._equations.linalg import Column, Matrix, reciprocal, times, trace
from .._problem.vector import Scalar, total


def identity(like: Matrix) -> np.ndarray:
    return np.eye(len(like), dtype=like.dtype)[..., None]


def transposed(matrix: Matrix) -> Matrix:
    return matrix.swapaxes(0, 1)


def symmetric(matrix: Matrix) -> Matrix:
    return (matrix + transposed(matrix)) / 2


def product(matrix: Matrix, other: Array) -> Array:
    """A matrix times another, or times a column."""
    if other.ndim == 2:
        return times(matrix, other)
    return total(matrix[:, index, None] * other[index] for index in range(len(other)))


@jax.custom_jvp
def inverse(matrix: Matrix, column: Column) -> tuple[Matrix, Column, Scalar]:
    """The inverse of any regular matrix, its product with a column, and log |det|, by Gauss-Jordan with row exchanges.

    The column is eliminated along with the matrix. Multiplying afterwards would lose as many digits again.
    """
    size = len(matrix)
    places = jnp.arange(size, dtype=jnp.uint32)[:, None]

    def eliminate(carry: tuple[Array, Scalar], index: Array) -> tuple[tuple[Array, Scalar], None]:
        rows, log_determinant = carry
        column = rows[:, index]
        sizes = jnp.where(places >= index, jnp.abs(column), -1)
        largest = sizes.max(0)
        chosen = places == jnp.where(sizes == largest, places, size).min(0)
        pivot = jnp.where(chosen, column, 0).sum(0)
        row = jnp.where(chosen[:, None], rows, 0).sum(0) * reciprocal(pivot, largest > 0)
        column, rows = jnp.where(chosen, column[index], column), jnp.where(chosen[:, None], rows[index], rows)
        rows = jnp.where((places == index)[:, None], row, rows - column[:, None] * row)
        return (rows, log_determinant + jnp.log(largest)), None

    beside = jnp.concatenate([matrix, jnp.broadcast_to(identity(matrix), matrix.shape), column[:, None]], 1)
    (rows, log_determinant), _ = lax.scan(eliminate, (beside, jnp.zeros_like(matrix[0, 0])), places[:, 0])
    return rows[:, size:-1], rows[:, -1], log_determinant


@inverse.defjvp
def _inverse_change(primals: tuple[Matrix, Column], tangents: tuple[Matrix, Column]) -> tuple[Any, Any]:
    with jax.numpy_rank_promotion("allow"):
        _, solution, _ = found = inverse(*primals)
        relative = product(found[0], tangents[0])
        moved = times(found[0], tangents[1]) - times(relative, solution)
        return found, (-product(relative, found[0]), moved, trace(relative))
