"""Each epoch's term of the cost, to second order in its position and velocity.

The rows, weights and losses are those of `solve`. The nuisances are eliminated here, so the smoother never sees them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._equations.linalg import Column, Factor, Matrix, Triangle, factor, rank_tolerance, reduced
from .._equations.normal import Normal, linearise, rounding, scales
from .._equations.structure import Structure
from .._problem import earth
from .._problem.region import inside
from .._problem.vector import Scalar, Vector, total
from .._solver.statistics import GROSS_CHI2
from .flow import PerEpoch, each, namespace
from .paths import Epochs, Path, Tracks, nuisances, path_columns, screened, to_solver

# The vertical acceleration on the surface. The ground holds the target, and this only lets it follow the Earth's curve.
RISE = 1.0


class Nuisances(NamedTuple):
    gains: Float[Array, "tracks epochs nuisances states"]
    """By how much their best values fall as the state rises."""
    step: Float[Array, "tracks epochs nuisances"]
    """To their best values, while the state stays."""
    covariance: Float[Array, "tracks epochs nuisances nuisances"]
    """Given the state. It is zero for one that the epoch says nothing of."""
    log_determinant: PerEpoch
    """Of their information."""


class Terms(NamedTuple):
    """After a step s in the state, the cost is about cost + sᵀ(information s − 2 score).

    The information is AᵀV⁻¹A, and the score AᵀV⁻¹b, which is half the cost's downward slope.
    """

    information: Float[Array, "tracks epochs states states"]
    score: Float[Array, "tracks epochs states"]
    cost: PerEpoch
    nuisances: Nuisances | None
    density: Float[Array, "tracks epochs axes axes"]
    """Of the white acceleration. In Earth-fixed axes it turns with the position."""
    scale: Float[Array, "tracks epochs 2"]
    """The traces of the position's and the velocity's information, before any nuisance takes its share."""
    rounding: PerEpoch
    """The chi2 of rounding the observations and the unknowns."""
    chi2: PerEpoch
    dof: Int[Array, "tracks epochs"]
    """Rows, less those that the nuisances take up."""
    inside: Bool[Array, "tracks epochs"]

    def normalisation(self) -> PerEpoch:
        """What the rows and the nuisances add to −2 log likelihood, apart from log det V."""
        rows = self.dof.astype(self.cost.dtype) * math.log(2 * math.pi)
        return rows if self.nuisances is None else rows + self.nuisances.log_determinant

    @staticmethod
    def zero(structure: Structure, x: Path) -> "Terms":
        xp, axes = namespace(x), structure.dimension
        states, rest = 2 * axes, x.shape[-1] - 2 * axes

        def zeros(*core: int, dtype: np.dtype | str = x.dtype) -> Array:
            return xp.zeros((*x.shape[:2], *core), dtype)

        own = Nuisances(zeros(rest, states), zeros(rest), zeros(rest, rest), zeros()) if rest else None
        floats = zeros(states, states), zeros(states), zeros(), own, zeros(axes, axes), zeros(2), zeros(), zeros()
        return Terms(*floats, zeros(dtype="int32"), zeros(dtype="bool"))


def terms_at(tracks: Tracks, x: Path) -> Terms:
    terms = each(_terms, tracks.epochs, x)
    if (arrival := tracks.arrival) is None:
        return terms
    cost, score = arrival.at(x)
    return terms._replace(
        information=jnp.asarray(terms.information).at[:, 0].add(arrival.information),
        score=jnp.asarray(terms.score).at[:, 0].add(score),
        cost=jnp.asarray(terms.cost).at[:, 0].add(cost),
    )


def tempered(chi2: Scalar) -> tuple[Scalar, Scalar]:
    """An epoch's cost and weight where no loss is given. One that is grossly off must not drag the track after it."""
    ratio = jnp.maximum(chi2 / GROSS_CHI2, 1)
    return jnp.where(ratio > 1, GROSS_CHI2 * (1 + jnp.log(ratio)), chi2), 1 / ratio


def _terms(epochs: Epochs, path: Column) -> Terms:
    system, counts = screened(epochs)
    structure, axes = system.structure, system.structure.dimension
    x, rest = to_solver(structure, path), nuisances(structure)
    normal = linearise(system, x, epochs.loss)
    sizes, zero = scales(structure, normal), jnp.zeros_like(normal.cost)
    rows = _nuisances_first(structure, normal)
    done = factor(rows, [sizes[column] * rank_tolerance(x.dtype) for column in rest], [0.0] * len(rest))
    remaining = reduced(rows, done)
    cost = normal.cost - total([zero, *(row[-1] ** 2 * scale for row, scale in zip(*done))])
    cost, weight = tempered(cost) if epochs.loss is None else (cost, 1.0)
    places = range(2 * axes)
    information = jnp.stack([jnp.stack([remaining[min(i, j)][abs(i - j)] for j in places]) for i in places]) * weight
    if structure.static:  # The velocity is held at zero, and the motion then joins the epochs into one.
        information += np.diag(np.repeat([0, 1], axes)).astype(x.dtype)[..., None]
    velocity = structure.parts["velocity"]
    scale = jnp.stack([sizes[0], sizes[velocity.start] if velocity else zero]) * weight
    noise = (system.magnitude() + rounding(structure, x, normal)) * structure.epsilon**2
    dof = total([system.rows_used(), *(-jnp.int32(scale > 0) for scale in done.reciprocals)])
    finite = counts & jnp.isfinite(cost + scale[0] + scale[1])

    def counted(values: Array) -> Array:
        return jnp.where(finite, values, jnp.zeros_like(values))

    return Terms(
        information=counted(information),
        score=counted(jnp.stack([row[-1] for row in remaining]) * weight),
        cost=jnp.where(counts & ~finite, jnp.inf, counted(cost)),
        nuisances=Nuisances(*map(counted, _eliminated(done))) if rest else None,
        density=density_at(structure, epochs.acceleration, path[:axes]),
        scale=counted(scale),
        rounding=counted(noise),
        chi2=jnp.where(counts, normal.chi2, 0),
        dof=jnp.where(counts, dof, 0),
        inside=inside(epochs.within, x),
    )


def _nuisances_first(structure: Structure, normal: Normal) -> Triangle:
    """The normal equations in the order nuisances, position, velocity."""
    columns, states = path_columns(structure), 2 * structure.dimension
    columns = [*columns[states:], *columns[:states], structure.size]
    order = (*structure.order, structure.size)

    def entry(row: int | None, column: int | None) -> Scalar:
        if row is None or column is None:
            return jnp.zeros_like(normal.cost)
        first, second = sorted((order.index(row), order.index(column)))
        return normal.rows[first][second - first]

    return [jnp.stack([entry(row, column) for column in columns[place:]]) for place, row in enumerate(columns[:-1])]


def _eliminated(done: Factor) -> Nuisances:
    count, states, dtype = len(done.rows), len(done.rows[-1]) - 2, done.rows[0].dtype
    solved: list[Array] = []
    for place, (row, scale) in reversed(list(enumerate(zip(*done)))):
        own = jnp.concatenate([row[count - place :] * scale, jnp.eye(count, dtype=dtype)[place, :, None] + 0 * scale])
        solved.insert(0, total([own, *(-(row[k] * scale) * later for k, later in enumerate(solved, 1))]))
    gains, step, directions = jnp.split(jnp.stack(solved), [states, states + 1], 1)
    covariance = total(directions[:, None, k] * directions[:, k] * scale for k, scale in enumerate(done.reciprocals))
    log_determinant = -total(jnp.log(jnp.where(scale > 0, scale, 1)) for scale in done.reciprocals)
    return Nuisances(gains, step[:, 0], covariance, log_determinant)


def local_axes(structure: Structure, position: Column) -> Matrix:
    """By row, the axes that `acceleration` speaks of."""
    if structure.frame != "ecef":
        return jnp.eye(structure.dimension, dtype=position.dtype)[..., None]
    return jnp.stack([jnp.stack(axis.components) for axis in earth.east_north_up(Vector(position))])


def density_at(structure: Structure, acceleration: Column, position: Column) -> Matrix:
    sizes = [*acceleration[:2], RISE] if structure.surface else acceleration
    return total(size**2 * (axis[:, None] * axis) for size, axis in zip(sizes, local_axes(structure, position)))
