"""Each epoch's term of the cost, to second order in its state.

The rows, weights and losses are those of `solve`. The nuisances are eliminated here, so the smoother never sees them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._equations.linalg import Column, Factor, Matrix, Triangle, factor, product, rank_tolerance, reduced, transposed
from ..._equations.normal import Normal, linearise, rounding, scales
from ..._problem.vector import Scalar, total
from ..._solver.statistics import GROSS_CHI2
from ..flow import EpochMask, PerEpoch, States, each, namespace
from .layout import Layout, Path
from .process import turned
from .tracks import Density, EpochData, TrackProblem, screened


class Nuisances(NamedTuple):
    """The quantities from which the nuisances are recovered once the state is known."""

    gains: Float[Array, "tracks epochs nuisances states"]
    """Minus the derivative of the nuisances' best values with respect to the state."""
    step: Float[Array, "tracks epochs nuisances"]
    """The step to the nuisances' best values, with the state held fixed."""
    covariance: Float[Array, "tracks epochs nuisances nuisances"]
    """The nuisances' covariance given the state. It is zero for a nuisance that the epoch does not measure."""
    log_determinant: PerEpoch
    """The log determinant of the nuisances' information matrix."""


class CostTerms(NamedTuple):
    """After a step s in the state, the cost is about cost + sᵀ(information s − 2 score).

    The information is AᵀV⁻¹A, and the score AᵀV⁻¹b, which is half the cost's downward slope.
    """

    information: Float[Array, "tracks epochs states states"]
    score: States
    cost: PerEpoch
    nuisances: Nuisances | None
    density: Density
    scale: Float[Array, "tracks epochs groups"]
    """The trace of the information of each group of states, before any nuisance takes its share."""
    magnitude: PerEpoch
    """The chi2 of moving every unknown by its own size."""
    rounding: PerEpoch
    """The chi2 of rounding the observations and the unknowns."""
    chi2: PerEpoch
    dof: Int[Array, "tracks epochs"]
    """The number of rows, less those that the nuisances take up."""

    def normalisation(self) -> PerEpoch:
        """What the rows and the nuisances add to −2 log likelihood, apart from what V and a loss do."""
        rows = self.dof.astype(self.cost.dtype) * math.log(2 * math.pi)
        return rows if self.nuisances is None else rows + self.nuisances.log_determinant

    def without(self, epochs: EpochMask) -> "CostTerms":
        """Remove the information and the score of the marked epochs."""
        where = namespace(epochs).where
        information = where(epochs[..., None, None], 0, self.information)
        return self._replace(information=information, score=where(epochs[..., None], 0, self.score))

    @staticmethod
    def zero(tracks: TrackProblem, x: Path) -> "CostTerms":
        """Terms of the right shapes that are all zero."""
        xp, layout = namespace(x), tracks.layout
        states, rest = layout.states, x.shape[-1] - layout.states

        def zeros(*core: int, dtype: np.dtype | str = x.dtype) -> Array:
            return xp.zeros((*x.shape[:2], *core), dtype)

        return CostTerms(
            information=zeros(states, states),
            score=zeros(states),
            cost=zeros(),
            nuisances=Nuisances(zeros(rest, states), zeros(rest), zeros(rest, rest), zeros()) if rest else None,
            density=tracks.local_density(),
            scale=zeros(layout.groups),
            magnitude=zeros(),
            rounding=zeros(),
            chi2=zeros(),
            dof=zeros(dtype="int32"),
        )


def terms_at(tracks: TrackProblem, x: Path, *, temper: bool = True) -> CostTerms:
    """The terms of a path. The first epoch's include the arrival cost, if there is one.

    Unless `temper` is false, an epoch that is grossly off counts for less.
    """
    terms = each(_terms if temper else _untempered_terms, tracks.epochs, tracks.local_density(), x)
    if (arrival := tracks.arrival) is None:
        return terms
    cost, score = arrival.at(x)
    return terms._replace(
        information=jnp.asarray(terms.information).at[:, 0].add(arrival.information),
        score=jnp.asarray(terms.score).at[:, 0].add(score),
        cost=jnp.asarray(terms.cost).at[:, 0].add(cost),
    )


def full_covariance(layout: Layout, states: Matrix, own: Nuisances | None) -> Matrix:
    """The covariance of all of a tile's unknowns, from that of its states."""
    if layout.structure.static:
        free = np.array([part != "velocity" for part, _ in layout.names[: layout.states]], states.dtype)
        states = states * np.outer(free, free)[..., None]
    if own is None:
        return states
    shared = -product(own.gains, states)
    rest = own.covariance - product(own.gains, transposed(shared))
    return jnp.concatenate([jnp.concatenate([states, transposed(shared)], 1), jnp.concatenate([shared, rest], 1)])


def tempered(chi2: Scalar) -> tuple[Scalar, Scalar]:
    """An epoch's cost and weight where no loss is given. One that is grossly off must not drag the track after it."""
    ratio = jnp.maximum(chi2 / GROSS_CHI2, 1)
    return jnp.where(ratio > 1, GROSS_CHI2 * (1 + jnp.log(ratio)), chi2), 1 / ratio


def _untempered_terms(epochs: EpochData, density: Matrix | None, path: Column) -> CostTerms:
    return _terms(epochs, density, path, temper=False)


def _terms(epochs: EpochData, density: Matrix | None, path: Column, temper: bool = True) -> CostTerms:
    system, counts = screened(epochs)
    layout, structure = epochs.layout, system.structure
    x, columns, axes = layout.to_solver(path), layout.columns(), layout.axes
    normal = linearise(system, x, epochs.loss)
    zero, by_column = jnp.zeros_like(normal.cost), scales(structure, normal)
    sizes = [zero if column is None else by_column[column] for column in columns]

    rows = _nuisances_first(layout, normal)
    floors = [size * rank_tolerance(x.dtype) for size in sizes[layout.states :]]
    done = factor(rows, floors, [0.0] * len(floors))
    remaining = reduced(rows, done)
    cost = normal.cost - total([zero, *(row[-1] ** 2 * scale for row, scale in zip(*done))])
    cost, weight = tempered(cost) if temper and epochs.loss is None else (cost, 1.0)

    places = range(layout.states)
    information = jnp.stack([jnp.stack([remaining[min(i, j)][abs(i - j)] for j in places]) for i in places]) * weight
    if structure.static:  # The velocity is held at zero, and the steps then join the epochs into one.
        information += np.diag([axes <= place < 2 * axes for place in places]).astype(x.dtype)[..., None]
    scale = jnp.stack([sizes[0], sizes[axes], *sizes[2 * axes : layout.states]]) * weight
    magnitude = rounding(structure, x, normal)
    dof = total([system.rows_used(), *(-jnp.int32(scale > 0) for scale in done.reciprocals)])
    finite = counts & jnp.isfinite(cost + total(scale))

    def counted(values: Array) -> Array:
        return jnp.where(finite, values, jnp.zeros_like(values))

    return CostTerms(
        information=counted(information),
        score=counted(jnp.stack([row[-1] for row in remaining]) * weight),
        cost=jnp.where(counts & ~finite, jnp.inf, counted(cost)),
        nuisances=Nuisances(*map(counted, _eliminated(done))) if floors else None,
        density=turned(structure, density, path[:axes]),
        scale=counted(scale),
        magnitude=counted(magnitude),
        rounding=counted((system.magnitude() + magnitude) * structure.epsilon**2),
        chi2=jnp.where(counts, normal.chi2, 0),
        dof=jnp.where(counts, dof, 0),
    )


def _nuisances_first(layout: Layout, normal: Normal) -> Triangle:
    """Reorder the normal equations to put the nuisances before the state, with zeros for what is not measured."""
    structure, columns = layout.structure, layout.columns()
    columns = [*columns[layout.states :], *columns[: layout.states], structure.size]
    order = (*structure.order, structure.size)

    def entry(row: int | None, column: int | None) -> Scalar:
        if row is None or column is None:
            return jnp.zeros_like(normal.cost)
        first, second = sorted((order.index(row), order.index(column)))
        return normal.rows[first][second - first]

    return [jnp.stack([entry(row, column) for column in columns[place:]]) for place, row in enumerate(columns[:-1])]


def _eliminated(done: Factor) -> Nuisances:
    """Find the `Nuisances` by back substitution in the rows that were eliminated."""
    count, states, dtype = len(done.rows), len(done.rows[-1]) - 2, done.rows[0].dtype
    solved: list[Array] = []
    for place, (row, scale) in reversed(list(enumerate(zip(*done)))):
        own = jnp.concatenate([row[count - place :] * scale, jnp.eye(count, dtype=dtype)[place, :, None] + 0 * scale])
        solved.insert(0, total([own, *(-(row[k] * scale) * later for k, later in enumerate(solved, 1))]))
    gains, step, directions = jnp.split(jnp.stack(solved), [states, states + 1], 1)
    covariance = total(directions[:, None, k] * directions[:, k] * scale for k, scale in enumerate(done.reciprocals))
    log_determinant = -total(jnp.log(jnp.where(scale > 0, scale, 1)) for scale in done.reciprocals)
    return Nuisances(gains, step[:, 0], covariance, log_determinant)
