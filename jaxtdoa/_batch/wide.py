"""A batch in wide tiles, as an accelerator wants it.

Arrays come and go as rows, with the targets first. One that all targets share has a single row.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._arrays import Shape
from .tile_function import Outcome, Slot

Run = Callable[..., Outcome]  # It takes the allowance, then a tile's arrays.
Results = TypeVar("Results")

WIDEST = 2**16  # The most lanes in a tile. They fill a large GPU, and bound the working memory.
SLOW_SHARE = 1 / 40  # So many targets may be set aside, and they are run again in tiles of this share of the batch.
NARROWEST = 256  # A tile of fewer lanes is no cheaper, so a smaller batch waits for its slow targets.
# If the tiles for slow targets have this many lanes, they serve for all targets, which halves the program.
WIDE_ENOUGH = WIDEST // 3


def as_rows(arrays: Sequence[Array], slots: Sequence[Slot], batch: Shape) -> list[Array]:
    return [
        array.reshape(1, *core) if shared else jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)
        for array, (core, _, shared) in zip(arrays, slots)
    ]


def as_one_tile(run: Run, allowance: Int[Array, ""] | int, rows: Sequence[Array]) -> Outcome:
    """Run all the rows together, setting at most `allowance` of them aside."""
    outcome = run(jnp.int32(allowance), *(jnp.moveaxis(array, 0, -1) for array in rows))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), outcome)


def in_wide_tiles(run: Run, rows: Sequence[Array], iterative: bool) -> Outcome:
    """Run a batch in tiles of at most `WIDEST` lanes, and then run again the slow targets that those set aside."""
    count = max(map(len, rows))
    lanes, again = math.ceil(count / math.ceil(count / WIDEST)), min(int(count * SLOW_SHARE), WIDEST)
    again = again if iterative and again >= NARROWEST else 0
    lanes = again if again >= WIDE_ENOUGH else lanes
    allowance = math.ceil(lanes * SLOW_SHARE) if again else 0
    if lanes == count:
        outcome = as_one_tile(run, allowance, rows)
    else:
        shapes = jax.eval_shape(lambda: as_one_tile(run, allowance, [array[:lanes] for array in rows]))
        outcome = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
        if lanes == again:
            return _finish(run, rows, again, outcome, untried=0)
        outcome = tile_by_tile(lambda tile: as_one_tile(run, allowance, tile), rows, lanes, count, outcome)
    return _finish(run, rows, again, outcome, untried=count) if again else outcome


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


def _finish(run: Run, rows: Sequence[Array], lanes: int, outcome: Outcome, untried: int) -> Outcome:
    """Run the targets from `untried` on, and then all that were set aside, `lanes` at a time."""
    count, lane = max(map(len, rows)), jnp.arange(lanes, dtype=jnp.int32)

    def run_tile(carry: tuple[Array, Any]) -> tuple[Array, Outcome]:
        start, outcome = carry
        # This is `cumsum`. In JAX 0.12.1 its own lowering for CUDA aborts the CPU compiler, which tests use.
        waiting = lax.reduce_window(jnp.int32(~outcome.finished), np.int32(0), lax.add, [count], [1], [(count - 1, 0)])
        places = jnp.where(outcome.finished, lanes, waiting - 1)
        slow = jnp.full_like(lane, count).at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        targets = jnp.where(start < count, start + lane, slow)  # A lane that has none points past the end.
        tile = as_one_tile(run, jnp.where(start < count, math.ceil(lanes * SLOW_SHARE), 0), _gathered(rows, targets))
        return start + lanes, jax.tree.map(lambda whole, part: whole.at[targets].set(part, mode="drop"), outcome, tile)

    def unfinished(carry: tuple[Array, Any]) -> Array:
        return ~carry[1].finished.all()

    return lax.while_loop(unfinished, run_tile, (jnp.int32(untried), outcome))[1]
