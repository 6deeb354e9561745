"""A batch of tracks from input to result: search, fit the acceleration, exclude faults, judge, report."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._solver.fix import Fix
from .acceleration import fit_acceleration, guess_acceleration
from .exclusion import exclude_faults
from .flow import PerTrack, TrackMask, among, choose, each, namespace, repeat, switch
from .gauss_newton import TRIAL_STEPS, Candidate, Limits
from .jackknife import widening
from .paths import Kept, Tracks
from .posterior import deviance, log_likelihood, posterior_at
from .ranking import Ranking
from .report import findings, report
from .request import Options
from .search import complete, first_start, in_doubt, search
from .starts import Fixes

Results = tuple[Fix, Float[Array, "tracks axes"], PerTrack]
"""Each epoch's fix, and each track's acceleration and log likelihood."""


class Found(NamedTuple):
    """What a search leaves for the report."""

    ranking: Ranking
    acceleration: PerTrack | None
    """If it is fitted."""
    kept: Kept

    def fitted(self, tracks: Tracks) -> Tracks:
        tracks = tracks.with_epochs(kept=self.kept)
        return tracks if self.acceleration is None else tracks.with_acceleration(self.acceleration)


def find_minimum(tracks: Tracks, fixes: Fixes, given: TrackMask, options: Options) -> Found:
    """The most probable paths. Nothing here can be differentiated.

    Fitting the acceleration and excluding faults each change the cost by which rivals are compared, so a new search
    follows each. The searches are one loop, to compile once.
    """
    fits, limits = options.fits_acceleration, Limits(options.max_steps)
    guess = guess_acceleration(tracks, fixes) if fits else None
    fixes = complete(tracks if guess is None else tracks.with_acceleration(guess), fixes, given, limits)

    def fit(old: Found, wanted: TrackMask) -> Found:
        q, x = fit_acceleration(old.fitted(tracks), old.ranking.best.x, wanted)
        return Found(old.ranking._replace(best=old.ranking.best._replace(x=x)), q, old.kept)

    def exclude(old: Found, _: TrackMask) -> Found:
        kept, best = exclude_faults(old.fitted(tracks), old.ranking.best, limits, options.exclude)
        return Found(old.ranking._replace(best=best), old.acceleration, kept)

    # Faults inflate the acceleration, so it is fitted again without them.
    schedule = [fit] * fits + [exclude, *[fit] * fits] * bool(options.exclude) + [lambda old, _: old]
    revisions = list(dict.fromkeys(schedule))

    def search_and_revise(turn: Any, old: Found) -> Found:
        current, known, wanted = old.fitted(tracks), fixes, np.True_
        rough = np.bool_(fits) & (turn == 0)  # A start for the fit needs neither precision nor, as a rule, its rivals.
        own = choose(rough, limits.loosened(TRIAL_STEPS // 2), limits)
        if options.exclude:
            known = fixes.doubting(current.excluded() > 0)
            wanted = (turn <= fits) | (current.excluded().any(1) & (fits | (in_doubt(current, known) & ~given)))
        scene = current, known, given | (rough & fixes.certain().any(1))
        ranking = among(wanted, lambda scene, ranking: search(own, ranking.best.x, *scene), scene, old.ranking)
        new, index = old._replace(ranking=ranking), namespace(turn).asarray(list(map(revisions.index, schedule)))[turn]
        return switch(index, [functools.partial(revise, new, wanted) for revise in revisions])

    begun = Ranking.of(Candidate.none(tracks, first_start(tracks, fixes)))
    return repeat(len(schedule), search_and_revise, Found(begun, guess, tracks.epochs.kept))


def conclude(tracks: Tracks, found: Found, labels: Array | None, options: Options) -> Results:
    """The results, as differentiable functions of the tracks."""
    tracks = found.fitted(tracks)
    posterior = posterior_at(tracks, found.ranking.best)
    said = findings(tracks, posterior, found.ranking)
    if labels is not None:
        said = said._replace(widening=widening(tracks, posterior, labels, options.stations))
    fix, log_determinant = each(report, tracks.epochs, said)
    summed = (deviance(tracks, posterior) + log_determinant).sum(1)
    counted = (posterior.terms.information[..., -1, -1] > 0).sum(1)
    return fix, tracks.epochs.acceleration[:, 0], log_likelihood(tracks, summed, counted)
