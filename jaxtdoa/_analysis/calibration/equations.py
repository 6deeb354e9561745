"""Summing the targets' terms into normal equations, and solving for a step in the shifts and one in the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .linearise import ReducedTerms
from .parameters import Parameters, Point, Shift

Square = Float[Array, "size size"]

# Information is taken for rounding error if it is below epsilon to this power, as a fraction of the information before
# the targets' unknowns were eliminated.
NULL_POWER = 0.7
# An estimated variance can be zero or negative, and its station would then outweigh all others. So it is not lowered
# past this fraction of its own standard error, where the data cannot tell it from zero.
LEAST_VARIANCE = 0.25


class Solved(NamedTuple):
    """The minimum-norm solution of some normal equations."""

    information: Square
    root: Square
    """A square root of the covariance."""
    null: Square
    """The orthogonal projector onto the null space of the equations."""
    score: Float[Array, " size"]
    step: Float[Array, " size"]

    @property
    def covariance(self) -> Square:
        return self.root @ self.root.T

    @property
    def fall(self) -> Float[Array, ""]:
        """The decrease in chi2 that the linear model predicts for the step."""
        return jnp.abs(self.step @ self.score)


def solve_shifts(parameters: Parameters, point: Point, terms: ReducedTerms) -> Solved:
    """A Gauss-Newton step in the shifts. The terms have one axis of targets, and are zero for an unused target."""
    sigma, gross = parameters.prior_sigma(), terms.gross.sum(0)
    belief = prior_information(parameters)
    if (parts := parameters.split(gross)).position is not None:  # A station's axes share one scale, as a target's do.
        gross = parameters.join(parts._replace(position=parts.position.sum(-1, keepdims=True)))
    information = jnp.einsum("tip,tiq->pq", terms.slope, terms.slope) + jnp.diag(belief)
    score = jnp.einsum("tip,ti->p", terms.slope, terms.residual) - belief * point.shift
    return _solve(information, score, gross + belief, sigma > 0)


def prior_information(parameters: Parameters) -> Shift:
    sigma = parameters.prior_sigma()
    return jnp.where(sigma > 0, 1 / jnp.where(sigma > 0, sigma, 1) ** 2, 0)


def solve_noise(point: Point, terms: ReducedTerms, shifts: Solved) -> Solved:
    """A Fisher scoring step of restricted maximum likelihood (REML), as a fraction of each variance.

    A fit absorbs part of the noise, so the spread of the residuals understates it. The step compares each station's
    squared residual with its expected value after the targets and the shifts have been fitted.
    """
    assert terms.sources is not None and terms.noisy is not None
    left = terms.sources.mT @ terms.sources
    seen = jnp.einsum("tik,ti->tk", terms.sources, terms.residual)
    leak = terms.sources.mT @ terms.slope
    expected = jnp.einsum("tkk->k", left)
    hidden = jnp.einsum("tkp,pq,tkq->k", leak, shifts.covariance, leak)
    count = terms.noisy.sum(0).astype(left.dtype)
    share = jnp.maximum(1 - hidden / jnp.where(expected > 0, expected, 1), 0)
    information = (left**2).sum(0) / 2 * jnp.sqrt(stop_gradient(share[:, None] * share[None]))
    score = ((seen**2).sum(0) - expected + hidden) / 2
    solved = _solve(information, score, count, jnp.ones(len(count), bool))
    # A variance that would fall below its floor is held there, and the others are solved again without it.
    error = jnp.sqrt(jnp.diag(solved.covariance))
    # Exact data would lower a variance without end, so it also stops at epsilon times the given variance.
    least = jnp.maximum(LEAST_VARIANCE * jnp.where(error > 0, error, 1), float(jnp.finfo(left.dtype).eps) / point.gain)
    floor = jnp.minimum(least - 1, 0)
    held = jnp.where(solved.step < floor, floor, 0)
    step = jnp.maximum(held + _solve(information, score - information @ held, count, solved.step >= floor).step, floor)
    return solved._replace(step=step, score=information @ step)


def _solve(information: Square, score: Array, gross: Array, free: Bool[Array, " size"]) -> Solved:
    """Solve for the `free` entries. Only the score carries a gradient, which is all that a root's derivative needs."""
    information, gross = stop_gradient((information, gross))
    if not len(score):
        return Solved(information, information, information, score, score)
    both, identity = free[:, None] & free[None], jnp.eye(len(score), dtype=score.dtype)
    scale = 1 / jnp.sqrt(jnp.where(gross > 0, gross, jnp.where(gross.max() > 0, gross.max(), 1)))
    values, vectors = jnp.linalg.eigh(jnp.where(both, information * scale[:, None] * scale[None], identity))
    null = values < float(jnp.finfo(score.dtype).eps) ** NULL_POWER
    vectors = vectors * scale[:, None]
    basis = jnp.where(null[None], jnp.linalg.qr(vectors)[0], 0)  # The null vectors come first.
    vectors = vectors - basis @ (basis.T @ vectors)
    root = jnp.where(free[:, None] & ~null[None], vectors / jnp.sqrt(values[None]), 0)
    return Solved(information, root, basis @ basis.T, score, root @ (root.T @ score))
