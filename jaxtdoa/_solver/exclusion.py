"""Fault detection and exclusion (RAIM): while a fit is poor, drop the measurement with the largest w-test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._batch.stragglers import Stragglers, while_running
from .._equations.covariances import by_channel
from .._equations.linalg import Mask, Matrix, across, rank_tolerance, reciprocal, trace
from .._equations.normal import invert_normal, linearise, scales
from .._equations.operands import Unknowns
from .._equations.rows import Row, Site, design_row, map_sites, stacked
from .._equations.system import System, choose
from .._equations.whiten import dense_rows, site_rows
from .._problem.vector import Scalar, total
from .gauss_newton import Candidate
from .ranking import Ranking
from .search import Settings, search
from .statistics import chi2_limit

# A fit has diverged if the position's total variance is this many times that of its best direction. A gross outlier can
# drag it that far.
DIVERGED = 1e8
Counts = Int[Array, " lanes"]


class _Round(NamedTuple):
    kept: Bool[Array, "rows lanes"]
    dropped: Counts
    ranking: Ranking
    trying: Counts
    """The row that is being left out on trial, or −1. The residuals of a fit that has diverged do not identify the
    outlier, so each row is then left out in turn."""
    culprit: Counts
    lowest: Scalar
    """The cost of the fit without `culprit`, which is the best row to drop so far."""


def search_excluding(
    system: System, settings: Settings, most: int, active: Mask, stragglers: Stragglers
) -> tuple[System, Ranking, Stragglers]:
    """Search for the fix, dropping up to `most` rows. Return the system without those rows, and its fit."""
    if most == 0:
        return system, *search(system, settings, active, stragglers)
    structure, present = system.structure, jnp.concatenate(system.weight) > 0
    places = jnp.arange(len(present), dtype=jnp.int32)[:, None]

    def attempt(old: _Round, running: Mask, stragglers: Stragglers) -> tuple[_Round, Mask, Stragglers]:
        part = system.keeping(by_channel(structure, old.kept & (places != old.trying)))
        ranking, stragglers = search(part, settings, running, stragglers)
        best, fitted, tried = ranking.best, running & (old.trying < 0), running & (old.trying >= 0)
        faulty, diverged, worst = _detect(part, best, settings.loss is not None, fitted & (old.dropped < most))
        better = tried & ~best.abandoned & (best.normal.cost < old.lowest)
        culprit = jnp.where(faulty, worst, jnp.where(better, old.trying, old.culprit))
        trying = jnp.where(tried, old.trying + 1, jnp.where(faulty & diverged, 0, old.trying))
        decided = (faulty & ~diverged) | (trying == len(present))
        new = _Round(
            kept=old.kept & ~(decided & (places == culprit)),
            dropped=old.dropped + jnp.int32(decided),
            ranking=choose(fitted, ranking, old.ranking),
            trying=jnp.where(decided, -1, trying),
            culprit=culprit,
            lowest=jnp.where(better | fitted, best.normal.cost, old.lowest),
        )
        return new, faulty | tried, stragglers

    nobody, zero = Ranking.of(Candidate.none(system)), jnp.zeros(system.lanes, jnp.int32)
    first = _Round(present, zero, nobody, zero - 1, zero, nobody.rival_cost)
    last, stragglers = while_running(attempt, first, active, stragglers)
    return system.keeping(by_channel(structure, last.kept)), last.ranking, stragglers


def _detect(system: System, best: Candidate, robust: bool, wanted: Mask) -> tuple[Mask, Mask, Counts]:
    """Return whether a fit is poor and can spare a row, whether it has diverged, and its worst row."""
    structure = system.structure
    normal = linearise(system, best.x, None) if robust else best.normal
    inverse = invert_normal(system, normal)
    dof = system.rows_used() - inverse.other_rank - structure.dimension
    faulty = wanted & (normal.chi2 > chi2_limit(structure, dof)) & (dof >= 2)
    variance = trace(inverse.covariance[: structure.dimension])
    diverged = inverse.singular | ~best.converged | (variance * scales(structure, normal)[0] > DIVERGED)
    row = lax.cond(faulty.any(), lambda: worst_row(system, best.x, inverse.covariance)[0], lambda: jnp.zeros_like(dof))
    return faulty, diverged, row


def worst_row(system: System, x: Unknowns, covariance: Matrix) -> tuple[Counts, Scalar]:
    """Return the row in use that has the largest w-test, and that test's value."""
    scores = jnp.where(jnp.concatenate(system.weight) > 0, w_test(system, x, covariance), -1)
    places, largest = jnp.arange(len(scores), dtype=jnp.int32)[:, None], across(jnp.maximum, scores)
    return across(jnp.maximum, jnp.where(scores == largest, places, -1)), largest


def w_test(system: System, x: Unknowns, covariance: Matrix) -> Float[Array, "rows lanes"]:
    """Compute the square of Baarda's w-test, which is how much chi2 would fall without each row, for any V."""
    size = system.structure.size

    def make(site: Site, index: int) -> Row:
        return design_row(system.problem, site, index, x)

    def score(pull: Float[Array, "*rows columns lanes"], own: Scalar) -> Scalar:
        """Compute the test from a row of V⁻¹ (A | b) and the diagonal entry of V⁻¹ in that row."""
        a = [pull[..., column, :] for column in range(size)]
        free = own - total(a[i] * total(covariance[i, j] * a[j] for j in range(size)) for i in range(size))
        return pull[..., size, :] ** 2 * reciprocal(free, free > own * rank_tolerance(x.dtype) ** 0.5)

    if system.correlation is not None:
        rows = dense_rows(system, x, make, range(size + 1), marked=True)

        def add(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            entries, marks = row[: size + 1], row[size + 1 :]
            return (sums[0] + marks[:, None] * entries, sums[1] + marks**2), None

        return score(*lax.scan(add, (jnp.zeros_like(rows[:, : size + 1]), jnp.zeros_like(rows[:, 0])), rows)[0])

    def visit(site: Site) -> dict[int, Scalar]:
        rows, scores = site_rows(system, site, x, make, marked=True), {}
        for mark, index in enumerate(site.weight, size + 1):
            touched = [row for row in rows if mark in row]
            pull = total(row[mark] * stacked(row, range(size + 1), system.lanes) for row in touched)
            scores[index] = score(pull, total(row[mark] ** 2 for row in touched))
        return scores

    return jnp.concatenate(map_sites(system, visit))
