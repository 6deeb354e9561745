"""The compiled program that runs one chunk of a batch on a CPU."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Shape
from ..tile_function import Slot
from . import store, trick
from .dispatch import by_fast_path, on_one, on_this_thread
from .layouts import TILE, tiled
from .routine import Outputs, Routine

# The most targets, and bytes, in one call from a thread. They bound its working memory and keep its results in cache.
CHUNK, CHUNK_BYTES = 16384, 2**24
# A solver takes a batch of so few targets one at a time. That is four times as slow if all are easy, but in a tile one
# target that needs every start holds up the rest, and the batch then takes four to eight times as long.
FEW = 256
# Only an outermost `jit` takes options. Without these a first call takes a tenth longer.
COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA's default is 256 bits even where the processor has 512.
    # The first pass would join the stages into one kernel again. The others take a quarter of compiling, in vain.
    "xla_disable_hlo_passes": "small-while-loop-hoisting,while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator,cpu-parallel-task-assigner",
}


class Program(NamedTuple):
    """A compiled program for chunks of `chunk` targets."""

    call: Any
    """It maps a chunk's arguments, how many of its rows count, and arrays to write over, to those arrays."""
    chunk: int
    results: tuple[Slot, ...]
    structure: Any
    """The tree structure of the function's value."""
    result_bytes: int


def ready_program(routine: Routine, outputs: Outputs | None, batch: Shape, device: Any) -> Program | None:
    """A program that suits the batch and gives the wanted results, if this run or an earlier one has compiled it."""
    for lanes in dict.fromkeys([_lanes(routine, batch), TILE]):
        key = outputs, lanes, device
        if (program := routine.kept.get(key)) is not None:
            return program
        if store.folder and (found := routine.once(("stored", *key), functools.partial(_stored, routine, key))):
            return found[0]
    return None


def compiled_program(routine: Routine, outputs: Outputs | None, batch: Shape, device: Any) -> Program:
    """Compile the program that suits the batch, unless another thread has just done so."""
    key = outputs, _lanes(routine, batch), device
    return routine.once(key, lambda: Program(*store.keep(routine, key, functools.partial(_compile, routine, *key))))


def _lanes(routine: Routine, batch: Shape) -> int:
    return 1 if routine.function.iterative and math.prod(batch) <= FEW else TILE


def _stored(routine: Routine, key: tuple[Any, ...]) -> list[Program]:
    """The program from an earlier run, in a list that is empty if there is none."""
    found = store.find(routine, key)
    return [] if found is None else [Program(*found)]


def _compile(routine: Routine, outputs: Outputs | None, lanes: int, device: Any) -> Program:
    traced = routine.traced(lanes)
    outputs = traced.chosen(outputs)
    results = tuple(traced.results[index] for index in outputs)
    own = [slot for slot in routine.slots if not slot.shared]
    target_bytes = _bytes(own) + _bytes(results)
    chunk = TILE * max(1, min(CHUNK, CHUNK_BYTES // max(1, target_bytes)) // TILE) if lanes > 1 else FEW
    chunk = chunk if own else 1

    def run_chunk(rows: list[Array], count: Array, blank: list[Array]) -> list[Array]:
        rows = [array[None] if slot.shared else array for array, slot in zip(rows, routine.slots)]
        first, *rest = tiled(routine, outputs, lanes, rows, count, blank)
        return [first if store.folder else on_this_thread(first), *rest]  # Such a program cannot be stored.

    def like(slots: Sequence[Slot]) -> list[Any]:
        return [jax.ShapeDtypeStruct(core if shared else (chunk, *core), dtype) for core, dtype, shared in slots]

    function = jax.jit(run_chunk, in_shardings=on_one(device), donate_argnums=2, keep_unused=True)
    lowered = function.lower(like(routine.slots), np.int32(0), like(results))
    call = by_fast_path(_with_options(lowered, COMPILER_OPTIONS))
    return Program(call, chunk, results, traced.structure, chunk * _bytes(results))


def _bytes(slots: Sequence[Slot]) -> int:
    return sum(math.prod(slot.core) * slot.dtype.itemsize for slot in slots)


@trick("its compiler options", lambda lowered, options: lowered.compile())
def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    return lowered.compile(options)
