"""A batch outside `jit`, on the CPU: chunks of one compiled size, on all cores.

XLA keeps such a program on one core, and compiles it anew for each shape. Chunks cure both, and bound the memory.
"""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Shape, aligned
from ..plain import not_debugging
from ..tile_function import Direct, Slot
from . import store, threads, trick
from .dispatch import by_fast_path, hand_over, on_one, on_this_thread
from .job import Job, Outputs, cleared_with_jax
from .layouts import ALONE, LOOSE_TILE, TILE, tiled

# Targets in one call from a thread. The bytes bound its working memory, and keep its results in cache.
CHUNK, CHUNK_BYTES = 16384, 2**24
# A program for one target at a time compiles in half the time, and runs at a quarter of the speed. It serves batches
# of up to FEW targets, and PATIENCE targets in all.
FEW, PATIENCE = 256, 2**18
SPARES = 8  # Chunks of results that are kept between calls, for each of the last two programs.
# Only an outermost `jit` takes options. Worth: WORTH_OPTIONS
COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # XLA's default is 256 bits even where the processor has 512.
    # The first two take a fifth of compiling, in vain. The last would make one kernel of the stages again.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,small-while-loop-hoisting",
}


class Program(NamedTuple):
    call: Any
    """It maps a chunk's arguments, how many of its rows count, and arrays to write over, to those arrays."""
    chunk: int
    results: tuple[Slot, ...]
    structure: Any


def run(
    job: Job, outputs: Outputs | None, arguments: Sequence[Any], batch: Shape, device: Any, pinned: bool
) -> tuple[list[Array], Any]:
    """The wanted results, by default the value's, and the value's structure."""
    count, x64 = math.prod(batch), jax.enable_x64.value
    key = outputs, _lanes(job, (outputs, TILE, device), count), device
    program = job.once(key, lambda: Program(*store.fetch(job, key, functools.partial(_compile, job, *key))))
    chunk = program.chunk
    readers = [_reader(argument, slot, batch, chunk) for argument, slot in zip(arguments, job.slots)]
    results = [aligned((count, *slot.core), slot.dtype) for slot in program.results]
    workers = 1 if count <= LOOSE_TILE else min(threads.cores(), math.ceil(count / LOOSE_TILE))
    calls = workers * math.ceil(count / (workers * chunk))
    stride = TILE * math.ceil(count / (calls * TILE))  # Whole tiles keep the chunks aligned.
    starts, spares = collections.deque(range(stride, count, stride)), _spares(program.call)

    def work(start: int | None) -> None:
        with jax.transfer_guard_host_to_device("allow"):
            parts = _take(spares)
            if parts is None or any(part.is_deleted() for part in parts):  # Users free `jax.live_arrays()`.
                fresh = [np.empty((chunk, *slot.core), slot.dtype) for slot in program.results]
                parts = jax.device_put(fresh, device, may_alias=False)
            while start is not None:
                size = min(stride, count - start)
                parts = program.call([read(start, size) for read in readers], np.int32(size), parts)
                for result, part in zip(results, parts):
                    result[start : start + size] = np.asarray(part)[:size]
                start = _take(starts)
            spares.append(parts)

    def help_out() -> None:
        with jax.enable_x64(x64), not_debugging():
            work(_take(starts))

    try:
        others = [threads.start(help_out) for _ in range(workers - 1)]
        work(0)
    finally:
        starts.clear()  # After an interrupt or an error, the rest of the batch is of no use.
    for other in filter(None, others):
        other.result()
    return hand_over(
        [result.reshape(batch + result.shape[1:]) for result in results], device, pinned
    ), program.structure


def _lanes(job: Job, vectorised: Any, count: int) -> int:
    """One lane for a few targets, until the vectorised program is there or would have paid for its compiling."""
    if count > FEW or isinstance(job.function, Direct) or vectorised in job.kept:
        return TILE
    job.one_at_a_time += max(0, count - ALONE)
    return 1 if job.one_at_a_time < PATIENCE else TILE


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _compile(job: Job, outputs: Outputs | None, lanes: int, device: Any) -> Program:
    traced = job.traced(lanes)
    outputs = tuple(range(traced.structure.num_leaves)) if outputs is None else outputs
    results = tuple(traced.results[index] for index in outputs)
    own = [slot for slot in job.slots if not slot.shared]
    target_bytes = sum(math.prod(slot.core) * slot.dtype.itemsize for slot in (*own, *results))
    chunk = TILE * max(1, min(CHUNK if lanes > 1 else FEW, CHUNK_BYTES // max(1, target_bytes)) // TILE) if own else 1

    def run_chunk(rows: list[Array], count: Array, blank: list[Array]) -> list[Array]:
        rows = [array[None] if slot.shared else array for array, slot in zip(rows, job.slots)]
        first, *rest = tiled(job, outputs, lanes, rows, count, blank)
        return [first if store.folder else on_this_thread(first), *rest]  # Such a program cannot be stored.

    def like(slots: Sequence[Slot]) -> list[Any]:
        return [jax.ShapeDtypeStruct(core if shared else (chunk, *core), dtype) for core, dtype, shared in slots]

    function = jax.jit(run_chunk, in_shardings=on_one(device), donate_argnums=2, keep_unused=True)
    lowered = function.lower(like(job.slots), np.int32(0), like(results))
    quick = lanes == 1 and "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", "")
    options = COMPILER_OPTIONS | ({"xla_backend_optimization_level": 1} if quick else {})
    return Program(by_fast_path(_with_options(lowered, options)), chunk, results, traced.structure)


@trick("its compiler options", lambda lowered, options: lowered.compile())
def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    return lowered.compile(options)


def _take(queue: collections.deque[Any]) -> Any:
    """The first in a queue that threads share, or None."""
    with contextlib.suppress(IndexError):
        return queue.popleft()


@functools.lru_cache(maxsize=2)
def _spares(program: Any) -> collections.deque[list[Array]]:
    """A chunk's results that no thread is using. Writing over them saves clearing fresh memory in each call."""
    return collections.deque(maxlen=SPARES)


cleared_with_jax(_spares)


def _reader(array: Any, slot: Slot, batch: Shape, chunk: int) -> Callable[[int, int], Any]:
    """A function that gives a chunk of an argument, from a start and a size. Rows past the size are padding."""
    if slot.shared:
        only = array if (array.shape, array.dtype) == slot[:2] else np.asarray(array, slot.dtype).reshape(slot.core)
        return lambda start, size: only
    array = np.asarray(array)
    count = math.prod(batch)
    array = array if array.shape == batch + slot.core else np.broadcast_to(array, batch + slot.core)
    if array.flags.c_contiguous:
        array = array.reshape(count, *slot.core)
    axes = array.shape[: array.ndim - len(slot.core)]

    def read(start: int, size: int) -> np.ndarray:
        if len(axes) == 1 and start + chunk <= count:
            return array[start : start + chunk].astype(slot.dtype, copy=False)
        stop, padded = start + size, aligned((chunk, *slot.core), slot.dtype)
        padded[:size] = array[start:stop] if len(axes) == 1 else array[np.unravel_index(np.arange(start, stop), axes)]
        padded[size : size + LOOSE_TILE] = padded[size - 1]  # No tile reads further.
        return padded

    return read
