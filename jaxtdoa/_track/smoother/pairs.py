"""Linear problems in a pair of arrays by epoch, as JAX differentiates and transposes them."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Pair = tuple[Array, Array]
Operator = Callable[[Pair], Pair]


def linear_solve(operator: Operator, push: Pair, solve: Callable[[Operator, Pair], Pair], *, symmetric: bool) -> Pair:
    """`lax.custom_linear_solve`, where `solve` serves for the operator and for its transpose.

    The pair is joined along its last axis, because JAX cannot transpose a problem of which one part is constant. The
    motion's part is, when only the observations vary.
    """
    size = push[0].shape[-1]

    def join(pair: Pair) -> Array:
        return jnp.concatenate(pair, -1)

    def split(joined: Array) -> Pair:
        return joined[..., :size], joined[..., size:]

    def solve_joined(apply: Callable[[Array], Array], joined: Array) -> Array:
        return join(solve(lambda pair: split(apply(join(pair))), split(joined)))

    def apply_joined(joined: Array) -> Array:
        return join(operator(split(joined)))

    return split(lax.custom_linear_solve(apply_joined, join(push), solve_joined, solve_joined, symmetric=symmetric))
