"""`per_target` as a JAX primitive. Without it, and so without all that rests on it, a batch takes 12 times as long.

As a primitive it keeps its layout under every transform: `vmap` adds to the batch, a derivative is another function
of a tile over the same batch, results that nobody reads are left out, and each platform lowers it its own way.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from ..._arrays import Shape, detached
from .. import wide
from ..accelerator import assisting, default_device
from ..plain import not_debugging
from ..sharding import Split, find_split, varying_alike, where_they_lie
from ..tile_function import Derivative, Direct, Ranks, Slot, TileFunction, slots_and_batch
from . import chunks, threads, trick
from .dispatch import hand_over, is_eager
from .early import evaluated
from .layouts import lanes_for, runner, tiled
from .offload import offloaded
from .programs import Program, compiled_program, ready_program
from .routine import Finished, Outputs, Routine, routine_for


def apply(function: TileFunction, arrays: Sequence[Any], ranks: Ranks) -> PyTree:
    if is_eager() and (found := _on_the_host(arrays, function, ranks, None)):
        results, structure = found
        return structure.unflatten(results)
    _rehearse()
    arrays = varying_alike(detached(arrays))
    routine, batch = _plan(arrays, function, ranks)
    structure = routine.any_traced(lanes_for(batch)).structure
    outputs = tuple(range(structure.num_leaves))
    return structure.unflatten(_bind(arrays, function=function, ranks=ranks, outputs=outputs))


@functools.cache
def _rehearse() -> None:
    """JAX calls the rules below later, when there is no way back. So try each first, away from the caller's trace."""

    def square(x: Array) -> Array:
        return _per_target.bind(x, function=Direct(jnp.square, jax.tree.structure(0)), ranks=(0,), outputs=(0,))[0]

    transformed = jax.jit(jax.vmap(jax.grad(square)))
    if trial := threads.start(lambda: transformed.lower(jax.ShapeDtypeStruct((2,), jnp.float32))):
        trial.result()


def _plan(arrays: Sequence[Any], function: TileFunction, ranks: Ranks) -> tuple[Routine, Shape]:
    slots, batch = slots_and_batch(arrays, ranks)
    return routine_for(function, slots), batch


def _results(routine: Routine, batch: Shape) -> tuple[Slot, ...]:
    function = routine.function
    return function.results if isinstance(function, Derivative) else routine.any_traced(lanes_for(batch)).results


def _bind(arrays: Sequence[Any], **parameters: Any) -> Sequence[Array]:
    split = find_split(arrays, parameters["ranks"])
    return _per_target.bind(*arrays, **parameters) if split is None else _sharded(*arrays, split=split, **parameters)


@functools.partial(jax.jit, static_argnames=("split", "function", "ranks", "outputs"))
def _sharded(*arrays: Array, split: Split, **parameters: Any) -> Sequence[Array]:
    return where_they_lie(functools.partial(_per_target.bind, **parameters), split, parameters["ranks"], arrays)


def _on_the_host(arrays: Sequence[Any], function: TileFunction, ranks: Ranks, outputs: Outputs | None) -> Any:
    """Run a batch that lies on one CPU, or give None for any other."""
    pinned = {device for array in arrays if getattr(array, "committed", False) for device in array.devices()}
    (device, *others), (slots, batch) = pinned or [default_device()], slots_and_batch(arrays, ranks)
    if device.platform != "cpu" or others or 0 in batch:
        return None
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None), not_debugging():
        results, types, structure = _finished(routine_for(function, slots), outputs, arrays, batch, device)
        return hand_over(results, types, batch, device, bool(pinned)), structure


def _finished(routine: Routine, outputs: Outputs | None, arrays: Sequence[Any], batch: Shape, device: Any) -> Finished:
    """Run a batch on an assisting accelerator, or by NumPy while compiling has not paid, or else compiled."""
    if (helper := assisting.get()) and (finished := offloaded(routine, outputs, arrays, batch, helper)):
        return finished
    if (program := ready_program(routine, outputs, batch, device)) is None:
        return _evaluated_or_compiled(routine, outputs, arrays, batch, device)
    return _run(program, routine, arrays, batch, device)


def _compiled(routine: Routine, outputs: Outputs | None, arrays: Sequence[Any], batch: Shape, device: Any) -> Finished:
    return _run(compiled_program(routine, outputs, batch, device), routine, arrays, batch, device)


@trick("evaluation by NumPy", _compiled)  # An error in a user's function is raised both ways, so NumPy is not blamed.
def _evaluated_or_compiled(
    routine: Routine, outputs: Outputs | None, arrays: Sequence[Any], batch: Shape, device: Any
) -> Finished:
    return evaluated(routine, outputs, arrays, batch) or _compiled(routine, outputs, arrays, batch, device)


def _run(program: Program, routine: Routine, arrays: Sequence[Any], batch: Shape, device: Any) -> Finished:
    return Finished(chunks.run(program, routine.slots, arrays, batch, device), program.results, program.structure)


@functools.partial(jax.jit, static_argnames=("function", "ranks", "outputs"))
def _jitted(*arrays: Array, **parameters: Any) -> list[Array]:
    return _per_target.bind(*arrays, **parameters)


def _as_arrays(values: Sequence[Any]) -> tuple[Any, ...]:
    """A derivative with respect to a Python number has that number itself for its primal."""
    return tuple(np.asarray(value, jnp.result_type(value)) if isinstance(value, float) else value for value in values)


def _eager(*arrays: Any, **parameters: Any) -> list[Array]:
    arrays = _as_arrays(arrays)
    if found := _on_the_host(arrays, **parameters):
        return found[0]
    with not_debugging():
        return _jitted(*detached(arrays), **parameters)


def _staged(*arrays: Array, cpu: bool, alone: bool, function: TileFunction, ranks: Ranks, outputs: Outputs) -> Any:
    routine, batch = _plan(arrays, function, ranks)
    count, slots = math.prod(batch), _results(routine, batch)
    results = [jnp.zeros((count, *slots[index].core), slots[index].dtype) for index in outputs]
    if count and cpu and alone:
        results = tiled(routine, outputs, lanes_for(batch), wide.as_rows(arrays, routine.slots, batch), count, results)
    elif count:
        run, rows = runner(routine, outputs, cpu=cpu), wide.as_rows(arrays, routine.slots, batch)
        results = (wide.in_wide_tiles(run, rows, function.iterative) if alone else wide.as_one_tile(run, 0, rows)).value
    return [result.reshape(batch + result.shape[1:]) for result in results]


def _lower(context: Any, *arrays: Any, cpu: bool, **parameters: Any) -> Any:
    # XLA may be about to split this program over devices by itself, which it cannot do to a loop over tiles.
    alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    inputs, outputs = ([ShapedArray(a.shape, a.dtype) for a in side] for side in (context.avals_in, context.avals_out))
    plain = context.replace(avals_in=inputs, avals_out=outputs)
    return mlir.lower_fun(functools.partial(_staged, cpu=cpu, alone=alone))(plain, *arrays, **parameters)


def _shapes(*arrays: Any, function: TileFunction, ranks: Ranks, outputs: Outputs) -> list[Any]:
    routine, batch = _plan(arrays, function, ranks)
    where = {"sharding": arrays[0].sharding.update(spec=jax.P()), "manual_axis_type": arrays[0].manual_axis_type}
    slots = _results(routine, batch)
    return [ShapedArray(batch + slots[index].core, slots[index].dtype, **where) for index in outputs]


@trick("leaving out unread results", lambda *arguments: ([True] * len(arguments[-1].invars), arguments[-1]))
def _without_unread(*arguments: Any) -> tuple[list[bool], Any]:
    read, *_, equation = arguments  # Newer versions of JAX pass more between these.
    outputs = tuple(itertools.compress(equation.params["outputs"], read))
    results = list(itertools.compress(equation.outvars, read))
    kept = equation.replace(params=equation.params | {"outputs": outputs}, outvars=results) if outputs else None
    return [bool(outputs)] * len(equation.invars), kept


def _jvp(
    arrays: Sequence[Any], tangents: Sequence[Any], *, function: TileFunction, ranks: Ranks, outputs: Outputs
) -> Any:
    arrays, tangents = _as_arrays(arrays), _as_arrays(tangents)
    routine, batch = _plan(arrays, function, ranks)
    slots = _results(routine, batch)
    memo = range(routine.any_traced(1).structure.num_leaves if function.iterative else len(slots), len(slots))
    needed = tuple(sorted({*outputs, *memo}))
    results = dict(zip(needed, _per_target.bind(*arrays, function=function, ranks=ranks, outputs=needed)))
    inputs = tuple(index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    smooth = tuple(index for index in outputs if index not in memo and slots[index].dtype.kind == "f")
    changes = smooth and _per_target.bind(
        *arrays,
        *(results[index] for index in memo),
        *(tangents[index] for index in inputs),
        function=Derivative(function, len(arrays), inputs, smooth, tuple(slots[index] for index in smooth)),
        ranks=(*ranks, *(len(slots[index].core) for index in memo), *(ranks[index] for index in inputs)),
        outputs=tuple(range(len(smooth))),
    )
    zeros = {index: ad.Zero(jax.typeof(results[index]).to_tangent_aval()) for index in outputs}
    return [results[index] for index in outputs], list((zeros | dict(zip(smooth, changes))).values())


def _transpose(cotangents: Sequence[Any], *arrays: Any, function: Derivative, ranks: Ranks, outputs: Outputs) -> Any:
    split = len(arrays) - len(function.inputs)
    linear = [index for index in range(split, len(arrays)) if ad.is_undefined_primal(arrays[index])]
    live = {function.outputs[index]: c for index, c in zip(outputs, cotangents) if not isinstance(c, ad.Zero)}
    results: list[Any] = [None] * len(arrays)
    if not live:
        return results
    slots, batch = slots_and_batch([getattr(array, "aval", array) for array in arrays], ranks)
    slots = tuple(slots[index]._replace(shared=False) for index in linear)
    inputs = tuple(function.inputs[index - split] for index in linear)
    pulled = _per_target.bind(
        *arrays[:split],
        *live.values(),
        function=Derivative(function.function, function.arguments, inputs, tuple(live), slots, reverse=True),
        ranks=(*ranks[:split], *(cotangent.ndim - len(batch) for cotangent in live.values())),
        outputs=tuple(range(len(linear))),
    )
    for index, each in zip(linear, pulled):
        shape = arrays[index].aval.shape
        padded = (1,) * (each.ndim - len(shape)) + shape
        results[index] = each.sum([axis for axis, size in enumerate(padded) if size == 1]).reshape(shape)
    return results


def _vmap(arrays: Sequence[Array], axes: Sequence[int | None], *, ranks: Ranks, **parameters: Any) -> Any:
    depth = max(array.ndim - rank - (axis is not None) for array, rank, axis in zip(arrays, ranks, axes))

    def in_front(array: Array, rank: int, axis: int) -> Array:
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), range(1, depth + rank + 2 - array.ndim))

    moved = [array if axis is None else in_front(array, rank, axis) for array, rank, axis in zip(arrays, ranks, axes)]
    results = _bind(moved, ranks=ranks, **parameters)
    return results, [0] * len(results)


_per_target = Primitive("per_target")
_per_target.multiple_results = True
_per_target.def_impl(_eager)
_per_target.def_abstract_eval(_shapes)
ad.primitive_jvps[_per_target] = _jvp
ad.primitive_transposes[_per_target] = _transpose
batching.primitive_batchers[_per_target] = _vmap
partial_eval.dce_rules[_per_target] = _without_unread
mlir.register_lowering(_per_target, functools.partial(_lower, cpu=False))
mlir.register_lowering(_per_target, functools.partial(_lower, cpu=True), platform="cpu")
