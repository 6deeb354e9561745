"""Fitting the lasting errors to the best path, and other ones to its rivals.

Errors that suit one path count against any other at every epoch. A mirror image that misses the measurements by a
little throughout may need only that a station stands a little elsewhere. So it is judged with errors of its own.
"""

from typing import Any, NamedTuple

from ..fit.distances import is_elsewhere
from ..fit.gauss_newton import SAME_COST, TRIAL_STEPS, Candidate, Limits
from ..fit.layout import Path
from ..fit.mirrors import find_mirrors
from ..fit.starts import Fixes
from ..fit.tracks import TrackProblem
from ..fit.verdict import TRACK_MARGIN
from ..flow import EpochMask, PerEpoch, PerTrack, TrackMask, choose, namespace, repeat, switch, with_entry
from ..lasting.errors import Errors
from ..lasting.fit import FittedErrors, fit_errors
from ..series import runs_holding
from .ranking import Ranking, challenged

FAR = 100.0  # A rival is dropped if, even with its own errors, its deviance exceeds the best by this much.


class Contenders(NamedTuple):
    """For each epoch, the likeliest rival so far that has errors of its own, as in a `Ranking`."""

    rival: Path
    margin: PerEpoch


class Contest(NamedTuple):
    """A search's outcome, for which the errors are to be fitted."""

    tracks: TrackProblem
    """The problem with the stations as they were given."""
    fixes: Fixes
    ranking: Ranking
    wanted: TrackMask
    doubt: TrackMask
    """Those of the `wanted` tracks that may have a rival."""


def fit_with_contenders(
    contest: Contest, errors: Errors, old: Contenders, limits: Limits
) -> tuple[FittedErrors, Contenders, TrackMask]:
    """Fit errors to the best path and its rivals.

    Return the likeliest fit, the remaining rivals, and whether the likeliest path is a new one. `errors` are those of
    the best path so far.

    The others are its closest rival, the closest that the search has ruled out, and the mirror images of the first two.
    """
    (tracks, fixes, ranking, wanted, doubt), xp = contest, namespace(errors)
    best, mirrors = ranking.best.x, find_mirrors(tracks, fixes, doubt)[1]
    closest = _closest(ranking, ranking.margin < xp.inf)
    ruled_out = _closest(ranking, xp.minimum(ranking.margin, old.margin) >= TRACK_MARGIN)

    def differs(x: Path) -> TrackMask:
        return doubt & (tracks.measured() & is_elsewhere(tracks, ranking.best, x)).any(1)

    unknown, has_rival = xp.full_like(errors[:, 0], xp.inf), differs(closest)
    starts = [(FittedErrors(errors, ranking.best, unknown), wanted)]
    images = (mirrors.image(best), True), (mirrors.image(closest), has_rival)
    for x, exists in (
        (closest, True),
        (ruled_out, (ranking.margin < TRACK_MARGIN).any(1) | (old.margin < TRACK_MARGIN).any(1)),
        *images,
    ):
        starts.append((FittedErrors(xp.zeros_like(errors), Candidate.none(tracks, x), unknown), differs(x) & exists))

    def fit_one(index: Any, found: list[FittedErrors]) -> list[FittedErrors]:
        start, is_wanted = switch(index, [lambda start=start: start for start in starts])
        # A rival needs less precision. If it wins, it is fitted again as the best.
        is_best = xp.asarray(index == 0)
        start = start._replace(deviance=xp.where(is_best, xp.inf, found[0].deviance + FAR))
        return with_entry(
            found,
            index,
            fit_errors(tracks, start, is_wanted, choose(is_best, limits, limits.loosened(TRIAL_STEPS // 2))),
        )

    winner, *others = repeat(len(starts), fit_one, [start for start, _ in starts])
    before = _ranked_by(winner)
    for place, other in enumerate(others):
        wins = _ranked_by(other) < _ranked_by(winner) - SAME_COST
        winner, others[place] = choose(wins, (other, winner), (winner, other))
    standing = challenged(tracks, Ranking.of(winner.best), *old)
    for other in others:
        excess = xp.nan_to_num(_ranked_by(other) - _ranked_by(winner), nan=xp.inf, posinf=xp.inf)
        standing = challenged(tracks, standing, other.best.x, excess[:, None])
    return winner, choose(wanted, Contenders(standing.rival, standing.margin), old), _ranked_by(winner) < before


def _ranked_by(fitted: FittedErrors) -> PerTrack:
    """The deviance under the search's own prior on the first state. Under another, a path that lost there could win."""
    return fitted.deviance + fitted.best.handicap()


def _closest(ranking: Ranking, among: EpochMask) -> Path:
    """The best path, replaced by its rival along the stretch where the rival's margin is least `among` the marked
    epochs.
    """
    xp = namespace(among)
    least = xp.where(among, ranking.margin, xp.inf).min(1, keepdims=True) + SAME_COST
    within = (ranking.margin <= least) & (least < xp.inf)
    return choose(runs_holding(within, among), ranking.rival, ranking.best.x)
