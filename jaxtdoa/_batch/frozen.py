"""A user's function as it stands at one moment.

Compiled code cannot be kept by a function's identity: an object's attributes change, and a closure is made anew in
each turn of a loop. So the function is traced, and is known from then on by what it computes.
"""

import contextlib
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import detached, is_traced
from .sharding import without_mesh

# These steps hold Python functions, which each trace may make anew. A rule is known by the derivative that it gives,
# and a callback by the identity of the user's function.
_RULES = {"custom_jvp_call", "custom_vjp_call"}
_CALLBACKS = {"debug_callback", "io_callback", "pure_callback"}


class Frozen:
    """`frozen(traced, *arguments)` gives the function's results, as a list. `traced` is what `freeze` gave with it."""

    def __init__(self, program: Any, constants: list[Any], identity: Hashable) -> None:
        self.program, self.constants = program, constants  # None stands for each traced value.
        rules: set[str] = set()
        self.key = (_content(program, rules), _content(tuple(constants), rules))
        if rules & _CALLBACKS:
            self.key += (identity,)
        if rules & _RULES:
            self.key += self._derivatives(reverse="custom_vjp_call" in rules)
        self.hash = hash(self.key)

    def __call__(self, traced: Sequence[Array], *arguments: Array) -> list[Array]:
        supply, places = iter(traced), self.program.invars
        values = [*(next(supply) if constant is None else constant for constant in self.constants), *arguments]
        values = [v if v.dtype == place.aval.dtype else v.astype(place.aval.dtype) for v, place in zip(values, places)]
        return jax.core.eval_jaxpr(self.program, [], *values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.key == other.key

    def __hash__(self) -> int:
        return self.hash

    def _derivatives(self, reverse: bool) -> tuple[Any, ...]:
        def changes(traced: list[Array], *arguments: Array) -> Any:
            results, linear = (jax.vjp if reverse else jax.linearize)(self, traced, *arguments)
            if reverse:
                return linear(results)
            return linear(*jax.tree.map(_direction, (traced, *arguments)))

        types = [place.aval for place in self.program.invars]
        traced = [each for each, constant in zip(types, self.constants) if constant is None]
        with contextlib.suppress(Exception):  # If it has no derivative, its rules cannot matter.
            return (_content(jax.make_jaxpr(changes)(traced, *types[len(self.constants) :]), set()),)
        return ()


def freeze(function: Callable[..., Any], identity: Hashable, *arguments: Any) -> tuple[Frozen, list[Array]]:
    """Trace a function of arrays like these. The traced values that it closes over come apart, to be passed back."""
    with jax.no_tracing(False), without_mesh():
        # A new function each time, as JAX would remember an old one's trace.
        closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments)
        constants = [None if is_traced(constant) else detached(_plain(constant)) for constant in closed.consts]
        # The constants become its first arguments, as a newer JAX would keep their values in the program.
        places, names = [*closed.jaxpr.constvars, *closed.jaxpr.invars], closed.jaxpr.debug_info.with_unknown_names()
        program = closed.jaxpr.replace(constvars=[], invars=places, debug_info=names)
        return Frozen(program, constants, identity), [constant for constant in closed.consts if is_traced(constant)]


def _direction(array: Array) -> Any:
    return array if array.dtype.kind in "fc" else np.zeros(array.shape, jax.dtypes.float0)


def _plain(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _content(value: Any, rules: set[str]) -> Any:
    """A value that is equal for two programs, or parts of them, only if they compute the same."""
    if isinstance(value, tuple | list):
        return tuple(_content(part, rules) for part in value)
    if hasattr(value, "__array__"):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        data = np.asarray(jax.random.key_data(value) if is_key else value)
        return str(value.dtype), data.shape, hashlib.sha256(data.tobytes()).digest()
    if not hasattr(value, "eqns"):
        return value
    program, numbers = getattr(value, "jaxpr", value), {}

    def name(atom: Any) -> Any:
        if hasattr(atom, "val"):
            return str(atom.aval), _content(np.asarray(atom.val), rules)
        return numbers.setdefault(atom, len(numbers)), atom.aval

    steps: list[Any] = [tuple(map(name, [*program.constvars, *program.invars]))]
    for step in program.eqns:
        parameters = step.params
        if step.primitive.name in _RULES | _CALLBACKS:
            rules.add(step.primitive.name)
            parameters = {key: part for key, part in parameters.items() if hasattr(part, "eqns")}
        atoms = tuple(map(name, [*step.invars, *step.outvars]))
        steps.append((step.primitive.name, atoms, _content(tuple(parameters.items()), rules), _draws(step)))
    return *steps, tuple(map(name, program.outvars)), _content(getattr(value, "consts", ()), rules)


def _draws(step: Any) -> Any:
    """The one setting that changes a step's result and is not among its parameters."""
    return getattr(getattr(step, "ctx", None), "threefry_partitionable", None)
