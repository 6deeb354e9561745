"""The compiled program that runs one chunk of a batch on a CPU."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..tile_function import Direct, Slot
from . import store, trick
from .dispatch import by_fast_path, on_one, on_this_thread
from .layouts import ALONE, TILE, tiled
from .routine import Outputs, Routine

# Targets in one call from a thread. The bytes bound its working memory, and keep its results in cache.
CHUNK, CHUNK_BYTES = 16384, 2**24
# A program for one target at a time compiles in half the time, and runs at a quarter of the speed. It serves batches
# of up to FEW targets, and PATIENCE targets in all.
FEW, PATIENCE = 256, 2**18
# Only an outermost `jit` takes options. Without these a first call takes a tenth longer.
COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA's default is 256 bits even where the processor has 512.
    # The first would make one kernel of the stages again. The others take a quarter of compiling, in vain.
    "xla_disable_hlo_passes": "small-while-loop-hoisting,while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator,cpu-parallel-task-assigner",
}
_LEVEL = "xla_backend_optimization_level"
# One lane has nothing to vectorise. With those above, these halve its compiling, for a few percent of its speed.
ONE_LANE_OPTIONS = {
    _LEVEL: 1,
    "xla_cpu_prefer_vector_width": 64,
    "xla_disable_hlo_passes": COMPILER_OPTIONS["xla_disable_hlo_passes"] + ",reshape-mover",
}


class Program(NamedTuple):
    call: Any
    """It maps a chunk's arguments, how many of its rows count, and arrays to write over, to those arrays."""
    chunk: int
    results: tuple[Slot, ...]
    structure: Any
    """Of the function's value."""
    result_bytes: int
    records: tuple[np.dtype, ...]
    """If it joins its results in one array for each type: a row of each array."""
    places: tuple[tuple[int, str], ...]
    """Which of those arrays, and which field of it, holds each result."""


def program_for(routine: Routine, outputs: Outputs | None, count: int, device: Any) -> Program:
    """For a batch of `count`, with the wanted results: by default, the value's."""
    key = outputs, _lanes(routine, outputs, count, device), device
    return routine.once(key, lambda: Program(*store.fetch(routine, key, functools.partial(_compile, routine, *key))))


def _lanes(routine: Routine, outputs: Outputs | None, count: int, device: Any) -> int:
    """One lane for a few targets, until the vectorised program is there or would have paid for its compiling.

    The smallest batches keep the one-lane program once they have it, as it costs less to call.
    """
    if count <= ALONE and (outputs, 1, device) in routine.kept:
        return 1
    if count > FEW or isinstance(routine.function, Direct) or (outputs, TILE, device) in routine.kept:
        return TILE
    routine.one_at_a_time += max(0, count - ALONE)
    return 1 if routine.one_at_a_time < PATIENCE else TILE


def _compile(routine: Routine, outputs: Outputs | None, lanes: int, device: Any) -> Program:
    traced = routine.traced(lanes)
    joined = traced.joined if outputs is None else ()  # Each array that passes out costs as much as a target does.
    outputs = tuple(range(traced.structure.num_leaves)) if outputs is None else outputs
    results = tuple(traced.results[index] for index in outputs)
    if joined:
        outputs = tuple(range(len(traced.results), len(traced.results + joined)))
    own = [slot for slot in routine.slots if not slot.shared]
    target_bytes = _bytes(own) + _bytes(results)
    chunk = TILE * max(1, min(CHUNK, CHUNK_BYTES // max(1, target_bytes)) // TILE) if lanes > 1 else FEW
    chunk = chunk if own else 1

    def run_chunk(rows: list[Array], count: Array, blank: list[Array] | None) -> list[Array]:
        blank = blank or [jnp.zeros((chunk, *slot.core), slot.dtype) for slot in joined]
        rows = [array[None] if slot.shared else array for array, slot in zip(rows, routine.slots)]
        first, *rest = tiled(routine, outputs, lanes, rows, count, blank)
        return [first if store.folder else on_this_thread(first), *rest]  # Such a program cannot be stored.

    def like(slots: Sequence[Slot]) -> list[Any]:
        return [jax.ShapeDtypeStruct(core if shared else (chunk, *core), dtype) for core, dtype, shared in slots]

    function = jax.jit(run_chunk, in_shardings=on_one(device), donate_argnums=2, keep_unused=True)
    lowered = function.lower(like(routine.slots), np.int32(0), None if joined else like(results))
    options = COMPILER_OPTIONS | (ONE_LANE_OPTIONS if lanes == 1 else {})
    if _LEVEL in os.environ.get("XLA_FLAGS", ""):  # The user has chosen one.
        options.pop(_LEVEL, None)
    call = by_fast_path(_with_options(lowered, options))
    return Program(call, chunk, results, traced.structure, chunk * _bytes(results), *_fields(results, joined))


def _fields(
    results: Sequence[Slot], joined: Sequence[Slot]
) -> tuple[tuple[np.dtype, ...], tuple[tuple[int, str], ...]]:
    types = [slot.dtype for slot in joined]
    fields = [(str(index), slot.dtype, slot.core) for index, slot in enumerate(results) if joined]
    records = tuple(np.dtype([field for field in fields if field[1] == each]) for each in types)
    return records, tuple((types.index(dtype), name) for name, dtype, _ in fields)


def _bytes(slots: Sequence[Slot]) -> int:
    return sum(math.prod(slot.core) * slot.dtype.itemsize for slot in slots)


@trick("its compiler options", lambda lowered, options: lowered.compile())
def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    return lowered.compile(options)
