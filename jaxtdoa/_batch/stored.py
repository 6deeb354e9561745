"""`stored`, an identity that tells XLA's CPU compiler to compute a value once.

That compiler fuses a cheap operation into each of its users, so a chain of them is computed, and compiled, many times
over. `optimization_barrier` is gone before fusion and does not stop it. A reduction does, and LLVM later removes
one that only joins a value's bits with themselves. This takes almost half off the solver's run time.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Tree = TypeVar("Tree")


def stored(tree: Tree) -> Tree:
    return jax.tree.map(_stored.bind, tree)


def _or_with_itself(value: Array) -> Array:
    def either(a: Array, b: Array) -> Array:
        if value.dtype.kind != "f":
            return a | b
        bits = jnp.dtype(f"int{8 * value.dtype.itemsize}")
        return lax.bitcast_convert_type(a.view(bits) | b.view(bits), value.dtype)

    return lax.reduce(lax.broadcast(value, (2,)), value.dtype.type(0), either, [0])


_stored = Primitive("stored")
_stored.def_impl(lambda value: value)
_stored.def_abstract_eval(lambda value: value)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda context, value: [value])
mlir.register_lowering(_stored, mlir.lower_fun(_or_with_itself, multiple_results=False), platform="cpu")
