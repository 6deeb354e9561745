"""A batch on the host, run on an accelerator in chunks of one compiled size."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Shape
from .. import wide
from .chunks import reader
from .layouts import runner
from .routine import Finished, Outputs, Routine

CHUNK_BYTES = 2**25  # The most bytes of arguments in a chunk. It bounds the accelerator's working memory.
LEAST_SHARE = 1 / 8  # A batch that fills less of a chunk would be mostly padding, and stays on the host.


def offloaded(
    routine: Routine, outputs: Outputs | None, arguments: Sequence[Any], batch: Shape, device: Any
) -> Finished | None:
    """The results for a batch, on the host again; or None if it is too small to be worth sending."""
    target_bytes = sum(math.prod(slot.core) * slot.dtype.itemsize for slot in routine.slots if not slot.shared)
    count, chunk = math.prod(batch), max(2, min(wide.WIDEST, CHUNK_BYTES // max(1, target_bytes)))
    if count < max(2, LEAST_SHARE * chunk):
        return None
    traced = routine.any_traced(chunk)
    wanted = traced.chosen(outputs)
    program = routine.once(("offloaded", wanted), lambda: jax.jit(functools.partial(_run_chunk, routine, wanted)))
    readers = [reader(argument, slot, batch, chunk) for argument, slot in zip(arguments, routine.slots)]
    types = tuple(traced.results[index] for index in wanted)
    results = [np.empty((count, *slot.core), slot.dtype) for slot in types]
    for start in range(0, count, chunk):
        size = min(chunk, count - start)
        parts = program(jax.device_put([np.asarray(read(start, size)) for read in readers], device), np.int32(size))
        for result, part in zip(results, parts):
            result[start : start + size] = np.asarray(part)[:size]
    return Finished([result.reshape(batch + result.shape[1:]) for result in results], types, traced.structure)


def _run_chunk(routine: Routine, outputs: Outputs, arrays: list[Array], size: Array) -> list[Array]:
    """The rows past `size` hold arbitrary bytes, so the last real target takes their place."""

    def filled(array: Array) -> Array:
        return array[jax.numpy.minimum(np.arange(len(array), dtype=np.int32), size - 1)]

    rows = [array[None] if slot.shared else filled(array) for array, slot in zip(arrays, routine.slots)]
    return wide.in_wide_tiles(runner(routine, outputs, cpu=False), rows, routine.function.iterative).value
