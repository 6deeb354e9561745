"""Rows that each take long, such as recordings, shared among a CPU's cores.

XLA splits each operation of a row among the cores, and spends more on waking them than they save. A program that keeps
to one core, called from a thread for each, takes less than half the time.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import is_at_hand
from . import trick
from .dispatch import is_eager, on_this_thread
from .threads import cores

# The bytes of the rows in one call: enough to hide its fixed cost. Every batch of such rows shares one program.
CHUNK_BYTES = 2**20
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}

Function = Callable[..., list[Array]]


def _in_one_call(function: Function, static: Hashable, rows: Sequence[Any], shared: Sequence[Any]) -> list[Array]:
    return _mapped(function, static, rows, shared)


@trick("a program for each core", _in_one_call)
def each_row(function: Function, static: Hashable, rows: Sequence[Any], shared: Sequence[Any]) -> list[Array]:
    """The stacked results of `function(static, *row, *shared)`, for each row along the first axis of `rows`."""
    count = len(rows[0])
    if not (count and is_eager() and jax.default_backend() == "cpu" and all(map(is_at_hand, (*rows, *shared)))):
        return _in_one_call(function, static, rows, shared)
    rows = [np.asarray(array) for array in rows]
    chunk = max(1, CHUNK_BYTES // rows[0][0].nbytes)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def part(start: int) -> list[np.ndarray]:
        pieces = [array[start : start + chunk] for array in rows]
        if missing := chunk - len(pieces[0]):
            pieces = [np.concatenate([piece, np.zeros((missing, *piece.shape[1:]), piece.dtype)]) for piece in pieces]
        return pieces

    program = _program(function, static, x64, *(tuple(map(jax.typeof, arrays)) for arrays in (part(0), shared)))

    def run(start: int) -> list[np.ndarray]:
        with jax.enable_x64(x64):  # A thread does not inherit it.
            filled = min(chunk, count - start)
            return [np.asarray(result)[:filled] for result in program(part(start), list(shared), np.int32(filled))]

    starts = range(0, count, chunk)
    with ThreadPoolExecutor(cores()) as pool:
        results = list((pool.map if len(starts) > 1 else map)(run, starts))
    return [jax.device_put(np.concatenate(parts)) for parts in zip(*results)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(function: Function, static: Hashable, rows: Sequence[Array], shared: Sequence[Array]) -> list[Array]:
    return jax.lax.map(lambda row: function(static, *row, *shared), rows)


@functools.lru_cache(64)
def _program(function: Function, static: Hashable, x64: bool, rows: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
    """It works on the first `filled` rows of a chunk."""
    one = jax.jit(functools.partial(function, static))  # Traced once, for its shapes and for the loop.

    def run(rows: list[Array], shared: list[Array], filled: Array) -> list[Array]:
        def step(index: Array, results: list[Array]) -> list[Array]:
            values = one(*(array[index] for array in rows), *shared)
            return [result.at[index].set(value) for result, value in zip(results, values)]

        shapes = one.eval_shape(*(array[0] for array in rows), *shared)
        empty = [jax.numpy.zeros((len(rows[0]), *shape.shape), shape.dtype) for shape in shapes]
        first, *others = jax.lax.fori_loop(np.int32(0), filled, step, empty)
        return [on_this_thread(first), *others]

    like = [[jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays] for arrays in (rows, shared)]
    return jax.jit(run).lower(*like, np.int32(0)).compile(ONE_CORE)
