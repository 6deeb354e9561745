"""The early calls of a function, which NumPy evaluates until compiling it would have paid.

A small batch takes milliseconds of arithmetic and seconds of compiling, so this cuts a first call to a third. How often
the function will be called is unknown. It is compiled once its evaluations have cost as much as that does, so the total
is never much more than twice the least that was possible.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Shape, aligned
from ..tile_function import LOOP_CALLS, Slot
from ..workload import workload
from . import store
from .interpreter import Interpreted, OverBudgetError, Tally, UnknownOperationError, translate
from .one_kernel import length
from .routine import Finished, Outputs, Routine

# Compiling takes about a millisecond for each operation of a program, and for EMPTY_PROGRAM more. A unit of the
# interpreter's work takes about a microsecond.
UNITS_PER_OPERATION, EMPTY_PROGRAM = 1000, 100
# One call on wide tiles may cost this share of compiling, which bounds what a hard batch wastes before it is compiled
# after all. A narrow tile may cost all of it, since that is enough, as a rule, to try every start.
SHARE_FOR_ONE_CALL = 1 / 4
MOST_TARGETS = 4096  # A larger batch or job is compiled at once.
# A call of NumPy costs as much as some hundreds of elements, so tiles are wide unless the first batch is very small.
NARROW, WIDE = 16, 256


class _Early(NamedTuple):
    program: Interpreted | None
    """It is None if only XLA can run the function."""
    lanes: int
    operations: int
    results: tuple[Slot, ...]
    structure: Any


def evaluated(routine: Routine, outputs: Outputs | None, arguments: Sequence[Any], batch: Shape) -> Finished | None:
    """The results for a batch, or None if it is time to compile.

    No batch is run partly one way and partly the other, as the two can differ in the last digits.
    """
    count = math.prod(batch)
    in_a_loop = routine.function.iterative and routine.evaluated_calls >= LOOP_CALLS
    if in_a_loop or max(count, workload.get()) > MOST_TARGETS:
        return None
    lanes = NARROW if count <= NARROW else WIDE
    fetch = functools.partial(store.fetch_plain, routine, (outputs, lanes), lambda: _prepare(routine, outputs, lanes))
    early = routine.once(("early", outputs), lambda: _Early(*fetch()))
    compiling = UNITS_PER_OPERATION * (early.operations + EMPTY_PROGRAM)
    budget = min(compiling - routine.evaluated_units, compiling * (1 if count <= NARROW else SHARE_FOR_ONE_CALL))
    if early.program is None or budget <= 0:
        return None
    rows = [_as_rows(argument, slot, batch) for argument, slot in zip(arguments, routine.slots)]
    results, tally = [aligned((count, *slot.core), slot.dtype) for slot in early.results], Tally()
    for start in range(0, count, early.lanes):
        stop = min(start + early.lanes, count)
        targets = np.minimum(np.arange(start, start + early.lanes), count - 1)  # The last target fills spare lanes.
        tile = [array if slot.shared else array.take(targets, -1) for array, slot in zip(rows, routine.slots)]
        tally.limit = budget * stop / count  # A batch that would cost too much is given up in its first tiles.
        try:
            with np.errstate(all="ignore"):
                values = early.program(tally, np.int32(0), *tile)  # With no allowance, it sets no target aside.
        except OverBudgetError:
            return None
        for result, value in zip(results, values):
            result[start:stop] = value.transpose(-1, *range(value.ndim - 1))[: stop - start]
    routine.evaluated_units += tally.units
    routine.evaluated_calls += 1
    return Finished([result.reshape(batch + result.shape[1:]) for result in results], early.results, early.structure)


def _prepare(routine: Routine, outputs: Outputs | None, lanes: int) -> _Early:
    traced = routine.traced(lanes)
    outputs = traced.chosen(outputs)
    closed = routine.program(lanes, outputs)
    try:
        program = translate(closed)
    except UnknownOperationError:
        program = None
    results = tuple(traced.results[index] for index in outputs)
    return _Early(program, lanes, length(closed.jaxpr), results, traced.structure)


def _as_rows(argument: Any, slot: Slot, batch: Shape) -> np.ndarray:
    """An argument with all its targets on the last axis."""
    array = np.asarray(argument, slot.dtype)
    if slot.shared:
        return array.reshape(*slot.core, 1)
    array = array if array.shape == batch + slot.core else np.broadcast_to(array, batch + slot.core)
    return np.ascontiguousarray(array.reshape(math.prod(batch), *slot.core).transpose(*range(1, len(slot.core) + 1), 0))
