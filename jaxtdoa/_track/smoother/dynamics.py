"""F and Q of the step from one epoch to the next, and their products.

Both are block diagonal, with one block for the motion and one for the clock. A block is a Kronecker product, so a
motion that treats its axes alike costs no more than a single axis does.

The methods of `Dynamics` work on a tile, whose arrays have lanes last. The functions work on (tracks, epochs, ...).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._equations.linalg import Matrix
from ..._problem.vector import total
from ..flow import EpochMask, PerEpoch, States, choose, inner, matrix_product, namespace
from ..series import earlier, later


class Block(NamedTuple):
    """F = transition ⊗ I and Q = noise ⊗ density.

    The density is the spectral density of the white noise that drives the axes. A block with no such form has a 1 × 1.
    """

    transition: Array
    noise: Array
    density: Array


class Dynamics(NamedTuple):
    """The next state is F s + push + w, where w has the covariance Q."""

    blocks: tuple[Block, ...]
    push: Array | None = None
    """The known part of the change in the state, which comes from a control or a jump of the clock."""

    def forward(self, states: Array) -> Array:
        """F times a column or a matrix."""
        return self._multiply(states, lambda block: block.transition)

    def backward(self, scores: Array) -> Array:
        """Fᵀ times a column or a matrix."""
        return self._multiply(scores, lambda block: block.transition.swapaxes(0, 1))

    def noise(self) -> Matrix:
        """The covariance Q of the process noise, as a full matrix."""
        sizes = [len(block.noise) * len(block.density) for block in self.blocks]
        rows, before = [], 0
        for block, size in zip(self.blocks, sizes):
            own = jnp.concatenate([jnp.concatenate([entry * block.density for entry in row], 1) for row in block.noise])
            rows.append(jnp.pad(own, ((0, 0), (before, sum(sizes) - before - size), (0, 0))))
            before += size
        return jnp.concatenate(rows)

    def _multiply(self, values: Array, small: Callable[[Block], Matrix]) -> Array:
        rows, start = [], 0
        for block in self.blocks:
            axes, parts = len(block.density), []
            for _ in block.transition:
                parts.append(values[start : start + axes])
                start += axes
            rows += [total(entry * part for entry, part in zip(row, parts)) for row in small(block)]
        return jnp.concatenate(rows)


def _by_block(dynamics: Dynamics, states: States, function: Callable[[Block, Array], Array]) -> States:
    """Apply a function to each block's states, which it gets as a matrix with a column for each axis."""
    results, start = [], 0
    for block in dynamics.blocks:
        rows, axes = block.transition.shape[-1], block.density.shape[-1]
        part = states[..., start : start + rows * axes].reshape(*states.shape[:-1], rows, axes)
        results.append(function(block, part).reshape(*states.shape[:-1], -1))
        start += rows * axes
    return results[0] if len(results) == 1 else namespace(results[0]).concatenate(results, -1)


def carried(dynamics: Dynamics, states: States) -> States:
    """The mean of the next state, F s + push."""
    moved = _by_block(dynamics, states, lambda block, part: matrix_product(block.transition, part))
    return moved if dynamics.push is None else moved + dynamics.push


def noise_times(dynamics: Dynamics, multiplier: States) -> States:
    """Qλ, which is the step's noise w.

    A track carries the multipliers λ = Q⁻¹w beside its states. So Q is never inverted, and may be singular or zero.
    """
    return _by_block(
        dynamics, multiplier, lambda block, part: matrix_product(block.noise, matrix_product(part, block.density))
    )


def motion_cost(dynamics: Dynamics, multiplier: States) -> PerEpoch:
    """wᵀQ⁻¹w, the chi2 of each step."""
    return inner(multiplier, noise_times(dynamics, multiplier))


def defect(dynamics: Dynamics, states: States, noise: States | float) -> States:
    """The defect of each step: the amount by which F s + push + w misses the next state."""
    return (carried(dynamics, states) - later(states)) + noise


def motion_score(dynamics: Dynamics, multiplier: States) -> States:
    """Minus half the gradient, with respect to an epoch's state, of the cost of the steps before and after it."""
    onward = _by_block(dynamics, multiplier, lambda block, part: matrix_product(block.transition.mT, part))
    return onward - earlier(multiplier, namespace(multiplier).zeros_like(multiplier[:, :1]))


def noise_variances(dynamics: Dynamics) -> States:
    """The diagonal of Q."""
    xp, parts = namespace(dynamics.blocks[0].noise), []
    for block in dynamics.blocks:
        own, density = (xp.diagonal(matrix, 0, -2, -1) for matrix in (block.noise, block.density))
        parts.append((own[..., None] * density[..., None, :]).reshape(*own.shape[:-1], -1))
    return xp.concatenate(parts, -1)


def joined(first: Dynamics, second: Dynamics) -> Dynamics:
    """Combine two consecutive steps into one. The second step's density is used for both."""
    blocks = []
    for one, other in zip(first.blocks, second.blocks):
        noise = matrix_product(matrix_product(other.transition, one.noise), other.transition.mT) + other.noise
        blocks.append(Block(matrix_product(other.transition, one.transition), noise, other.density))
    return Dynamics(tuple(blocks), second.push if first.push is None else carried(second, first.push))


def idle_where(mask: EpochMask, dynamics: Dynamics) -> Dynamics:
    """Replace the marked steps by steps that change nothing."""
    xp = namespace(mask)
    zero = jax.tree.map(xp.zeros_like, dynamics)
    blocks = tuple(
        Block(none.transition + np.eye(none.transition.shape[-1], dtype=none.noise.dtype), none.noise, block.density)
        for none, block in zip(zero.blocks, dynamics.blocks)
    )
    return choose(mask, zero._replace(blocks=blocks), dynamics)
