"""`per_target` by JAX's public functions alone. It is slower than by `xla`, and compiles for each size of batch."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._arrays import detached
from . import wide
from .sharding import Split, find_split, varying_alike, where_they_lie
from .tile_function import Derivative, Ranks, TileFunction, slots_and_batch


def is_debugging() -> bool:
    return bool(jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit)  # pyright: ignore


def not_debugging() -> contextlib.AbstractContextManager[None]:
    """Suspend JAX's debugging. A tile cannot run step by step, and a NaN among its results is an answer."""
    return _suspended() if is_debugging() else contextlib.nullcontext()


@contextlib.contextmanager
def _suspended() -> Iterator[None]:
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def apply(function: TileFunction, arrays: Sequence[Any], ranks: Ranks) -> PyTree:
    with not_debugging():
        return _over_devices(function, ranks, find_split(arrays, ranks), *varying_alike(detached(arrays)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _over_devices(function: TileFunction, ranks: Ranks, split: Split | None, *arrays: Array) -> PyTree:
    run = functools.partial(_over_batch, function, ranks)
    return run(*arrays) if split is None else where_they_lie(run, split, ranks, arrays)


def _over_batch(function: TileFunction, ranks: Ranks, *arrays: Array) -> PyTree:
    slots, batch = slots_and_batch(arrays, ranks)
    if math.prod(batch) == 0:
        one = [jnp.zeros(slot.core, slot.dtype) for slot in slots]
        shapes = jax.eval_shape(functools.partial(_over_batch, function, ranks), *one)
        return jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape, leaf.dtype), shapes)
    value, _ = _over_rows(function, *wide.as_rows(arrays, slots, batch))
    return jax.tree.map(lambda rows: rows.reshape(batch + rows.shape[1:]), value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _over_rows(function: TileFunction, *rows: Array) -> tuple[PyTree, PyTree]:
    return wide.in_wide_tiles(jax.jit(function.run), rows, function.iterative)[:2]


@functools.partial(_over_rows.defjvp, symbolic_zeros=True)
def _change(function: TileFunction, rows: Sequence[Array], tangents: Sequence[Any]) -> tuple[PyTree, PyTree]:
    value, memo = results = _over_rows(function, *rows)
    inputs = tuple(index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
    outputs = tuple(index for index, leaf in enumerate(jax.tree.leaves(value)) if leaf.dtype.kind == "f")
    arguments = [*rows, *jax.tree.leaves(memo), *(tangents[index] for index in inputs)]
    changes = wide.as_one_tile(Derivative(function, len(rows), inputs, outputs).run, 0, arguments).value
    changed, (leaves, structure) = dict(zip(outputs, changes)), jax.tree.flatten(results)
    return results, structure.unflatten([changed.get(index, _unchanged(leaf)) for index, leaf in enumerate(leaves)])


def _unchanged(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if leaf.dtype.kind == "f" else np.zeros(leaf.shape, jax.dtypes.float0)
