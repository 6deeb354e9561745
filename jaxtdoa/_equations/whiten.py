"""Whitening: transforming the rows so that their noise is independent and of unit variance, and V drops out of (26)."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._problem.losses import AnyLoss, for_rows
from .._problem.vector import Vector, dot, norm, total
from .linalg import cholesky, decorrelate
from .pairs import ends
from .rows import (
    Carry,
    Point,
    Row,
    Site,
    cancelled,
    constraint_rows,
    design_row,
    map_rows,
    residual,
    scan_blocks,
    stacked,
    station_error_count,
    station_slopes,
    weighted,
)
from .system import System

Maker = Callable[[Site, int], Row]


def fold(
    system: System,
    x: Point,
    loss: AnyLoss,
    add: Callable[[Carry, list[Row], AnyLoss], Carry],
    carry: Carry,
    residuals_at: Point | None = None,
) -> Carry:
    """Pass all the whitened rows at `x` to `add`, with the loss that applies to them. Entries are (block, lanes).

    With `residuals_at`, the rows hold only their residual at that point, while V is still the one at `x`.
    """
    size, channels = system.structure.size, system.structure.channels
    width = size + 1 + system.structure.has_pairs
    point, columns = (x, range(width)) if residuals_at is None else (list(residuals_at), range(size, size + 1))

    def make(site: Site, index: int) -> Row:
        if residuals_at is None:
            return design_row(system.problem, site, index, x) | cancelled(system.problem, site, index, x)
        return {size: residual(system.problem, site, index, point)}

    def add_block(carry: Carry, block: Site) -> tuple[Carry, dict[int, Array]]:
        rows = jax.vmap(lambda site: site_rows(system, site, x, make))(block)
        for index, row in zip(sorted(block.weight), rows):
            carry = add(carry, [row], for_rows(loss, channels[index].one_sided))
        return carry, {}

    def add_dense(carry: Carry, rows: Array, loss: AnyLoss, one_sided: Sequence[bool] = (False,)) -> Carry:
        def add_row(carry: Carry, row: tuple[Array, Any]) -> tuple[Carry, None]:
            side = one_sided[0] if row[1] is None else row[1]
            return add(carry, [dict(zip(columns, row[0][:, None]))], for_rows(loss, side)), None

        return lax.scan(add_row, carry, (rows, np.array(one_sided) if len(set(one_sided)) > 1 else None))[0]

    if system.correlation is None:
        carry, _ = scan_blocks(system, add_block, carry)
    else:
        one_sided = np.repeat(one_sided_channels(system), system.structure.row_counts).tolist()
        carry = add_dense(carry, dense_rows(system, x, make, columns), loss, one_sided)
    if system.prior_rows is not None and system.prior_mean is not None:
        gap = total(system.prior_rows[:, k] * (system.prior_mean[k] - point[k]) for k in range(system.structure.public))
        carry = add_dense(carry, jnp.concatenate([system.prior_rows, gap[:, None]], axis=1)[:, columns.start :], None)
    for row in constraint_rows(system, point, only_residuals=residuals_at is not None):
        carry = add(carry, [{column: entry[None] for column, entry in row.items()}], None)
    return carry


def one_sided_channels(system: System) -> list[bool]:
    """Return, for each channel, whether multipath can only make its whitened rows read too long.

    A full V over differences does not say which station an error belongs to, so they can then err either way.
    """
    independent = system.correlation is None
    return [channel.one_sided and (independent or channel.reference is None) for channel in system.structure.channels]


def site_rows(system: System, site: Site, x: Point, make: Maker, *, marked: bool = False) -> list[Row]:
    """Return one site's whitened rows, for a V that has no correlations between stations.

    With `marked`, each row first gets a 1 in an extra column of its own. Those columns then hold the whitening matrix.
    """
    problem = system.problem
    rows = [weighted(make(site, index), weight) for index, weight in site.weight.items()]
    if marked:
        rows = [row | {system.structure.size + 1 + place: jnp.ones_like(x[0])} for place, row in enumerate(rows)]
    if not site.is_uncertain:
        return rows
    # The errors of the station's position and velocity are further sources of noise, which its rows share. Gram-Schmidt
    # orthogonalisation over the sources makes the rows independent again.
    noises = [
        weighted(station_slopes(problem, site, index, x), weight) | {-1 - index: jnp.ones_like(x[0])}
        for index, weight in site.weight.items()
    ]
    done: list[tuple[Row, Row]] = []
    for row, noise in zip(rows, noises):
        for other, other_noise in done:
            shared = dot(*zip(*((noise[key], other_noise[key]) for key in other_noise if key in noise)))
            row, noise = _less(row, other, shared), _less(noise, other_noise, shared)
        scale = 1 / norm(Vector(noise.values()))
        done.append((weighted(row, scale), weighted(noise, scale)))
    return [row for row, _ in done]


def _less(row: Row, other: Row, factor: Array) -> Row:
    return row | {column: row.get(column, 0) - factor * entry for column, entry in other.items()}


def dense_rows(
    system: System, x: Point, make: Maker, columns: range, *, marked: bool = False
) -> Float[Array, "rows columns lanes"]:
    """Return all the whitened rows under a full V. `marked` appends the whitening matrix, as in `site_rows`."""
    problem, structure = system.problem, system.structure

    def gather(make: Maker, columns: range) -> Array:
        def row(site: Site, index: int) -> Array:
            return stacked(weighted(make(site, index), site.weight[index]), columns, system.lanes)

        return jnp.concatenate(map_rows(system, row))

    rows, root = gather(make, columns), system.root
    if marked:
        marks = jnp.broadcast_to(jnp.eye(len(rows), dtype=rows.dtype)[..., None], (len(rows), len(rows), system.lanes))
        rows = jnp.concatenate([rows, marks], axis=1)
    if problem.has_uncertain_stations:
        errors = range(station_error_count(problem))
        effects = [gather(lambda site, index: station_slopes(problem, site, index, x), errors)]
        if structure.has_pairs:

            def of_reference(site: Site, index: int) -> Row:
                row = station_slopes(problem, site.other or Site({}, {}), index, x)
                return {error: -slope for error, slope in row.items()}

            effects.append(gather(of_reference, errors))
        # Rows are correlated through each station that they have in common.
        shared = total(
            jnp.where(station[:, None] == other, total(effect[:, None, k] * echo[:, k] for k in errors), 0)
            for (station, effect), (other, echo) in itertools.product(zip(_row_stations(system), effects), repeat=2)
        )
        root = cholesky(system.live_correlation() + shared)
    assert root is not None
    return decorrelate(root, rows)


def _row_stations(system: System) -> list[Array | np.ndarray]:
    """Return each row's station, (rows, lanes), and then each row's reference if any kind has changing pairs."""
    structure = system.structure
    own = [np.arange(rows, dtype=np.int32)[:, None] for rows in structure.row_counts]
    if not structure.has_pairs:
        return [np.concatenate(own)]
    by_kind = [
        ends(system.problem, index)[:2] if channel.pairs else (own[index],) * 2
        for index, channel in enumerate(structure.channels)
    ]
    return [jnp.concatenate([jnp.broadcast_to(a, (len(a), system.lanes)) for a in end]) for end in zip(*by_kind)]
