"""The filter's search: the best path through its window of epochs, and the best rival.

Each is refined from the last one as long as all is well. Other starts are tried only when the filter is about to call
itself sure after it was not, or has reason to think itself lost.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._solver.statistics import RIVAL_MARGIN
from . import starts
from .flow import EpochMask, PerTrack, TrackMask, alike, choose, each, inner, times, when
from .gauss_newton import LOOSE_TOLERANCE, TOLERANCE, Estimate, descend, limits_for, settled
from .paths import Arrival, Path, Tracks
from .ranking import HUGE_COST, SAME_COST, mahalanobis
from .search import TRIAL_STEPS
from .starts import OFFSETS, Fixes, Survey

BEST, RIVAL, FRESH = range(3)  # Whose history a hypothesis has: the last best's, the last rival's, or none.
FORGOTTEN = 100.0  # A rival that costs so much more is let go.


class Hypothesis(NamedTuple):
    x: Path
    arrival: Arrival


class Prompts(NamedTuple):
    """What the filter's past says of where to look."""

    rivalled: TrackMask
    unsure: EpochMask
    """The epochs since it was last sure. Other starts replace only these."""
    recheck: TrackMask
    """To try the mirror image, and if it is unsure, all other starts."""
    lost: TrackMask
    """To try all starts, without its history."""


class Contender(NamedTuple):
    estimate: Estimate
    cost: PerTrack
    history: Int[Array, " tracks"]
    arrival_cost: PerTrack


class Contest(NamedTuple):
    best: Contender
    rival: Contender
    """Its cost is infinite if there is none."""
    apart: TrackMask
    """Whether the rival is elsewhere at the newest epoch. If not, the two may be crossing the stations' plane."""
    polished: TrackMask
    searching: TrackMask


def with_history(best: Arrival, rival: Arrival, contender: Contender) -> Arrival:
    """A contender with no history is charged what the best pays for its own, so that the window alone decides."""
    fresh = jax.tree.map(jnp.zeros_like, best)._replace(cost=contender.arrival_cost)
    return choose(contender.history == BEST, best, choose(contender.history == RIVAL, rival, fresh))


def contest(
    window: Tracks, best: Hypothesis, rival: Hypothesis, own: Fixes, prompts: Prompts, max_steps: int
) -> Contest:
    """`own` is the newest epoch's own fix."""
    certain, always = own.certain()[:, 0], jnp.ones_like(prompts.lost)
    afresh = prompts.lost | prompts.unsure.all(1)
    replaced = prompts.unsure | afresh[:, None]
    kept, other = jnp.full(afresh.shape, BEST, jnp.int32), jnp.where(afresh, jnp.int32(FRESH), BEST)
    needs_survey = ~certain & (prompts.unsure[:, -1] | prompts.recheck | prompts.lost)
    survey = when(needs_survey.any(), lambda: starts.survey(window), Survey.none(window))

    def anew(x: Path, state: Contest) -> Path:
        return choose(replaced, jnp.broadcast_to(jnp.nan_to_num(x), best.x.shape), state.best.estimate.x)

    def standing(offset: int, state: Contest) -> Path:
        return anew(starts.standing(survey, offset, best.x), state)

    def mirrored(state: Contest) -> Path:
        x = state.best.estimate.x
        return choose(replaced | ~state.searching[:, None], starts.mirrored(survey, x), x)

    candidates: list[tuple[Callable[[Contest], TrackMask], Callable[[Contest], Path], Callable[[Contest], Array]]] = [
        (lambda _: always, lambda _: best.x, lambda _: kept),
        (lambda _: prompts.rivalled, lambda _: rival.x, lambda _: kept + RIVAL),
        (lambda state: state.searching & own.found[:, 0], functools.partial(anew, own.best), lambda _: other),
        (lambda state: state.searching & own.rivalled[:, 0], functools.partial(anew, own.rival), lambda _: other),
        *[
            (lambda state: state.searching & ~certain, functools.partial(standing, offset), lambda _: other)
            for offset in range(len(OFFSETS))
        ],
        (
            lambda state: ~certain & (state.searching | (prompts.recheck & (state.rival.cost == jnp.inf))),
            mirrored,
            lambda state: jnp.where(state.searching, other, state.best.history),
        ),
        (lambda state: ~state.polished, lambda state: state.best.estimate.x, lambda state: state.best.history),
    ]

    def attempt(carry: tuple[Array, Contest]) -> tuple[Array, Contest]:
        index, state = carry
        start, history = lax.switch(index, [lambda c=c: alike((c[1](state), c[2](state))) for c in candidates])
        is_best = (index == 0) | (index == len(candidates) - 1)
        charge = _arrival_cost(with_history(best.arrival, rival.arrival, state.best), state.best.estimate.x)
        new = state.best._replace(history=history, arrival_cost=charge)
        tracks, wanted = window._replace(arrival=with_history(best.arrival, rival.arrival, new)), wishes(state)[index]
        steps = jnp.where(is_best, max_steps, min(max_steps, TRIAL_STEPS))
        limits = limits_for(tracks, jnp.where(is_best, TOLERANCE, LOOSE_TOLERANCE), jnp.where(wanted, steps, 0))
        reach = jnp.where((index > RIVAL) & ~is_best & (survey.spread > 0), survey.spread, jnp.inf)
        estimate = descend(tracks, settled(tracks, start), limits, reach)
        outside = (jnp.where(estimate.inside, 1, -1) * window.epochs.present).sum(1) < 0
        cost = jnp.nan_to_num(estimate.cost.sum(1), nan=jnp.inf) + outside * HUGE_COST
        new = new._replace(estimate=estimate, cost=cost)
        taken = state._replace(best=new, polished=always)
        state = choose(wanted, when(~is_best, lambda: _enter(state, new, prompts.lost), taken), state)
        close = state.apart & (state.rival.cost < state.best.cost + RIVAL_MARGIN)
        searching = prompts.lost | (prompts.unsure[:, -1] & ~certain & (prompts.recheck | ~close))
        state = state._replace(searching=jnp.where(index <= RIVAL, searching, state.searching))
        later = wishes(state).any(1) & (jnp.arange(len(candidates)) > index)
        return jnp.where(later, jnp.arange(len(candidates), dtype=jnp.int32), len(candidates)).min(), state

    def wishes(state: Contest) -> Array:
        return jnp.stack([wanted(state) for wanted, _, _ in candidates])

    nobody = Contender(
        Estimate.none(window, best.x), jnp.full_like(best.arrival.cost, jnp.inf), kept, best.arrival.cost
    )
    first = jnp.int32(0), Contest(nobody, nobody, ~always, always, ~always)
    return lax.while_loop(lambda carry: carry[0] < len(candidates), attempt, alike(first))[1]


def _arrival_cost(arrival: Arrival, x: Path) -> PerTrack:
    shift = x[:, 0, : arrival.anchor.shape[-1]] - arrival.anchor
    return arrival.cost + inner(shift, times(arrival.information, shift) - 2 * arrival.force)


def separation(best: Estimate, x: Path) -> Float[Array, "tracks epochs"]:
    """In squared sigmas."""
    return each(mahalanobis, best.covariance, (x - best.x)[..., : best.covariance.shape[-1]])


def _enter(state: Contest, new: Contender, lost: TrackMask) -> Contest:
    old, rival, fresh = state.best, state.rival, new.history == FRESH
    others = jax.tree.map(lambda *pair: jnp.concatenate(pair), old.estimate, rival.estimate)
    from_best, from_rival = jnp.split(separation(others, jnp.tile(new.estimate.x, (2, 1, 1))) > RIVAL_MARGIN, 2)
    apart, known = from_best[:, -1], (rival.cost < jnp.inf) & ~from_rival[:, -1]
    # Shedding its history gains a path a little wherever it lies, so that alone must not count.
    decisive = 2 * (new.cost - new.arrival_cost) + 2 * RIVAL_MARGIN < old.cost - new.arrival_cost
    counts = ~fresh | decisive | (apart & ~known & ~lost)
    wins = counts & (new.cost < old.cost - SAME_COST)
    best, loser = choose(wins, (new, old), (old, new))
    standing = jnp.where((wins & known) | (apart & ~state.apart), jnp.inf, rival.cost)
    contends = counts & (apart | ((new.history == RIVAL) & from_best.any(1))) & (loser.cost < standing)
    rival = choose(contends, loser, rival._replace(cost=jnp.where(wins & known, jnp.inf, rival.cost)))
    rival = rival._replace(cost=jnp.where(rival.cost < best.cost + FORGOTTEN, rival.cost, jnp.inf))
    return Contest(best, rival, jnp.where(contends, apart, state.apart), state.polished & ~wins, state.searching)
