"""Telling XLA's CPU compiler which values to compute once.

That compiler fuses a cheap operation into each of its users, so a chain of them is computed, and compiled, many times
over. `share` finds the values that are costly and used often, and marks them. Without it a batch takes 6 times as
long. A mark is an identity that XLA takes for costly, and that LLVM then removes. `optimization_barrier` would not do:
it is gone before fusion.
"""

import collections
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var
from jax.interpreters import mlir
from jaxtyping import Array

from . import trick
from .flatten import LOOPS, rewrite, rewrite_bodies, variables

# The costs below count the loads and operations for each element.
STORING = 3  # What a mark costs for each use.
WORTH_SHARING = 6  # What it must save in all, as it is also one more loop to compile and run.
WORTH_SHARING_ALONE = 100  # The same for one lane, whose values LLVM shares by itself.
HEAVY_JOIN = 30  # A join has a branch for each part. With this much in them, it vectorises only in a loop of its own.
WIDEST_SPREAD = 8  # A value that is broadcast counts as used at most so often: LLVM hoists some of it by itself.

_VIEWS = frozenset({"broadcast_in_dim", "copy", "reshape", "slice", "split", "squeeze", "stop_gradient", "unstack"})
_JOINS = frozenset({"concatenate", "stack"})
_COSTLY = _JOINS | {"div", "dynamic_slice", "sqrt"}  # Fused into a user, a dynamic slice can force a copy of the whole.


class Marks(NamedTuple):
    """The least saving that is worth a mark, the usual mark, and the mark that also gives a value its own loop."""

    worth: int
    once: Primitive
    apart: Primitive


def marks_for(lanes: int) -> Marks:
    return Marks(WORTH_SHARING, _once, _apart) if lanes > 1 else Marks(WORTH_SHARING_ALONE, _alone, _alone)


@trick("shared values", lambda program, marks: program)
def share(program: ClosedJaxpr, marks: Marks) -> ClosedJaxpr:
    """A flat program with its shared values marked."""
    return rewrite(functools.partial(_marked, marks), program)


def _marked(marks: Marks, program: Jaxpr) -> Jaxpr:
    uses, worth = _uses(program), marks.worth
    costs: dict[Any, int] = {}  # Of computing a value again. A constant has none, and any other value is one load.
    equations = []
    for equation in program.eqns:
        name = equation.primitive.name
        cost = 1 if name in LOOPS else sum(costs.get(variable, 1) for variable in variables(equation.invars))
        if cost and name not in LOOPS | _VIEWS:
            cost += WORTH_SHARING if name in _COSTLY else 1
        outputs, added, apart = list(equation.outvars), [], name in _JOINS and cost >= max(HEAVY_JOIN, worth)
        for index, variable in enumerate(equation.outvars):
            if (apart or (uses[variable] - 1) * (cost - STORING) >= worth) and _is_real(variable):
                outputs[index], mark = Var(variable.aval), marks.apart if apart else marks.once
                added.append(equation.replace(primitive=mark, params={}, invars=[outputs[index]], outvars=[variable]))
            else:
                costs[variable] = cost
        equation = rewrite_bodies(functools.partial(_marked, marks), equation)
        equations += [equation.replace(outvars=outputs), *added]
    return program.replace(eqns=equations)


def _uses(program: Jaxpr) -> collections.Counter[Var]:
    uses = collections.Counter(variables(program.outvars))
    for equation in program.eqns:
        size = 0 if equation.primitive.name in LOOPS | _JOINS else max(map(_size, equation.outvars), default=0)
        for variable in variables(equation.invars):
            uses[variable] += min(max(1, size // max(1, _size(variable))), WIDEST_SPREAD)
    return uses


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _is_real(variable: Any) -> bool:
    return getattr(variable.aval.dtype, "kind", "other") in ("b", "f", "i", "u")


def _either(a: Array, b: Array) -> Array:
    if a.dtype.kind != "f":
        return lax.bitwise_or(lax.bitwise_or(a, b), a)  # XLA would see through a single operation.
    first, second = (lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * a.dtype.itemsize}")) for x in (a, b))
    return lax.bitcast_convert_type(lax.bitwise_or(first, second), a.dtype)


def _as_reduction(value: Array) -> Array:
    """An identity, written as a reduction. XLA neither repeats it nor fuses it into a user."""
    return lax.reduce(lax.broadcast(value, (2,)), value.dtype.type(0), _either, [0])


def _as_quotient(value: Array) -> Array:
    """An identity, written as a division by one, which XLA learns only when it has stopped simplifying.

    The other marks have bodies, for which the runtime allocates in each call, and that costs more than a few targets
    do. This mark therefore serves for one lane. Vectors run better on a map.
    """
    if value.dtype.kind in "iu":
        return value
    real = value.astype(jnp.float32) if value.dtype.kind == "b" else value
    return lax.div(real, lax.optimization_barrier(lax.full_like(real, 1))).astype(value.dtype)


@trick("shared values", lambda context, value: [value])
def _as_map(context: Any, value: Any) -> Any:
    """An identity, written as a map. XLA does not repeat it, but fuses it into a sole user, so it may cost no loop."""
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo

    (aval,) = context.avals_in
    mapped = stablehlo.MapOp(value.type, [value], ir.DenseI64ArrayAttr.get(range(aval.ndim)))
    body = mapped.computation.blocks.append(ir.RankedTensorType.get((), ir.RankedTensorType(value.type).element_type))
    scalars = [ShapedArray((), aval.dtype)]
    with ir.InsertionPoint(body):
        same = mlir.lower_fun(lambda element: [_either(element, element)])
        stablehlo.return_(same(context.replace(avals_in=scalars, avals_out=scalars), *body.arguments))
    return mapped.results


def _mark(name: str, lowering: Any) -> Primitive:
    mark = Primitive(name)
    mark.def_abstract_eval(lambda value: value)
    mlir.register_lowering(mark, lowering)
    return mark


_once = _mark("once", _as_map)
_apart = _mark("apart", mlir.lower_fun(_as_reduction, multiple_results=False))
_alone = _mark("alone", mlir.lower_fun(_as_quotient, multiple_results=False))
