"""The starts of a search, and the rounds in which they are refined and ranked.

Where single epochs have a clear fix, the path through those is the one start. Where a choice remains, the first round
tries each side of it, and paths at rest. Each later round tries variations of the best path, until none is better.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..fit import starts
from ..fit.clock import fit_clock
from ..fit.distances import is_elsewhere
from ..fit.gauss_newton import Candidate, Limits, fit_nuisances, minimise
from ..fit.layout import Path
from ..fit.mirrors import NEAR, Mirrors, distance_to_image, find_mirrors, in_one_mirror
from ..fit.starts import OFFSETS, Fixes, Geometry
from ..fit.tracks import TrackProblem
from ..fit.verdict import TRACK_MARGIN
from ..flow import EpochMask, TrackMask, among, choose, collect, namespace, repeat, switch, when
from ..series import nearby_totals, peaks, places, typical
from .ranking import Ranking, rank

# A stretch counts as a false minimum if its cost is this multiple of both the expected cost and its track's median.
STRAY_COST, STRAY_REACH = 6.0, 4
# A path may change sides at the epoch that is closest to its mirror, or that costs most, within these many epochs.
APPROACH_REACH, KINK_REACH = 6, 24
# Both are judged by sums over this many epochs on each side, since single epochs are noisy.
SMOOTHING = 2
# One "blind" round ignores both and changes sides at regular intervals, since near a station neither shows where to.
BLIND_ROUND, BLIND_STRETCH = 2, 32
# The sigmas by which the path is moved aside, in ordinary rounds and in the blind one. A much nearer rival does little
# harm.
ASIDE = 12.0, 30.0


class Scene(NamedTuple):
    """The data from which the starts are made."""

    tracks: TrackProblem
    fixes: Fixes
    geometry: Geometry
    mirrors: Mirrors
    doubt: TrackMask
    """Whether to look for rivals."""
    given: TrackMask
    """Whether to try no start but the first."""

    @staticmethod
    def of(tracks: TrackProblem, fixes: Fixes, doubt: TrackMask, given: TrackMask) -> "Scene":
        return Scene(tracks, fixes, *find_mirrors(tracks, fixes, doubt), doubt, given)


class Start(NamedTuple):
    """One start. Both functions are called only when its turn has come."""

    wanted: Callable[[], TrackMask]
    path: Callable[[], Path]


class Plan(NamedTuple):
    """The plan of a search. Each round begins by refining the best path as it stands.

    Only the last start of each list may be wanted by a track that is not in doubt.
    """

    origins: Callable[[Scene, Ranking], list[Start]]
    """The other starts of the first round."""
    variations: Callable[[Scene, Ranking, Any], list[Start]]
    """The starts of each later round. The last argument says whether it is the blind round."""
    later_rounds: int
    """The largest number of later rounds."""


def _track_origins(scene: Scene, ranking: Ranking) -> list[Start]:
    tracks, fixes, doubt = scene.tracks, scene.fixes, scene.doubt
    anchored, two_sided = fixes.certain().any(1), doubt & (fixes.found & fixes.rivalled).any(1)
    return [
        Start(lambda: two_sided & anchored, lambda: starts.along_one_side(tracks, fixes, False)),
        Start(lambda: two_sided, lambda: starts.along_one_side(tracks, fixes, True)),
        # Without a certain fix, a motion that takes longer than a window to show may yet determine the track.
        *_at_rest(scene, ranking, doubt & ~anchored),
        _bridged(scene, ranking.best),
    ]


def _track_variations(scene: Scene, ranking: Ranking, blindly: Any) -> list[Start]:
    (tracks, _, geometry, mirrors, doubt, _), best = scene, ranking.best

    def approaches() -> EpochMask:
        """Mark where the path comes closest to its mirror. An equally good rival would part from it there."""
        distance = distance_to_image(tracks, mirrors, best)
        smoothed = nearby_totals(distance**0.5, SMOOTHING) / nearby_totals((distance >= 0) * 1, SMOOTHING)
        return peaks(-smoothed, APPROACH_REACH) & (distance < NEAR)

    def kinks() -> EpochMask:
        """Mark where the path costs most. A path on the wrong side has had to swerve somewhere to get there."""
        return peaks(nearby_totals(nearby_totals(best.cost - best.dof, SMOOTHING + 1), SMOOTHING + 1), KINK_REACH)

    def changing_sides(turns: Callable[[], EpochMask], phase: int, parity: int) -> Start:
        """Mirror every other stretch between the turns. The ranking can then join any two sides at any turn."""

        def flipped() -> EpochMask:
            marked = choose(blindly, doubt[:, None] & (places(best.cost) % BLIND_STRETCH == phase), turns())
            return (marked.cumsum(1) - marked) % 2 == parity

        def wanted() -> TrackMask:
            return ((chosen := flipped()) & mirrors.exists).any(1) & (~chosen & mirrors.exists).any(1) & doubt

        return Start(
            lambda: when(mirrors.exists.any(), wanted, doubt & False),
            lambda: choose(flipped(), mirrors.image(best.x), best.x),
        )

    unmirrored, aimed = (tracks.measured() & ~mirrors.exists).any(1), doubt & ~blindly
    turns = {BLIND_STRETCH // 2 - 1: approaches, BLIND_STRETCH - 1: kinks}
    sigmas = namespace(doubt).where(blindly, ASIDE[1], ASIDE[0]).astype(best.x.dtype)
    return [
        Start(lambda: aimed & (ranking.margin < np.inf).any(1), lambda: ranking.rival),
        Start(lambda: aimed & unmirrored, lambda: in_one_mirror(geometry, best.x)),
        Start(lambda: aimed & mirrors.exists.any(1), lambda: mirrors.image(best.x)),
        *(changing_sides(where, phase, parity) for phase, where in turns.items() for parity in (0, 1)),
        Start(lambda: doubt, lambda: starts.aside(tracks, geometry, best, sigmas)),
        Start(lambda: doubt, lambda: starts.aside(tracks, geometry, best, -sigmas)),
        _bridged(scene, best),
    ]


def _at_rest(scene: Scene, ranking: Ranking, wanted: TrackMask) -> list[Start]:
    paths = (functools.partial(starts.at_rest, scene.geometry, k, ranking.best.x) for k in range(len(OFFSETS)))
    return [Start(lambda: wanted, path) for path in paths]


def _bridged(scene: Scene, best: Candidate) -> Start:
    """The best path, with straight lines across the stretches where it seems to be in a false minimum."""
    return Start(
        lambda: _strays(best).any(1) & ~scene.given,
        lambda: starts.through(scene.tracks, best.x, ~_strays(best) & scene.tracks.epochs.present),
    )


def _strays(best: Candidate) -> EpochMask:
    xp, counted = namespace(best.cost), best.dof > 0
    cost = nearby_totals(best.cost, STRAY_REACH) / xp.maximum(nearby_totals(best.dof, STRAY_REACH), 2 * STRAY_REACH)
    return when(
        (cost > STRAY_COST).any(), lambda: cost > STRAY_COST * xp.maximum(typical(cost, counted), 1)[:, None], cost < 0
    )


WHOLE_TRACK = Plan(_track_origins, _track_variations, later_rounds=4)
SHORT_WINDOW = Plan(
    origins=lambda scene, ranking: _at_rest(scene, ranking, scene.doubt)[1:],
    variations=lambda scene, ranking, _: [
        Start(lambda: scene.doubt, lambda: in_one_mirror(scene.geometry, ranking.best.x))
    ],
    later_rounds=1,
)
"""The plan for a window that has no start of its own. It begins from the first of the starts at rest."""


_Progress = tuple[Ranking, TrackMask, TrackMask]
"""The ranking, the tracks that take part in the next round, and those whose best path has yet to be varied."""


def search(
    plan: Plan, scene: Scene, first: Path, limits: Limits, is_unique: Callable[[Candidate], TrackMask] | None = None
) -> Ranking:
    """Carry out a plan from the path `first`. All the starts of all the rounds share one loop, to compile once.

    No further start is tried for a track whose best path `is_unique`.
    """
    xp, tracks, nobody = namespace(first), scene.tracks, Candidate.none(scene.tracks, first)
    everyone, begun = scene.doubt | True, Ranking.of(nobody)
    origins, variations = len(plan.origins(scene, begun)), len(plan.variations(scene, begun, np.False_))
    slots = 1 + max(origins, variations)

    def listed(scene: Scene, ranking: Ranking, number: Any) -> list[Start]:
        """Every start: the best path, the origins, the variations, and one that no track wants."""
        own = Start(lambda: ranking.spliced, lambda: ranking.best.x)
        unwanted = Start(lambda: scene.doubt & False, lambda: ranking.best.x)
        varied = plan.variations(scene, ranking, xp.asarray(number == BLIND_ROUND))
        return [own, *plan.origins(scene, ranking), *varied, unwanted]

    def one_round(number: Any, state: _Progress) -> _Progress:
        before, open_to_more, unsettled = state
        offset, count = xp.where(number == 0, 0, origins), xp.where(number == 0, origins, variations)

        def attempt(slot: Any, ranking: Ranking) -> tuple[Ranking, Candidate]:
            is_best = xp.asarray(slot == 0)
            sought = scene.doubt | (slot == count)
            if is_unique is not None:
                sought = sought & ~is_unique(ranking.best)
            index = xp.where(is_best, 0, xp.where(slot <= count, offset + slot, origins + variations + 1))
            allowed = (open_to_more & sought) | is_best
            wanted = when(
                allowed.any(), lambda: switch(index, [s.wanted for s in listed(scene, ranking, number)]), allowed
            )

            def refine(given: tuple[Scene, Ranking], _: Candidate) -> Candidate:
                x = switch(index, [start.path for start in listed(*given, number)])
                return _refined(given[0], x, choose(is_best, limits, limits.loosened()), ~is_best)

            found = among(wanted & allowed, refine, (scene, ranking), nobody)
            best = choose(wanted & is_best, found, ranking.best)
            found = choose(is_best, best, found)
            return ranking._replace(best=best), found

        standing, candidates = collect(slots, attempt, before)
        standing = standing._replace(spliced=everyone & False)
        contested = functools.reduce(xp.logical_or, (xp.isfinite(one.cost).any(1) for one in candidates[1:]))
        ranking = among(contested, lambda given, _: rank(*given), (tracks, candidates), standing)
        moved = when(
            ranking.spliced.any(), lambda: is_elsewhere(tracks, standing.best, ranking.best.x).any(1), contested
        )
        moved &= ranking.spliced
        # While the best path stays where it is, the rivals of earlier rounds still stand.
        earlier = ~moved[:, None] & (standing.margin < ranking.margin)
        rival, margin = choose(earlier, (standing.rival, standing.margin), (ranking.rival, ranking.margin))
        unsettled = moved | (unsettled & (number == BLIND_ROUND))
        # The blind round could only make a rival of what is still taken as certain.
        blind = scene.doubt & (scene.mirrors.exists & (margin >= TRACK_MARGIN)).any(1)
        more = xp.where(number + 1 == BLIND_ROUND, blind, unsettled | (scene.doubt & (number == 0)))
        return ranking._replace(rival=rival, margin=margin), more & (number < plan.later_rounds), unsettled

    def round_if_needed(number: Any, state: _Progress) -> _Progress:
        ranking, open_to_more, unsettled = state
        needed = open_to_more | ranking.spliced | unsettled | (scene.doubt & (number < BLIND_ROUND))
        return when(needed.any(), lambda: one_round(number, state), state)

    # After the last round, the best path is refined once more.
    return repeat(plan.later_rounds + 2, round_if_needed, (begun._replace(spliced=everyone), everyone, everyone))[0]


def _refined(scene: Scene, x: Path, limits: Limits, is_new: Any) -> Candidate:
    """Refine one start.

    If it `is_new`, its clock is fitted first. The first step from rest is limited to about the stations' spread.
    """
    xp, tracks, spread = namespace(x), scene.tracks, scene.geometry.spread
    resting = (x[:, :1, : tracks.layout.axes] == x[..., : tracks.layout.axes]).all((1, 2))
    reach = xp.where(resting & scene.doubt & (spread > 0), spread, xp.inf)
    x = fit_nuisances(tracks, fit_clock(tracks, x, tracks.epochs.present & (is_new | resting[:, None])))
    return minimise(tracks, x, limits, reach, to_rank=scene.doubt)


def first_start(tracks: TrackProblem, fixes: Fixes) -> Path:
    """The path through the unambiguous fixes or, if there are none, along one side of the ambiguous ones."""
    certain = fixes.certain()
    x = starts.through(tracks, fixes.best, certain)
    return when(
        ~certain.any(1).all(), lambda: choose(certain.any(1), x, starts.along_one_side(tracks, fixes, False)), x
    )
