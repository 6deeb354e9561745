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
from .flow import EpochMask, TrackMask, among, choose, namespace, repeat, switch, when
from .gauss_newton import Candidate, Limits, fit_nuisances, minimise
from .paths import Path, Tracks
from .ranking import Ranking, rank
from .series import at, nearby_totals, neighbours, places, typical
from .starts import OFFSETS, Fixes, Geometry

WINDOW = 32  # Epochs: enough for one measurement at a time from a dozen stations, with outliers among them.
# An epoch needs no fix of its own if a certain one is so few epochs away, and so near in time that the target cannot
# have wandered by more than so many of that fix's sigmas.
NEAR_EPOCHS, NEAR_SIGMAS = 8, 10.0
DOUBTFUL_SHARE = 0.1  # With more ambiguous fixes than this in a window, the others there may be mirrored too.
# A stretch is taken for a false minimum if it costs so many times what is expected, and what is usual in its track.
STRAY_COST, STRAY_REACH = 6.0, 4


class _Start(NamedTuple):
    wanted: Callable[[], TrackMask]
    path: Callable[[], Path]
    replaces: bool = False
    """Whether it becomes the best as it is. Any other is refined loosely, and ranked against the best."""


class _Scene(NamedTuple):
    tracks: Tracks
    fixes: Fixes
    geometry: Geometry
    doubt: TrackMask
    """Whether to look for rivals."""
    given: TrackMask
    """Whether to try no start but the first."""


def complete(tracks: Tracks, fixes: Fixes, given: TrackMask, limits: Limits) -> Fixes:
    """The fixes, with those of windows wherever single epochs give none."""
    xp, lost = namespace(tracks.dt), _unsupported(tracks, fixes) & ~fixes.found & ~given[:, None]

    def cut(array: Array) -> Array:
        return array if array.shape[1] == 1 else array.reshape(-1, WINDOW, *array.shape[2:])

    def fit() -> Fixes:
        windows, known = jax.tree.map(cut, (tracks, fixes))
        windows = windows._replace(dt=xp.where(places(windows.dt) == WINDOW - 1, 0, windows.dt))
        fitted = among(cut(lost).any(1), functools.partial(_window_fixes, limits.loosened()), windows, known)
        fitted = jax.tree.map(lambda new, old: new.reshape(old.shape), fitted, fixes)
        return choose(fixes.found, fixes, fitted)

    return when(lost.any(), fit, fixes)


def _window_fixes(limits: Limits, windows: Tracks, known: Fixes) -> Fixes:
    xp, always = namespace(windows.dt), namespace(windows.dt).ones(len(windows.dt), "bool")
    scene = _Scene(windows, known, starts.geometry(windows), always, ~always)
    ranking = _try(_window_starts, scene, known.best, limits)
    best = ranking.best
    sigma = xp.sqrt(xp.einsum("...ii", best.covariance))
    found = windows.measured() & xp.isfinite(best.cost + sigma)
    return Fixes(best.x, ranking.rival, found, ranking.margin < RIVAL_MARGIN, known.ok, sigma)


def _unsupported(tracks: Tracks, fixes: Fixes) -> EpochMask:
    """The measured epochs that no certain fix vouches for."""
    xp, certain = namespace(tracks.dt), fixes.certain()
    lacking = tracks.measured() & ~certain

    def far() -> EpochMask:
        (before, after), clock, result = neighbours(certain), tracks.clock(), lacking
        # It takes a second fix to give the first a velocity.
        pairs = (before, at(before, before - 1)), (before, after), (after, before), (after, at(after, after + 1))
        for first, second in pairs:
            ahead, span = xp.abs(clock - at(clock, first)), xp.abs(at(clock, second) - at(clock, first))
            wander = tracks.largest_acceleration()[:, None] * ahead * xp.sqrt(xp.maximum(ahead, span))
            near = (wander <= NEAR_SIGMAS * at(fixes.sigma, first)) & (ahead <= NEAR_SIGMAS * span)
            result = result & ~(near & (xp.abs(first - places(clock)) <= NEAR_EPOCHS) & at(certain, first))
        return result

    return when(lacking.any(), far, lacking)


def in_doubt(tracks: Tracks, fixes: Fixes) -> TrackMask:
    """Whether the track through the certain fixes may have a rival."""
    paired = fixes.found & fixes.rivalled
    crowded = paired.reshape(len(paired), -1, WINDOW).sum(-1) > DOUBTFUL_SHARE * WINDOW
    return _unsupported(tracks, fixes).any(1) | crowded.any(1)


def search(limits: Limits, first: Path, tracks: Tracks, fixes: Fixes, given: TrackMask) -> Ranking:
    """Refine `first`, and then its rivals, unless the start was `given` by the user."""
    doubt = in_doubt(tracks, fixes) & ~given
    geometry = when(doubt.any(), lambda: starts.geometry(tracks), Geometry.none(tracks))
    return _try(_track_starts, _Scene(tracks, fixes, geometry, doubt, given), first, limits)


def _track_starts(scene: _Scene, ranking: Ranking) -> list[_Start]:
    (tracks, fixes, geometry, doubt, given), best = scene, ranking.best
    anchored, two_sided = fixes.certain().any(1), doubt & (fixes.found & fixes.rivalled).any(1)
    resting = [functools.partial(starts.at_rest, geometry, offset, best.x) for offset in range(len(OFFSETS))]
    return [
        _Start(lambda: namespace(doubt).ones_like(doubt), lambda: best.x, replaces=True),
        _Start(lambda: two_sided & anchored, lambda: starts.along_one_side(tracks, fixes, False)),
        _Start(lambda: two_sided, lambda: starts.along_one_side(tracks, fixes, True)),
        # Without a certain fix, a motion that takes longer than a window to show may yet determine the track.
        *(_Start(lambda: doubt & ~anchored, path) for path in resting),
        _Start(lambda: doubt, lambda: starts.mirrored(geometry, best.x)),
        _Start(
            lambda: _strays(best).any(1) & ~given,
            lambda: starts.through(tracks, best.x, ~_strays(best) & tracks.epochs.present),
        ),
        _Start(lambda: ranking.spliced, lambda: best.x, replaces=True),
    ]


def _window_starts(scene: _Scene, ranking: Ranking) -> list[_Start]:
    geometry, x = scene.geometry, ranking.best.x
    paths = [functools.partial(starts.at_rest, geometry, offset, x) for offset in range(len(OFFSETS))]
    paths.append(functools.partial(starts.mirrored, geometry, x))
    return [_Start(lambda: scene.doubt, path, replaces=path is paths[0]) for path in paths]


def _try(listed: Callable[[_Scene, Ranking], list[_Start]], scene: _Scene, first: Path, limits: Limits) -> Ranking:
    """Refine each of the `listed` starts in turn, for the tracks that want it. It is one loop, to compile once."""
    xp, begun = namespace(first), Ranking.of(Candidate.none(scene.tracks, first))
    replaces = xp.asarray([start.replaces for start in listed(scene, begun)])

    def attempt(index: Array | int, ranking: Ranking) -> Ranking:
        def refine(scene: _Scene, ranking: Ranking) -> Ranking:
            tracks, spread = scene.tracks, scene.geometry.spread
            x = switch(index, [start.path for start in listed(scene, ranking)])
            reach = xp.where((x[:, :1] == x).all((1, 2)) & scene.doubt & (spread > 0), spread, xp.inf)
            own = choose(replaces[index], limits, limits.loosened())
            found = minimise(tracks, fit_nuisances(tracks, x), own, reach)
            return when(~replaces[index], lambda: rank(tracks, ranking, found), ranking._replace(best=found))

        return among(switch(index, [start.wanted for start in listed(scene, ranking)]), refine, scene, ranking)

    return repeat(len(replaces), attempt, begun)


def _strays(best: Candidate) -> EpochMask:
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
