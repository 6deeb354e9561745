"""Derivatives of the smoother's results, from its own recursions.

JAX can differentiate the smoother itself, but the reverse pass of its nested loops takes minutes to compile. The mean's
change is one more problem for the smoother, and the covariance's is two linear recursions with gains that are known.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import exact_products
from ..flow import lenient, matvec
from ..series import earlier, later
from .kalman import Smoothed, Stage, smooth
from .pairs import Pair, linear_solve

Matrices = Float[Array, "tracks epochs states states"]
Ridge = Float[Array, "tracks groups"]


@jax.custom_jvp
def differentiable_smooth(links: Stage, ridge: Ridge) -> Smoothed:
    """Run `smooth`, with the derivative rule below."""
    return smooth(links, ridge)


@differentiable_smooth.defjvp
@lenient()
@exact_products()
def _smooth_change(primals: tuple[Stage, Ridge], tangents: tuple[Any, ...]) -> tuple[Smoothed, Smoothed]:
    (links, ridge), change = primals, tangents[0]
    found = differentiable_smooth(links, ridge)  # Calling the rule's own function makes higher derivatives work.
    (own, step, noise), (d_own, d_step, d_noise) = jax.jvp(_matrices, (links,), (change,))
    gain, passed, covariance = found.gain, _twice(found.passed) / 2, found.covariance
    kept, ahead, spread = gain.mT @ step, step @ covariance @ step.mT, gain.mT @ noise

    # The backward recursion gives the change in the information about each state.
    through_noise = passed @ d_noise @ passed
    source = d_own + _twice(d_step.mT @ passed @ step) - step.mT @ through_noise @ step
    d_information = _accumulate(kept.mT, source, reverse=True)
    d_beyond = jnp.concatenate([d_information[:, 1:], jnp.zeros_like(source[:, :1])], 1)
    d_gain = -gain @ d_beyond @ spread - passed @ d_noise @ gain

    # The forward recursion gives the change in each state's covariance.
    source = _twice(gain.mT @ (ahead @ d_gain + d_step @ covariance @ kept.mT))
    source += gain.mT @ d_noise @ gain - spread @ d_beyond @ spread
    first = -covariance[:, :1] @ d_information[:, :1] @ covariance[:, :1]
    d_covariance = _accumulate(earlier(kept), earlier(source, first), reverse=False)

    slopes = (
        covariance * d_own + (passed - passed @ ahead @ passed) * d_noise + 2 * (passed @ step @ covariance) * d_step
    )
    score = change.score - matvec(d_own, found.mean) + matvec(d_step.mT, found.multiplier)
    offset = change.offset + matvec(d_step, found.mean) + matvec(d_noise, found.multiplier)

    def restoring(solution: Pair) -> Pair:
        mean, multiplier = solution
        motion_score = matvec(step.mT, multiplier) - earlier(multiplier, jnp.zeros_like(multiplier[:, :1]))
        return matvec(own, mean) - motion_score, later(mean) - matvec(step, mean) - matvec(noise, multiplier)

    d_mean, d_multiplier = linear_solve(restoring, (score, offset), _solver(links, ridge), symmetric=True)
    d_passed = gain @ d_beyond @ gain.mT - through_noise
    return found, Smoothed(d_mean, d_covariance, d_multiplier, slopes.sum((-2, -1)), d_passed, d_gain, None)


def _solver(links: Stage, ridge: Ridge) -> Callable[[Any, Pair], Pair]:
    @lenient()
    def solve(_: Any, push: Pair) -> Pair:
        found = smooth(links._replace(score=push[0], offset=push[1]), ridge)
        return found.mean, found.multiplier

    return solve


def _matrices(links: Stage) -> tuple[Matrices, Matrices, Matrices]:
    """The full matrices J, F and Q of each link."""

    def of_one(link: Stage) -> tuple[Array, ...]:
        link = jax.tree.map(lambda array: array[..., None], link)
        own = link.own()
        return own[..., 0], link.forward(jnp.eye(len(own), dtype=own.dtype)[..., None])[..., 0], link.noise()[..., 0]

    own, step, noise = jax.vmap(jax.vmap(of_one))(links)
    return own, step, noise


def _twice(matrices: Matrices) -> Matrices:
    return matrices + matrices.mT


def _accumulate(factors: Matrices, sources: Matrices, *, reverse: bool) -> Matrices:
    """Run the recursion X = factor X factorᵀ + source from epoch to epoch."""

    def advance(total: Array, pair: Pair) -> tuple[Array, Array]:
        total = pair[0] @ total @ pair[0].mT + pair[1]
        return total, total

    pairs = factors.swapaxes(0, 1), sources.swapaxes(0, 1)
    return lax.scan(advance, jnp.zeros_like(factors[:, 0]), pairs, reverse=reverse)[1].swapaxes(0, 1)
