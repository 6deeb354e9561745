"""What is kept between calls for one function of a tile: its traces and its compiled programs."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval
from jaxtyping import Array

from ..sharding import without_mesh
from ..tile_function import Slot, TileFunction
from . import trick
from .flatten import flattened

Made = TypeVar("Made")
Outputs = tuple[int, ...]  # Which results are wanted, among the value's leaves and then the memo's.

ROUTINES, KEPT_FOR_EACH = 64, 12  # Past these, the oldest is dropped. A compiled solver holds about 30 MiB.


class Traced(NamedTuple):
    """The function at one width. The program maps `(allowance, *arguments)` to `(*results, finished)`."""

    program: ClosedJaxpr
    structure: Any
    """The tree structure of the value, whose leaves are the first results. The other results are the memo."""
    results: tuple[Slot, ...]

    def chosen(self, outputs: Outputs | None) -> Outputs:
        """The wanted results. None stands for those of the value."""
        return tuple(range(self.structure.num_leaves)) if outputs is None else outputs


class Finished(NamedTuple):
    """A batch's results on the host, with their types and the structure of the function's value."""

    arrays: list[np.ndarray]
    types: tuple[Slot, ...]
    structure: Any


class Routine:
    """A function with the types of its arguments, under the settings that can change its program."""

    def __init__(self, function: TileFunction, slots: tuple[Slot, ...], settings: Hashable) -> None:
        self.function, self.slots, self.settings = function, slots, settings
        self.kept: dict[Hashable, Any] = {}
        self.evaluated_calls, self.evaluated_units = 0, 0.0  # What NumPy has done in place of a compiled program.
        self._lock = threading.RLock()

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gave for this key. While one thread makes it, the others wait."""
        if (made := self.kept.get(key)) is not None:
            return made
        with self._lock:
            if key not in self.kept:
                self.kept[key] = make()
                if len(self.kept) > KEPT_FOR_EACH:
                    del self.kept[next(iter(self.kept))]
            return self.kept[key]

    def traced(self, lanes: int) -> Traced:
        lanes = 1 if all(slot.shared for slot in self.slots) else lanes
        return self.once(lanes, functools.partial(self._trace, lanes))

    def any_traced(self, lanes: int) -> Traced:
        """A trace at any width, for the results' types. It is made at `lanes` only if there is none yet."""
        traces = [kept for kept in self.kept.copy().values() if isinstance(kept, Traced)]
        return traces[0] if traces else self.traced(lanes)

    def program(self, lanes: int, outputs: Outputs) -> ClosedJaxpr:
        """The program with only these results and `finished`, and none of the work that the others need."""
        closed = self.traced(lanes).program
        results = [closed.jaxpr.outvars[index] for index in (*outputs, -1)]
        program = closed.jaxpr.replace(outvars=results, debug_info=closed.jaxpr.debug_info.with_unknown_names())
        return ClosedJaxpr(partial_eval.dce_jaxpr(program, [True] * len(results), instantiate=True)[0], closed.consts)

    def _trace(self, lanes: int) -> Traced:
        tile = [jax.ShapeDtypeStruct((*core, 1 if shared else lanes), dtype) for core, dtype, shared in self.slots]

        def run(*arguments: Array) -> tuple[Any, ...]:
            value, memo, finished = self.function.run(*arguments)
            return (value, memo), finished

        with jax.disable_jit(False), without_mesh():
            program, shapes = jax.make_jaxpr(run, return_shape=True)(jax.ShapeDtypeStruct((), jnp.int32), *tile)
            slots = tuple(Slot(leaf.shape[:-1], leaf.dtype) for leaf in jax.tree.leaves(shapes[0]))
            return Traced(flattened(program), jax.tree.structure(shapes[0][0]), slots)


def routine_for(function: TileFunction, slots: tuple[Slot, ...]) -> Routine:
    # A user's function comes frozen, so only settings that reach our own code count here.
    settings = jax.enable_x64.value, jax.default_matmul_precision.value
    with _lock:
        return _routines(function, slots, settings)


@trick("a hook in jax.clear_caches", lambda cache: None)
def cleared_with_jax(cache: Any) -> None:
    from jax.extend.backend import register_backend_cache

    register_backend_cache(cache, "jaxtdoa")


_lock, _routines = threading.RLock(), functools.lru_cache(maxsize=ROUTINES)(Routine)
cleared_with_jax(_routines)
