"""The filter: a moving horizon over the Kalman filter.

It smooths a window of the latest epochs. An epoch that leaves the window goes through the Kalman filter's `update` and
`predict`, and so becomes part of a belief about the window's first state. For a linear model the whole is exactly the
Kalman filter. For any other, an epoch is linearised anew for as long as it is in the window, which is what lets the
filter start from one measurement at a time.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._solver.fix import Status
from ..fit.clock import fit_clock, review_jumps
from ..fit.layout import Path
from ..fit.options import TrackOptions
from ..fit.posterior import Posterior, deviance, log_likelihood, posterior_at
from ..fit.process import position_noise
from ..fit.report import Reported, findings, report
from ..fit.starts import NEAR_SIGMAS, Fixes
from ..fit.terms import terms_at
from ..fit.tracks import Belief, EpochData, TrackProblem
from ..fit.verdict import TRACK_MARGIN, variances
from ..flow import TrackMask, alike, choose, each, finite, lenient
from ..lasting.offsets import offsets_by_epoch
from ..series import later, places
from ..smoother.dynamics import carried, idle_where, joined
from .hypotheses import Situation, Triggers, search_excluding
from .kalman import predict, update
from .lasting import refit, with_newest_stations, without_oldest
from .memory import HORIZON, Hypothesis, Memory, empty, for_each, has_history, with_unknown_errors

RECHECK_EVERY = HORIZON // 2  # The updates between trials of other starts. Each start costs as much as several updates.
PROBATION = 4  # A first good fix from few measurements must hold for this many updates, which may reveal its rivals.
LOST_FROM = 3  # If this many epochs of the window fit poorly, the filter seeks a better path without its history.
# If CONTRADICTIONS epochs in a row have a good fix of their own, yet miss the track by CONTRADICTING chi2 per degree of
# freedom, it is the track that is wrong. The filter forgets it.
CONTRADICTIONS, CONTRADICTING = 3, 10.0


@functools.partial(jax.jit, static_argnums=3)
def advance(memory: Memory, tracks: TrackProblem, fixes: Fixes, options: TrackOptions) -> tuple[Memory, Reported]:
    """Take in some epochs. Here each epoch has the step that leads to it, and not the step that follows it."""
    count, tracks = tracks.dt.shape[1], tracks._replace(process=None)

    def step(memory: Memory, index: Array) -> tuple[Memory, Reported]:
        epoch, own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index, 1, 1) if a.shape[1] == count else a, (tracks, fixes)
        )
        updated, reported = _take_in(memory, epoch, lax.stop_gradient(own), options)
        # Padding changes nothing. An epoch that is refused for its time's precision still lets that time pass.
        return for_each((epoch.epochs.present | (epoch.dt > 0))[:, 0], updated, memory), reported

    with lenient():
        memory, reported = lax.scan(jax.checkpoint(step), alike(memory, tracks.dt), jnp.arange(count))
        return memory, jax.tree.map(lambda a: a[:, :, 0].swapaxes(0, 1), reported)


def _take_in(memory: Memory, epoch: TrackProblem, own: Fixes, options: TrackOptions) -> tuple[Memory, Reported]:
    """Take in one epoch: make room for it, find the best path and its rival, and judge the newest state."""
    memory, triggers = _admit(_make_room(memory), epoch, own)
    if memory.errors is not None:
        memory = with_newest_stations(memory)
    if epoch.layout.has_clock:
        memory = _with_jumps(memory)
    assert memory.handicaps is not None
    situation = Situation(memory.window, memory.hypotheses, memory.handicaps, memory.fixes, triggers)
    standing, kept = search_excluding(lax.stop_gradient(situation), options)
    window, ranked = memory.window.with_epochs(kept=kept), standing.ranked

    hypotheses = Hypothesis(finite(ranked.x), situation.arrivals(ranked.history, ranked.charge))
    if memory.errors is None:
        tracks, joint = window._replace(arrival=situation.arrival(standing.leader())), None
        posterior, best, rival, margin = (
            posterior_at(tracks, standing.best),
            standing.best,
            standing.rival,
            standing.margin,
        )
        hypotheses = hypotheses._replace(x=hypotheses.x.at[:, 0].set(posterior.x))
    else:
        joint, best, rival, margin, corrections, twins = refit(
            memory.errors, window, situation, standing, options.max_steps
        )
        tracks, posterior, arrivals = joint.tracks, joint.posterior, hypotheses.arrival
        hypotheses = hypotheses._replace(arrival=arrivals._replace(cost=arrivals.cost + corrections))
        memory = memory._replace(errors=memory.errors._replace(hypotheses=twins))
    found = findings(tracks, posterior, best, rival, jnp.broadcast_to(margin[:, None], window.dt.shape))
    found = found if joint is None else found.with_poor(joint.pulled)
    reported, normalisation = each(report, *jax.tree.map(lambda a: a[:, -1:], (tracks.epochs, found)))

    alive = (ranked.deviance < jnp.inf).at[:, 0].set(True)
    memory = memory._replace(window=window, hypotheses=hypotheses, alive=alive, reliable=~found.verdict.curved)
    memory = memory._replace(handicaps=finite(ranked.handicap - ranked.handicap[:, :1]))
    own = own.doubting(window.excluded()[:, -1:] > 0) if options.exclude else own
    memory = _with_outcome(memory, posterior, own, reported, margin < TRACK_MARGIN)
    # An epoch that the next will replace must leave its nuisances' normalisation in the running deviance.
    left = jnp.where(memory.newest_counts, 0, posterior.terms.normalisation()[:, -1])
    summed = deviance(tracks, posterior).sum(1)
    if joint is None or memory.errors is None:
        spent = memory.deviance + normalisation[:, 0]
        memory, summed = memory._replace(deviance=spent + left), summed + spent
    else:
        summed += memory.errors.deviance + joint.deviance + joint.normalisation.sum(1)
        left += jnp.where(memory.newest_counts, 0, normalisation[:, 0])
        memory = memory._replace(errors=memory.errors._replace(deviance=memory.errors.deviance + left))
        reported = reported._replace(offsets=jax.tree.map(lambda a: a[:, -1:], offsets_by_epoch(joint)))
    return memory._replace(log_likelihood=log_likelihood(tracks, summed, memory.counted)), reported


def _with_outcome(memory: Memory, posterior: Posterior, own: Fixes, reported: Reported, close: TrackMask) -> Memory:
    """Record the outcome of the newest epoch. `close` says whether it has a close rival."""
    status, chi2, dof = reported.fix.status[:, 0], reported.fix.chi2[:, 0], posterior.terms.dof[:, -1]
    counts, covariance = dof > 0, posterior.covariance()[:, -1]
    sure = (status == int(Status.OK)) | ((status == int(Status.POOR_FIT)) & ~close)

    def in_a_row(count: Array, holds: TrackMask) -> Array:
        return jnp.where(counts, jnp.where(holds, count + 1, 0), count)

    successes = in_a_row(memory.successes, sure)
    proven = counts & sure & (own.certain()[:, 0] | (successes >= PROBATION))
    by_group = variances(memory.window.layout, covariance)
    return memory._replace(
        unsure=memory.unsure.at[:, -1].set(memory.unsure[:, -1] | counts) & ~proven[:, None],
        poor=memory.poor.at[:, -1].set(status == int(Status.POOR_FIT)),
        newest_counts=counts,
        covariance=covariance,
        variances=choose(counts, (by_group[:, 0], by_group[:, 1]), memory.variances),
        contradictions=in_a_row(memory.contradictions, own.ok[:, 0] & ~(chi2 <= CONTRADICTING * dof)),
        successes=jnp.where(proven, PROBATION, successes),
        updates=memory.updates + counts,
        counted=memory.counted + counts,
    )


def _make_room(memory: Memory) -> Memory:
    """Move the window on by one epoch. The oldest epoch's information goes into each hypothesis's belief."""
    oldest = jax.tree.map(lambda array: array[:, :1], memory.window)
    unreliable = ~memory.reliable[:, :1, None]
    oldest = oldest.with_epochs(observed=[jnp.where(unreliable, jnp.nan, rows) for rows in oldest.epochs.observed])

    def filtered(hypothesis: Hypothesis) -> Belief:
        x, states = hypothesis.x, oldest.layout.states
        terms = terms_at(oldest, x[:, :1])
        return predict(update(hypothesis.arrival, terms, x[:, :1]), oldest.dynamics(terms.density), x[:, 1:2, :states])

    by_rank = lax.map(filtered, jax.tree.map(lambda array: array.swapaxes(0, 1), memory.hypotheses))
    arrivals = jax.tree.map(lambda array: array.swapaxes(0, 1), by_rank)
    paid = arrivals.cost[:, 0]  # Only the differences between hypotheses matter, and those must keep their digits.
    paths = jax.vmap(later, 1, 1)(memory.hypotheses.x)
    # While the window holds all that is known, it alone decides.
    costs = jnp.where(has_history(arrivals, memory.alive)[:, None], arrivals.cost - paid[:, None], 0)
    hypotheses = Hypothesis(paths, arrivals._replace(cost=costs))
    spent = memory.deviance + paid + (0 if oldest.jumps is None else oldest.jumps.normalisation()[:, 0])
    window, fixes, unsure, poor = jax.tree.map(later, (memory.window, memory.fixes, memory.unsure, memory.poor))
    moved = memory._replace(window=window, fixes=fixes, hypotheses=hypotheses, unsure=unsure, poor=poor, deviance=spent)
    if memory.errors is not None:
        moved = moved._replace(errors=without_oldest(memory.errors, oldest))
    return for_each(memory.newest_counts, moved, memory)


def _admit(memory: Memory, epoch: TrackProblem, own: Fixes) -> tuple[Memory, Triggers]:
    """Put an epoch in the window's last place, with a start for it."""
    forgets = own.ok[:, 0] & (memory.contradictions >= CONTRADICTIONS)
    memory = for_each(forgets, _forgotten(memory), memory)
    window, begun = _with_epoch(memory, epoch), memory.updates > 0
    leading = jax.tree.map(lambda array: array[:, -2:-1], window.steps)

    (position, velocity), since = memory.variances, 0 if epoch.structure.static else window.dt[:, -2]
    wander = velocity * since**2 + 3 * position_noise(epoch.layout, leading)[:, 0]
    unsure = memory.unsure.at[:, -1].set(memory.unsure[:, -2] | (wander > NEAR_SIGMAS**2 * position))
    # A hypothesis goes on from its prediction unless that says little. The epoch's own fix may lie in another minimum.
    predicted = begun & (position + wander < (NEAR_SIGMAS * own.sigma[:, 0]) ** 2)
    at_fix = own.certain()[:, 0] & unsure[:, -1] & ~predicted

    def extended(path: Path) -> Path:
        states, x = epoch.layout.states, path[:, -2]
        x = x.at[:, :states].set(carried(leading, x[:, None, :states])[:, 0])
        known = jnp.isfinite(own.best[:, 0]) & own.found & (at_fix[:, None] | (places(x) >= states))
        x = jnp.where(known, own.best[:, 0], x)
        newest = (places(unsure) == HORIZON - 1) | ~begun[:, None]
        return jnp.where(newest[..., None], x[:, None], path)

    due = memory.updates % RECHECK_EVERY == 0
    triggers = Triggers(memory.alive, unsure, due | own.rivalled[:, 0], due & (memory.poor.sum(1) >= LOST_FROM))
    fixes = jax.tree.map(lambda old, new: old.at[:, -1:].set(new), memory.fixes, own)
    hypotheses = memory.hypotheses._replace(x=jax.vmap(extended, 1, 1)(memory.hypotheses.x))
    return memory._replace(window=window, fixes=fixes, hypotheses=hypotheses, unsure=unsure), triggers


def _with_epoch(memory: Memory, epoch: TrackProblem) -> TrackProblem:
    """The window with a new last epoch. If that replaces an empty one, the steps to and from that are joined."""
    window, begun, newest = memory.window, memory.updates > 0, epoch.epochs
    if newest.repeats_prior is not None:
        newest = newest._replace(repeats_prior=(begun & _same_prior(window.epochs, newest))[:, None])
    step = idle_where(~begun[:, None], epoch.steps)
    step = joined(jax.tree.map(lambda array: array[:, -2:-1], window.steps), step)
    epochs, lasting = jax.tree.map(
        lambda old, new: old.at[:, -1:].set(new), (window.epochs, window.lasting), (newest, epoch.lasting)
    )
    return window._replace(
        epochs=epochs,
        lasting=lasting,
        dt=window.dt.at[:, -2].add(jnp.where(begun, epoch.dt[:, 0], 0)),
        steps=jax.tree.map(lambda old, new: old.at[:, -2:-1].set(new), window.steps, step),
    )


def _same_prior(window: EpochData, newest: EpochData) -> TrackMask:
    """Whether the newest epoch's prior is that of the epoch before."""
    same = jnp.ones(len(newest.present), bool)
    for old, new in zip(jax.tree.leaves(window.priors()), jax.tree.leaves(newest.priors())):
        equal = (old[:, -1] == new[:, 0]) | (jnp.isnan(old[:, -1]) & jnp.isnan(new[:, 0]))
        same &= equal.reshape(len(equal), -1).all(-1)
    return same


def _with_jumps(memory: Memory) -> Memory:
    """Test the window's steps for jumps of the clock. The newest epoch first gets the bias that it measures itself."""
    window, hypotheses = lax.stop_gradient((memory.window, memory.hypotheses))
    best = jax.tree.map(lambda array: array[:, 0], hypotheses)
    x = fit_clock(window, best.x, window.epochs.present & (places(window.dt) == HORIZON - 1))
    jumps, _ = review_jumps(window._replace(arrival=best.arrival), x)
    paths = memory.hypotheses.x + (x - best.x)[:, None]
    return memory._replace(window=memory.window._replace(jumps=jumps), hypotheses=memory.hypotheses._replace(x=paths))


def _forgotten(memory: Memory) -> Memory:
    fresh = empty(memory.window)._replace(
        counted=memory.counted, deviance=-2 * memory.log_likelihood, log_likelihood=memory.log_likelihood
    )
    return with_unknown_errors(fresh)
