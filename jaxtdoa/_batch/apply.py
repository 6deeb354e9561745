"""`per_target`, which applies a function of a tile to a batch: by the tricks in `xla` if it can, and else plainly."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import common_batch, detached
from . import plain
from .tile_function import Direct, Iterative, Ranks, TileFunction
from .xla import trick
from .xla.dispatch import is_eager, on_this_thread

Result = TypeVar("Result")


class Operand:
    """An argument of `per_target`. Its last `rank` axes belong to one target, and those before are the batch."""

    __slots__ = ("array", "name", "rank")

    def __init__(self, name: str, array: Any, rank: int) -> None:
        self.name, self.array, self.rank = name, array, min(rank, array.ndim)


def per_target(function: Callable[..., Any], operands: PyTree, *, replay: Callable[..., Any] | None = None) -> PyTree:
    """Apply a function of a tile to a batch. No NumPy array among the operands is read once this returns.

    Args:
        function: Takes `operands` with lanes in place of the batch, and gives a tree of arrays with lanes.
        operands: A tree of `Operand`, whose batches broadcast.
        replay: For an iterative function, `function(operands, allowance) -> Outcome`, which JAX cannot differentiate:
            `replay(operands, memo)` gives the same value by steps that it can.
    """
    leaves, structure = jax.tree.flatten(operands)
    common_batch({leaf.name: (leaf.array.shape, leaf.rank) for leaf in leaves})
    tiled = Direct(function, structure) if replay is None else Iterative(function, replay, structure)
    return _as_primitive(tiled, [leaf.array for leaf in leaves], tuple(leaf.rank for leaf in leaves))


@trick("its own primitive", plain.apply)
def _as_primitive(function: TileFunction, arrays: Sequence[Any], ranks: Ranks) -> PyTree:
    from .xla import primitive

    return primitive.apply(function, arrays, ranks)


def jit_anywhere(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, for short work. No NumPy array among the arguments is read once a call returns."""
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
