"""Running one piece of code in two ways: from Python on NumPy arrays, or traced on JAX arrays.

The work on each epoch is done by `per_target`, whose compiled code fits any number of them. What joins those calls is
light. Left to NumPy it compiles nothing, so a track of a new length costs no compiling, and tracks that have finished
can leave the batch. Under a transform, or off the CPU, the same code is traced, and its loops are `lax` loops.

Arrays here are (tracks, epochs, ...). One that all tracks and epochs share is (1, 1, ...).
"""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._batch import Operand, lane_count, per_target
from .._batch.sharding import varying_alike
from .._problem.vector import total

Tree = TypeVar("Tree")
PerTrack = Float[Array, " tracks"]
PerEpoch = Float[Array, "tracks epochs"]
States = Float[Array, "tracks epochs states"]
TrackMask = Bool[Array, " tracks"]
EpochMask = Bool[Array, "tracks epochs"]

# NumPy multiplies small matrices one at a time. For so many, with so few terms, entry by entry is three times as fast.
MANY_MATRICES, FEW_TERMS = 1000, 27


def is_numpy(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Any) -> Any:
    return np if is_numpy(array) or isinstance(array, int) else jnp


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Broadcast and promote as NumPy does, whatever the user's settings, and take NaN for an answer."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
        yield


def each(function: Callable[..., Any], *arguments: Any, axes: int = 2) -> Any:
    """Apply a function of a tile to each entry of the arguments' first `axes` axes."""
    leaves = jax.tree.leaves(arguments)
    on_host = all(map(is_numpy, leaves))
    lone = all(math.prod(leaf.shape[:axes]) == 1 for leaf in leaves)
    if on_host and lone:  # A lone target has code of its own.
        doubled = jax.tree.map(lambda leaf: np.repeat(leaf, 2, 0), arguments)
        return jax.tree.map(lambda leaf: leaf[:1], each(function, *doubled, axes=axes))
    results = per_target(_Unpacking(function, lone), jax.tree.map(lambda a: Operand("", a, a.ndim - axes), arguments))
    return jax.tree.map(np.asarray, results) if on_host else results


@dataclasses.dataclass(frozen=True)
class _Unpacking:
    """It is equal for the same function, which keys the compiled code."""

    function: Callable[..., Any]
    lone: bool
    """A lone target's arrays all look shared, and `vmap` may give lanes to some of them only."""

    def __call__(self, arguments: Sequence[Any]) -> Any:
        if self.lone:
            arguments = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], lane_count(arguments))), arguments)
        return self.function(*arguments)


def alike(tree: Tree, *others: Array) -> Tree:
    """Inside a user's `shard_map`, the ways through a branch or loop must agree on what differs between devices."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(varying_alike([*leaves, *others])[: len(leaves)])


def when(condition: Bool[Array, ""], function: Callable[[], Tree], otherwise: Tree) -> Tree:
    if is_numpy(condition):
        return function() if condition else otherwise
    return lax.cond(condition, lambda: alike(function(), condition), lambda: alike(otherwise, condition))


def switch(index: Any, branches: Sequence[Callable[[], Tree]]) -> Tree:
    if namespace(index) is np:
        return branches[index]()
    return lax.switch(index, [lambda branch=branch: alike(branch()) for branch in branches])


def repeat(count: int, function: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    if count > 1 and not is_numpy(jax.tree.leaves(state)[0]):
        return lax.fori_loop(0, count, lambda index, state: alike(function(index, state)), alike(state))
    return functools.reduce(lambda state, index: function(index, state), range(count), state)


def collect(count: int, function: Callable[[Any, Tree], tuple[Tree, Any]], state: Tree) -> tuple[Tree, list[Any]]:
    """Like `repeat`, where each turn gives a result beside the next state. The results come back as a list."""
    if is_numpy(jax.tree.leaves(state)[0]):
        results = []
        for index in range(count):
            state, result = function(index, state)
            results.append(result)
        return state, results
    state, stacked = lax.scan(lambda state, index: alike(function(index, state)), alike(state), jnp.arange(count))
    return state, [jax.tree.map(operator.itemgetter(index), stacked) for index in range(count)]


def stacked_over(count: int, function: Callable[[Any], Tree], like: Array) -> Tree:
    """`function(index)` for each index, stacked along a last axis. A reverse derivative works each out again."""
    if is_numpy(like):
        return jax.tree.map(lambda *arrays: np.stack(arrays, -1), *map(function, range(count)))
    results = lax.map(jax.checkpoint(function), jnp.arange(count, dtype="int32"))
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), results)


def scan(function: Callable[[Tree, Any], tuple[Tree, Any]], state: Tree, series: Any, *, reverse: bool = False) -> Any:
    """Call `function(state, epoch)` on each epoch in turn. It gives the next state, and results that are stacked.

    `series`, an epoch of it and the results are tuples of arrays.
    """
    leaves = jax.tree.leaves(series)
    if not is_numpy(leaves[0]):
        by_epoch = jax.tree.map(lambda a: a.swapaxes(0, 1), series)
        results = lax.scan(lambda *both: alike(function(*both)), alike(state, *leaves), by_epoch, reverse=reverse)[1]
        return jax.tree.map(lambda a: a.swapaxes(0, 1), results)
    order, results = slice(None, None, -1 if reverse else 1), []
    for epoch in zip(*(array.swapaxes(0, 1)[order] for array in series)):
        state, result = function(state, epoch)
        results.append(result)
    return tuple(np.stack(part[order], 1) for part in zip(*results))


def choose(mask: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` where the mask holds, and `otherwise` elsewhere. The mask is by track, by epoch, or one for all."""
    if is_numpy(mask) and (mask.all() or not mask.any()):
        return chosen if mask.all() else otherwise
    where = namespace(mask).where
    return jax.tree.map(lambda a, b: where(mask[(..., *[None] * (np.ndim(a) - mask.ndim))], a, b), chosen, otherwise)


def with_entry(entries: list[Tree], index: Any, entry: Tree) -> list[Tree]:
    """A list with one entry replaced. The index may be traced."""
    if isinstance(index, int):
        return [*entries[:index], entry, *entries[index + 1 :]]
    return [choose(index == place, entry, old) for place, old in enumerate(entries)]


def among(wanted: Any, function: Callable[[Any, Tree], Tree], given: Any, state: Tree) -> Tree:
    """`function(given, state)` for the tracks that the mask `wanted` marks, and `state` for the others."""
    if not is_numpy(wanted) or wanted.all() or not wanted.any():
        return when(wanted.any(), lambda: choose(wanted, function(given, state), state), state)

    def put(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[wanted] = part
        return whole

    subset = jax.tree.map(lambda a: a[wanted] if len(a) > 1 else a, (given, state))
    return jax.tree.map(put, state, function(*subset))


def while_running(function: Callable[[Any, Any], Any], given: Any, state: Tree) -> Tree:
    """Repeat `function(given, state)` for each track until its `state.running` is false."""

    def advance(state: Any) -> Any:
        return choose(state.running, function(given, state), state)

    current: Any = state
    if not is_numpy(current.running):
        return lax.while_loop(lambda state: state.running.any(), advance, alike(state))
    while current.running.mean() > 1 / 2:
        current = advance(current)
    return among(current.running, functools.partial(while_running, function), given, current)


def inner(a: Array, b: Array) -> Array:
    """The sum of products over the last axis."""
    return np.einsum("...i,...i->...", a, b) if is_numpy(a) and is_numpy(b) else (a * b).sum(-1)


def matvec(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector, over the last axes."""
    return inner(matrix, vector[..., None, :])


def matrix_product(a: Array, b: Array) -> Array:
    """Over the last two axes. Traced, it is written as a sum, since a GPU may round a matrix product to ten bits."""
    if not (is_numpy(a) and is_numpy(b)):
        return (a[..., None] * b[..., None, :, :]).sum(-2)
    (*batch, rows, depth), columns = a.shape, b.shape[-1]
    if math.prod(batch) < MANY_MATRICES or rows * depth * columns > FEW_TERMS or a.shape[:-2] != b.shape[:-2]:
        return a @ b
    result: Any = np.empty((*batch, rows, columns), a.dtype)
    for row, column in np.ndindex(rows, columns):
        result[..., row, column] = total(a[..., row, k] * b[..., k, column] for k in range(depth))
    return result


def finite(values: Array) -> Array:
    """What is not finite becomes zero, so that a failed track puts no NaN in a gradient that tracks share."""
    return namespace(values).where(namespace(values).isfinite(values), values, 0)
