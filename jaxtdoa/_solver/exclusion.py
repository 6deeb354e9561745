"""Fault exclusion: while a fit is poor, drop the measurement with the largest residual for its leverage."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._batch import stored
from .._problem.vector import Scalar, total
from .gauss_newton import Found
from .linalg import Matrix, across, rank_tolerance, reciprocal
from .normal import invert_normal, linearise
from .problem import Unknowns
from .rows import Row, Site, design_row, scan_sites, stacked
from .search import Guidance, Tally, choose, search
from .statistics import chi2_limit
from .tile import Mask, Tile, by_channel
from .whiten import dense_rows, site_rows

Kept = list[Bool[Array, "rows lanes"]]


def search_excluding(
    tile: Tile, guidance: Guidance, most: int, active: Mask, spare: Int[Array, ""]
) -> tuple[Tile, Tally]:
    """Search, dropping up to `most` rows. Give the tile without them, and its fit."""
    if most == 0:
        return tile, search(tile, guidance, active, spare)
    layout = tile.layout

    def attempt(carry: tuple[Array, Mask, Kept, Tally]) -> tuple[Array, Mask, Kept, Tally]:
        dropped, active, kept, tally = carry
        part = tile.keeping(kept)
        found = search(part, guidance, active, spare - jnp.sum(tally.unfinished, dtype=jnp.int32))
        tally = choose(active, found, tally)
        best = tally.best
        plain = invert_normal(layout, best.normal if guidance.loss is None else linearise(part, best.x, None))
        dof = part.rows_used() - plain.rank
        poor = active & ~tally.unfinished & (best.normal.chi2 > chi2_limit(layout, dof)) & (dof >= 2) & (dropped < most)
        culprits = lax.cond(
            poor.any(), lambda: _culprits(part, best.x, plain.covariance), lambda: [jnp.zeros_like(k) for k in kept]
        )
        return dropped + 1, poor, [keep & ~(poor & culprit) for keep, culprit in zip(kept, culprits)], tally

    nobody = Found.none(tile)
    carry = (jnp.int32(0), active, [weight > 0 for weight in tile.weight], Tally.of(nobody))
    _, _, kept, tally = lax.while_loop(lambda carry: carry[1].any(), attempt, carry)
    return tile.keeping(kept), tally


def _culprits(tile: Tile, x: Unknowns, covariance: Matrix) -> Kept:
    """Mark each target's one worst row."""
    scores = jnp.where(jnp.concatenate(tile.weight) > 0, _scores(tile, x, covariance), -1)
    places = jnp.arange(len(scores), dtype=jnp.int32)[:, None]
    worst = across(jnp.maximum, jnp.where(scores == across(jnp.maximum, scores), places, -1))
    return by_channel(tile.layout, places == worst)


def _scores(tile: Tile, x: Unknowns, covariance: Matrix) -> Float[Array, "rows lanes"]:
    """Baarda's w-test, squared: by how much chi2 would fall without each row, whatever V is."""
    size = tile.layout.size

    def make(site: Site, index: int) -> Row:
        return design_row(tile.problem, site, index, x)

    def score(pull: Float[Array, "*rows columns lanes"], own: Scalar) -> Scalar:
        """From a row of V⁻¹ (A | b), and V⁻¹'s diagonal entry."""
        a = [pull[..., column, :] for column in range(size)]
        free = stored(own - total(a[i] * total(covariance[i, j] * a[j] for j in range(size)) for i in range(size)))
        return pull[..., size, :] ** 2 * reciprocal(free, free > own * rank_tolerance(x.dtype) ** 0.5)

    if tile.correlation is not None:
        rows = dense_rows(tile, x, make, range(size + 1), marked=True)

        def add(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            entries, marks = row[: size + 1], row[size + 1 :]
            return (sums[0] + marks[:, None] * entries, sums[1] + marks**2), None

        return score(*lax.scan(add, (jnp.zeros_like(rows[:, : size + 1]), jnp.zeros_like(rows[:, 0])), rows)[0])

    def visit(_: None, site: Site) -> tuple[None, dict[int, Scalar]]:
        rows, scores = site_rows(tile, site, x, make, marked=True), {}
        for mark, index in enumerate(site.weight, size + 1):
            touched = [row for row in rows if mark in row]
            pull = stored(total(row[mark] * stacked(row, range(size + 1), tile.lanes) for row in touched))
            scores[index] = score(pull, total(row[mark] ** 2 for row in touched))
        return None, scores

    return jnp.concatenate(scan_sites(tile, visit, None)[1])
