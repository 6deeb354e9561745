"""The filter's search: the best path through its window of epochs, and the best rival.

Each is refined from the last one as long as all is well. A rival is born wherever the best path comes near its mirror.
Other starts are tried only when the filter is about to call itself sure after it was not, or thinks itself lost.
Hypotheses are ranked by their marginal likelihood, as those of a whole track are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._solver.statistics import RIVAL_MARGIN
from ..fit import starts
from ..fit.clock import fit_clock
from ..fit.distances import is_elsewhere, outside_cost, squared_sigmas
from ..fit.exclusion import drop_worst
from ..fit.gauss_newton import SAME_COST, Candidate, Limits, fit_nuisances, minimise
from ..fit.layout import Path
from ..fit.mirrors import NEAR, Mirrors, distance_to_image, in_one_mirror, survey
from ..fit.options import Options
from ..fit.starts import OFFSETS, Fixes, Geometry
from ..fit.tracks import Belief, Kept, Tracks
from ..flow import EpochMask, PerTrack, TrackMask, alike, choose, switch, when, while_running
from ..series import places
from .memory import HORIZON, Hypothesis

# Whose history a hypothesis has: the last best's, the last rival's, or none. One that has none may be a new start, or
# the best's own mirror image, which would have parted from it before the window.
BEST, RIVAL, FRESH, PARTED = range(4)
FORGOTTEN = 100.0  # A rival whose deviance is so much greater is let go.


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
    deviance: PerTrack
    """Of the window and of the history."""
    misfit: PerTrack
    """The cost of the window alone."""
    history: Int[Array, " tracks"]
    charge: PerTrack
    """The arrival cost of one that has no history."""


class BestTwo(NamedTuple):
    """Where the search stands."""

    best: Refined
    rival: Refined
    """Its deviance is infinite if there is none."""
    apart: TrackMask
    """Whether the rival is elsewhere at the newest epoch. If not, the two may be crossing the stations' plane."""
    polished: TrackMask
    """Whether the best has been refined to full precision."""
    searching: TrackMask
    """Whether all the starts are to be tried."""

    @staticmethod
    def none(window: Tracks, best: Hypothesis) -> "BestTwo":
        cost, no = best.arrival.cost, jnp.zeros(len(best.x), bool)
        history = jnp.full(len(no), BEST, jnp.int32)
        nobody = Refined(Candidate.none(window, best.x), jnp.full_like(cost, jnp.inf), cost, history, cost)
        return BestTwo(nobody, nobody, no, ~no, no)


class Scene(NamedTuple):
    """What the filter searches from."""

    window: Tracks
    best: Hypothesis
    rival: Hypothesis
    fixes: Fixes
    """The own fixes of the window's epochs."""
    triggers: Triggers

    def arrival(self, refined: Refined) -> Belief:
        """What a hypothesis's history says of the window's first state."""
        best, rival = self.best.arrival, self.rival.arrival
        fresh = jax.tree.map(jnp.zeros_like, best)._replace(cost=refined.charge)
        return choose(refined.history == BEST, best, choose(refined.history == RIVAL, rival, fresh))


class _Start(NamedTuple):
    wanted: TrackMask
    path: Callable[[], Path]
    history: Int[Array, " tracks"]
    replaced: EpochMask
    """The epochs that it puts in a new place, whose clock has to be fitted anew."""


class _Approach(NamedTuple):
    """How near the best path comes to its mirror, and so how it may have changed sides."""

    turned: Path
    """The path reflected from its closest approach on."""
    may_turn: TrackMask
    image: Path
    """The whole path reflected."""
    parting: PerTrack
    """What it adds to the deviance to be both on the mirror and moving along it as the window begins."""


class _Round(NamedTuple):
    two: BestTwo
    kept: Kept
    running: TrackMask


def search_excluding(scene: Scene, options: Options) -> tuple[BestTwo, Kept]:
    """Search, and again after each row that the newest epoch drops: without it, a rival may fit."""
    if not options.exclude:
        return _search(scene, options.max_steps), None
    present = scene.window.epochs.present
    newest = present & (places(present) == HORIZON - 1)

    def advance(scene: Scene, old: _Round) -> _Round:
        window = scene.window.with_epochs(kept=old.kept)
        fixes = scene.fixes.doubting(window.excluded() > 0)
        two = _search(scene._replace(window=window, fixes=fixes), options.max_steps)
        window = window._replace(arrival=scene.arrival(two.best))
        return _Round(two, *drop_worst(window, two.best.candidate, options.exclude, newest))

    first = _Round(BestTwo.none(scene.window, scene.best), scene.window.epochs.kept, jnp.ones(len(present), bool))
    return while_running(advance, scene, first)[:2]


def _search(scene: Scene, max_steps: int) -> BestTwo:
    """Refine each start that some track wants, in turn. The first and the last are the best's, to full precision."""
    window, triggers, uncertain = scene.window, scene.triggers, ~scene.fixes.certain()[:, -1]
    geometry, mirrors = survey(window, scene.fixes, uncertain)
    first = BestTwo.none(window, scene.best)
    no_approach = _Approach(scene.best.x, uncertain & False, scene.best.x, first.best.deviance)
    order = jnp.arange(len(_starts(scene, geometry, no_approach, first)), dtype=jnp.int32)
    mirrored = uncertain & mirrors.exists[:, -1]

    def attempt(carry: tuple[Array, BestTwo, _Approach]) -> tuple[Array, BestTwo, _Approach]:
        index, two, approach = carry
        listed, is_best = _starts(scene, geometry, approach, two), (index == 0) | (index == len(order) - 1)
        wanted, x, history, replaced = switch(index, [lambda s=s: s._replace(path=s.path()) for s in listed])
        # One with no history is charged what the best pays for its own, so that the window alone decides.
        charge = scene.arrival(two.best).at(two.best.candidate.x)[0]
        charge += jnp.where((history == PARTED) & ~is_best, approach.parting, 0)
        steps, tolerance = choose(is_best, Limits(max_steps), Limits(max_steps).loosened())
        reach = jnp.where(replaced.any(1) & (geometry.spread > 0), geometry.spread, jnp.inf)
        x = fit_clock(window, x, replaced & wanted[:, None])
        new = two.best._replace(history=history, charge=charge)
        new = _refined(scene, two.best, new, x, Limits(jnp.where(wanted, steps, 0), tolerance), reach)
        taken = two._replace(best=new, polished=jnp.ones_like(wanted))
        two = choose(wanted, when(~is_best, lambda: _rank(window, two, new, triggers.lost), taken), two)

        close = two.apart & (two.rival.deviance < two.best.deviance + RIVAL_MARGIN)
        searching = triggers.lost | (triggers.unsure[:, -1] & uncertain & (triggers.recheck | ~close))
        two = two._replace(searching=jnp.where(index <= RIVAL, searching, two.searching))
        approach = when(mirrored.any(), lambda: _approach(window, mirrors, two.best.candidate, mirrored), no_approach)
        to_come = jnp.stack([start.wanted.any() for start in _starts(scene, geometry, approach, two)]) & (order > index)
        return jnp.where(to_come, order, len(order)).min(), two, approach

    return lax.while_loop(lambda carry: carry[0] < len(order), attempt, alike((jnp.int32(0), first, no_approach)))[1]


def _approach(window: Tracks, mirrors: Mirrors, best: Candidate, mirrored: TrackMask) -> _Approach:
    image, size = mirrors.image(best.x), 2 * window.layout.axes
    distance = jnp.where(window.epochs.present, distance_to_image(window, mirrors, best), jnp.inf)[:, :-1]
    # An epoch that has no mirror is its own image, so a path can change sides only after the last such.
    closest = HORIZON - 2 - jnp.argmin(distance[:, ::-1], 1)
    turned = choose(places(mirrors.exists) > closest[:, None], image, best.x)
    halfway = squared_sigmas(best.covariance, (image - best.x)[..., :size] / 2)[:, 0]
    parting = jnp.where(mirrored & mirrors.exists[:, 0], jnp.nan_to_num(halfway, nan=jnp.inf) / 2, jnp.inf)
    return _Approach(turned, mirrored & (distance.min(1) < NEAR), image, parting)


def _starts(scene: Scene, geometry: Geometry, approach: _Approach, two: BestTwo) -> list[_Start]:
    _, best, rival, fixes, triggers = scene
    own = jax.tree.map(lambda array: array[:, -1:], fixes)
    x, searching, uncertain = two.best.candidate.x, two.searching, ~own.certain()[:, 0]
    afresh = triggers.lost | triggers.unsure.all(1)
    replaced = triggers.unsure | afresh[:, None]
    none = replaced & False
    same, other = jnp.full(afresh.shape, BEST, jnp.int32), jnp.where(afresh, jnp.int32(FRESH), BEST)
    margin = jnp.where(two.apart, two.rival.deviance - two.best.deviance, jnp.inf)

    def anew(path: Path) -> Path:
        return choose(replaced, jnp.broadcast_to(jnp.nan_to_num(path), x.shape), x)

    def at_rest(offset: int) -> Path:
        return anew(starts.at_rest(geometry, offset, x))

    resting = [functools.partial(at_rest, offset) for offset in range(len(OFFSETS))]
    return [
        _Start(jnp.ones_like(afresh), lambda: best.x, same, none),
        _Start(triggers.rivalled, lambda: rival.x, same + RIVAL, none),
        _Start(searching & own.found[:, 0], lambda: anew(own.best), other, replaced),
        _Start(searching & own.rivalled[:, 0], lambda: anew(own.rival), other, replaced),
        *(_Start(searching & uncertain, path, other, replaced) for path in resting),
        _Start(
            uncertain & (searching | (triggers.recheck & (two.rival.deviance == jnp.inf))),
            lambda: choose(replaced | ~searching[:, None], in_one_mirror(geometry, x), x),
            jnp.where(searching, other, two.best.history),
            replaced | ~searching[:, None],
        ),
        # Where there is a close rival already, another would change no status.
        _Start(approach.may_turn & (margin > SAME_COST), lambda: approach.turned, two.best.history, none),
        _Start(approach.parting < jnp.minimum(margin, 2 * RIVAL_MARGIN), lambda: approach.image, same + PARTED, none),
        _Start(~two.polished, lambda: x, two.best.history, none),
    ]


def _refined(scene: Scene, best: Refined, new: Refined, x: Path, limits: Limits, reach: PerTrack) -> Refined:
    """From `x`, with the history that `new` names."""
    arrival = scene.arrival(new)
    window = scene.window._replace(arrival=arrival)
    found = minimise(window, fit_nuisances(window, x), limits, reach, to_rank=limits.most_steps > 0)
    cost, log_determinant = (found.cost + outside_cost(window, found)).sum(1), found.log_determinant.sum(1)
    # A history pins a path more tightly, and that must not count against the best beside one that has none.
    unequal = (new.history >= FRESH) & (scene.arrival(best).information[:, 0, 0] != 0)
    excused = jnp.where(unequal, best.candidate.log_determinant.sum(1) - log_determinant, 0)
    deviance = jnp.nan_to_num(cost + log_determinant + excused, nan=jnp.inf, neginf=jnp.inf, posinf=jnp.inf)
    return Refined(found, deviance, cost - arrival.at(found.x)[0], new.history, new.charge + excused)


def _rank(window: Tracks, two: BestTwo, new: Refined, lost: TrackMask) -> BestTwo:
    """Enter a hypothesis. It may become the best, or the rival, or neither."""
    old, rival, fresh = two.best, two.rival, new.history >= FRESH
    others = jax.tree.map(lambda *pair: jnp.concatenate(pair), old.candidate, rival.candidate)
    from_best, from_rival = jnp.split(is_elsewhere(window, others, jnp.tile(new.candidate.x, (2, 1, 1))), 2)
    apart, known = from_best[:, -1], (rival.deviance < jnp.inf) & ~from_rival[:, -1]
    # Shedding its history gains a path a little wherever it lies, so that alone must not count.
    decisive = 2 * new.misfit + 2 * RIVAL_MARGIN < old.misfit
    parted = (new.history == PARTED) & ~decisive
    raised = jnp.where(parted, jnp.maximum(old.deviance - new.deviance, 0), 0)
    new = new._replace(deviance=new.deviance + raised, charge=new.charge + raised)
    counts = ~fresh | decisive | (apart & (parted | (~known & ~lost)))

    wins = counts & (new.deviance < old.deviance - SAME_COST)
    best, loser = choose(wins, (new, old), (old, new))
    standing = jnp.where((wins & known) | (apart & ~two.apart), jnp.inf, rival.deviance)
    contends = counts & (apart | ((new.history == RIVAL) & from_best.any(1))) & (loser.deviance < standing)
    rival = choose(contends, loser, rival._replace(deviance=jnp.where(wins & known, jnp.inf, rival.deviance)))
    rival = rival._replace(deviance=jnp.where(rival.deviance < best.deviance + FORGOTTEN, rival.deviance, jnp.inf))
    return BestTwo(best, rival, jnp.where(contends, apart, two.apart), two.polished & ~wins, two.searching)
