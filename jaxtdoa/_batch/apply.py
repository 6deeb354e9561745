"""`per_target`, which applies a function of a tile to a batch: by the tricks in `xla` if it can, and else plainly."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import FLOATS, Shape, common_batch, detached
from . import plain
from .tile_function import LOOP_CALLS, Direct, Iterative, Ranks, TileFunction
from .xla import trick
from .xla.dispatch import is_eager, on_this_thread

Result = TypeVar("Result")


class Operand:
    """An argument of `per_target`. Its last `rank` axes belong to one target, and those before are the batch."""

    __slots__ = ("array", "name", "rank")

    def __init__(self, name: str, array: Any, rank: int) -> None:
        self.name, self.array, self.rank = name, array, min(rank, array.ndim)


def batch_of(operands: PyTree) -> Shape:
    """The shape that a tree of `Operand` broadcasts to. If there is none, the error names two that clash."""
    return common_batch({leaf.name: (leaf.array.shape, leaf.rank) for leaf in jax.tree.leaves(operands)})


def per_target(function: Callable[..., Any], operands: PyTree, *, replay: Callable[..., Any] | None = None) -> PyTree:
    """Apply a function of a tile to a batch. No NumPy array among the operands is read once this returns.

    Args:
        function: Takes `operands` with lanes in place of the batch, and gives a tree of arrays with lanes.
        operands: A tree of `Operand`, whose batches broadcast.
        replay: For an iterative function, `function(operands, allowance) -> Outcome`, which JAX cannot differentiate:
            `replay(operands, memo)` gives the same value by steps that it can.
    """
    return _as_primitive(*_taken_apart(function, replay, operands))


def pack_per_target(
    function: Callable[..., Any],
    pack: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    *,
    replay: Callable[..., Any],
) -> PyTree:
    """`per_target` on `pack(*arguments)`. `pack` may look only at shapes and types, and is called once for the same."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple([(type(leaf), getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves])
    if not (packed := _packed(function, replay, pack, structure, types, jax.enable_x64.value)):
        return per_target(function, pack(*arguments), replay=replay)
    tiled, sources, ranks = packed
    return _as_primitive(tiled, [leaves[source] if type(source) is int else source for source in sources], ranks)


@functools.lru_cache(maxsize=256)
def _packed(
    function: Any, replay: Any, pack: Any, structure: Any, types: Any, x64: bool
) -> tuple[TileFunction, list[Any], Ranks] | None:
    """Find each operand among the arguments' leaves, or else keep it as a constant.

    The result is None if some leaf is not yet an array of floats, since packing must then convert it in each call.
    """
    for sort, _, dtype in types:
        if not ((sort is np.ndarray or issubclass(sort, jax.Array | jax.core.Tracer)) and dtype in FLOATS):
            return None
    stand_ins = [jax.ShapeDtypeStruct(shape, dtype) for _, shape, dtype in types]
    places = {id(stand_in): place for place, stand_in in enumerate(stand_ins)}
    tiled, arrays, ranks = _taken_apart(function, replay, pack(*structure.unflatten(stand_ins)))
    return tiled, [places.get(id(array), array) for array in arrays], ranks


def _taken_apart(function: Any, replay: Any, operands: PyTree) -> tuple[TileFunction, list[Any], Ranks]:
    leaves, structure = jax.tree.flatten(operands)
    batch_of(leaves)
    tiled = Direct(function, structure) if replay is None else Iterative(function, replay, structure)
    return tiled, [leaf.array for leaf in leaves], tuple(leaf.rank for leaf in leaves)


@trick("its own primitive", plain.apply)
def _as_primitive(function: TileFunction, arrays: Sequence[Any], ranks: Ranks) -> PyTree:
    return _primitive().apply(function, arrays, ranks)


@functools.cache  # An import statement in each call would add a hundredth to a small batch's time.
def _primitive() -> Any:
    from .xla import primitive

    return primitive


def jit_anywhere(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, with less overhead for short work. No NumPy array among the arguments is read once a call returns."""
    jitted = jax.jit(function)
    marked = jax.jit(lambda *arguments: (function(*arguments), on_this_thread(jnp.bool_(True))))

    def call(*arguments: PyTree) -> Result:
        if plain.is_debugging():
            return function(*arguments)
        if not is_eager():
            return jitted(*detached(arguments))
        result, mark = marked(*arguments)
        mark.block_until_ready()
        return result

    return call


def jit_when_repeated(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit_anywhere`, once arguments of the same structure have come often enough to be worth compiling for.

    Until then the function runs as it is, so that `per_target` can evaluate it on a CPU without compiling.
    """

    @functools.lru_cache(maxsize=256)
    def for_structure(structure: Any) -> tuple[Iterator[int], Callable[..., Result]]:
        return itertools.count(), jit_anywhere(lambda *leaves: function(*structure.unflatten(leaves)))

    def call(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        calls, jitted = for_structure(structure)
        is_early = next(calls) < LOOP_CALLS and jax.default_backend() == "cpu"
        return function(*arguments) if is_early else jitted(*leaves)

    return call
