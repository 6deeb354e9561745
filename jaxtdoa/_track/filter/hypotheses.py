"""The filter's search: the best few paths through its window of epochs.

Each is refined from the last one as long as all is well. A rival is born wherever the best path comes near its mirror.
The newest epoch's own fix is tried when the best path misses it. Other starts are tried only when the filter is about
to call itself sure after it was not, or thinks itself lost.

Hypotheses are ranked by their marginal likelihood, under Jeffreys's prior on the track's first state: see
`Candidate.handicap`. Once that state has left the window, each hypothesis keeps the handicap that it then had.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._solver.statistics import RIVAL_MARGIN
from ..fit import starts
from ..fit.clock import fit_clock
from ..fit.distances import outside_cost, squared_sigmas
from ..fit.exclusion import drop_worst
from ..fit.gauss_newton import SAME_COST, Candidate, Limits, fit_nuisances, minimise
from ..fit.layout import Path
from ..fit.mirrors import NEAR, Mirrors, distance_to_image, find_mirrors, in_one_mirror
from ..fit.options import TrackOptions
from ..fit.starts import OFFSETS, Fixes, Geometry
from ..fit.tracks import Belief, Kept, TrackProblem
from ..fit.verdict import TRACK_MARGIN
from ..flow import EpochMask, PerTrack, TrackMask, alike, choose, switch, when, while_running
from ..series import at, places
from .memory import HORIZON, HYPOTHESES, Hypothesis, for_all_hypotheses, has_history

# A hypothesis has the history of one of the last update's, by its rank there, or it has none. Then it is either a new
# start, or the best's own mirror image, which would have parted from it before the window.
BEST, FRESH, PARTED = 0, HYPOTHESES, HYPOTHESES + 1
FORGOTTEN = 100.0  # A rival is dropped once its deviance exceeds that of the best hypothesis by this much.
DISTINCT = 4.0  # Two hypotheses are the same if their newest states are within this many squared sigmas.
MISSED = 4.0  # An epoch's own fix that is this many sigmas from the best path may belong to another minimum.


class Triggers(NamedTuple):
    """The conditions, taken from the filter's past, that decide which starts to try."""

    alive: Bool[Array, "tracks hypotheses"]
    """Which of the last update's hypotheses exist."""
    unsure: EpochMask
    """The epochs since the filter was last sure of the position. Other starts replace only these epochs."""
    recheck: TrackMask
    """Whether to try the mirror image and, if the filter is unsure, all other starts."""
    lost: TrackMask
    """Whether to try all starts, without the filter's history."""


class Refined(NamedTuple):
    """A hypothesis after Gauss-Newton. In a ranking, each array has an axis for the hypotheses after the tracks'."""

    x: Path
    covariance: Array
    """The covariance of the newest position and velocity."""
    deviance: PerTrack
    """The deviance of the window and the history, with the handicap.

    It is infinite for an empty place in the ranking.
    """
    misfit: PerTrack
    """The cost of the window alone."""
    history: Int[Array, " tracks"]
    charge: PerTrack
    """The arrival cost that is charged to a hypothesis that has no history."""
    handicap: PerTrack
    """What the prior on the track's first state adds to the deviance."""


class Standing(NamedTuple):
    """The state of the search within one update."""

    best: Candidate
    ranked: Refined
    """The hypotheses, with the best first."""
    margin: PerTrack
    """The excess deviance of the best hypothesis that lies clearly elsewhere at the newest epoch."""
    rival: Path
    polished: TrackMask
    """Whether the best hypothesis has been refined to full precision."""
    searching: TrackMask
    """Whether all the starts are to be tried."""

    @staticmethod
    def none(window: TrackProblem, x: Path) -> "Standing":
        nobody, size = Candidate.none(window, x), 2 * window.layout.axes
        never, no = nobody.cost[:, 0], nobody.converged
        zero = jnp.zeros_like(never)
        empty = Refined(x, nobody.covariance[:, -1, :size, :size], never, never, nobody.steps, zero, zero)
        return Standing(nobody, for_all_hypotheses(empty), never, x, ~no, no)

    def leader(self) -> Refined:
        return jax.tree.map(lambda array: array[:, 0], self.ranked)


class Situation(NamedTuple):
    """The data from which one update searches."""

    window: TrackProblem
    hypotheses: Hypothesis
    """The last update's hypotheses, extended to the newest epoch."""
    handicaps: Float[Array, "tracks hypotheses"]
    """The handicaps of the last update's hypotheses, relative to that of the best."""
    fixes: Fixes
    """The own fixes of the window's epochs."""
    triggers: Triggers

    def arrivals(self, history: Int[Array, "tracks some"], charge: Array) -> Belief:
        """The beliefs about the window's first state that the histories of some hypotheses give."""
        kept = jax.tree.map(lambda array: at(array, history), self.hypotheses.arrival)
        return choose(history < FRESH, kept, jax.tree.map(jnp.zeros_like, kept)._replace(cost=charge))

    def arrival(self, one: Refined) -> Belief:
        return jax.tree.map(lambda array: array[:, 0], self.arrivals(one.history[:, None], one.charge[:, None]))


class _Start(NamedTuple):
    wanted: TrackMask
    path: Callable[[], Path]
    history: Int[Array, " tracks"]
    replaced: EpochMask
    """The epochs that the start puts in a new place. Their clock has to be fitted again."""


class _Approach(NamedTuple):
    """How near the best path comes to its mirror, and so how it may have changed sides."""

    turned: Path
    """The path reflected from its closest approach on."""
    may_turn: TrackMask
    image: Path
    """The whole path reflected."""
    parting: PerTrack
    """The extra deviance of a path that lies on the mirror, and moves along it, at the start of the window."""


class _Round(NamedTuple):
    standing: Standing
    kept: Kept
    running: TrackMask


def search_excluding(situation: Situation, options: TrackOptions) -> tuple[Standing, Kept]:
    """Search, and search again after each row that the newest epoch drops, since a rival may fit without that row."""
    if not options.exclude:
        return _search(situation, options.max_steps), None
    present = situation.window.epochs.present
    newest = present & (places(present) == HORIZON - 1)

    def advance(situation: Situation, old: _Round) -> _Round:
        window = situation.window.with_epochs(kept=old.kept)
        fixes = situation.fixes.doubting(window.excluded() > 0)
        standing = _search(situation._replace(window=window, fixes=fixes), options.max_steps)
        window = window._replace(arrival=situation.arrival(standing.leader()))
        return _Round(standing, *drop_worst(window, standing.best, options.exclude, newest))

    nothing = Standing.none(situation.window, situation.hypotheses.x[:, BEST])
    return while_running(
        advance, situation, _Round(nothing, situation.window.epochs.kept, jnp.ones(len(present), bool))
    )[:2]


def _search(situation: Situation, max_steps: int) -> Standing:
    """Refine in turn each start that some track wants.

    The first and the last start refine the best hypothesis, and only they run to full precision.
    """
    window, triggers, x = situation.window, situation.triggers, situation.hypotheses.x[:, BEST]
    uncertain, was_rivalled = ~situation.fixes.certain()[:, -1], triggers.alive[:, 1]
    doubt = uncertain | was_rivalled
    # A fix on the mirror has no rival, so the newest epoch alone does not tell that the path may have changed sides.
    may_cross = doubt | (situation.fixes.rivalled & window.epochs.present).any(1)
    geometry, mirrors = find_mirrors(window, situation.fixes, may_cross, shared=True)
    first, mirrored = Standing.none(window, x), may_cross & mirrors.exists[:, -1]
    no_approach = _Approach(x, doubt & False, x, first.margin)
    order = jnp.arange(len(_starts(situation, geometry, no_approach, first)), dtype=jnp.int32)

    def attempt(carry: tuple[Array, Standing, _Approach]) -> tuple[Array, Standing, _Approach]:
        index, old, approach = carry
        listed, is_best = _starts(situation, geometry, approach, old), (index == 0) | (index == len(order) - 1)
        start = switch(index, [lambda s=s: s._replace(path=s.path()) for s in listed])
        steps, tolerance = choose(is_best, Limits(max_steps), Limits(max_steps).loosened())
        reach = jnp.where(start.replaced.any(1) & (geometry.spread > 0), geometry.spread, jnp.inf)
        parting = jnp.where((start.history == PARTED) & ~is_best, approach.parting, 0)
        found, new = _refined(
            situation, old, start, parting, Limits(jnp.where(start.wanted, steps, 0), tolerance), reach
        )
        ranked = jax.tree.map(lambda all_of, one: all_of.at[:, 0].set(one), old.ranked, new)
        standing = old._replace(best=found, ranked=ranked, polished=jnp.ones_like(start.wanted))
        standing = when(~is_best, lambda: _entered(situation, old, found, new), standing)
        standing = choose(start.wanted, _with_rival(window, standing), old)

        close = standing.margin < TRACK_MARGIN
        searching = triggers.unsure[:, -1] & ((uncertain & triggers.recheck) | (doubt & ~close))
        standing = standing._replace(searching=jnp.where(index < FRESH, searching | triggers.lost, standing.searching))
        approach = when(mirrored.any(), lambda: _approach(window, mirrors, standing.best, mirrored), no_approach)
        to_come = jnp.stack([start.wanted.any() for start in _starts(situation, geometry, approach, standing)])
        return jnp.where(to_come & (order > index), order, len(order)).min(), standing, approach

    return lax.while_loop(lambda carry: carry[0] < len(order), attempt, alike((jnp.int32(0), first, no_approach)))[1]


def _approach(window: TrackProblem, mirrors: Mirrors, best: Candidate, mirrored: TrackMask) -> _Approach:
    image, size = mirrors.image(best.x), 2 * window.layout.axes
    distance = jnp.where(window.epochs.present, distance_to_image(window, mirrors, best), jnp.inf)[:, :-1]
    # An epoch that has no mirror is its own image, so a path can change sides only after the last such.
    closest = HORIZON - 2 - jnp.argmin(distance[:, ::-1], 1)
    turned = choose(places(mirrors.exists) > closest[:, None], image, best.x)
    halfway = squared_sigmas(best.covariance[:, :1], (image - best.x)[:, :1, :size] / 2)[:, 0]
    parting = jnp.where(mirrored & mirrors.exists[:, 0], jnp.nan_to_num(halfway, nan=jnp.inf) / 2, jnp.inf)
    return _Approach(turned, mirrored & (distance.min(1) < NEAR), image, parting)


def _starts(situation: Situation, geometry: Geometry, approach: _Approach, standing: Standing) -> list[_Start]:
    triggers, own = situation.triggers, jax.tree.map(lambda array: array[:, -1:], situation.fixes)
    x, history, margin = standing.best.x, standing.ranked.history[:, 0], standing.margin
    searching, uncertain = standing.searching, ~own.certain()[:, 0]
    afresh = triggers.lost | triggers.unsure.all(1)
    replaced = triggers.unsure | afresh[:, None]
    none, whole = replaced & False, replaced | ~searching[:, None]
    zero, other = jnp.zeros_like(history), jnp.where(afresh, jnp.int32(FRESH), BEST)

    def last(rank: int) -> _Start:
        return _Start(triggers.alive[:, rank], lambda: situation.hypotheses.x[:, rank], zero + rank, none)

    def anew(path: Path) -> Path:
        return choose(replaced, jnp.broadcast_to(jnp.nan_to_num(path), x.shape), x)

    def at_rest(offset: int) -> Path:
        return anew(starts.at_rest(geometry, offset, x))

    newest = places(replaced) == HORIZON - 1
    missed = jnp.linalg.norm((own.best[:, 0] - x[:, -1])[:, : situation.window.layout.axes], axis=-1)
    # Under a loss, a start at the epoch's own fix would take the side of a wrong one.
    trusted = ~uncertain & (triggers.unsure[:, -1] | (situation.window.epochs.loss is None))
    misses_fix = trusted & (missed > MISSED * own.sigma[:, 0])
    resting = [functools.partial(at_rest, offset) for offset in range(len(OFFSETS))]
    return [
        *map(last, range(HYPOTHESES)),
        _Start(misses_fix, lambda: jnp.where(newest[:, None] & jnp.isfinite(own.best), own.best, x), history, none),
        _Start(searching & own.found[:, 0], lambda: anew(own.best), other, replaced),
        _Start(searching & own.rivalled[:, 0], lambda: anew(own.rival), other, replaced),
        *(_Start(searching & uncertain, path, other, replaced) for path in resting),
        _Start(
            (searching & (uncertain | triggers.alive[:, 1])) | (uncertain & triggers.recheck & (margin == jnp.inf)),
            lambda: choose(whole, in_one_mirror(geometry, x), x),
            jnp.where(searching, other, history),
            whole,
        ),
        # Beside a rival that fits just as well, another would change no status.
        _Start(approach.may_turn & (margin > SAME_COST), lambda: approach.turned, history, none),
        # Along a mirror the closest approach is a matter of chance. The history draws the image back where it can.
        _Start(approach.may_turn & (margin == jnp.inf), lambda: approach.image, history, none),
        _Start(approach.parting < jnp.minimum(margin, 2 * TRACK_MARGIN), lambda: approach.image, zero + PARTED, none),
        _Start(~standing.polished, lambda: x, history, none),
    ]


def _refined(
    situation: Situation, standing: Standing, start: Any, parting: PerTrack, limits: Limits, reach: PerTrack
) -> tuple[Candidate, Refined]:
    """Refine a start whose path has been computed, and find the deviance of the resulting hypothesis."""
    leader, size = standing.leader(), 2 * situation.window.layout.axes
    # A hypothesis with no history is charged the best hypothesis's arrival cost, so that the window alone decides.
    new = leader._replace(history=start.history, charge=situation.arrival(leader).at(leader.x)[0] + parting)
    arrival = situation.arrival(new)
    window = situation.window._replace(arrival=arrival)
    x = fit_nuisances(window, fit_clock(window, start.path, start.replaced & start.wanted[:, None]))
    found = minimise(window, x, limits, reach, to_rank=start.wanted)
    cost, log_determinant = (found.cost + outside_cost(window, found)).sum(1), found.log_determinant.sum(1)
    any_history = has_history(situation.hypotheses.arrival, situation.triggers.alive)
    # A history also raises the log determinant, and that must not count against the best hypothesis either.
    looser = standing.best.log_determinant.sum(1) - log_determinant
    excused = jnp.where(any_history & (start.history >= FRESH), looser, 0)
    inherited = jnp.where(start.history < FRESH, at(situation.handicaps, start.history[:, None])[:, 0], leader.handicap)
    handicap = jnp.where(any_history, inherited, found.handicap())
    deviance = cost + log_determinant + excused + handicap
    return found, new._replace(
        x=found.x,
        covariance=found.covariance[:, -1, :size, :size],
        deviance=jnp.nan_to_num(deviance, nan=jnp.inf, neginf=jnp.inf, posinf=jnp.inf),
        misfit=cost - arrival.at(found.x)[0],
        charge=new.charge + excused,
        handicap=handicap,
    )


def _sheds_history(situation: Situation, leader: Refined, new: Refined) -> TrackMask:
    """Whether a hypothesis goes without a history that the best has. While the window first fills, none has any."""
    return (new.history >= FRESH) & (situation.arrival(leader).information[:, 0, 0] != 0)


def _entered(situation: Situation, old: Standing, found: Candidate, new: Refined) -> Standing:
    """Enter a hypothesis in the ranking. It displaces any less likely hypothesis that is in the same state."""
    leader, ranked, axes = old.leader(), old.ranked, situation.window.layout.axes
    apart = (new.x[:, None] - ranked.x)[:, :, -1, : 2 * axes]
    covariances = jnp.stack([ranked.covariance, jnp.broadcast_to(new.covariance[:, None], ranked.covariance.shape)], 1)
    distances = squared_sigmas(covariances.reshape(len(apart), -1, 2 * axes, 2 * axes), jnp.tile(apart, (1, 2, 1)))
    same = (ranked.deviance < jnp.inf) & ~(distances.reshape(len(apart), 2, -1).max(1) > DISTINCT)

    # Shedding its history gains a path a little wherever it lies. Unless it gains much, it can only be a new rival,
    # and at best level with the best.
    decisive = 2 * new.misfit + 2 * RIVAL_MARGIN < leader.misfit
    doubtful = _sheds_history(situation, leader, new) & ~decisive
    raised = jnp.where(doubtful, jnp.maximum(leader.deviance - new.deviance, 0), 0)
    new = new._replace(deviance=new.deviance + raised, charge=new.charge + raised)
    is_rival = jnp.where(new.history == PARTED, ~same[:, 0], ~same.any(1) & ~situation.triggers.lost)
    counts = (~doubtful | is_rival) & ~(same & (ranked.deviance <= new.deviance[:, None] + SAME_COST)).any(1)
    # A rival may have shed its history at an earlier update. So where it joins the best, it must beat that clearly.
    merges = same[:, 0] & (new.history < FRESH) & (new.history != leader.history)
    counts &= ~merges | (new.deviance + TRACK_MARGIN < leader.deviance)

    ranked = ranked._replace(deviance=jnp.where(same & counts[:, None], jnp.inf, ranked.deviance))
    new = new._replace(deviance=jnp.where(counts, new.deviance, jnp.inf))
    entries = jax.tree.map(lambda all_of, one: jnp.concatenate([all_of, one[:, None]], 1), ranked, new)
    # Among equals the best stays the best.
    order = jnp.argsort(entries.deviance - SAME_COST * (places(entries.deviance) == 0), 1)
    # Paths that lie beside the best must not crowd out its only true rival.
    elsewhere = _excess_elsewhere(jax.tree.map(lambda array: at(array, order), entries), axes) < jnp.inf
    crowded_out = elsewhere[:, -1] & ~elsewhere[:, :-1].any(1)
    order = order[:, :-1].at[:, -1].set(jnp.where(crowded_out, order[:, -1], order[:, -2]))
    ranked = jax.tree.map(lambda array: at(array, order), entries)
    excess, wins = ranked.deviance - ranked.deviance[:, :1], order[:, 0] == HYPOTHESES
    ranked = ranked._replace(deviance=jnp.where((excess < FORGOTTEN) | (places(excess) == 0), ranked.deviance, jnp.inf))
    return old._replace(best=choose(wins, found, old.best), ranked=ranked, polished=old.polished & ~wins)


def _with_rival(window: TrackProblem, standing: Standing) -> Standing:
    """Update the margin and the rival from the ranking.

    Where the cost is flat, even a final refinement changes them.
    """
    excess = _excess_elsewhere(standing.ranked, window.layout.axes)
    return standing._replace(margin=excess.min(1), rival=at(standing.ranked.x, excess.argmin(1)[:, None])[:, 0])


def _excess_elsewhere(ranked: Refined, axes: int) -> Float[Array, "tracks hypotheses"]:
    """Each hypothesis's deviance less that of the best, or infinity for one that does not lie clearly elsewhere."""
    excess = ranked.deviance - ranked.deviance[:, :1]
    covariance = jnp.broadcast_to(ranked.covariance[:, :1], ranked.covariance.shape)
    elsewhere = squared_sigmas(covariance, (ranked.x - ranked.x[:, :1])[:, :, -1, :axes]) > RIVAL_MARGIN
    return jnp.where(elsewhere & (excess < FORGOTTEN), excess, jnp.inf)
