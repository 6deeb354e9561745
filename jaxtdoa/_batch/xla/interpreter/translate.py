"""From one of JAX's programs to the steps of an interpreted one."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ...._arrays import Shape
from .operations import ELEMENTWISE, operation_for, spread
from .program import Interpreted, Step, run_cond, run_scan, run_while
from .views import View

ELEMENTS_PER_UNIT = 1000  # The unit of work is one call of NumPy on a small array. So many elements cost as much again.


class UnknownOperationError(Exception):
    """The program has an operation or a type that only XLA can run."""


@dataclasses.dataclass(eq=False)
class _Value:
    """An array that the interpreted program holds in a register."""

    shape: Shape
    constant: Any = None


def translate(closed: Any) -> Interpreted:
    """A flat program as NumPy calls. Whatever depends on constants alone is worked out now."""
    program = closed.jaxpr
    tally, arguments = _Value(()), [_Value(variable.aval.shape) for variable in program.invars]
    translation = _Translation(tally)
    translation.views.update(zip(program.invars, (View.whole(value, value.shape) for value in arguments)))
    translation.views.update(zip(program.constvars, map(_constant, closed.consts, program.constvars), strict=True))
    with np.errstate(all="ignore"):
        for equation in program.eqns:
            translation.views.update(zip(equation.outvars, translation.results_of(equation)))
        results = [translation.in_full(translation.view_of(atom)) for atom in program.outvars]
    return _in_registers(translation.calls, [tally, *arguments], results)


_Call = tuple[Callable[..., Any], Sequence[_Value], _Value | list[_Value]]
"""A function, its inputs, and its result or a list of its results."""


class _Translation:
    def __init__(self, tally: _Value) -> None:
        self.tally = tally
        self.calls: list[_Call] = []
        self.views: dict[Any, View] = {}  # For each of JAX's variables.
        self.made: dict[tuple[View, bool], _Value] = {}

    def view_of(self, atom: Any) -> View:
        return _constant(atom.val, atom) if isinstance(atom, Literal) else self.views[atom]

    def results_of(self, equation: JaxprEqn) -> list[View]:
        name, parameters, views = equation.primitive.name, equation.params, list(map(self.view_of, equation.invars))
        inputs, outputs = ([_known_type(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars))
        shapes = [output.shape for output in outputs]
        if name == "slice":
            strides = parameters["strides"] or [1] * len(shapes[0])
            return [
                views[0].sliced(list(map(slice, parameters["start_indices"], parameters["limit_indices"], strides)))
            ]
        if name == "squeeze":
            return [views[0].squeezed(parameters["dimensions"])]
        if name == "broadcast_in_dim" and (axes := list(parameters["broadcast_dimensions"])) == sorted(axes):
            return [views[0].broadcast(shapes[0], axes)]
        if control := _control(name, parameters, inputs, outputs):
            results = [_Value(shape) for shape in shapes]
            self.calls.append((control, [self.tally, *map(self.in_full, views)], results))
            return [View.whole(result, result.shape) for result in results]
        if not outputs or (function := operation_for(name, parameters, inputs, outputs[0])) is None:
            raise UnknownOperationError(name)
        if name in ELEMENTWISE:
            values = list(map(self.compact, views))
            result = self.call(function, values, _Value(np.broadcast_shapes(*(value.shape for value in values))))
            return [View.whole(result, result.shape).broadcast(shapes[0], range(len(shapes[0])))]
        results = [_Value(shape) for shape in shapes]
        several = equation.primitive.multiple_results
        self.call(function, list(map(self.in_full, views)), results if several else results[0])
        return [View.whole(result, result.shape) for result in results]

    def call(self, function: Callable[..., Any], inputs: Sequence[_Value], result: Any) -> Any:
        if isinstance(result, _Value) and all(value.constant is not None for value in inputs):
            result.constant = np.asarray(function(*(value.constant for value in inputs)))
        else:
            self.calls.append((function, inputs, result))
        return result

    def compact(self, view: View) -> _Value:
        """A view's values, with one entry along each axis on which they repeat."""
        assert isinstance(view.source, _Value)
        if view.is_whole():
            return view.source
        if (view, False) not in self.made:
            indexing = operator.itemgetter(view.subscript())
            self.made[view, False] = self.call(indexing, [view.source], _Value(view.compact_shape))
        return self.made[view, False]

    def in_full(self, view: View) -> _Value:
        if (compact := self.compact(view)).shape == view.shape:
            return compact
        if (view, True) not in self.made:
            self.made[view, True] = self.call(functools.partial(spread, view.shape), [compact], _Value(view.shape))
        return self.made[view, True]


def _known_type(aval: Any) -> Any:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype in (np.float32, np.float64)):
        raise UnknownOperationError(str(aval))
    return aval


def _constant(value: Any, atom: Any) -> View:
    aval = _known_type(atom.aval)
    return View.whole(_Value(aval.shape, np.array(value, aval.dtype)), aval.shape)


def _control(
    name: str, parameters: dict[str, Any], inputs: Sequence[Any], outputs: Sequence[Any]
) -> Callable[..., Any] | None:
    """The function for a branch or a loop, which takes the tally before its inputs; None for any other operation."""
    if name == "cond":
        return functools.partial(run_cond, [translate(branch) for branch in parameters["branches"]])
    if name == "while":
        test, body = translate(parameters["cond_jaxpr"]), translate(parameters["body_jaxpr"])
        return functools.partial(run_while, test, body, parameters["cond_nconsts"], parameters["body_nconsts"])
    if name != "scan":
        return None
    # What is scanned over, or stacked, has one axis more outside the body than inside it.
    body = parameters["jaxpr"]
    scanned = sum(outer.ndim > inner.ndim for outer, inner in zip(inputs, body.in_avals))
    stacked = [(outer.shape, outer.dtype) for outer, inner in zip(outputs, body.out_avals) if outer.ndim > inner.ndim]
    carried = len(outputs) - len(stacked)
    turns = range(parameters["length"])[:: -1 if parameters["reverse"] else 1]
    return functools.partial(run_scan, translate(body), turns, len(inputs) - scanned - carried, carried, stacked)


def _in_registers(calls: Sequence[_Call], arguments: Sequence[_Value], results: Sequence[_Value]) -> Interpreted:
    """Give each value a register. To bound the memory, a register is used again once its value is no longer read."""
    last_read = {value: index for index, (_, inputs, _) in enumerate(calls) for value in inputs}
    last_read |= dict.fromkeys(results, len(calls))
    constants = [value for value in last_read if value.constant is not None]
    registers = [value.constant for value in (*arguments, *constants)]
    places = {value: place for place, value in enumerate((*arguments, *constants))}
    steps, units, free = [], 0.0, list[int]()
    for index, (function, inputs, result) in enumerate(calls):
        read = tuple(places[value] for value in inputs)
        free += [places[value] for value in dict.fromkeys(inputs) if last_read[value] == index]
        written = result if isinstance(result, list) else [result]
        for value in written:
            if not free:
                free.append(len(registers))
                registers.append(None)
            places[value] = free.pop()
        targets = tuple(places[value] for value in written)
        steps.append(Step(function, read, targets if isinstance(result, list) else targets[0]))
        units += 1 + sum(math.prod(value.shape) for value in written) / ELEMENTS_PER_UNIT
    return Interpreted(steps, registers, tuple(places[value] for value in results), units)
