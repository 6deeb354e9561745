"""The filter: each epoch from itself and earlier ones, at constant cost.

It smooths a window of the latest epochs, and keeps what the older ones said as a quadratic cost on the window's first
memory. For a linear model that is the Kalman filter. For any other, an epoch is linearised anew for as long as it is in
the window, which is what lets the filter start from one measurement at a time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._equations.linalg import Column, Matrix, times
from .._problem.vector import Scalar, dot
from .._solver.fix import Fix, Status
from .._solver.statistics import RIVAL_MARGIN
from .flow import EpochMask, PerTrack, TrackMask, alike, choose, each, lenient, namespace, when
from .gauss_newton import STRETCH
from .hypotheses import Hypothesis, Scene, Triggers, search_excluding
from .kalman import Stage, pass_back
from .motion import ridge
from .paths import Arrival, Path, Tracks, path_columns
from .posterior import deviance, log_likelihood, posterior_at
from .ranking import Ranking, separation
from .report import findings, report
from .request import Options
from .search import NEAR_SIGMAS
from .series import later, places
from .starts import Fixes
from .terms import Terms, terms_at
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
    variances: tuple[PerTrack, PerTrack]
    """Of the position and the velocity at the last epoch that counted."""
    contradictions: Int[Array, " tracks"]
    successes: Int[Array, " tracks"]
    """Like the contradictions, in a row."""
    updates: Int[Array, " tracks"]
    counted: Int[Array, " tracks"]
    deviance: PerTrack
    """What the window's own share of −2 log likelihood leaves out."""
    log_likelihood: PerTrack


def empty(tracks: Tracks) -> Memory:
    """The memory of a filter that has seen nothing, for epochs like these."""
    xp, states, count = namespace(tracks.dt), 2 * tracks.structure.dimension, tracks.dt.shape[1]

    def filled(array: Array) -> Array:
        return array if array.shape[1] != count else xp.repeat(array[:, :1], HORIZON, 1)

    window = jax.tree.map(filled, tracks)
    x = xp.zeros((*window.dt.shape, len(path_columns(tracks.structure))), window.dt.dtype)
    no, zero = xp.zeros_like(window.epochs.present), xp.zeros_like(tracks.dt[:, 0])
    window = Tracks(window.epochs._replace(present=no), xp.zeros_like(window.dt))
    vector, matrix = x[:, 0, :states], xp.zeros((len(x), states, states), x.dtype)
    nothing = Hypothesis(x, Arrival(vector, matrix, vector, zero))
    tallies = dict.fromkeys(("contradictions", "successes", "updates", "counted"), zero.astype("int32"))
    flags = {"rivalled": no[:, 0], "reliable": no, "unsure": ~no, "poor": no, "newest_counts": no[:, 0]}
    numbers = {"covariance": matrix, "variances": (zero, zero), "deviance": zero, "log_likelihood": zero}
    return Memory(window, nothing, nothing, **flags, **tallies, **numbers)


@functools.partial(jax.jit, static_argnums=3)
def advance(memory: Memory, tracks: Tracks, fixes: Fixes, options: Options) -> tuple[Memory, Fix]:
    """Take in some epochs, each with the dt before it."""
    count = tracks.dt.shape[1]

    def step(memory: Memory, index: Array) -> tuple[Memory, Fix]:
        epoch, own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index, 1, 1) if a.shape[1] == count else a, (tracks, fixes)
        )
        updated, fix = _update(memory, epoch, lax.stop_gradient(own), options)
        # Padding changes nothing. An epoch that is refused for its time's precision still lets that time pass.
        return _for_each((epoch.epochs.present | (epoch.dt > 0))[:, 0], updated, memory), fix

    with lenient():
        memory, fixed = lax.scan(jax.checkpoint(step), alike(memory, tracks.dt), jnp.arange(count))
        return memory, jax.tree.map(lambda a: a[:, :, 0].swapaxes(0, 1), fixed)


def _for_each(mask: TrackMask, chosen: Any, otherwise: Any) -> Any:
    """`choose`, which leaves an array that all tracks share as it is."""
    return jax.tree.map(lambda a, b: a if len(a) != len(mask) else choose(mask, a, b), chosen, otherwise)


def _update(memory: Memory, epoch: Tracks, own: Fixes, options: Options) -> tuple[Memory, Fix]:
    memory, triggers = _admit(_make_room(memory), epoch, own)
    scene = Scene(memory.window, memory.best, memory.rival, own, triggers)
    (best, rival, *_), kept = search_excluding(lax.stop_gradient(scene), options)
    window, rivalled = memory.window.with_epochs(kept=kept), rival.cost < jnp.inf
    own = own.doubting(window.excluded()[:, -1:] > 0) if options.exclude else own
    apart = when(rivalled.any(), lambda: separation(best.candidate, rival.candidate.x) > RIVAL_MARGIN, memory.poor)
    margin = jnp.where(apart & rivalled[:, None], (rival.cost - best.cost)[:, None], jnp.inf)
    tracks = window._replace(arrival=scene.arrival(best))
    posterior = posterior_at(tracks, best.candidate)
    found = findings(tracks, posterior, Ranking.of(best.candidate)._replace(rival=rival.candidate.x, margin=margin))
    fix, log_determinant = each(report, *jax.tree.map(lambda a: a[:, -1:], (window.epochs, found)))

    status, chi2, dof = fix.status[:, 0], fix.chi2[:, 0], posterior.terms.dof[:, -1]
    counts, covariance = dof > 0, posterior.smoothed.covariance[:, -1]
    sure = (status == int(Status.OK)) | ((status == int(Status.POOR_FIT)) & ~(margin[:, -1] < RIVAL_MARGIN))

    def in_a_row(count: Array, holds: TrackMask) -> Array:
        return jnp.where(counts, jnp.where(holds, count + 1, 0), count)

    successes = in_a_row(memory.successes, sure)
    proven = counts & sure & (own.certain()[:, 0] | (successes >= PROBATION))
    counted, spent = memory.counted + counts, memory.deviance + log_determinant[:, 0]
    updated = memory._replace(
        window=window,
        best=Hypothesis(posterior.x, scene.arrival(best)),
        rival=Hypothesis(found.rival, scene.arrival(rival)),
        rivalled=rivalled,
        reliable=~found.verdict.curved,
        unsure=memory.unsure.at[:, -1].set(memory.unsure[:, -1] | counts) & ~proven[:, None],
        poor=memory.poor.at[:, -1].set(status == int(Status.POOR_FIT)),
        newest_counts=counts,
        covariance=covariance,
        variances=choose(counts, variances(covariance), memory.variances),
        contradictions=in_a_row(memory.contradictions, own.ok[:, 0] & ~(chi2 <= CONTRADICTING * dof)),
        successes=jnp.where(proven, PROBATION, successes),
        updates=memory.updates + counts,
        counted=counted,
        # An epoch that the next will replace leaves behind what its nuisances took up.
        deviance=spent + jnp.where(counts, 0, posterior.terms.normalisation()[:, -1]),
        log_likelihood=log_likelihood(tracks, spent + deviance(tracks, posterior).sum(1), counted),
    )
    return updated, fix


def _make_room(memory: Memory) -> Memory:
    """Move the window on by one epoch. What the oldest said goes into each hypothesis's arrival cost."""
    both = jax.tree.map(lambda *pair: jnp.stack(pair), memory.best, memory.rival)
    arrivals, spent = lax.map(lambda one: _marginalise(memory.window, one.x, one.arrival, memory.reliable[:, 0]), both)
    paid = arrivals.cost[0]  # Only the difference between the two matters, and it must keep its digits.
    both = Hypothesis(jax.vmap(later)(both.x), arrivals._replace(cost=arrivals.cost - paid))
    best, rival = (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1))
    window, unsure, poor = jax.tree.map(later, (memory.window, memory.unsure, memory.poor))
    moved = memory._replace(
        window=window, best=best, rival=rival, unsure=unsure, poor=poor, deviance=memory.deviance + paid + spent[0]
    )
    return _for_each(memory.newest_counts, moved, memory)


def _marginalise(window: Tracks, x: Path, arrival: Arrival, reliable: TrackMask) -> tuple[Arrival, PerTrack]:
    """The arrival cost of the second epoch, and the first's share of the deviance that is not in it."""
    first = jax.tree.map(lambda array: array[:, :1], window)
    first = first.with_epochs(present=first.epochs.present & reliable[:, None])
    terms, states = terms_at(first._replace(arrival=arrival), x[:, :1]), arrival.anchor.shape[-1]
    terms, x = jax.tree.map(lambda array: array[:, 0], terms), x[..., :states]
    *onward, spent = each(_predict, terms, first.dt[:, 0], x[:, 0], x[:, 1], axes=1)
    onward = Arrival(x[:, 1], *onward)
    # One epoch whose function has no value must not spoil all that follow.
    return choose(jnp.isfinite(onward.cost), onward, jax.tree.map(jnp.zeros_like, onward)), spent


def _predict(terms: Terms, dt: Scalar, here: Column, there: Column) -> tuple[Matrix, Column, Scalar, Scalar]:
    """The filter's prediction: the smoother's backward pass with the sign of dt turned, and the density's to match."""
    matrix, column = jnp.zeros_like(terms.information), jnp.zeros_like(terms.score)
    own = Stage(terms.information, column, ridge(terms.scale), column, dt, terms.density).own()
    link = Stage(matrix, column, jnp.zeros_like(terms.scale), column, -dt, -terms.density)
    link = link._replace(offset=link.forward(there) - here)
    (information, score), passage = pass_back(link, (own, terms.score))
    passed = times(passage.gain, terms.score)
    cost = terms.cost - dot(passed, times(link.noise(), terms.score)) - dot(link.offset, passed + passage.score)
    return information, score, cost, passage.log_determinant + terms.normalisation()


def _admit(memory: Memory, epoch: Tracks, own: Fixes) -> tuple[Memory, Triggers]:
    """Put an epoch in the window's last place, with a start for it."""
    axes, dt, certain = epoch.structure.dimension, epoch.dt[:, 0], own.certain()[:, 0]
    forgets = own.ok[:, 0] & (memory.contradictions >= CONTRADICTIONS)
    memory = _for_each(forgets, _forgotten(memory), memory)
    epochs = jax.tree.map(lambda old, new: old.at[:, -1:].set(new), memory.window.epochs, epoch.epochs)
    window = Tracks(epochs, memory.window.dt.at[:, -2].add(jnp.where(memory.updates > 0, dt, 0)))

    (position, velocity), since, q = memory.variances, window.dt[:, -2], epoch.largest_acceleration()
    strayed = velocity * since**2 + q**2 * since**3 > NEAR_SIGMAS**2 * position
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
    triggers = Triggers(memory.rivalled, unsure, due | own.rivalled[:, 0], due & (memory.poor.sum(1) >= LOST_FROM))
    best, rival = predicted(memory.best), predicted(memory.rival)
    return memory._replace(window=window, best=best, rival=rival, unsure=unsure), triggers


def _forgotten(memory: Memory) -> Memory:
    fresh = empty(memory.window)
    return fresh._replace(
        counted=memory.counted, deviance=-2 * memory.log_likelihood, log_likelihood=memory.log_likelihood
    )
