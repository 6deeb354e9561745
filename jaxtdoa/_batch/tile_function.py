"""Functions of a tile, and their derivatives, as hashable values that key compiled code.

A tile's arrays have the targets on their last axis, the lanes. One that all targets share has a single lane.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._arrays import Shape

Ranks = tuple[int, ...]
LOOP_CALLS = 16  # A solver that has been called so often is taken to be in a loop, and is worth compiling.
SHORT_REDUCTION = 16  # Terms. A sum of no more, such as one over a vector's axes, is fast as it stands.


class Outcome(NamedTuple):
    """What an iterative function gives for a tile."""

    value: PyTree
    memo: PyTree = None
    """What the function's `replay` needs in order to give the same value by differentiable steps."""
    finished: Bool[Array, " lanes"] | None = None
    """It is false for a target that was set aside, so as not to hold up the rest, and is to be run again later."""


class Slot(NamedTuple):
    """The shape and type of one argument or result for one target, and whether all targets share it."""

    core: Shape
    dtype: np.dtype
    shared: bool = False


def lane_count(tree: PyTree) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def slots_and_batch(arrays: Sequence[Any], ranks: Ranks) -> tuple[tuple[Slot, ...], Shape]:
    return _slots_and_batch(tuple([(array.shape, array.dtype) for array in arrays]), ranks, jax.enable_x64.value)


@functools.lru_cache(maxsize=256)
def _slots_and_batch(types: tuple[tuple[Shape, Any], ...], ranks: Ranks, x64: bool) -> tuple[tuple[Slot, ...], Shape]:
    batches = [shape[: len(shape) - rank] for (shape, _), rank in zip(types, ranks)]
    slots = (
        Slot(shape[len(batch) :], jax.dtypes.canonicalize_dtype(dtype), math.prod(batch) == 1)
        for (shape, dtype), batch in zip(types, batches)
    )
    return tuple(slots), np.broadcast_shapes(*set(batches))


class TileFunction:
    """A function of a tile's arrays. Equal instances compute the same, and so share their compiled code."""

    iterative = False

    def run(self, allowance: Int[Array, ""], *arrays: Array) -> Outcome:
        """Run a tile, leaving at most `allowance` of its targets unfinished. Every result has all the lanes."""
        with jax.numpy_rank_promotion("allow"):  # Broadcasting against the lanes is the convention here.
            value, memo, finished = self._run(allowance, arrays)
        return _spread(Outcome(value, memo, jnp.ones(1, bool) if finished is None else finished), lane_count(arrays))

    def _run(self, allowance: Int[Array, ""], arrays: Sequence[Array]) -> Outcome:
        return Outcome(self.smooth(arrays, ()))

    def smooth(self, arrays: Sequence[Array], memo: Sequence[Array]) -> PyTree:
        """Compute the same value by steps that JAX can differentiate."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Direct(TileFunction):
    """A function that JAX can differentiate as it stands. `structure` rebuilds its argument from the arrays."""

    function: Callable[[Any], PyTree]
    structure: Any

    def smooth(self, arrays: Sequence[Array], memo: Sequence[Array]) -> PyTree:
        return self.function(self.structure.unflatten(arrays))


@dataclasses.dataclass(frozen=True)
class Iterative(TileFunction):
    """A function with loops, which JAX differentiates through `replay` instead."""

    function: Callable[[Any, Array], Outcome]
    replay: Callable[[Any, Sequence[Array]], PyTree]
    structure: Any
    iterative = True

    def _run(self, allowance: Int[Array, ""], arrays: Sequence[Array]) -> Outcome:
        return self.function(self.structure.unflatten(arrays), allowance)

    def smooth(self, arrays: Sequence[Array], memo: Sequence[Array]) -> PyTree:
        return self.replay(self.structure.unflatten(arrays), jax.lax.stop_gradient(memo))


@dataclasses.dataclass(frozen=True)
class Derivative(TileFunction):
    """A function's JVP or VJP. Its arguments are the function's, the memo, then the tangents or cotangents."""

    function: TileFunction
    arguments: int
    inputs: tuple[int, ...]
    """Which arguments vary."""
    outputs: tuple[int, ...]
    """Which results matter."""
    results: tuple[Slot, ...] = ()
    """The results' types. They are given beforehand, so that a JVP which is only to be transposed is never traced."""
    reverse: bool = False

    def smooth(self, arrays: Sequence[Array], memo: Sequence[Array]) -> PyTree:
        split, lanes = len(arrays) - len(self.outputs if self.reverse else self.inputs), lane_count(arrays)

        def varied(inputs: list[Array]) -> list[Array]:
            changed = dict(zip(self.inputs, inputs))
            arguments = [changed.get(index, array) for index, array in enumerate(arrays[: self.arguments])]
            results = jax.tree.leaves(self.function.smooth(arguments, _spread(arrays[self.arguments : split], lanes)))
            return _spread([results[index] for index in self.outputs], lanes)

        # Each target has its own derivative, even of a shared argument.
        inputs, vectors = _spread(([arrays[index] for index in self.inputs], list(arrays[split:])), lanes)
        if self.reverse:
            return jax.vjp(varied, inputs)[1](vectors)[0]
        return jax.jvp(varied, (inputs,), (vectors,))[1]


def _spread(tree: PyTree, lanes: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), tree)
