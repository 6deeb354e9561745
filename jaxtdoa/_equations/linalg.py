"""Linear algebra on small matrices, elementwise across targets. A LAPACK call for each costs more than the work."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._batch import SHORT_REDUCTION
from .._problem.vector import Scalar, total

Mask = Bool[Array, " lanes"]
Matrix = Float[Array, "size size lanes"]
Column = Float[Array, "size lanes"]
Triangle = list[Float[Array, "rest lanes"]]
"""A symmetric system, stored as each row from the diagonal on, followed by its entry of the right-hand side."""


def rank_tolerance(dtype: Any) -> float:
    """Return the share of a block's information that counts as rounding error: 3e-13 in float64, 3e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def reciprocal(value: Array, valid: Bool[Array, "..."]) -> Array:
    """Return 1 / value where it is `valid`, and elsewhere zero with a derivative of zero."""
    return jnp.where(valid, 1 / jnp.where(valid, value, 1), 0)


def count_rows(rows: Bool[Array, "rows lanes"]) -> Int[Array, " lanes"]:
    return across(jnp.add, rows.astype(jnp.int32))


def across(combine: Any, rows: Array) -> Array:
    """Reduce the first axis by a ufunc. XLA would pass a long `reduce` to a library, and could not fuse it."""
    if len(rows) <= SHORT_REDUCTION:
        return rows.sum(0, rows.dtype) if combine is jnp.add else combine.reduce(rows)
    return lax.scan(lambda result, row: (combine(result, row), None), rows[0], rows[1:])[0]


class Factor(NamedTuple):
    """The factorisation N = UᵀD⁻¹U, where `rows` is U and D is its diagonal.

    `reciprocals` is the diagonal of D⁻¹, with zero for a pivot that is only rounding error.
    """

    rows: Triangle
    reciprocals: list[Scalar]


def reduced(matrix: Triangle, done: Factor) -> Triangle:
    """Return the Schur complement: the rows that remain once those of `done` are eliminated."""
    first = len(done.rows)
    return [_less(row, index, done) for index, row in enumerate(matrix[first:], first)]


def factor(matrix: Triangle, floors: Sequence[Scalar], dampings: Sequence[Scalar | float]) -> Factor:
    """Eliminate one leading unknown for each of `floors`. A damped pivot counts only if it exceeds its floor."""
    done = Factor([], [])
    for index, (row, floor, damping) in enumerate(zip(matrix, floors, dampings)):
        row = _less(row, index, done)
        pivot = row[0] + damping
        done = Factor([*done.rows, row], [*done.reciprocals, reciprocal(pivot, pivot > floor)])
    return done


def _less(row: Array, index: int, done: Factor) -> Array:
    for above, (other, scale) in enumerate(zip(*done)):
        row = row - (other[index - above] * scale) * other[index - above :]
    return row


def substitute(done: Factor) -> list[Scalar]:
    """Solve by back substitution for the right-hand side that was eliminated along with the matrix."""
    solution: list[Scalar] = []
    for row, scale in reversed(list(zip(*done))):
        rest = total([row[-1], *(-row[place] * value for place, value in enumerate(solution, 1))])
        solution.insert(0, rest * scale)
    return solution


def quadratic_form(matrix: Triangle, vector: Sequence[Scalar] | Column) -> Scalar:
    return total(
        (1 if i == j else 2) * row[j - i] * vector[i] * vector[j]
        for i, row in enumerate(matrix)
        for j in range(i, len(matrix))
    )


def matrix_vector(matrix: Matrix, vector: Column) -> Column:
    """Multiply a column by a matrix."""
    return total(matrix[:, index] * vector[index] for index in range(len(vector)))


def identity(like: Matrix) -> np.ndarray:
    return np.eye(len(like), dtype=like.dtype)[..., None]


def transposed(matrix: Matrix) -> Matrix:
    return matrix.swapaxes(0, 1)


def symmetric(matrix: Matrix) -> Matrix:
    return (matrix + transposed(matrix)) / 2


def product(matrix: Matrix, other: Array) -> Array:
    """Multiply a matrix by another matrix or by a column."""
    if other.ndim == 2:
        return matrix_vector(matrix, other)
    return total(matrix[:, index, None] * other[index] for index in range(len(other)))


def diagonal(matrix: Float[Array, "size columns lanes"]) -> Column:
    return lax.slice_in_dim(matrix.reshape(-1, matrix.shape[-1]), 0, None, matrix.shape[1] + 1)


def trace(matrix: Matrix) -> Scalar:
    return total(matrix[index, index] for index in range(len(matrix)))


def largest_column(matrix: Matrix, among: int) -> tuple[Column, Scalar]:
    """Return the column with the largest diagonal entry among the first `among` columns, and that entry."""
    column, largest = matrix[:, 0], matrix[0, 0]
    for index in range(1, among):
        larger = matrix[index, index] > largest
        column, largest = jnp.where(larger, matrix[:, index], column), jnp.maximum(matrix[index, index], largest)
    return column, largest


def small_inverse(matrix: Triangle) -> Matrix:
    """Invert a positive semi-definite 2 × 2 or 3 × 3 matrix by cofactors. A singular one gives no finite result."""
    size, scale = len(matrix), 1 / total(row[0] for row in matrix)

    def entry(i: int, j: int) -> Scalar:
        i, j = sorted((i % size, j % size))
        return matrix[i][j - i] * scale

    def cofactor(i: int, j: int) -> Scalar:
        if size == 2:
            return entry(i + 1, j + 1) * (1 if i == j else -1)
        return entry(i + 1, j + 1) * entry(i + 2, j + 2) - entry(i + 1, j + 2) * entry(i + 2, j + 1)

    factor = scale / jnp.maximum(total(entry(0, j) * cofactor(0, j) for j in range(size)), 0)
    return jnp.stack([jnp.stack([cofactor(*sorted((i, j))) for j in range(size)]) for i in range(size)]) * factor


def invert(matrix: Matrix, floors: Column) -> Matrix:
    """Invert by Gauss-Jordan without pivoting. An unknown whose pivot is no larger than its floor is held at zero."""
    places = jnp.arange(len(matrix), dtype=jnp.uint32)[:, None]

    def sweep(matrix: Matrix, pivot: tuple[Array, Scalar]) -> tuple[Matrix, None]:
        index, floor = pivot
        row, column = matrix[index], matrix[:, index]
        scale, here = reciprocal(row[index], jnp.abs(row[index]) > floor), places == index
        row, column = jnp.where(here, 1, row) * scale, jnp.where(here, -1, column)
        return jnp.where(here | here[:, None], 0, matrix) - column[:, None] * row, None

    return lax.scan(sweep, matrix, (jnp.arange(len(matrix), dtype=jnp.uint32), floors))[0]


@jax.custom_jvp
def solve_pivoted(matrix: Matrix, column: Column) -> tuple[Matrix, Column, Scalar]:
    """Return a nonsingular matrix's inverse, its solution for a column, and log |det|, by pivoted Gauss-Jordan.

    The column is eliminated along with the matrix. Multiplying it by the inverse afterwards would lose twice the
    digits.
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


@solve_pivoted.defjvp
def _solve_pivoted_change(primals: tuple[Matrix, Column], tangents: tuple[Matrix, Column]) -> tuple[Any, Any]:
    with jax.numpy_rank_promotion("allow"):
        _, solution, _ = found = solve_pivoted(*primals)
        relative = product(found[0], tangents[0])
        moved = matrix_vector(found[0], tangents[1]) - matrix_vector(relative, solution)
        return found, (-product(relative, found[0]), moved, trace(relative))


class Root(NamedTuple):
    """The lower Cholesky factor of a correlation matrix, by columns. It comes from a loop, so any size compiles."""

    columns: Matrix
    reciprocals: Column
    """The reciprocals of the diagonal, with zero where the matrix is not positive definite."""


def cholesky(matrix: Matrix) -> Root:
    places = jnp.arange(len(matrix), dtype=jnp.uint32)[:, None]

    def eliminate(rest: Matrix, index: Array) -> tuple[Matrix, tuple[Column, Scalar]]:
        row = rest[index]
        positive = row[index] > rank_tolerance(matrix.dtype)
        scale = reciprocal(jnp.sqrt(jnp.where(positive, row[index], 1)), positive)
        column = jnp.where(places >= index, row * scale, 0)
        return rest - column[:, None] * column, (column, scale)

    return Root(*lax.scan(eliminate, matrix, jnp.arange(len(matrix), dtype=jnp.uint32))[1])


def decorrelate(root: Root, rows: Float[Array, "size columns lanes"]) -> Float[Array, "size columns lanes"]:
    """Multiply `rows` by L⁻¹, where L is the Cholesky factor, by forward substitution."""

    def eliminate(rest: Array, pivot: tuple[Array, Column, Scalar]) -> tuple[Array, Array]:
        index, column, scale = pivot
        row = rest[index] * scale
        return rest - column[:, None] * row, row

    rows = jnp.broadcast_to(rows, jnp.broadcast_shapes(rows.shape, root.reciprocals.shape[-1:]))
    return lax.scan(eliminate, rows, (jnp.arange(len(rows), dtype=jnp.uint32), root.columns, root.reciprocals))[1]
