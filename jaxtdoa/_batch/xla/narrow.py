"""Running a batch in narrow tiles, as a CPU wants it. The tiles are filled from a queue of targets.

The slow targets that a tile sets aside join the end of the queue, where they share tiles with other slow ones.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

# A tile goes on without its slowest targets once so few are left: running them again later is cheaper than waiting.
SLOW_SHARE = 1 / 8


class _Pass(NamedTuple):
    """A pass reads `queue[head:end]`, and writes what it sets aside over `queue[:tail]`, which it has read."""

    head: UInt32[Array, ""]
    end: UInt32[Array, ""]
    tail: UInt32[Array, ""]


_Inputs = tuple[Sequence[Array], _Pass]
_Outputs = tuple[UInt32[Array, " targets"], list[Array]]


def drain(
    program: Callable[..., list[Array]],
    lanes: int,
    shared: Sequence[bool],
    call: Callable[..., Any],
    inputs: tuple[Sequence[Array], Array],
    results: list[Array],
) -> list[Array]:
    """Run a tile's `program` on the first `count` rows of `inputs = (arrays, count)`, and write over `results`.

    Each tile is run as `call(function, inputs, outputs)`. Indices are unsigned, which spares a test of each.
    """
    (arrays, count), zero = inputs, jnp.uint32(0)

    def run_tile(inputs: _Inputs, outputs: _Outputs) -> tuple[_Pass, _Outputs]:
        (arrays, (head, end, tail)), (queue, results) = inputs, outputs

        def read(lane: Array, tile: dict[int, Array]) -> dict[int, Array]:
            target = _row(queue, jnp.minimum(head + lane, end - 1))
            return {index: _put(own, _row(arrays[index], target), lane, -1) for index, own in tile.items()}

        def write(lane: Array, carry: tuple[Array, _Outputs]) -> tuple[Array, _Outputs]:
            tail, (queue, results) = carry
            target = _row(queue, head + lane)
            results = [_put(result, _row(value, lane, -1), target) for result, value in zip(results, values)]
            return tail + jnp.uint32(~_row(finished, lane, -1)), (_put(queue, target, tail), results)

        tile = {k: jnp.zeros((*a.shape[1:], lanes), a.dtype) for k, a in enumerate(arrays) if not shared[k]}
        tile = lax.fori_loop(zero, jnp.uint32(lanes), read, tile)
        # A pass of one tile waits for its slow targets, so the queue is sure to empty.
        allowance = jnp.where(end > lanes, jnp.int32(int(SLOW_SHARE * lanes)), 0)
        *values, finished = program(
            allowance, *(jnp.moveaxis(array, 0, -1) if shared[k] else tile[k] for k, array in enumerate(arrays))
        )
        tail, outputs = lax.fori_loop(zero, jnp.minimum(lanes, end - head), write, (tail, (queue, results)))
        more = head + lanes < end
        return _Pass(jnp.where(more, head + lanes, 0), jnp.where(more, end, tail), jnp.where(more, tail, 0)), outputs

    start = _Pass(zero, jnp.uint32(count), zero), (jnp.arange(len(results[0]), dtype=jnp.uint32), results)
    _, (_, results) = lax.while_loop(lambda c: c[0].end > 0, lambda c: call(run_tile, (arrays, c[0]), c[1]), start)
    return results


def _row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False)


def _put(array: Array, row: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, axis % array.ndim)
