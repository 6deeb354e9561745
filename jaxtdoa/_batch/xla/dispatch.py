"""Cutting the fixed cost of a call."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Shape
from ..tile_function import Slot
from . import trick

KEEPS_CALLBACKS = (0, 12, 1)  # An older JAX does not cache a program with a callback, which matters more.


@trick("its own primitive", lambda: False)
def is_eager() -> bool:
    """Whether an operation would run now, under no transform."""
    import jax.extend.core

    return type(jax.extend.core.find_top_trace(())).__name__ == "EvalTrace"


@trick("calls on the caller's thread", lambda result: result)
def on_this_thread(result: Array) -> Array:
    """Mark a result of a program that is called directly, so that the program runs on the thread that calls it.

    JAX hands a CPU program to another thread, unless it has a host callback. So it gets one, which is never run.
    Waking the other thread adds half to the time for one target.
    """
    return _marker().bind(result)


@functools.cache
def _marker() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import mlir

    @trick("calls on the caller's thread", lambda context, value: [value])
    def with_callback(context: Any, value: Any) -> list[Any]:
        cached = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
        if not cached or jax.__version_info__ >= KEEPS_CALLBACKS:
            context.module_context.add_host_callback(lambda: None)
        return [value]

    marker = Primitive("on_this_thread")
    marker.def_abstract_eval(lambda value: value)
    mlir.register_lowering(marker, lambda context, value: [value])
    mlir.register_lowering(marker, with_callback, platform="cpu")
    return marker


@trick("calls on the caller's thread", lambda compiled: compiled)
def by_fast_path(compiled: Any) -> Any:
    """A program that was compiled ahead of time is called through Python if it has a callback, so hide ours."""
    call = compiled._executable.unsafe_call
    call.has_host_callbacks = call.has_unordered_effects or bool(call.ordered_effects)
    return compiled


def _device_put(
    arrays: list[np.ndarray], slots: tuple[Slot, ...], batch: Shape, device: Any, pinned: bool
) -> list[Array]:
    return jax.device_put(arrays, device if pinned else None, may_alias=True)


@trick("quick results", _device_put)
def hand_over(
    arrays: list[np.ndarray], slots: tuple[Slot, ...], batch: Shape, device: Any, pinned: bool
) -> list[Array]:
    """Turn our own NumPy arrays into JAX arrays, without the checks of `device_put` that nearly double a small call."""
    return [put([array], [device], pinned) for put, array in zip(_puts(slots, batch, device), arrays)]


@functools.cache
def on_one(device: Any) -> Any:
    return jax.device_put(np.zeros(()), device).sharding


@functools.lru_cache(maxsize=256)
def _puts(slots: tuple[Slot, ...], batch: Shape, device: Any) -> list[Any]:
    from jax.core import ShapedArray
    from jaxlib.xla_client import batched_device_put

    types = (ShapedArray(batch + slot.core, slot.dtype) for slot in slots)
    return [functools.partial(batched_device_put, each, on_one(device)) for each in types]
