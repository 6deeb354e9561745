"""The filter's lasting errors.

The filter searches with the stations' errors taken as noise, which is safe however large they are. Beside each of its
hypotheses stands a second belief, about the window's first state and the errors together. From that and the window, the
hypothesis is fitted once more with errors that last. This gives the estimate, and corrects the odds between hypotheses.

An error belongs to one of the model's n places. When another station takes that place, or the station moves, the old
error is integrated out and a new one begins.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import exact_products
from ..._equations.linalg import solve_pivoted
from ..._solver.statistics import RIVAL_MARGIN
from ..fit.distances import squared_sigmas
from ..fit.gauss_newton import Candidate, Limits
from ..fit.layout import Path
from ..fit.terms import terms_at
from ..fit.tracks import Belief, Lasting, TrackProblem
from ..flow import PerTrack, choose, each, finite, inner, matvec, when
from ..lasting.equations import rows_at
from ..lasting.errors import Errors, corrected, offset_channels
from ..lasting.fit import FittedErrors, Joint, fit_errors, joint_posterior
from ..series import at, later, places
from ..smoother.dynamics import Block, Dynamics
from .hypotheses import BEST, FRESH, Situation, Standing
from .kalman import predict, update
from .memory import (
    HORIZON,
    JointHypothesis,
    Memory,
    MemoryOfErrors,
    for_all_hypotheses,
    joint_belief,
    with_unknown_errors,
)

TOLERANCE = 1e-4  # In squared sigmas. It can be loose, since the next update refines the fit further.


class Refitted(NamedTuple):
    """The outcome of the filter's search, once its errors are taken to last."""

    joint: Joint
    best: Candidate
    rival: Path
    margin: PerTrack
    corrections: Float[Array, "tracks hypotheses"]
    """The correction to each hypothesis's deviance, relative to that of the best hypothesis."""
    hypotheses: JointHypothesis


def without_oldest(old: MemoryOfErrors, oldest: TrackProblem) -> MemoryOfErrors:
    """Take the window's oldest epoch into each joint belief, by the Kalman filter's `update` and `predict`."""
    states = oldest.layout.states

    def filtered(hypothesis: JointHypothesis) -> Belief:
        x, errors, arrival = hypothesis
        tracks, count = corrected(_by_place(oldest, None), errors), errors.shape[-1]
        terms = terms_at(tracks, x[:, :1])
        rows = rows_at(tracks, terms, x[:, :1])
        slopes = jnp.concatenate([rows.states, rows.errors.reshape(*rows.residual.shape, count)], -1)
        with exact_products():
            information = (slopes.mT @ slopes).at[..., :states, :states].set(terms.information)
        joint_terms = terms._replace(
            information=information,
            score=matvec(slopes.mT, rows.residual).at[..., :states].set(terms.score),
            cost=terms.cost + rows.normalisation,
            # A ridge would add up over the epochs, and pass for information on the errors.
            scale=jnp.pad(0 * terms.scale, ((0, 0), (0, 0), (0, count))),
        )
        now, following = (jnp.concatenate([x[:, k, :states], errors], -1)[:, None] for k in (0, 1))
        step = _with_constants(tracks.dynamics(terms.density), count)
        following = predict(update(arrival, joint_terms, now), step, following)
        # What is not finite is forgotten, but the errors still have their prior.
        return choose(following.information[:, -1, -1] > 0, following, joint_belief(_nothing(following, states), count))

    arrivals = _by_hypothesis(filtered, old.hypotheses)
    paid = arrivals.cost[:, BEST] + (0 if oldest.jumps is None else oldest.jumps.normalisation()[:, 0])
    arrivals = arrivals._replace(cost=arrivals.cost - arrivals.cost[:, BEST, None])
    hypotheses = old.hypotheses._replace(x=jax.vmap(later, 1, 1)(old.hypotheses.x), arrival=arrivals)
    return old._replace(hypotheses=hypotheses, deviance=old.deviance + paid)


def with_newest_stations(memory: Memory) -> Memory:
    """Begin a new error for each station of the newest epoch that is not the one last seen in its place."""
    window, old = memory.window, memory.errors
    assert window.lasting is not None and old is not None
    problem, (scale, labels, _) = window.epochs.problem, window.lasting
    position = jnp.broadcast_to(problem.position[:, -1], old.position.shape)
    velocity = old.velocity if problem.velocity is None else jnp.broadcast_to(problem.velocity[:, -1], position.shape)
    position, velocity = lax.stop_gradient((position, velocity))
    given = window.epochs.present[:, -1:] & jnp.isfinite(position).all(-1) & (scale[:, -1] > 0).any(-1)

    def changed(now: Array, before: Array) -> Bool[Array, "tracks slots"]:
        return (labels[:, -1] != old.labels) | (jnp.abs(now - before) > 0).any(-1)

    ended = [labels[:, -1] != old.labels] * len(offset_channels(problem))
    ended += [changed(position, old.position)] * position.shape[-1] * (problem.position_sigma is not None)
    ended += [changed(velocity, old.velocity)] * position.shape[-1] * (problem.velocity_sigma is not None)
    ended = jnp.stack(ended, -1) & given[..., None]

    def begun_anew() -> JointHypothesis:
        return _by_hypothesis(lambda one: _anew(one, ended.reshape(len(ended), -1)), old.hypotheses)

    # In the window's earlier epochs, an error that has ended is noise again.
    scale = jnp.where(ended[:, None] & (places(scale) < HORIZON - 1)[:, None, None], 0, scale)
    seen = choose(given, (position, velocity, labels[:, -1]), (old.position, old.velocity, old.labels))
    errors = MemoryOfErrors(when(ended.any(), begun_anew, old.hypotheses), *seen, old.deviance)
    return memory._replace(window=window._replace(lasting=Lasting(scale, labels)), errors=errors)


def upgraded(memory: Memory) -> Memory:
    """Add lasting errors to a memory that was saved without them.

    Its deviance already includes the window's normalisation.
    """
    errors = with_unknown_errors(memory).errors
    assert errors is not None
    counted = rows_at(memory.window, None, memory.hypotheses.x[:, BEST]).normalisation.sum(1)
    return memory._replace(errors=errors._replace(deviance=errors.deviance - counted))


def refit(
    old: MemoryOfErrors, window: TrackProblem, situation: Situation, standing: Standing, max_steps: int
) -> Refitted:
    """Fit each hypothesis that the search has left, with errors that last."""
    ranked, states, count = standing.ranked, window.layout.states, old.hypotheses.errors.shape[-1]
    alive, has_history = (ranked.deviance < jnp.inf).at[:, BEST].set(True), ranked.history < FRESH
    inherited = jax.tree.map(lambda array: at(array, ranked.history), old.hypotheses)
    leader = jax.tree.map(lambda array: array[:, BEST], old.hypotheses)
    blank = JointHypothesis(leader.x, 0 * leader.errors, joint_belief(_nothing(leader.arrival, states), count))
    starts = choose(has_history, inherited, for_all_hypotheses(blank))._replace(x=finite(ranked.x))

    def fitted(given: tuple[JointHypothesis, Array]) -> FittedErrors:
        (x, errors, arrival), wanted = given
        start = FittedErrors(errors, Candidate.none(window, x), arrival.cost + jnp.inf)
        return fit_errors(_by_place(lax.stop_gradient(window), arrival), start, wanted, Limits(max_steps, TOLERANCE))

    found = _by_hypothesis(fitted, lax.stop_gradient((starts, alive)))
    first = jax.tree.map(lambda array: array[:, BEST], (starts.arrival, found))
    joint = joint_posterior(_by_place(window, first[0]), first[1].errors, first[1].best)

    # The search has its own rule for comparing a path without a history to one with a history, and that rule is kept.
    deviances = ranked.deviance, found.deviance + ranked.handicap
    searched, refitted = (deviance - deviance[:, BEST, None] for deviance in deviances)
    difference = jnp.where(alive, finite(refitted - searched), 0)
    shed = ~(has_history & has_history[:, BEST, None]) & (situation.hypotheses.arrival.information[:, :1, 0, 0] != 0)
    corrections = jnp.where(shed, 0, difference)
    arrivals = starts.arrival._replace(cost=starts.arrival.cost - jnp.where(shed, difference, 0))

    axes, covariance = window.layout.axes, standing.ranked.covariance[:, :1]
    apart = (found.best.x - found.best.x[:, :1])[:, :, -1, :axes]
    elsewhere = squared_sigmas(jnp.broadcast_to(covariance, ranked.covariance.shape), apart) > RIVAL_MARGIN
    margins = jnp.where(alive & elsewhere, searched + corrections, jnp.inf)
    paths = finite(found.best.x).at[:, BEST].set(joint.posterior.x)
    return Refitted(
        joint=joint,
        best=first[1].best,
        rival=at(found.best.x, margins.argmin(1)[:, None])[:, 0],
        margin=margins.min(1),
        corrections=corrections,
        hypotheses=JointHypothesis(paths, finite(found.errors).at[:, BEST].set(joint.errors), arrivals),
    )


def _by_place(window: TrackProblem, arrival: Belief | None) -> TrackProblem:
    """The window with one station for each place, and with a belief about its first state and their errors."""
    assert window.lasting is not None
    scale = window.lasting.scale
    return window._replace(lasting=Lasting(scale, jnp.arange(scale.shape[2], dtype="int32")[None, None], arrival))


def _by_hypothesis(function: Any, hypotheses: Any) -> Any:
    results = lax.map(function, jax.tree.map(lambda array: array.swapaxes(0, 1), hypotheses))
    return jax.tree.map(lambda array: array.swapaxes(0, 1), results)


def _nothing(joint: Belief, states: int) -> Belief:
    """A belief about the state alone that says nothing."""
    anchor = finite(joint.anchor[:, :states])
    return Belief(anchor, 0 * anchor[..., None] * anchor[:, None], 0 * anchor, jnp.zeros_like(joint.cost))


def _with_constants(step: Dynamics, count: int) -> Dynamics:
    """Extend a step by `count` further states that stay constant."""
    one = jnp.ones_like(step.blocks[0].noise[..., :1, :1])
    constants = Block(one, 0 * one, one * jnp.eye(count, dtype=one.dtype))
    push = None if step.push is None else jnp.pad(step.push, ((0, 0), (0, 0), (0, count)))
    return Dynamics((*step.blocks, constants), push)


@exact_products()
def _anew(hypothesis: JointHypothesis, ended: Bool[Array, "tracks errors"]) -> JointHypothesis:
    """Integrate the errors that have `ended` out of the belief, and start new errors in their places."""
    anchor, information, score, cost = hypothesis.arrival
    gone = jnp.pad(ended, ((0, 0), (anchor.shape[-1] - ended.shape[-1], 0)))
    both, identity = gone[..., None] & gone[:, None], jnp.eye(anchor.shape[-1], dtype=anchor.dtype)
    own_score = jnp.where(gone, score, 0)
    inverse, best, log_determinant = each(solve_pivoted, jnp.where(both, information, identity), own_score, axes=1)
    tied = jnp.where(gone[:, None], information, 0)
    arrival = Belief(
        anchor=jnp.where(gone, 0, anchor),
        information=jnp.where(gone[..., None] | gone[:, None], identity, information - tied @ inverse @ tied.mT),
        score=jnp.where(gone, 0, score - matvec(tied, best)),
        cost=cost - inner(own_score, best) + log_determinant,
    )
    errors: Errors = jnp.where(ended, 0, hypothesis.errors)
    return JointHypothesis(hypothesis.x, errors, arrival)
