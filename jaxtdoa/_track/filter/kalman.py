"""The Kalman filter's two steps, `update` and `predict`, in information form.

A `Belief` holds information and not a covariance, so it can say nothing at all of some directions, as it does before
the first measurements. Its cost gathers −2 log of the marginal likelihood of all that it has taken in.
"""

import jax
import jax.numpy as jnp

from ..._equations.linalg import Column, Matrix, diagonal, identity, matrix_vector, solve_pivoted, symmetric, transposed
from ..._problem.vector import Scalar, dot, total
from ..fit.layout import Path
from ..fit.step import ridge
from ..fit.terms import CostTerms
from ..fit.tracks import Belief
from ..flow import States, choose, each
from ..smoother.dynamics import Dynamics
from ..smoother.kalman import on_diagonal


def update(belief: Belief, terms: CostTerms, x: Path) -> Belief:
    """Take in the measurements of one epoch, whose `terms` were linearised at `x`. Both have an epoch axis of one.

    The information and the score of independent measurements add.
    """
    cost, score = belief.at(x)
    information = each(_with_ridge, terms.information[:, 0], ridge(terms.scale[:, 0]), axes=1)
    return Belief(
        anchor=x[:, 0, : score.shape[-1]],
        information=belief.information + information,
        score=score + terms.score[:, 0],
        cost=cost + (terms.cost + terms.normalisation())[:, 0],
    )


def predict(belief: Belief, step: Dynamics, anchor: States) -> Belief:
    """Carry a belief over one step, to the next epoch. The result is expanded about `anchor`, a guess of that state.

    Where the information has an inverse P, this is the familiar P' = F P Fᵀ + Q. A belief that is not finite becomes
    one that says nothing, so that one epoch whose function has no value does not spoil all that follow.
    """
    following = each(_predict, belief, jax.tree.map(lambda array: array[:, 0], step), anchor[:, 0], axes=1)
    return choose(jnp.isfinite(following.cost), following, jax.tree.map(jnp.zeros_like, following))


def _with_ridge(information: Matrix, added: Column) -> Matrix:
    return information + on_diagonal(added, len(information))


def _predict(belief: Belief, step: Dynamics, anchor: Column) -> Belief:
    """Eliminate the old state, without inverting the information J, F or Q: any of them may be singular.

    Let d and d' be the two states' offsets from their anchors, and λ = Q⁻¹w. The best d for a given d' solves

        J d − Fᵀλ = score
        F d + Q λ = d' − miss

    where `miss` is by how much the old anchor, carried forward, misses the new. The slope of the cost in d' is 2λ.
    """
    size, information = len(anchor), belief.information
    transition, noise = step.forward(jnp.broadcast_to(identity(information), information.shape)), step.noise()
    miss = step.forward(belief.anchor) - anchor
    miss = miss if step.push is None else miss + step.push
    # A state that is unknown, and that the step forgets, is left out by giving it any information at all.
    idle = (diagonal(information) == 0) & (total(jnp.abs(transition)) == 0)
    information = information + jnp.where(idle, identity(information), 0)
    equations = jnp.concatenate(
        [jnp.concatenate([information, -transposed(transition)], 1), jnp.concatenate([transition, noise], 1)]
    )
    inverse, solution, log_determinant = solve_pivoted(equations, jnp.concatenate([belief.score, -miss]))
    offset, multiplier = jnp.split(solution, 2)
    cost: Scalar = dot(offset, matrix_vector(information, offset) - 2 * belief.score) + dot(
        multiplier, matrix_vector(noise, multiplier)
    )
    return Belief(anchor, symmetric(inverse[size:, size:]), -multiplier, belief.cost + cost + log_determinant)
