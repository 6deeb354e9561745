"""Fitting the lasting errors to the best path, and other ones to its rivals.

Errors that suit one path count against any other at every epoch. A mirror image that misses the measurements by a
little throughout may need only that a station stands a little elsewhere. So it is judged with errors of its own.
"""

from typing import Any, NamedTuple

from ..fit.distances import is_elsewhere
from ..fit.gauss_newton import SAME_COST, Candidate, Limits
from ..fit.mirrors import find_mirrors
from ..fit.starts import Fixes
from ..fit.tracks import Tracks
from ..flow import TrackMask, choose, namespace, repeat, switch, with_entry
from ..lasting.errors import Errors
from ..lasting.fit import Fitted, fit_errors
from .ranking import Ranking

Contenders = list[Fitted]
"""The whole path's mirror image, and its closest rival. Their deviances count from the best's."""


class Contest(NamedTuple):
    tracks: Tracks
    """With the stations as they were given."""
    fixes: Fixes
    ranking: Ranking
    wanted: TrackMask
    """The tracks whose errors are to be fitted."""
    doubt: TrackMask
    """Those of them that may have a rival."""


def no_contenders(errors: Errors, ranking: Ranking) -> Contenders:
    return [Fitted(errors, ranking.best, namespace(errors).full_like(errors[:, 0], float("inf")))] * 2


def fit_with_contenders(contest: Contest, errors: Errors, old: Contenders, limits: Limits) -> tuple[Fitted, Contenders]:
    """The most likely path with its errors, and the two others. `errors` are the best path's so far."""
    (tracks, fixes, ranking, wanted, doubt), xp = contest, namespace(errors)
    closest = ranking.margin <= ranking.margin.min(1, keepdims=True) + SAME_COST
    paths = find_mirrors(tracks, fixes, doubt)[1].image(ranking.best.x), choose(closest, ranking.rival, ranking.best.x)
    starts = [(Fitted(errors, ranking.best, old[0].deviance), wanted)]
    for path, before in zip(paths, old):
        # One that has had errors of its own need be no minimum under the best's, so the search may have lost it.
        standing = (before.deviance < xp.inf) & is_elsewhere(tracks, ranking.best, before.best.x).any(1)
        own, x = choose(standing, (before.errors, before.best.x), (xp.zeros_like(errors), path))
        differs = (tracks.measured() & is_elsewhere(tracks, ranking.best, x)).any(1)
        starts.append((Fitted(own, Candidate.none(tracks, x), before.deviance), doubt & differs))

    def fit_one(index: Any, found: list[Fitted]) -> list[Fitted]:
        start, is_wanted = switch(index, [lambda start=start: start for start in starts])
        return with_entry(found, index, fit_errors(tracks, start, is_wanted, limits))

    best, *others = repeat(len(starts), fit_one, [start for start, _ in starts])
    for place, other in enumerate(others):
        best, others[place] = choose(other.deviance < best.deviance - SAME_COST, (other, best), (best, other))
    excesses = (xp.nan_to_num(other.deviance - best.deviance, nan=xp.inf, posinf=xp.inf) for other in others)
    return best, choose(wanted, [other._replace(deviance=excess) for other, excess in zip(others, excesses)], old)
