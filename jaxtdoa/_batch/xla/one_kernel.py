"""Asking XLA's CPU compiler to make one piece of machine code, a kernel, of a whole function.

Otherwise the runtime dispatches each fused operation on its own, and a large batch takes twice as long.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, PyTree

from . import trick
from .flatten import CALLS, LOOPS, REDUCTIONS, variables

# A function of more operations is cut into stages, as XLA compiles kernels side by side, but each on one core.
# On two cores that takes a third off compiling, for under a tenth of the speed.
LONGEST = 2000
LEAST_SHARE = 1 / 14  # Each stage holds at least this share of the function's operations.

# What XLA can compile inside one kernel. Anything else it may hand to a library, and then the compilation fails.
_INLINE = (CALLS | LOOPS).union(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp concatenate
    convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not or pad pow rem reshape
    rev round rsqrt select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack xor""".split()  # noqa: SIM905
)
_LIBRARY_REDUCTION = 4096  # XLA hands a reduction of this many elements to a library.


def fits(program: Jaxpr) -> bool:
    """Whether XLA can compile every operation of a program inside one kernel."""
    for equation in program.eqns:
        if equation.primitive.name in REDUCTIONS:
            if math.prod(getattr(equation.invars[0].aval, "shape", ())) >= _LIBRARY_REDUCTION:
                return False
        elif equation.primitive.name not in _INLINE:
            return False
        if not all(map(fits, jaxprs_in_params(equation.params))):
            return False
    return True


def _as_kernel(function: Callable[[PyTree, PyTree], PyTree], inputs: PyTree, updated: PyTree) -> PyTree:
    """Call `function(inputs, updated)` as one kernel. It must use all of `updated`, and may write over it."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def using_all(inputs: PyTree, updated: PyTree) -> tuple[Array, PyTree]:
        # XLA aborts on such a call with an argument that it does not use. So make one more result, from each.
        firsts = [array[(0,) * array.ndim].astype(bool) for array in jax.tree.leaves(inputs) if array.size]
        return functools.reduce(operator.xor, firsts, jnp.bool_(False)), function(inputs, updated)

    # The barrier keeps XLA from moving a constant argument inside, which would leave that argument unused too.
    seen, results = jax.jit(using_all)(*jax.lax.optimization_barrier((inputs, updated)))
    marked: Any = set_xla_metadata(seen, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((marked, results))[1]


def length(program: Jaxpr) -> int:
    """The number of operations, with those of each branch and loop counted once."""
    return sum(map(_length, program.eqns))


def as_kernels(function: Callable[[PyTree, PyTree], PyTree], inputs: PyTree, updated: PyTree, *, cut: bool) -> PyTree:
    """Call `function(inputs, updated)` as one kernel, or a few in a row. It must use `updated`, to write over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs, updated)
    program = closed.jaxpr
    # Its constants are passed like its arguments, or XLA might take one inside and then abort.
    values = dict(zip([*program.constvars, *program.invars], [*closed.consts, *jax.tree.leaves((inputs, updated))]))
    stages = _cut(program) if cut else [list(program.eqns)]

    def part(read: list[Any], equations: list[JaxprEqn], written: Sequence[Any]) -> Callable[..., list[Array]]:
        names = program.debug_info.with_unknown_names()
        piece = Jaxpr([], read, written, equations, program.effects, names)
        return lambda first, second: jaxpr_as_fun(ClosedJaxpr(piece, []))(*first, *second)

    while stages:
        equations = stages.pop(0)
        later = variables([*program.outvars, *_reads(itertools.chain(*stages))])
        written = [variable for equation in equations for variable in equation.outvars if variable in later]
        in_place = [] if stages else program.invars[len(jax.tree.leaves(inputs)) :]
        read = [variable for variable in _reads(equations) if variable in values and variable not in in_place]
        arguments = ([values[variable] for variable in group] for group in (read, in_place))
        values.update(zip(written, _as_kernel(part([*read, *in_place], equations, written), *arguments)))
    return jax.tree.structure(shapes).unflatten(part(list(values), [], program.outvars)(values.values(), ()))


def _length(equation: JaxprEqn) -> int:
    return 1 + sum(map(length, jaxprs_in_params(equation.params)))


def _reads(equations: Iterable[JaxprEqn]) -> Iterable[Any]:
    return variables([atom for equation in equations for atom in equation.invars])


@trick("stages", lambda program: [list(program.eqns)])
def _cut(program: Jaxpr) -> list[list[JaxprEqn]]:
    """A stage ends with a loop, whose results are in memory anyway, and holds only what that loop needs."""
    rest, stages, least = list(program.eqns), [], length(program) * LEAST_SHARE
    for loop in [equation for equation in rest if equation.primitive.name in LOOPS]:
        needed, stage, others = set(loop.outvars), [], []
        for equation in reversed(rest):
            if needed.isdisjoint(equation.outvars):
                others.append(equation)
            else:
                stage.append(equation)
                needed.update(variables(equation.invars))
        if min(sum(map(_length, stage)), sum(map(_length, others))) >= least:
            rest = others[::-1]
            stages.append(stage[::-1])
    return [*stages, rest]
