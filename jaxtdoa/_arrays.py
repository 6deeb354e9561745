"""Turning what users pass into arrays, with errors that name the argument."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

Numbers = ArrayLike | Sequence[Any]
Shape = tuple[int, ...]

FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
ALIGNMENT = 64  # JAX uses a NumPy buffer without copying it if it is aligned to this many bytes.
SMALL = 2**14  # An array of fewer bytes than this is quicker to copy than to align.


def is_traced(tree: PyTree) -> bool:
    """Whether some values are not known yet, as under `jit`, so that Python cannot look at them."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_at_hand(array: Any) -> bool:
    """Whether NumPy can read an array without a copy, which needs it to be concrete and in the host's memory."""
    if not isinstance(array, jax.Array):
        return True
    return not is_traced(array) and [device.platform for device in array.devices()] == ["cpu"]


def without_gradient(tree: PyTree) -> PyTree:
    """Stop the gradient of the traced leaves. Under `grad` without `jit`, this gives back concrete values."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Trace matrix products at full precision, in gradients too. A GPU would otherwise round float32 to ten bits."""
    with jax.default_matmul_precision("highest"):
        yield


def aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """Allocate an empty array that JAX will not have to copy, unless it is small."""
    if (size := math.prod(shape) * dtype.itemsize) < SMALL:
        return np.empty(shape, dtype)
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % ALIGNMENT)


def detached(tree: PyTree) -> PyTree:
    """Copy a tree's NumPy arrays. JAX may read an array asynchronously, after its owner has changed it."""

    def copy(array: np.ndarray) -> np.ndarray:
        own = aligned(array.shape, array.dtype)
        own[...] = array
        return own

    return jax.tree.map(lambda leaf: copy(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def floats_in_place(name: str, value: Any) -> Float[Array | np.ndarray, "..."]:
    """Convert `value` to a float array, and leave it on the host if it is there, so that a large batch is not copied.

    The result may be the caller's own memory. Pass it only to a function that has finished reading it when it returns,
    as `per_target` has.
    """
    if type(value) is not np.ndarray and not isinstance(value, jax.Array):
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers; pad it with NaN") from error
    if value.dtype in FLOATS:
        return value
    if not (jnp.issubdtype(value.dtype, jnp.integer) or jnp.issubdtype(value.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, with NaN for a missing one, but its type is {value.dtype}")
    return value.astype(float)


def floats(name: str, value: Any) -> Float[Array, "..."]:
    """Convert `value` to a JAX float array that no later change to `value` can affect."""
    array = floats_in_place(name, value)
    return array if isinstance(array, jax.Array) else jax.device_put(detached(array))  # `asarray` would compile.


def optional_floats(name: str, value: Any) -> Float[Array, "..."] | None:
    return None if value is None else floats(name, value)


def expect(name: str, shape: Shape, core: Shape, reason: str) -> None:
    """Raise unless `shape` ends in `core`."""
    if len(shape) < len(core) or shape[len(shape) - len(core) :] != core:
        wanted = ", ".join(["...", *map(str, core)])
        raise ValueError(f"{name} has shape {shape}, but needs ({wanted}): {reason}")


def common_batch(arguments: Mapping[str, tuple[Shape, int]]) -> Shape:
    """Broadcast the arguments' target axes. Each argument gives its shape, and how many last axes are not targets."""
    batches = {name: shape[: len(shape) - rank] for name, (shape, rank) in arguments.items() if len(shape) > rank}
    if len(distinct := set(batches.values())) <= 1:
        return next(iter(distinct), ())
    for name, batch in batches.items():
        for other, rival in batches.items():
            if any(a != b and 1 not in (a, b) for a, b in zip(reversed(batch), reversed(rival))):
                raise ValueError(
                    f"{name} has shape {arguments[name][0]} and {other} has shape {arguments[other][0]}: "
                    f"their target axes, {batch} and {rival}, do not broadcast"
                )
    return np.broadcast_shapes(*distinct)
