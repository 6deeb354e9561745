"""A program as a list of NumPy calls, and the branches and loops that join such programs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class OverBudgetError(Exception):
    """A program was stopped, as its work has passed the tally's limit."""


class Tally:
    """The work that has been done. It is counted and not timed, so that a script takes the same path in every run."""

    def __init__(self) -> None:
        self.units, self.limit = 0.0, math.inf


class Step(NamedTuple):
    """One call. `outputs` is one register, or a tuple of them if the function has several results."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]


class Interpreted(NamedTuple):
    """Steps over a list of registers. Call it with a `Tally` and the program's arguments, which fill the first ones.

    No step changes an array in place, so results may be views of arguments or of constants.
    """

    steps: list[Step]
    registers: list[Any]
    """As they are at the start: a constant, or None."""
    results: tuple[int, ...]
    units: float
    """The work of one call, apart from that in its branches and loops."""

    def __call__(self, tally: Tally, *arguments: Any) -> list[Any]:
        tally.units += self.units
        if tally.units > tally.limit:
            raise OverBudgetError
        registers = self.registers.copy()
        registers[: 1 + len(arguments)] = tally, *arguments
        for function, inputs, outputs in self.steps:
            if len(inputs) == 1:
                result = function(registers[inputs[0]])
            elif len(inputs) == 2:
                result = function(registers[inputs[0]], registers[inputs[1]])
            else:
                result = function(*[registers[place] for place in inputs])
            if isinstance(outputs, int):
                registers[outputs] = result
            else:
                for place, part in zip(outputs, result):
                    registers[place] = part
        return [registers[place] for place in self.results]


def run_cond(branches: Sequence[Interpreted], tally: Tally, index: Any, *arguments: Any) -> list[Any]:
    return branches[int(index)](tally, *arguments)


def run_while(
    test: Interpreted, body: Interpreted, test_constants: int, body_constants: int, tally: Tally, *arguments: Any
) -> Sequence[Any]:
    first_carried = test_constants + body_constants
    for_test, for_body = arguments[:test_constants], arguments[test_constants:first_carried]
    carry: Sequence[Any] = arguments[first_carried:]
    while np.any(going := test(tally, *for_test, *carry)[0]):
        new = body(tally, *for_body, *carry)
        if going.ndim:  # Under `vmap`, each entry of the leading axes stops at its own turn.
            new = [np.where(going[(..., *[None] * (old.ndim - going.ndim))], a, old) for a, old in zip(new, carry)]
        carry = new
    return carry


def run_scan(
    body: Interpreted,
    turns: range,
    constants: int,
    carried: int,
    stacked: Sequence[tuple[Any, np.dtype]],
    tally: Tally,
    *arguments: Any,
) -> list[Any]:
    fixed, series = arguments[:constants], arguments[constants + carried :]
    carry: Sequence[Any] = arguments[constants : constants + carried]
    stacks = [np.empty(shape, dtype) for shape, dtype in stacked]
    for turn in turns:
        results = body(tally, *fixed, *carry, *[array[turn] for array in series])
        carry = results[:carried]
        for stack, row in zip(stacks, results[carried:]):
            stack[turn] = row
    return [*carry, *stacks]
