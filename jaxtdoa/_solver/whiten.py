"""Whitening: turning the rows into ones whose noise is independent and of unit size, so that V drops out of (26)."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._batch import stored
from .._problem.losses import AnyLoss
from .._problem.vector import Vector, dot, norm, total
from .linalg import cholesky, decorrelate
from .problem import Unknowns
from .rows import Carry, Row, Site, design_row, scan_sites, stacked, station_slopes, weighted
from .tile import Tile


def fold(
    tile: Tile, x: Unknowns, loss: AnyLoss, add: Callable[[Carry, list[Row], AnyLoss], Carry], carry: Carry
) -> Carry:
    """Pass all the whitened rows at `x` to `add`, a few at a time, with the loss that applies to them."""
    if tile.correlation is None:
        carry, _ = scan_sites(tile, lambda carry, site: (add(carry, site_rows(tile, site, x), loss), {}), carry)
    else:
        carry = _fold_dense(dense_rows(tile, x), loss, add, carry)
    if tile.prior_rows is not None and tile.prior_mean is not None:
        gap = total(tile.prior_rows[:, column] * (tile.prior_mean - x)[column] for column in range(tile.layout.public))
        carry = _fold_dense(jnp.concatenate([tile.prior_rows, gap[:, None]], axis=1), None, add, carry)
    return carry


def _fold_dense(
    rows: Array, loss: AnyLoss, add: Callable[[Carry, list[Row], AnyLoss], Carry], carry: Carry
) -> Carry:
    return lax.scan(lambda carry, row: (add(carry, [dict(enumerate(row))], loss), None), carry, rows)[0]


def site_rows(tile: Tile, site: Site, x: Unknowns, *, marked: bool = False) -> list[Row]:
    """One site's whitened rows, where V has no terms between stations.

    With `marked`, each row first gets a 1 in a column of its own, which shows where whitening takes its error.
    """
    problem = tile.problem
    rows = [weighted(design_row(problem, site, index, x), weight) for index, weight in site.weight.items()]
    if marked:
        rows = [row | {tile.layout.size + 1 + place: jnp.ones_like(x[0])} for place, row in enumerate(rows)]
    if site.position_sigma is None:
        return stored(rows)
    # The station's own error is d more sources of noise, shared by its rows. Gram-Schmidt over the sources parts them.
    noises = [
        weighted(station_slopes(problem, site, index, x), weight) | {-1 - index: jnp.ones_like(x[0])}
        for index, weight in site.weight.items()
    ]
    done: list[tuple[Row, Row]] = []
    for row, noise in stored(list(zip(rows, noises))):
        for other, other_noise in done:
            shared = dot(*zip(*((noise[key], other_noise[key]) for key in other_noise if key in noise)))
            row, noise = _less(row, other, shared), _less(noise, other_noise, shared)
        scale = stored(1 / norm(Vector(noise.values())))
        done.append(stored((weighted(row, scale), weighted(noise, scale))))
    return [row for row, _ in done]


def _less(row: Row, other: Row, factor: Array) -> Row:
    return row | {column: row.get(column, 0) - factor * entry for column, entry in other.items()}


def dense_rows(tile: Tile, x: Unknowns, *, marked: bool = False) -> Float[Array, "rows columns lanes"]:
    """All the whitened rows, under a full V."""
    problem, layout = tile.problem, tile.layout

    def gather(make: Callable[..., Row], columns: Sequence[int]) -> Array:
        def visit(_: None, site: Site) -> tuple[None, dict[int, Array]]:
            rows = {index: weighted(make(problem, site, index, x), weight) for index, weight in site.weight.items()}
            return None, {index: stacked(row, columns, tile.lanes) for index, row in stored(rows).items()}

        return jnp.concatenate(scan_sites(tile, visit, None)[1])

    rows, root = gather(design_row, range(layout.size + 1)), tile.root
    if marked:
        marks = jnp.broadcast_to(jnp.eye(len(rows), dtype=rows.dtype)[..., None], (len(rows), len(rows), tile.lanes))
        rows = jnp.concatenate([rows, marks], axis=1)
    if problem.position_sigma is not None:
        slopes = gather(station_slopes, range(layout.dimension))
        station = np.concatenate([range(layout.rows(index)) for index in range(len(layout.channels))])
        shared = total(slopes[:, None, axis] * slopes[:, axis] for axis in range(layout.dimension))
        root = cholesky(tile.live_correlation() + jnp.where((station == station[:, None])[..., None], shared, 0))
    assert root is not None
    return decorrelate(root, rows)
