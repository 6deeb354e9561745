"""Batches that lie on several devices. Each device solves its own targets, and none talks to another."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._arrays import is_traced


class Split(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]
    """For each axis of the batch, the mesh axes that it is split over, or None."""


def find_split(arrays: Sequence[Any], ranks: Sequence[int]) -> Split | None:
    """How the batch lies on the devices, if on more than one."""
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return None  # In the second case, the user's own `shard_map` has split it already.
    found, batch = None, np.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks)))
    for array, rank in zip(arrays, ranks):
        traced = is_traced(array)
        sharding = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1 or sharding.mesh.manual_axes:
            continue
        mesh, own = sharding.mesh, (*sharding.spec, *[None] * array.ndim)[: array.ndim - rank]
        if any(own):
            return Split(mesh, (None,) * (len(batch) - len(own)) + own)
        if traced and not batch:
            continue  # A `vmap` may yet add the batch.
        found = found or Split(mesh, (None,) * len(batch))
        # Under `jit`, automatic axes do not say how they split an array. Over the first axis is the usual way.
        if traced and batch and not mesh.explicit_axes and batch[0] % mesh.size == 0:
            found = Split(mesh, (mesh.axis_names, *found.axes[1:]))
    return found


def where_they_lie(
    function: Callable[..., PyTree], split: Split, ranks: Sequence[int], arrays: Sequence[Array]
) -> PyTree:
    """Call `function` on each device's share."""

    def spec(array: Array, rank: int) -> PartitionSpec:
        sizes = array.shape[: array.ndim - rank]
        axes = split.axes[len(split.axes) - len(sizes) :]
        return PartitionSpec(*(None if size == 1 else axis for size, axis in zip(sizes, axes)))

    specs = tuple(map(spec, arrays, ranks))
    if split.mesh.explicit_axes:
        arrays = [jax.sharding.reshard(array, NamedSharding(split.mesh, spec)) for array, spec in zip(arrays, specs)]
    mapped = jax.shard_map(
        function, mesh=split.mesh, in_specs=specs, out_specs=PartitionSpec(*split.axes), check_vma=False
    )
    return mapped(*arrays)


def without_mesh() -> Any:
    """A context for tracing what one device does by itself, so that the trace serves under any mesh."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Inside a user's `shard_map`, mark every array as differing between devices if any does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(arrays)
    varying = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    union = frozenset().union(*varying)
    return [jax.lax.pcast(array, tuple(union - own), to="varying") for array, own in zip(arrays, varying)]
