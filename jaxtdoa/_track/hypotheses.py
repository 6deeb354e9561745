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
from jaxtyping import Array, Int

from .._solver.statistics import RIVAL_MARGIN
from . import starts
from .exclusion import drop_worst
from .flow import EpochMask, PerTrack, TrackMask, alike, choose, switch, when, while_running
from .gauss_newton import Candidate, Limits, fit_nuisances, minimise
from .paths import Arrival, Kept, Path, Tracks
from .ranking import HUGE_COST, SAME_COST, separation
from .request import Options
from .series import places
from .starts import OFFSETS, Fixes, Geometry

BEST, RIVAL, FRESH = range(3)  # Whose history a hypothesis has: the last best's, the last rival's, or none.
FORGOTTEN = 100.0  # A rival that costs so much more is let go.


class Hypothesis(NamedTuple):
    x: Path
    arrival: Arrival


class Triggers(NamedTuple):
    """What the filter's past says of where to look."""

    rivalled: TrackMask
    unsure: EpochMask
    """The epochs since it was last sure. Other starts replace only these."""
    recheck: TrackMask
    """To try the mirror image, and if it is unsure, all other starts."""
    lost: TrackMask
    """To try all starts, without its history."""


class Refined(NamedTuple):
    """A hypothesis after Gauss-Newton."""

    candidate: Candidate
    cost: PerTrack
    history: Int[Array, " tracks"]
    arrival_cost: PerTrack


class BestTwo(NamedTuple):
    best: Refined
    rival: Refined
    """Its cost is infinite if there is none."""
    apart: TrackMask
    """Whether the rival is elsewhere at the newest epoch. If not, the two may be crossing the stations' plane."""
    polished: TrackMask
    searching: TrackMask

    @staticmethod
    def none(window: Tracks, best: Hypothesis) -> "BestTwo":
        cost, no = best.arrival.cost, jnp.zeros(len(best.x), bool)
        history = jnp.full(len(no), BEST, jnp.int32)
        nobody = Refined(Candidate.none(window, best.x), jnp.full_like(cost, jnp.inf), history, cost)
        return BestTwo(nobody, nobody, no, ~no, no)


class Scene(NamedTuple):
    """What the filter searches from."""

    window: Tracks
    best: Hypothesis
    rival: Hypothesis
    own: Fixes
    """The newest epoch's own fix."""
    triggers: Triggers

    def arrival(self, refined: Refined) -> Arrival:
        """One with no history is charged what the best pays for its own, so that the window alone decides."""
        best, rival = self.best.arrival, self.rival.arrival
        fresh = jax.tree.map(jnp.zeros_like, best)._replace(cost=refined.arrival_cost)
        return choose(refined.history == BEST, best, choose(refined.history == RIVAL, rival, fresh))


class _Start(NamedTuple):
    wanted: TrackMask
    path: Callable[[], Path]
    history: Int[Array, " tracks"]


class _Round(NamedTuple):
    two: BestTwo
    kept: Kept
    running: TrackMask


def search_excluding(scene: Scene, options: Options) -> tuple[BestTwo, Kept]:
    """Search, and again after each row that the newest epoch drops: without it, a rival may fit."""
    if not options.exclude:
        return _search(scene, options.max_steps), None
    present = scene.window.epochs.present
    newest = present & (places(present) == present.shape[1] - 1)

    def advance(scene: Scene, old: _Round) -> _Round:
        window = scene.window.with_epochs(kept=old.kept)
        own = scene.own.doubting(window.excluded()[:, -1:] > 0)
        two = _search(scene._replace(window=window, own=own), options.max_steps)
        window = window._replace(arrival=scene.arrival(two.best))
        return _Round(two, *drop_worst(window, two.best.candidate, options.exclude, newest))

    first = _Round(BestTwo.none(scene.window, scene.best), scene.window.epochs.kept, jnp.ones(len(present), bool))
    return while_running(advance, scene, first)[:2]


def _search(scene: Scene, max_steps: int) -> BestTwo:
    """Refine each start that some track wants, in turn. The first and the last are the best's, to full precision."""
    window, triggers, uncertain = scene.window, scene.triggers, ~scene.own.certain()[:, 0]
    doubt = uncertain & (triggers.unsure[:, -1] | triggers.recheck | triggers.lost)
    geometry = when(doubt.any(), lambda: starts.geometry(window), Geometry.none(window))
    first = BestTwo.none(window, scene.best)
    order = jnp.arange(len(_starts(scene, geometry, first)), dtype=jnp.int32)

    def attempt(carry: tuple[Array, BestTwo]) -> tuple[Array, BestTwo]:
        index, two = carry
        listed, is_best = _starts(scene, geometry, two), (index == 0) | (index == len(order) - 1)
        wanted, x, history = switch(index, [lambda s=s: (s.wanted, s.path(), s.history) for s in listed])
        new = two.best._replace(history=history, arrival_cost=scene.arrival(two.best).at(two.best.candidate.x)[0])
        steps, tolerance = choose(is_best, Limits(max_steps), Limits(max_steps).loosened())
        reach = jnp.where((index > RIVAL) & ~is_best & doubt & (geometry.spread > 0), geometry.spread, jnp.inf)
        new = _refined(scene, new, x, Limits(jnp.where(wanted, steps, 0), tolerance), reach)
        taken = two._replace(best=new, polished=jnp.ones_like(wanted))
        two = choose(wanted, when(~is_best, lambda: _rank(two, new, triggers.lost), taken), two)

        close = two.apart & (two.rival.cost < two.best.cost + RIVAL_MARGIN)
        searching = triggers.lost | (triggers.unsure[:, -1] & uncertain & (triggers.recheck | ~close))
        two = two._replace(searching=jnp.where(index <= RIVAL, searching, two.searching))
        to_come = jnp.stack([start.wanted.any() for start in _starts(scene, geometry, two)]) & (order > index)
        return jnp.where(to_come, order, len(order)).min(), two

    return lax.while_loop(lambda carry: carry[0] < len(order), attempt, alike((jnp.int32(0), first)))[1]


def _starts(scene: Scene, geometry: Geometry, two: BestTwo) -> list[_Start]:
    _, best, rival, own, triggers = scene
    x, searching, uncertain = two.best.candidate.x, two.searching, ~own.certain()[:, 0]
    afresh = triggers.lost | triggers.unsure.all(1)
    replaced = triggers.unsure | afresh[:, None]
    same, other = jnp.full(afresh.shape, BEST, jnp.int32), jnp.where(afresh, jnp.int32(FRESH), BEST)

    def anew(path: Path) -> Path:
        return choose(replaced, jnp.broadcast_to(jnp.nan_to_num(path), x.shape), x)

    def at_rest(offset: int) -> Path:
        return anew(starts.at_rest(geometry, offset, x))

    return [
        _Start(jnp.ones_like(afresh), lambda: best.x, same),
        _Start(triggers.rivalled, lambda: rival.x, same + RIVAL),
        _Start(searching & own.found[:, 0], lambda: anew(own.best), other),
        _Start(searching & own.rivalled[:, 0], lambda: anew(own.rival), other),
        *(_Start(searching & uncertain, functools.partial(at_rest, offset), other) for offset in range(len(OFFSETS))),
        _Start(
            uncertain & (searching | (triggers.recheck & (two.rival.cost == jnp.inf))),
            lambda: choose(replaced | ~searching[:, None], starts.mirrored(geometry, x), x),
            jnp.where(searching, other, two.best.history),
        ),
        _Start(~two.polished, lambda: x, two.best.history),
    ]


def _refined(scene: Scene, new: Refined, x: Path, limits: Limits, reach: PerTrack) -> Refined:
    """From `x`, with the history that `new` names."""
    window = scene.window._replace(arrival=scene.arrival(new))
    found = minimise(window, fit_nuisances(window, x), limits, reach)
    outside = (jnp.where(found.inside, 1, -1) * window.epochs.present).sum(1) < 0
    return new._replace(candidate=found, cost=jnp.nan_to_num(found.cost.sum(1), nan=jnp.inf) + outside * HUGE_COST)


def _rank(two: BestTwo, new: Refined, lost: TrackMask) -> BestTwo:
    old, rival, fresh = two.best, two.rival, new.history == FRESH
    others = jax.tree.map(lambda *pair: jnp.concatenate(pair), old.candidate, rival.candidate)
    from_best, from_rival = jnp.split(separation(others, jnp.tile(new.candidate.x, (2, 1, 1))) > RIVAL_MARGIN, 2)
    apart, known = from_best[:, -1], (rival.cost < jnp.inf) & ~from_rival[:, -1]
    # Shedding its history gains a path a little wherever it lies, so that alone must not count.
    decisive = 2 * (new.cost - new.arrival_cost) + 2 * RIVAL_MARGIN < old.cost - new.arrival_cost
    counts = ~fresh | decisive | (apart & ~known & ~lost)
    wins = counts & (new.cost < old.cost - SAME_COST)
    best, loser = choose(wins, (new, old), (old, new))
    standing = jnp.where((wins & known) | (apart & ~two.apart), jnp.inf, rival.cost)
    contends = counts & (apart | ((new.history == RIVAL) & from_best.any(1))) & (loser.cost < standing)
    rival = choose(contends, loser, rival._replace(cost=jnp.where(wins & known, jnp.inf, rival.cost)))
    rival = rival._replace(cost=jnp.where(rival.cost < best.cost + FORGOTTEN, rival.cost, jnp.inf))
    return BestTwo(best, rival, jnp.where(contends, apart, two.apart), two.polished & ~wins, two.searching)
