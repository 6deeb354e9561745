"""The loop of an iterative function. It lets a tile go on without its slowest targets, which are run again later."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

Mask = Bool[Array, " lanes"]
Carry = TypeVar("Carry")


class Stragglers(NamedTuple):
    """The targets that a tile has set aside. Nested loops pass this on, and need not look inside."""

    allowance: Int[Array, ""]
    """How many targets the tile may set aside in all."""
    deferred: Mask
    """The lanes that have been set aside. Their results are thrown away."""


def while_running(
    body: Callable[[Carry, Mask, Stragglers], tuple[Carry, Mask, Stragglers]],
    carry: Carry,
    running: Mask,
    stragglers: Stragglers,
    patience: int = 0,
) -> tuple[Carry, Stragglers]:
    """Repeat `body` until no target is running, or for `patience` more turns once the rest could be set aside."""

    def turn(loop: tuple[Carry, Mask, Mask, Array]) -> tuple[Carry, Mask, Mask, Array]:
        carry, running, deferred, waited = loop
        carry, running, (_, deferred) = body(carry, running, stragglers._replace(deferred=deferred))
        left = running | deferred
        waited += jnp.int32(jnp.sum(left, dtype=jnp.int32) <= stragglers.allowance)
        deferred = jnp.where(waited > patience, left, deferred)
        return carry, running & ~deferred, deferred, waited

    first = carry, running & ~stragglers.deferred, stragglers.deferred, jnp.int32(0)
    carry, _, deferred, _ = lax.while_loop(lambda loop: loop[1].any(), turn, first)
    return carry, stragglers._replace(deferred=deferred)
