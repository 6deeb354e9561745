"""A batch outside `jit`, on the CPU: chunks of one compiled size, on all cores.

XLA keeps such a program on one core, and compiles it anew for each shape. Chunks cure both, and bound the memory.
"""

import collections
import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Shape, aligned
from ..plain import not_debugging
from ..tile_function import Slot
from . import threads
from .layouts import TILE
from .programs import Program
from .routine import cleared_with_jax

LEAST_SHARE = 1 / 16  # Less than this share of a chunk is not worth waking another thread for.
MOST_SPARES, SPARE_BYTES = 32, 2**27  # The limits on the chunks of results that are kept between calls.


def run(
    program: Program, slots: Sequence[Slot], arguments: Sequence[Any], batch: Shape, device: Any
) -> list[np.ndarray]:
    """Run a compiled program over a batch, and give its results as NumPy arrays."""
    count, chunk, x64 = math.prod(batch), program.chunk, jax.enable_x64.value
    readers = [reader(argument, slot, batch, chunk) for argument, slot in zip(arguments, slots)]
    results = [aligned((count, *slot.core), slot.dtype) for slot in program.results]
    workers = 1 if count <= TILE else min(threads.cores(), math.ceil(count / max(TILE, LEAST_SHARE * chunk)))
    calls = workers * math.ceil(count / (workers * chunk))
    stride = TILE * math.ceil(count / (calls * TILE))  # Whole tiles keep the chunks aligned.
    starts = collections.deque(range(stride, count, stride))

    def work(start: int | None) -> None:
        with _from_the_host():
            parts = _spares.take(program, device)
            while start is not None:
                size = min(stride, count - start)
                parts = program.call([read(start, size) for read in readers], np.int32(size), parts)
                for result, part in zip(results, parts):
                    result[start : start + size] = np.asarray(part)[:size]
                start = _next(starts)
            _spares.keep(program, parts)

    def help_out() -> None:
        with jax.enable_x64(x64), not_debugging():
            work(_next(starts))

    try:
        others = [threads.start(help_out) for _ in range(workers - 1)]
        work(0)
    finally:
        starts.clear()  # After an interrupt or an error, the rest of the batch is of no use.
    for other in filter(None, others):
        other.result()
    return results if len(batch) == 1 else [result.reshape(batch + result.shape[1:]) for result in results]


def _from_the_host() -> contextlib.AbstractContextManager[Any]:
    """The user's guard against transfers is not meant for our chunks."""
    guard = jax.transfer_guard_host_to_device
    return contextlib.nullcontext() if guard.value is None else guard("allow")


def _next(starts: collections.deque[int]) -> int | None:
    with contextlib.suppress(IndexError):
        return starts.popleft()  # Threads may share a deque, as they may not an iterator.


class _Spares:
    """Chunks of results that no thread is using. Writing over them saves clearing fresh memory in each call."""

    def __init__(self) -> None:
        self.lock, self.kept = threading.Lock(), list[tuple[Program, list[Array]]]()

    def take(self, program: Program, device: Any) -> list[Array]:
        with self.lock:
            place = next((place for place, (owner, _) in enumerate(self.kept) if owner is program), None)
            parts = None if place is None else self.kept.pop(place)[1]
        if parts is None or any(part.is_deleted() for part in parts):  # Users free `jax.live_arrays()`.
            fresh = [np.empty((program.chunk, *slot.core), slot.dtype) for slot in program.results]
            return jax.device_put(fresh, device, may_alias=False)
        return parts

    def keep(self, program: Program, parts: list[Array]) -> None:
        with self.lock:
            self.kept.append((program, parts))
            while len(self.kept) > MOST_SPARES or sum(owner.result_bytes for owner, _ in self.kept) > SPARE_BYTES:
                del self.kept[0]

    def cache_clear(self) -> None:
        with self.lock:
            self.kept.clear()


_spares = _Spares()
cleared_with_jax(_spares)


def _shared(array: Any, slot: Slot) -> Any:
    fits = array.ndim == len(slot.core) and array.dtype == slot.dtype
    return array if fits else np.asarray(array, slot.dtype).reshape(slot.core)


def reader(array: Any, slot: Slot, batch: Shape, chunk: int) -> Callable[[int, int], Any]:
    """A function that gives a chunk of an argument, from a start and a size. Rows past the size are never read."""
    if slot.shared:
        only = _shared(array, slot)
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
        return padded

    return read
