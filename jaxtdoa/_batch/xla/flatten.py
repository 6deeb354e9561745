"""A program with its calls inlined, its repeats merged and its short sums and reductions written out.

Without it a batch takes 3 times as long, as its sums keep it from being one kernel.
"""

import functools
import math
from collections.abc import Callable, KeysView, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval
from jaxtyping import Array

from ..tile_function import SHORT_REDUCTION
from . import trick

CALLS = frozenset({"closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"})
LOOPS = frozenset({"cond", "scan", "while"})
REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
# A matrix product of at most so many terms is written out. A library is faster for more, or for a result that outgrows
# its operands, as in a neural network.
SHORT_PRODUCT = 4


def variables(atoms: Sequence[Any]) -> KeysView[Var]:
    """The distinct atoms that are not literals, in order."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)).keys()


def rewrite(change: Callable[[Jaxpr], Jaxpr], value: Any) -> Any:
    """Apply `change` to a program, closed or not, or to each in a tuple. Anything else is left as it is."""
    if isinstance(value, Jaxpr):
        return change(value)
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(change(value.jaxpr), value.consts)
    return tuple(rewrite(change, part) for part in value) if type(value) is tuple else value


def rewrite_bodies(change: Callable[[Jaxpr], Jaxpr], equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in LOOPS:
        return equation
    return equation.replace(params={name: rewrite(change, value) for name, value in equation.params.items()})


@trick("flat programs", lambda program: program)
def flattened(program: ClosedJaxpr) -> ClosedJaxpr:
    """Flatten a program. The result cannot be differentiated, as its custom rules are gone."""
    return rewrite(_flatten, program)


def _flatten(program: Jaxpr) -> Jaxpr:
    flat, arguments = _Flat(), [*program.constvars, *program.invars]
    outputs = flat.inline(program, dict(zip(arguments, arguments)))
    program = program.replace(eqns=flat.equations, outvars=outputs)
    return partial_eval.dce_jaxpr(program, [True] * len(outputs), instantiate=True)[0]


class _Flat:
    def __init__(self) -> None:
        from jax.extend.source_info_util import new_source_info

        self.equations: list[JaxprEqn] = []
        self.known: dict[Any, Sequence[Any]] = {}
        self.nowhere = new_source_info()  # Lowering a traceback for each operation takes time, and nobody reads them.

    def inline(self, program: Any, values: dict[Any, Any]) -> list[Any]:
        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in program.eqns:
            values.update(zip(equation.outvars, self._results(equation, read(equation.invars))))
        return read(program.outvars)

    def _results(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if (body := _body(equation)) is not None and not getattr(body, "consts", None):
            body = getattr(body, "jaxpr", body)
            return self.inline(body, dict(zip(body.invars, inputs, strict=True)))
        if equation.primitive.name == "add" and _is_zero(inputs[1]) and inputs[0].aval == equation.outvars[0].aval:
            return inputs[:1]  # `jacfwd` adds a zero, which would hide that later values are repeats.
        key = (equation.primitive, *map(_identity, inputs), *equation.params.items())
        if equation.effects or key not in self.known:
            self.known[key] = outputs = [Var(variable.aval) for variable in equation.outvars]
            flat = rewrite_bodies(_flatten, equation)
            self.equations.append(flat.replace(invars=inputs, outvars=outputs, source_info=self.nowhere))
        return self.known[key]


def _body(equation: JaxprEqn) -> Any:
    """A program that can stand in the equation's place, or None."""
    name, parameters = equation.primitive.name, equation.params
    if name in CALLS:
        return parameters.get("call_jaxpr", parameters.get("jaxpr"))
    if name in REDUCTIONS:
        operand: Any = equation.invars[0].aval
        if 0 < math.prod(operand.shape[axis] for axis in parameters["axes"]) <= SHORT_REDUCTION:
            return _reduction(name, tuple(parameters["axes"]), operand, jax.enable_x64.value)
    if name == "dot_general":
        (summed, _), _ = parameters["dimension_numbers"]
        atoms: list[Any] = [*equation.invars, *equation.outvars]
        left, right, result = (atom.aval for atom in atoms)
        terms = math.prod(left.shape[axis] for axis in summed)
        if 0 < terms <= SHORT_PRODUCT and result.size <= max(left.size, right.size) and result.dtype.kind == "f":
            return jax.make_jaxpr(functools.partial(_product, parameters["dimension_numbers"], result))(left, right)
    return None


@functools.lru_cache(maxsize=64)
def _reduction(name: str, axes: tuple[int, ...], operand: Any, x64: bool) -> ClosedJaxpr:
    return jax.make_jaxpr(functools.partial(_written_out, REDUCTIONS[name], axes))(operand)


def _product(dimensions: Any, result: Any, left: Array, right: Array) -> Array:
    """`dot_general`, as a sum of elementwise products."""
    summed, batches = dimensions
    terms, first_free = [], len(batches[0])
    for array, own_summed, own_batch in zip((left, right), summed, batches):
        free = [axis for axis in range(array.ndim) if axis not in (*own_summed, *own_batch)]
        places = [*range(len(own_batch)), *range(first_free, first_free + len(free))]
        rows = lax.transpose(array.astype(result.dtype), (*own_summed, *own_batch, *free))
        rows = rows.reshape(math.prod(rows.shape[: len(own_summed)]), *rows.shape[len(own_summed) :])
        terms.append([lax.broadcast_in_dim(row, result.shape, places) for row in rows])
        first_free += len(free)
    return functools.reduce(lax.add, map(lax.mul, *terms))


def _written_out(combine: Callable[[Array, Array], Array], axes: Sequence[int], array: Array) -> Array:
    for axis in sorted(axes, reverse=True):
        array = functools.reduce(combine, (lax.index_in_dim(array, index, axis) for index in range(array.shape[axis])))
    return lax.squeeze(array, axes)


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(np.all(atom.val == 0))


def _identity(atom: Any) -> Any:
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
