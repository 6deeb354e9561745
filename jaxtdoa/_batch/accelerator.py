"""Work that Python leads from the host, while an accelerator takes its large batches.

A search that goes back and forth between `per_target` and NumPy then runs as it does on a CPU. Its programs fit any
size of problem, and the accelerator holds only one chunk at a time.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import is_traced

Result = TypeVar("Result")

assisting: contextvars.ContextVar[Any] = contextvars.ContextVar("assisting", default=None)
"""The accelerator that takes large batches from the host, or None."""


def default_device() -> Any:
    """The device on which JAX would put a new array."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def accelerator_of(arguments: PyTree) -> Any:
    """The one accelerator on which a plain call with these arguments would run.

    It is None on a CPU, under a transform, for arrays on several devices, and where JAX has no CPU to lead from.
    """
    if jax.default_backend() == "cpu" or is_traced((arguments, jax.device_put(np.zeros(())))):
        return None
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed]
    device, *others = {device for array in arrays for device in array.devices()} or [default_device()]
    return None if others or device.platform == "cpu" or _host() is None else device


def led_from_the_host(device: Any, function: Callable[..., Result], arguments: dict[str, Any]) -> Result:
    """Call `function(**arguments)` on the host with the help of `device`, and put the result on that."""
    host, home = (
        _host(),
        None if device == default_device() else device,
    )  # Naming the default would pin the result to it.
    token = assisting.set(device)
    try:
        with jax.default_device(host):
            result = function(**jax.tree.map(_moved_to_the_default, arguments))
    finally:
        assisting.reset(token)
    return jax.device_put(jax.tree.map(np.asarray, result), home)


def _moved_to_the_default(leaf: Any) -> Any:
    return jax.device_put(np.asarray(leaf)) if isinstance(leaf, jax.Array) else leaf


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None
