"""A batch in wide tiles, as an accelerator wants it.

Arrays come and go as rows, with the targets first. One that all targets share has a single row.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._arrays import Shape
from .tile_function import Outcome, Slot

Run = Callable[..., Outcome]  # It takes the allowance, then a tile's arrays.
Results = TypeVar("Results")

WIDEST = 2**18  # Lanes: enough to fill a large GPU. It bounds the working memory.
SLOW_SHARE = 1 / 48  # Of a tile: so many targets may be set aside, and they are then run in tiles of that width.
NARROWEST = 256  # Lanes. A tile costs an accelerator as much below this, so a second pass would gain nothing.


def as_rows(arrays: Sequence[Array], slots: Sequence[Slot], batch: Shape) -> list[Array]:
    return [
        array.reshape(1, *core) if shared else jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)
        for array, (core, _, shared) in zip(arrays, slots)
    ]


def as_one_tile(run: Run, allowance: int, rows: Sequence[Array]) -> Outcome:
    outcome = run(jnp.int32(allowance), *(jnp.moveaxis(array, 0, -1) for array in rows))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), outcome)


def in_wide_tiles(run: Run, rows: Sequence[Array], iterative: bool) -> Outcome:
    count = max(map(len, rows))
    lanes = math.ceil(count / math.ceil(count / WIDEST))
    allowance = int(lanes * SLOW_SHARE) if iterative and lanes * SLOW_SHARE >= NARROWEST else 0
    if lanes == count:
        outcome = as_one_tile(run, allowance, rows)
    else:
        shapes = jax.eval_shape(lambda: as_one_tile(run, allowance, [array[:lanes] for array in rows]))
        blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
        outcome = tile_by_tile(lambda tile: as_one_tile(run, allowance, tile), rows, lanes, count, blank)
    return _finish(run, rows, allowance, outcome) if allowance else outcome


def tile_by_tile(
    run: Callable[[list[Array]], Results],
    rows: Sequence[Array],
    lanes: int,
    count: Int[Array, ""] | int,
    blank: Results,
) -> Results:
    """Run the first `count` rows, `lanes` at a time, and write over those of `blank`."""

    def run_tile(index: Array, results: Results) -> Results:
        start = jnp.minimum(index * lanes, max(map(len, rows)) - lanes)  # The last tile is moved back to fit.
        tile = run(_gathered(rows, jnp.minimum(start + jnp.arange(lanes, dtype=jnp.int32), count - 1)))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), results, tile)

    return lax.fori_loop(jnp.int32(0), jnp.int32((count + lanes - 1) // lanes), run_tile, blank)


def _gathered(rows: Sequence[Array], targets: Int[Array, " lanes"]) -> list[Array]:
    return [array if len(array) == 1 else array.at[targets].get(mode="clip") for array in rows]


def _finish(run: Run, rows: Sequence[Array], lanes: int, outcome: Outcome) -> Outcome:
    """Run the targets that were set aside again, among their like, `lanes` at a time."""

    def run_tile(outcome: Outcome) -> Outcome:
        assert outcome.finished is not None
        waiting = jnp.cumsum(~outcome.finished, dtype=jnp.int32)
        targets = jnp.searchsorted(waiting, jnp.arange(1, lanes + 1, dtype=jnp.int32))  # Past the end if none is left.
        tile = as_one_tile(run, 0, _gathered(rows, targets))
        return jax.tree.map(lambda whole, part: whole.at[targets].set(part, mode="drop"), outcome, tile)

    return lax.while_loop(lambda outcome: ~outcome.finished.all(), run_tile, outcome)
