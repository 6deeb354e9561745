"""The starts of a search, and the loop that refines and ranks them.

Where single epochs have a clear fix, the path through those is the one start. Where a choice remains, a first round
tries each side of it and paths at rest. A second round tries the best path's mirror images.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from ..fit import starts
from ..fit.clock import fit_clock
from ..fit.gauss_newton import Candidate, Limits, fit_nuisances, minimise
from ..fit.layout import Path
from ..fit.mirrors import NEAR, Mirrors, distance_to_image, in_one_mirror, survey
from ..fit.starts import OFFSETS, Fixes, Geometry
from ..fit.tracks import Tracks
from ..flow import EpochMask, TrackMask, among, choose, namespace, repeat, switch, when
from ..series import nearby_totals, peaks, typical
from .ranking import Ranking, rank

# A stretch is taken for a false minimum if it costs so many times what is expected, and what is usual in its track.
STRAY_COST, STRAY_REACH = 6.0, 4
# A path may change sides at an epoch if none so near comes closer to its mirror.
TURN_REACH = 6


class Scene(NamedTuple):
    """What the starts are made from."""

    tracks: Tracks
    fixes: Fixes
    geometry: Geometry
    mirrors: Mirrors
    doubt: TrackMask
    """Whether to look for rivals."""
    given: TrackMask
    """Whether to try no start but the first."""

    @staticmethod
    def of(tracks: Tracks, fixes: Fixes, doubt: TrackMask, given: TrackMask) -> "Scene":
        return Scene(tracks, fixes, *survey(tracks, fixes, doubt), doubt, given)


class Start(NamedTuple):
    """One start. Both functions are called only when its turn has come."""

    wanted: Callable[[], TrackMask]
    path: Callable[[], Path]
    replaces: bool = False
    """Whether it becomes the best as it is. Any other is refined loosely, and joins the candidates."""
    fresh: bool = False
    """Whether its clock has yet to be fitted to it."""
    ends_round: bool = False
    """Whether all the candidates so far are ranked after it."""


Starts = Callable[[Scene, Ranking], list[Start]]


def track_starts(scene: Scene, ranking: Ranking) -> list[Start]:
    """For a whole track. The first start and the last are the best path as it then stands."""
    (tracks, fixes, geometry, mirrors, doubt, given), best = scene, ranking.best
    anchored, two_sided = fixes.certain().any(1), doubt & (fixes.found & fixes.rivalled).any(1)
    resting = [functools.partial(starts.at_rest, geometry, offset, best.x) for offset in range(len(OFFSETS))]
    bridged = Start(
        lambda: _strays(best).any(1) & ~given,
        lambda: starts.through(tracks, best.x, ~_strays(best) & tracks.epochs.present),
        fresh=True,
    )

    def sides() -> Array:
        """Each epoch's number of the stretch that it is in, between the places where the path may change sides."""
        distance = distance_to_image(tracks, mirrors, best)
        turns = peaks(-distance, TURN_REACH) & (distance < NEAR)
        return turns.cumsum(1) - turns

    def mirrored(chosen: Callable[[], EpochMask], *, in_part: bool = True) -> Start:
        def wanted() -> TrackMask:
            flipped = chosen() & mirrors.exists
            return flipped.any(1) & ((mirrors.exists & ~flipped).any(1) | (not in_part))

        return Start(
            lambda: doubt & when(mirrors.exists.any(), wanted, doubt & False),
            lambda: choose(chosen(), mirrors.image(best.x), best.x),
        )

    return [
        Start(lambda: doubt | True, lambda: best.x, replaces=True),
        Start(lambda: two_sided & anchored, lambda: starts.along_one_side(tracks, fixes, False), fresh=True),
        Start(lambda: two_sided, lambda: starts.along_one_side(tracks, fixes, True), fresh=True),
        # Without a certain fix, a motion that takes longer than a window to show may yet determine the track.
        *(Start(lambda: doubt & ~anchored, path, fresh=True) for path in resting),
        bridged._replace(ends_round=True),
        Start(lambda: doubt & ~mirrors.exists.all(1, where=tracks.measured()), lambda: in_one_mirror(geometry, best.x)),
        # With the best path, these three go through the mirror and turn back from it on both sides, at every approach.
        mirrored(lambda: mirrors.exists, in_part=False),
        mirrored(lambda: sides() % 2 == 0),
        mirrored(lambda: sides() % 2 == 1),
        bridged._replace(
            wanted=lambda: when(ranking.spliced.any(), bridged.wanted, given) & ranking.spliced, ends_round=True
        ),
        Start(lambda: ranking.spliced, lambda: best.x, replaces=True),
    ]


def window_starts(scene: Scene, ranking: Ranking) -> list[Start]:
    """For a short window that has no start: at rest in several places, and then the best path's mirror image."""
    geometry, x = scene.geometry, ranking.best.x
    paths = [functools.partial(starts.at_rest, geometry, offset, x) for offset in range(len(OFFSETS))]
    resting = [Start(lambda: scene.doubt, path, fresh=True, ends_round=path is paths[-1]) for path in paths]
    return [*resting, Start(lambda: scene.doubt, lambda: in_one_mirror(geometry, x), ends_round=True)]


def try_starts(listed: Starts, scene: Scene, first: Path, limits: Limits) -> Ranking:
    """Refine each of the `listed` starts in turn, for the tracks that want it. It is one loop, to compile once."""
    xp, nobody = namespace(first), Candidate.none(scene.tracks, first)
    begun = Ranking.of(nobody)
    replaces, fresh, ends_round = (xp.asarray(flags) for flags in list(zip(*listed(scene, begun)))[2:])
    count = len(replaces) - listed(scene, begun)[-1].replaces  # A last refinement of the best is no candidate.

    def attempt(index: Array | int, state: tuple[Ranking, list[Candidate]]) -> tuple[Ranking, list[Candidate]]:
        def refine(given: tuple[Scene, Ranking], _: Candidate) -> Candidate:
            scene = given[0]
            tracks, spread = scene.tracks, scene.geometry.spread
            x = switch(index, [start.path for start in listed(*given)])
            reach = xp.where((x[:, :1] == x).all((1, 2)) & scene.doubt & (spread > 0), spread, xp.inf)
            x = fit_nuisances(tracks, fit_clock(tracks, x, tracks.epochs.present & fresh[index]))
            own = choose(replaces[index], limits, limits.loosened())
            return minimise(tracks, x, own, reach, to_rank=scene.doubt)

        ranking, candidates = state
        wanted = switch(index, [start.wanted for start in listed(scene, ranking)])
        found = among(wanted, refine, (scene, ranking), nobody)
        ranking = ranking._replace(best=choose(wanted & replaces[index], found, ranking.best))
        candidates = [choose(xp.asarray(index == place), found, old) for place, old in enumerate(candidates)]

        def ranked() -> Ranking:
            contested = functools.reduce(xp.logical_or, (xp.isfinite(one.cost[:, 0]) for one in candidates[1:]))
            return among(contested, lambda given, _: rank(*given), (scene.tracks, candidates), ranking)

        return when(ends_round[index], ranked, ranking), candidates

    return repeat(len(replaces), attempt, (begun, [nobody] * count))[0]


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
