"""Finding the most probable track, and its rival, with no start.

Where single epochs have a clear fix, the track through those is the one start. Where they have none, short windows are
fitted as tracks of their own, from several starts each. Where that still leaves a choice, each side of it is refined.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array

from .._solver.statistics import RIVAL_MARGIN
from . import starts
from .flow import EpochMask, PerTrack, TrackMask, among, choose, namespace, repeat, switch, when
from .gauss_newton import LOOSE_TOLERANCE, Estimate, Limits, descend, limits_for, settled
from .paths import Path, Tracks
from .ranking import Ranking, rank
from .series import at, nearby_totals, neighbours, places, typical
from .starts import OFFSETS, Fixes, Survey

WINDOW = 32  # Epochs: enough for one measurement at a time from a dozen stations, with outliers among them.
TRIAL_STEPS = 30  # The most for a start that is only a guess.
# An epoch needs no fix of its own if a certain one is so few epochs away, and so near in time that the target cannot
# have wandered by more than so many of that fix's sigmas.
NEAR_EPOCHS, NEAR_SIGMAS = 8, 10.0
DOUBTFUL_SHARE = 0.1  # With more ambiguous fixes than this in a window, the others there may be mirrored too.
# A stretch is taken for a false minimum if it costs so many times what is expected, and what is usual in its track.
STRAY_COST, STRAY_REACH = 6.0, 4


class Start(NamedTuple):
    """One candidate: which tracks need it, and how it is made."""

    wanted: Callable[[Ranking], TrackMask]
    path: Callable[["_Scene", Ranking], Path]


class _Scene(NamedTuple):
    tracks: Tracks
    fixes: Fixes
    survey: Survey
    limits: Limits


def complete(tracks: Tracks, fixes: Fixes, given: TrackMask, max_steps: int) -> Fixes:
    """The fixes, with those of windows wherever single epochs give none."""
    xp, lost = namespace(tracks.lapse), _unsupported(tracks, fixes) & ~fixes.found & ~given[:, None]

    def cut(array: Array) -> Array:
        return array if array.shape[1] == 1 else array.reshape(-1, WINDOW, *array.shape[2:])

    def fit() -> Fixes:
        windows, known = jax.tree.map(cut, (tracks, fixes))
        windows = windows._replace(lapse=xp.where(places(windows.lapse) == WINDOW - 1, 0, windows.lapse))
        fitted = among(cut(lost).any(1), functools.partial(_window_fixes, min(max_steps, TRIAL_STEPS)), windows, known)
        fitted = jax.tree.map(lambda new, old: new.reshape(old.shape), fitted, fixes)
        return choose(fixes.found, fixes, fitted)

    return when(lost.any(), fit, fixes)


def _window_fixes(max_steps: int, windows: Tracks, known: Fixes) -> Fixes:
    xp, survey = namespace(windows.lapse), starts.survey(windows)
    everywhere = xp.ones(len(windows.lapse), "bool")
    scene = _Scene(windows, known, survey, limits_for(windows, LOOSE_TOLERANCE, max_steps))
    standing = [Start(lambda _: everywhere, functools.partial(_standing, offset)) for offset in range(len(OFFSETS))]
    ranking = _try(scene, [*standing, Start(lambda _: everywhere, _mirrored)], known.best, polish=False)
    best = ranking.best
    sigma = xp.sqrt(xp.einsum("...ii", best.covariance))
    found = windows.measured() & xp.isfinite(best.cost + sigma)
    return Fixes(best.x, ranking.rival, found, ranking.margin < RIVAL_MARGIN, known.ok, sigma)


def _unsupported(tracks: Tracks, fixes: Fixes) -> EpochMask:
    """The measured epochs that no certain fix vouches for."""
    xp, certain = namespace(tracks.lapse), fixes.certain()
    lacking = tracks.measured() & ~certain

    def far() -> EpochMask:
        clock, result = tracks.clock(), lacking
        for other in neighbours(certain):
            wander = tracks.wander()[:, None] * xp.abs(clock - at(clock, other)) ** 1.5
            near = (xp.abs(other - places(clock)) <= NEAR_EPOCHS) & (wander <= NEAR_SIGMAS * at(fixes.sigma, other))
            result = result & ~(near & at(certain, other))
        return result

    return when(lacking.any(), far, lacking)


def search(tracks: Tracks, fixes: Fixes, limits: Limits, first: Path, given: TrackMask) -> Ranking:
    """Refine `first`, and then its rivals, unless the start was `given` by the user."""
    xp, certain, paired = namespace(tracks.lapse), fixes.certain(), fixes.found & fixes.rivalled
    crowded = paired.reshape(len(paired), -1, WINDOW).sum(-1) > DOUBTFUL_SHARE * WINDOW
    doubt = (_unsupported(tracks, fixes).any(1) | crowded.any(1)) & ~given
    anchored, two_sided = certain.any(1), doubt & paired.any(1)
    # Without a certain fix, a motion that takes longer than a window to show may yet determine the track.
    unanchored = doubt & ~anchored
    survey = when(doubt.any(), lambda: starts.survey(tracks), Survey.none(tracks))
    candidates = [
        Start(lambda _: xp.ones_like(doubt), _from_best),
        Start(lambda _: two_sided & anchored, functools.partial(_along_one_side, False)),
        Start(lambda _: two_sided, functools.partial(_along_one_side, True)),
        *(Start(lambda _: unanchored, functools.partial(_standing, offset)) for offset in range(len(OFFSETS))),
        Start(lambda _: doubt, _mirrored),
        Start(lambda ranking: _strays(ranking.best).any(1) & ~given, _bridged),
        Start(lambda ranking: ranking.spliced, _from_best),
    ]
    return _try(_Scene(tracks, fixes, survey, limits), candidates, first, polish=True)


def _try(scene: _Scene, candidates: list[Start], first: Path, *, polish: bool) -> Ranking:
    """Refine each candidate in turn. The first is taken as it is, and so is the last if it is to `polish` the best."""
    xp, last = namespace(scene.tracks.lapse), len(candidates) - 1

    def attempt(index: Array | int, ranking: Ranking) -> Ranking:
        replaces = xp.asarray((index == 0) | (polish & (index == last)))

        def refine(scene: _Scene, ranking: Ranking) -> Ranking:
            tracks, limits = scene.tracks, scene.limits
            start = switch(index, [functools.partial(start.path, scene, ranking) for start in candidates])
            trial = limits_for(tracks, LOOSE_TOLERANCE, xp.minimum(limits.most_steps, TRIAL_STEPS))
            limits = jax.tree.map(lambda own, loose: xp.where(replaces, own, loose), limits, trial)
            still = (start[:, :1] == start).all((1, 2)) & (scene.survey.spread > 0)
            reach: PerTrack = xp.where(still, scene.survey.spread, xp.inf)
            found = descend(tracks, settled(tracks, start), limits, reach)
            return when(~replaces, lambda: rank(tracks, ranking, found), ranking._replace(best=found))

        wanted = switch(index, [functools.partial(start.wanted, ranking) for start in candidates])
        return among(wanted, refine, scene, ranking)

    return repeat(len(candidates), attempt, Ranking.of(Estimate.none(scene.tracks, first)))


def _strays(best: Estimate) -> EpochMask:
    xp, counted = namespace(best.cost), best.dof > 0
    cost = nearby_totals(best.cost, STRAY_REACH) / xp.maximum(nearby_totals(best.dof, STRAY_REACH), 2 * STRAY_REACH)
    return when(
        (cost > STRAY_COST).any(), lambda: cost > STRAY_COST * xp.maximum(typical(cost, counted), 1)[:, None], cost < 0
    )


def first_start(tracks: Tracks, fixes: Fixes) -> Path:
    """Through the certain fixes, if there are any."""
    certain = fixes.certain()
    x = starts.through(tracks, fixes.best, certain)
    return when(
        ~certain.any(1).all(), lambda: choose(certain.any(1), x, starts.along_one_side(tracks, fixes, False)), x
    )


def _along_one_side(other: bool, scene: _Scene, _: Ranking) -> Path:
    return starts.along_one_side(scene.tracks, scene.fixes, other)


def _standing(offset: int, scene: _Scene, ranking: Ranking) -> Path:
    return starts.standing(scene.survey, offset, ranking.best.x)


def _mirrored(scene: _Scene, ranking: Ranking) -> Path:
    return starts.mirrored(scene.survey, ranking.best.x)


def _bridged(scene: _Scene, ranking: Ranking) -> Path:
    return starts.through(scene.tracks, ranking.best.x, ~_strays(ranking.best) & scene.tracks.epochs.present)


def _from_best(_: _Scene, ranking: Ranking) -> Path:
    return ranking.best.x
