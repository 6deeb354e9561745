"""The filter: each epoch from itself and earlier ones, at constant cost.

It smooths a window of the latest epochs, and keeps what the older ones said as a quadratic cost on the window's first
state. For a linear model that is the Kalman filter. For any other, an epoch is linearised anew for as long as it is in
the window, which is what lets the filter start from one measurement at a time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._solver.fix import Fix, Status
from .._solver.statistics import RIVAL_MARGIN
from .arrival import retired
from .exclusion import exclude_faults
from .flow import EpochMask, PerTrack, TrackMask, alike, choose, each, lenient, namespace, when
from .gauss_newton import STRETCH, TOLERANCE, limits_for
from .hypotheses import Hypothesis, Prompts, contest, separation, with_history
from .paths import Arrival, Tracks, path_columns
from .report import report
from .search import NEAR_SIGMAS
from .series import later, places
from .smoothing import Minimum, Options, deviance, findings, linearised, log_likelihood
from .starts import Fixes
from .verdict import variances

HORIZON = STRETCH  # Epochs in the window.
RECHECK_EVERY = HORIZON // 2  # Updates. Other starts cost several updates each, so they are not tried every time.
PROBATION = 4  # Updates. A first good fix from few measurements may have rivals that only the next ones bring out.
LOST_FROM = 3  # Epochs of the window that fit poorly. The filter then looks for a better path, without its history.
# When so many epochs in a row each have a good fix of their own, yet miss the track by so much chi2 for each degree of
# freedom, it is the track that is wrong. The filter forgets it.
CONTRADICTIONS, CONTRADICTING = 3, 10.0


class Memory(NamedTuple):
    window: Tracks
    """The newest epoch is last. The first few are padding until the window has filled."""
    best: Hypothesis
    rival: Hypothesis
    rivalled: TrackMask
    reliable: EpochMask
    """Whether an epoch's linearisation is worth keeping once it leaves."""
    unsure: EpochMask
    poor: EpochMask
    newest_counts: TrackMask
    """If not, the next epoch takes its place, and no measurement has to leave the window for it."""
    covariance: Float[Array, "tracks states states"]
    """Of the newest state."""
    contradictions: Int[Array, " tracks"]
    successes: Int[Array, " tracks"]
    """Like the contradictions, in a row."""
    updates: Int[Array, " tracks"]
    counted: Int[Array, " tracks"]
    deviance: PerTrack
    """What the window's own share of −2 log likelihood leaves out."""
    log_likelihood: PerTrack


def blank(tracks: Tracks) -> Memory:
    """The memory of a filter that has seen nothing, for epochs like these."""
    xp, states, count = namespace(tracks.lapse), 2 * tracks.structure.dimension, tracks.lapse.shape[1]

    def filled(array: Array) -> Array:
        return array if array.shape[1] != count else xp.repeat(array[:, :1], HORIZON, 1)

    window = jax.tree.map(filled, tracks)
    x = xp.zeros((*window.lapse.shape, len(path_columns(tracks.structure))), window.lapse.dtype)
    no, zero = xp.zeros_like(window.epochs.present), xp.zeros_like(tracks.lapse[:, 0])
    window = Tracks(window.epochs._replace(present=no), xp.zeros_like(window.lapse))
    vector, matrix = x[:, 0, :states], xp.zeros((len(x), states, states), x.dtype)
    nothing, never = Hypothesis(x, Arrival(vector, matrix, vector, zero)), zero.astype("int32")
    return Memory(
        window, nothing, nothing, no[:, 0], no, ~no, no, no[:, 0], matrix, never, never, never, never, zero, zero
    )


@functools.partial(jax.jit, static_argnums=3)
def advance(memory: Memory, tracks: Tracks, fixes: Fixes, options: Options) -> tuple[Memory, Fix]:
    """Take in some epochs, each with the lapse before it."""
    count = tracks.lapse.shape[1]

    def step(memory: Memory, index: Array) -> tuple[Memory, Fix]:
        epoch, own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index, 1, 1) if a.shape[1] == count else a, (tracks, fixes)
        )
        updated, fix = _update(memory, epoch, lax.stop_gradient(own), options)
        return _for_each(epoch.epochs.present[:, 0], updated, memory), fix

    with lenient():
        memory, fixed = lax.scan(jax.checkpoint(step), alike(memory, tracks.lapse), jnp.arange(count))
        return memory, jax.tree.map(lambda a: a[:, :, 0].swapaxes(0, 1), fixed)


def _for_each(mask: TrackMask, chosen: Any, otherwise: Any) -> Any:
    """`choose`, which leaves an array that all tracks share as it is."""
    return jax.tree.map(lambda a, b: a if len(a) != len(mask) else choose(mask, a, b), chosen, otherwise)


def _update(memory: Memory, epoch: Tracks, own: Fixes, options: Options) -> tuple[Memory, Fix]:
    memory, prompts = _admit(_make_room(memory), epoch, own)
    window, best, rival = memory.window, memory.best, memory.rival
    fixed = lax.stop_gradient((window, best, rival))
    winner, runner_up, *_ = contest(*fixed, own, prompts, options.max_steps)
    arrivals = [with_history(best.arrival, rival.arrival, contender) for contender in (winner, runner_up)]
    estimate = winner.estimate
    if options.exclude:
        tracks, newest = fixed[0]._replace(arrival=lax.stop_gradient(arrivals[0])), places(window.lapse) == HORIZON - 1
        limits = limits_for(tracks, TOLERANCE, options.max_steps)
        kept, estimate = exclude_faults(tracks, estimate, limits, options.exclude, window.epochs.present & newest)
        window = window._replace(epochs=window.epochs._replace(kept=kept))

    rivalled = runner_up.cost < jnp.inf
    apart = when(rivalled.any(), lambda: separation(estimate, runner_up.estimate.x) > RIVAL_MARGIN, memory.poor)
    margin = jnp.where(apart & rivalled[:, None], (runner_up.cost - winner.cost)[:, None], jnp.inf)
    tracks, minimum = window._replace(arrival=arrivals[0]), Minimum.of(estimate, runner_up.estimate.x, margin)
    posterior = linearised(tracks, minimum)
    found = findings(tracks, minimum, posterior)
    fix, log_determinant = each(report, *jax.tree.map(lambda a: a[:, -1:], (window.epochs, found)))

    status, chi2, dof = fix.status[:, 0], fix.chi2[:, 0], posterior.terms.dof[:, -1]
    counts = dof > 0
    sure = (status == int(Status.OK)) | ((status == int(Status.POOR_FIT)) & ~(margin[:, -1] < RIVAL_MARGIN))

    def in_a_row(count: Array, holds: TrackMask) -> Array:
        return jnp.where(counts, jnp.where(holds, count + 1, 0), count)

    successes = in_a_row(memory.successes, sure)
    proven = counts & sure & (own.certain()[:, 0] | (successes >= PROBATION))
    counted, spent = memory.counted + counts, memory.deviance + log_determinant[:, 0]
    updated = memory._replace(
        window=window,
        best=Hypothesis(posterior.x, arrivals[0]),
        rival=Hypothesis(minimum.rival, arrivals[1]),
        rivalled=rivalled,
        reliable=~found.verdict.curved,
        unsure=memory.unsure.at[:, -1].set(memory.unsure[:, -1] | counts) & ~proven[:, None],
        poor=memory.poor.at[:, -1].set(status == int(Status.POOR_FIT)),
        newest_counts=counts,
        covariance=posterior.smoothed.covariance[:, -1],
        contradictions=in_a_row(memory.contradictions, own.ok[:, 0] & ~(chi2 <= CONTRADICTING * dof)),
        successes=jnp.where(proven, PROBATION, successes),
        updates=memory.updates + counts,
        counted=counted,
        deviance=spent,
        log_likelihood=log_likelihood(tracks, spent + deviance(tracks, posterior).sum(1), counted),
    )
    return updated, fix


def _make_room(memory: Memory) -> Memory:
    """Move the window on by one epoch. What the oldest said goes into each hypothesis's arrival cost."""
    both = jax.tree.map(lambda *pair: jnp.stack(pair), memory.best, memory.rival)
    arrivals, spent = lax.map(lambda one: retired(memory.window, one.x, one.arrival, memory.reliable[:, 0]), both)
    paid = arrivals.cost[0]  # Only the difference between the two matters, and it must keep its digits.
    both = Hypothesis(jax.vmap(later)(both.x), arrivals._replace(cost=arrivals.cost - paid))
    best, rival = (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1))
    window, unsure, poor = jax.tree.map(later, (memory.window, memory.unsure, memory.poor))
    moved = memory._replace(
        window=window, best=best, rival=rival, unsure=unsure, poor=poor, deviance=memory.deviance + paid + spent[0]
    )
    return _for_each(memory.newest_counts, moved, memory)


def _admit(memory: Memory, epoch: Tracks, own: Fixes) -> tuple[Memory, Prompts]:
    """Put an epoch in the window's last place, with a start for it."""
    axes, lapse, certain = epoch.structure.dimension, epoch.lapse[:, 0], own.certain()[:, 0]
    forgets = own.ok[:, 0] & (memory.contradictions >= CONTRADICTIONS)
    memory = _for_each(forgets, forgotten(memory), memory)
    epochs = jax.tree.map(lambda old, new: old.at[:, -1:].set(new), memory.window.epochs, epoch.epochs)
    window = Tracks(epochs, memory.window.lapse.at[:, -2].add(jnp.where(memory.updates > 0, lapse, 0)))

    position, velocity = variances(lax.stop_gradient(memory.covariance))
    since = lax.stop_gradient(window.lapse[:, -2])
    strayed = velocity * since**2 + lax.stop_gradient(epoch.wander()) ** 2 * since**3 > NEAR_SIGMAS**2 * position
    unsure = memory.unsure.at[:, -1].set(memory.unsure[:, -2] | strayed)
    # Under a loss, a start at the epoch's own fix would take the side of a wrong one.
    at_fix = certain & (unsure[:, -1] | (epochs.loss is None))

    def predicted(hypothesis: Hypothesis) -> Hypothesis:
        x = hypothesis.x[:, -2]
        x = x.at[:, :axes].add(since[:, None] * x[:, axes : 2 * axes])
        known = jnp.isfinite(own.best[:, 0]) & own.found & (at_fix[:, None] | (places(x) >= 2 * axes))
        x = jnp.where(known, own.best[:, 0], x)
        newest = (places(unsure) == HORIZON - 1) | (memory.updates == 0)[:, None]
        return hypothesis._replace(x=jnp.where(newest[..., None], x[:, None], hypothesis.x))

    due = memory.updates % RECHECK_EVERY == 0
    prompts = Prompts(memory.rivalled, unsure, due | own.rivalled[:, 0], due & (memory.poor.sum(1) >= LOST_FROM))
    return memory._replace(
        window=window, best=predicted(memory.best), rival=predicted(memory.rival), unsure=unsure
    ), prompts


def forgotten(memory: Memory) -> Memory:
    fresh = blank(memory.window)
    return fresh._replace(
        counted=memory.counted, deviance=-2 * memory.log_likelihood, log_likelihood=memory.log_likelihood
    )
