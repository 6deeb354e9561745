"""Which way a batch lies in memory on a CPU. Arrays come and go as rows, with the targets first."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Int

from ..._arrays import Shape
from .. import wide
from ..tile_function import Outcome, lane_count
from . import one_kernel, trick
from .narrow import drain
from .routine import Outputs, Routine
from .sharing import marks_for, share

# So many lanes are enough to hide the latency of a square root, and few enough to stay in the first-level cache.
TILE = 64
# So few targets take no longer one at a time than as one tile, and their program compiles sooner.
ALONE = 16
# A tile that is not one kernel pays a dispatch for each operation, and must be wide to make up for it.
LOOSE_TILE = 1024


def lanes_for(batch: Shape) -> int:
    return 1 if math.prod(batch) <= ALONE else TILE


def runner(routine: Routine, outputs: Outputs, *, cpu: bool) -> wide.Run:
    """The routine as a function of a tile of any width."""

    def run(allowance: Array, *tile: Array) -> Outcome:
        program, lanes = routine.program(lane_count(tile), outputs), lane_count(tile)
        program = share(program, marks_for(lanes)) if cpu else program
        *results, finished = jaxpr_as_fun(program)(allowance, *tile)
        return Outcome(results, None, finished)

    return run


def _loose(
    routine: Routine, outputs: Outputs, lanes: int, rows: Sequence[Array], count: Any, blank: list[Array]
) -> list[Array]:
    """Do as `tiled` does, for a function that cannot be one kernel."""
    run, lanes = runner(routine, outputs, cpu=True), min(max(map(len, rows)), LOOSE_TILE)
    return wide.tile_by_tile(lambda tile: wide.as_one_tile(run, 0, tile).value, rows, lanes, count, blank)


@trick("whole tiles as kernels", _loose)
def tiled(
    routine: Routine,
    outputs: Outputs,
    lanes: int,
    rows: Sequence[Array],
    count: Int[Array, ""] | int,
    blank: list[Array],
) -> list[Array]:
    """Run the first `count` targets, `lanes` at a time, and write their results over the first rows of `blank`."""
    program = routine.program(lanes, outputs)
    # XLA aborts on a kernel that has an array of no elements to write over.
    if not one_kernel.fits(program.jaxpr) or any(result.size == 0 for result in blank):
        return _loose(routine, outputs, lanes, rows, count, blank)
    if all(slot.shared for slot in routine.slots):
        run = runner(routine, outputs, cpu=True)
        return one_kernel.as_kernels(lambda rows, _: wide.as_one_tile(run, 0, rows).value, rows, (), cut=True)
    program = share(program, marks_for(lanes))
    run = functools.partial(drain, jaxpr_as_fun(program), lanes, [slot.shared for slot in routine.slots])
    if one_kernel.length(program.jaxpr) > one_kernel.LONGEST:
        return run(functools.partial(one_kernel.as_kernels, cut=True), (rows, jnp.int32(count)), blank)
    return one_kernel.as_kernels(functools.partial(run, operator.call), (rows, jnp.int32(count)), blank, cut=False)
