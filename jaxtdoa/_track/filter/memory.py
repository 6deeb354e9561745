"""All that the filter remembers between epochs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._equations.linalg import solve_pivoted
from ..fit.gauss_newton import STRETCH
from ..fit.layout import Path
from ..fit.starts import Fixes
from ..fit.tracks import Belief, TrackProblem
from ..fit.verdict import variances
from ..flow import EpochMask, PerTrack, TrackMask, choose, each, namespace
from ..smoother.dynamics import idle_where

HORIZON = STRETCH  # Epochs in the window.
# How many paths are kept. Where a path and its mirror image cross, one that turns back must not displace either.
HYPOTHESES = 3


class Hypothesis(NamedTuple):
    """A path through the window, and what the epochs before the window say of its first state.

    In a `Memory`, each array has an axis for the hypotheses after that of the tracks, with the best first.
    """

    x: Path
    arrival: Belief


class JointHypothesis(NamedTuple):
    """A hypothesis as it is fitted with the stations' lasting errors, and a belief about its first state and those."""

    x: Path
    errors: Float[Array, "tracks errors"]
    arrival: Belief


class MemoryOfErrors(NamedTuple):
    """The filter's memory of lasting errors: a joint version of each hypothesis, and the last station in each place."""

    hypotheses: JointHypothesis
    position: Float[Array, "tracks slots axes"]
    velocity: Float[Array, "tracks slots axes"]
    labels: Int[Array, "tracks slots"]
    deviance: PerTrack
    """The part of −2 log likelihood that the window does not account for."""


class Memory(NamedTuple):
    """The filter's state between epochs. Its counters ignore the epochs that have no measurement."""

    window: TrackProblem
    """The problem over the window. The newest epoch is last, and the first few are padding until the window fills."""
    fixes: Fixes
    """The own fixes of the window's epochs."""
    hypotheses: Hypothesis
    alive: Bool[Array, "tracks hypotheses"]
    """Which of the hypotheses exist."""
    reliable: EpochMask
    """Whether an epoch's linearisation is worth keeping once it leaves the window."""
    unsure: EpochMask
    """The epochs since the filter was last sure of the target's place."""
    poor: EpochMask
    """The epochs that were `POOR_FIT` when they were the newest."""
    newest_counts: TrackMask
    """Whether the newest epoch has a measurement.

    If it has none, the next epoch replaces it, so that no measurement leaves the window.
    """
    covariance: Float[Array, "tracks states states"]
    """The covariance of the newest state."""
    variances: tuple[PerTrack, PerTrack]
    """The traces of the position's and the velocity's covariance, at the last epoch that counted."""
    contradictions: Int[Array, " tracks"]
    """How many epochs in a row have had a good fix of their own that the track misses by far."""
    successes: Int[Array, " tracks"]
    """How many epochs in a row have had a determined position with no close rival."""
    updates: Int[Array, " tracks"]
    """How many epochs have counted since the filter began, or last forgot its track."""
    counted: Int[Array, " tracks"]
    """How many epochs have counted in all."""
    deviance: PerTrack
    """The part of −2 log likelihood that the window does not account for."""
    log_likelihood: PerTrack
    errors: MemoryOfErrors | None = None
    handicaps: Float[Array, "tracks hypotheses"] | None = None
    """What the prior on the track's first state adds to each hypothesis's deviance. It is no part of the likelihood."""


def empty(tracks: TrackProblem) -> Memory:
    """The memory of a filter that has seen nothing, for epochs like these."""
    xp, states, count = namespace(tracks.dt), tracks.layout.states, tracks.dt.shape[1]

    def filled(array: Array) -> Array:
        return array if array.shape[1] != count else xp.repeat(array[:, :1], HORIZON, 1)

    window = jax.tree.map(filled, tracks._replace(process=None))
    x = xp.zeros((*window.dt.shape, len(tracks.layout.names)), window.dt.dtype)
    no, zero = xp.zeros_like(window.epochs.present), xp.zeros_like(tracks.dt[:, 0])
    window = window.with_epochs(present=no)._replace(
        dt=xp.zeros_like(window.dt),
        steps=idle_where(~no, window.steps),
        jumps=jax.tree.map(xp.zeros_like, window.jumps),
    )
    vector, matrix, none = x[:, 0, :states], xp.zeros((len(x), states, states), x.dtype), zero.astype("int32")
    nothing = Hypothesis(x, Belief(vector, matrix, vector, zero))
    memory = Memory(
        window=window,
        fixes=Fixes.none(x),
        hypotheses=for_all_hypotheses(nothing),
        alive=no[:, :HYPOTHESES] | (np.arange(HYPOTHESES) == 0),
        reliable=no,
        unsure=~no,
        poor=no,
        newest_counts=no[:, 0],
        covariance=matrix,
        variances=(zero, zero),
        contradictions=none,
        successes=none,
        updates=none,
        counted=none,
        deviance=zero,
        log_likelihood=zero,
    )
    return with_unknown_errors(with_handicaps(memory))


def with_handicaps(memory: Memory) -> Memory:
    """Give handicaps of zero to a memory that has none, because it is new or was saved before format 4."""
    if memory.handicaps is not None:
        return memory
    return memory._replace(handicaps=namespace(memory.deviance).zeros_like(memory.hypotheses.arrival.cost))


def has_history(arrivals: Belief, alive: Bool[Array, "tracks hypotheses"]) -> TrackMask:
    """Whether the epochs before the window have left any hypothesis any information."""
    return (alive & (arrivals.information != 0).any((-2, -1))).any(1)


def with_unknown_errors(memory: Memory) -> Memory:
    """A memory that knows nothing yet of the lasting errors, if its window has any."""
    if (lasting := memory.window.lasting) is None:
        return memory
    xp, (x, arrival), (tracks, _, slots, own) = namespace(memory.deviance), memory.hypotheses, lasting.scale.shape
    hypotheses = JointHypothesis(x, xp.zeros((*x.shape[:2], slots * own), x.dtype), joint_belief(arrival, slots * own))
    nowhere = xp.full((tracks, slots, memory.window.layout.axes), xp.nan, x.dtype)
    return memory._replace(errors=MemoryOfErrors(hypotheses, nowhere, nowhere, lasting.labels[:, -1], memory.deviance))


def joint_belief(belief: Belief, count: int) -> Belief:
    """Extend a belief about a state by `count` errors, which have only their prior."""
    xp, states, more = namespace(belief.cost), belief.anchor.shape[-1], (0, count)
    batch = [(0, 0)] * belief.cost.ndim
    prior = np.diag(np.arange(states + count) >= states).astype(belief.cost.dtype)
    information = xp.pad(belief.information, [*batch, more, more]) + prior
    return Belief(xp.pad(belief.anchor, [*batch, more]), information, xp.pad(belief.score, [*batch, more]), belief.cost)


def for_all_hypotheses(one: Any) -> Any:
    """Repeat one hypothesis along a new axis for the hypotheses."""
    return jax.tree.map(lambda array: namespace(array).repeat(array[:, None], HYPOTHESES, 1), one)


def for_each(mask: TrackMask, chosen: Any, otherwise: Any) -> Any:
    """Like `choose`, but an array that all tracks share is taken from `chosen`."""
    return jax.tree.map(lambda a, b: a if len(a) != len(mask) else choose(mask, a, b), chosen, otherwise)


def with_newest_estimate(fresh: Memory, memory: Memory) -> Memory:
    """Start an `empty` memory from the newest estimate of another. This is used when the model changes its shape.

    If the clock's groups have changed too, only the motion's states are kept.
    """
    layout, before, dtype = fresh.window.layout, memory.window.layout, fresh.covariance.dtype
    kept = layout.states if layout.names[: layout.states] == before.names[: before.states] else layout.motion_states
    paths = memory.hypotheses.x if memory.errors is None else memory.errors.hypotheses.x
    newest, covariance = (
        paths[:, 0, -1, :kept].astype(dtype),
        memory.covariance[:, :kept, :kept].astype(dtype),
    )
    information, _, log_determinant = each(solve_pivoted, covariance, newest, axes=1)
    x = fresh.hypotheses.x[:, 0].at[..., :kept].set(newest[:, None])
    anchor, information = x[:, 0, : layout.states], fresh.covariance.at[:, :kept, :kept].set(information)
    arrival = Belief(anchor, information, jnp.zeros_like(anchor), fresh.deviance)
    covariance = fresh.covariance.at[:, :kept, :kept].set(covariance)
    position, velocity = jnp.moveaxis(variances(layout, covariance), -1, 0)[:2]
    known = fresh._replace(
        window=_with_priors_of(memory.window, fresh.window),
        hypotheses=for_all_hypotheses(Hypothesis(x, arrival)),
        covariance=covariance,
        variances=(position, velocity),
        unsure=~fresh.unsure,
        updates=memory.updates,
        deviance=log_determinant - 2 * memory.log_likelihood.astype(dtype) + kept * np.log(2 * np.pi).item(),
    )
    return choose(memory.unsure[:, -1], fresh, with_unknown_errors(known))


def _with_priors_of(old: TrackProblem, fresh: TrackProblem) -> TrackProblem:
    """Copy the last counted prior into an empty window, so that a target at rest does not count it again."""
    before, now = old.epochs.priors(), fresh.epochs.priors()
    if jax.tree.map(jnp.shape, before) == jax.tree.map(jnp.shape, now):
        prior, geodetic = jax.tree.map(lambda kept, like: kept.astype(like.dtype), before, now)
    else:
        prior, geodetic = jax.tree.map(lambda like: jnp.full_like(like, jnp.nan), now)
    return fresh.with_epochs(problem=fresh.epochs.problem._replace(prior=prior, geodetic_prior=geodetic))
