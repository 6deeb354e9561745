"""Estimating a batch of whole tracks: search, revise the problem, search again, judge and report."""

import functools
from typing import Any, NamedTuple

import jax

from ..._problem.losses import CAUCHY_SCALE, Cauchy
from ..fit import starts
from ..fit.clock import review_jumps, rough_clock
from ..fit.exclusion import exclude_faults, without_poor_epochs
from ..fit.gauss_newton import TRIAL_STEPS, Candidate, Limits
from ..fit.jackknife import widening
from ..fit.layout import Path
from ..fit.options import TrackOptions
from ..fit.posterior import deviance, log_likelihood, posterior_at
from ..fit.process import Levels
from ..fit.report import Reported, findings, report
from ..fit.starts import Fixes
from ..fit.tracks import Jumps, Kept, TrackProblem
from ..fit.verdict import TRACK_MARGIN
from ..flow import EpochMask, PerTrack, TrackMask, among, choose, each, namespace, repeat, switch
from ..lasting.errors import Errors, corrected, no_errors
from ..lasting.fit import joint_posterior
from ..lasting.offsets import offsets_by_epoch
from .candidates import WHOLE_TRACK, Scene, first_start, search
from .contenders import FAR, Contenders, Contest, fit_with_contenders
from .levels import Fitted, fit_levels, guess_levels
from .persistence import allowing_for_persistence
from .ranking import Ranking, challenged
from .unheard import find_unheard
from .windows import complete, in_doubt


class Found(NamedTuple):
    """The result of a search. Each field but the first is None if it does not apply to the problem."""

    ranking: Ranking
    levels: Levels | None
    kept: Kept
    jumps: Jumps | None
    unheard: EpochMask | None = None
    errors: Errors | None = None
    has_errors: TrackMask | None = None
    """Whether the lasting errors have been fitted. Until then they count as noise."""
    settled: TrackMask | None = None
    """Whether no rival came near even with errors of its own, so that the best path needs only refining."""

    def applied_to(self, tracks: TrackProblem) -> TrackProblem:
        """The problem as the search has left it."""
        tracks = self.apart_from_errors(tracks)
        return tracks if self.errors is None else corrected(tracks, self.errors, self.has_errors)

    def apart_from_errors(self, tracks: TrackProblem) -> TrackProblem:
        """The problem as the search has left it, but without correcting the stations for their lasting errors."""
        tracks = tracks.with_epochs(kept=self.kept, unheard=self.unheard)._replace(jumps=self.jumps)
        return tracks if self.levels is None else tracks.with_levels(self.levels)

    def starting_at(self, x: Path) -> "Found":
        return self._replace(ranking=self.ranking._replace(best=self.ranking.best._replace(x=x)))


class _Turn(NamedTuple):
    found: Found
    stale: TrackMask
    """Whether the problem has changed since the last search."""
    misfitted: TrackMask
    """Whether the problem has changed since the levels were fitted."""
    challenger: Fitted | None
    """A rival that has its own fitted levels. Its deviance is relative to that of the best path."""
    contenders: Contenders | None
    """The rivals that have their own lasting errors. Their deviances are also relative."""
    revised: TrackMask
    """Whether the problem or the best path may have changed since the errors were fitted."""

    def after_change(self, changed: TrackMask) -> "_Turn":
        return self._replace(misfitted=self.misfitted | changed, revised=self.revised | changed)


def find_minimum(tracks: TrackProblem, fixes: Fixes, given: TrackMask, options: TrackOptions) -> Found:
    """Find the most probable paths. Nothing here can be differentiated.

    Finding the clock's jumps, fitting the levels or the lasting errors, and excluding faults each change the cost by
    which rivals are compared, so a new search follows each. The searches are one loop, to compile once.
    """
    xp, fits, limits = namespace(tracks.dt), options.fits_levels, Limits(options.max_steps)
    begun, fixes = _begin(tracks, fixes, given, options)
    own_fixes = fixes.ok.sum(1) > tracks.measured().sum(1) / 2

    def fit(old: _Turn) -> _Turn:
        kept = without_poor_epochs(old.found.applied_to(tracks), old.found.ranking.best.x) if options.exclude else None
        return _fit_with_rival(tracks.with_epochs(kept=kept), old, ~own_fixes & ~given)

    def fit_despite_faults(old: _Turn) -> _Turn:
        """Fit the levels under a robust loss.

        With plain least squares, faults would pass for motion, and the inflated level would then hide them.
        """
        scale = xp.full((1, 1), CAUCHY_SCALE, tracks.dt.dtype)
        robust = tracks.with_epochs(loss=tracks.epochs.loss or jax.tree.map(lambda _: scale, Cauchy()))
        return _fit_with_rival(robust, old, ~own_fixes & ~given)._replace(misfitted=old.misfitted)

    def refit_errors(old: _Turn) -> _Turn:
        found, wanted = old.found, old.revised
        assert found.errors is not None and found.has_errors is not None and old.contenders is not None
        current = found.apart_from_errors(tracks)
        doubt = wanted & in_doubt(current, fixes) & ~given
        best, contenders, is_new = fit_with_contenders(
            Contest(current, fixes, found.ranking, wanted, doubt), found.errors, old.contenders, limits
        )
        # Another fit follows where the sides were close or have changed, since the search will then find other rivals.
        near = (contenders.margin < FAR) | (found.ranking.margin < TRACK_MARGIN)
        again = doubt & (near.any(1) | is_new)
        found = found.starting_at(best.best.x)._replace(errors=best.errors, has_errors=found.has_errors | wanted)
        contested = again | (doubt & (found.ranking.margin < FAR).any(1))
        found = found._replace(settled=xp.where(wanted, ~contested, found.settled))
        return old._replace(
            found=found, stale=wanted, misfitted=old.misfitted | wanted, contenders=contenders, revised=again
        )

    def exclude(old: _Turn) -> _Turn:
        current = old.found.applied_to(tracks)
        kept, best = exclude_faults(current, old.found.ranking.best, limits, options.exclude)
        before, current = current.excluded(), current.with_epochs(kept=kept)
        changed = (current.excluded() > before).any(1)
        stale = changed & (fits | (in_doubt(current, fixes.doubting(current.excluded() > 0)) & ~given))
        found = old.found._replace(ranking=old.found.ranking._replace(best=best), kept=kept)
        return old._replace(found=found, stale=stale).after_change(changed)

    def find_jumps(old: _Turn) -> _Turn:
        jumps, changed = review_jumps(old.found.applied_to(tracks), old.found.ranking.best.x)
        return old._replace(found=old.found._replace(jumps=jumps), stale=changed).after_change(changed)

    first = fit_despite_faults if options.exclude else fit
    jumping = [find_jumps] if tracks.layout.has_clock else []
    fitting, excluding = [fit] if fits else [], [exclude] if options.exclude else []
    schedule = [*jumping, *([first] if fits else []), *excluding, *jumping, *jumping]
    if fits and (jumping or excluding):
        # Jumps and faults inflate the levels, so those are fitted again without them. Lower levels show more faults.
        schedule += [fit, *excluding]
    if tracks.lasting is not None:
        # With the errors out of V, smaller jumps and faults show, and the levels and the rivals are another matter.
        again = [*jumping, *fitting, *excluding, refit_errors]
        schedule += [refit_errors, *again, *(again if fits else [])]
    schedule.append(lambda old: old)
    revisions = list(dict.fromkeys(schedule))
    first_fit = schedule.index(first) if fits else -1

    def search_and_revise(turn: Any, old: _Turn) -> _Turn:
        current, known = old.found.applied_to(tracks), fixes
        if options.exclude:
            known = fixes.doubting(current.excluded() > 0)
        rough = xp.asarray(turn <= first_fit)  # A start for the fit needs neither precision nor, as a rule, its rivals.
        own = choose(rough, limits.loosened(TRIAL_STEPS // 2), limits)

        def searched(problem: tuple[TrackProblem, Fixes, TrackMask], ranking: Ranking) -> Ranking:
            tracks, fixes, settled = problem
            scene = Scene.of(tracks, fixes, in_doubt(tracks, fixes) & ~settled, settled)
            return search(WHOLE_TRACK, scene, ranking.best.x, own)

        settled = given | (rough & own_fixes) | (False if old.found.settled is None else old.found.settled)
        ranking = among(old.stale, searched, (current, known, settled), old.found.ranking)
        new = old._replace(found=old.found._replace(ranking=ranking), stale=old.stale & False)
        index = namespace(turn).asarray(list(map(revisions.index, schedule)))[turn]
        return switch(index, [functools.partial(revise, new) for revise in revisions])

    everyone = given | True
    nobody = None if begun.levels is None else Fitted(begun.levels, begun.ranking.rival, begun.ranking.margin[:, 0])
    no_one = None if begun.errors is None else Contenders(begun.ranking.rival, begun.ranking.margin)
    last = repeat(len(schedule), search_and_revise, _Turn(begun, everyone, everyone, nobody, no_one, everyone))
    current, ranking, unheard = last.found.applied_to(tracks), last.found.ranking, None
    if last.challenger is not None and begun.levels is not None:
        ranking = challenged(current, ranking, last.challenger.x, last.challenger.deviance[:, None])
        unheard = find_unheard(current, ranking.best, begun.levels, fixes.ok)
    if last.contenders is not None:
        ranking = challenged(current, ranking, *last.contenders)
    return last.found._replace(ranking=allowing_for_persistence(current, ranking), unheard=unheard)


def _begin(tracks: TrackProblem, fixes: Fixes, given: TrackMask, options: TrackOptions) -> tuple[Found, Fixes]:
    """Make the first start, with guesses of the levels and the jumps, and complete the fixes with those of windows."""
    scatter = None
    if tracks.layout.has_clock:
        _, jumps, scatter = rough_clock(tracks, starts.rough_path(tracks, fixes))
        tracks = tracks._replace(jumps=jumps)
    levels = guess_levels(tracks, fixes, scatter) if options.fits_levels else None
    tracks = tracks if levels is None else tracks.with_levels(levels)
    fixes = complete(tracks, fixes, given, Limits(options.max_steps))
    x, jumps = first_start(tracks, fixes), None
    if tracks.layout.has_clock:
        x, jumps, _ = rough_clock(tracks, x)
        jumps, _ = review_jumps(tracks._replace(jumps=jumps), x)
    found = Found(Ranking.of(Candidate.none(tracks, x)), levels, tracks.epochs.kept, jumps)
    if tracks.lasting is not None:
        found = found._replace(
            errors=no_errors(tracks, options.labelled), has_errors=given & False, settled=given & False
        )
    return found, fixes


def _fit_with_rival(tracks: TrackProblem, old: _Turn, open_to_rival: TrackMask) -> _Turn:
    """Fit the levels to the best path. Where most of that has a rival, fit them to the rival too.

    Levels that suit one path count against any other, and so would make a certainty of whichever was found first.
    """
    xp, found, ranking = namespace(tracks.dt), old.found, old.found.ranking
    assert found.levels is not None and old.challenger is not None
    current, levels = tracks._replace(jumps=found.jumps), found.levels
    current = current if found.errors is None else corrected(current, found.errors, found.has_errors)
    measured = current.measured()
    contested = old.misfitted & open_to_rival & (2 * (measured & (ranking.margin < xp.inf)).sum(1) > measured.sum(1))

    def fit_one(turn: Any, pair: tuple[Fitted, Fitted]) -> tuple[Fitted, Fitted]:
        is_rival = xp.asarray(turn == 1)
        x, wanted = choose(is_rival, (ranking.rival, contested), (ranking.best.x, old.misfitted))
        return pair[1], fit_levels(current, levels, x, wanted, far=wanted & is_rival)

    best, rival = repeat(2, fit_one, (old.challenger, old.challenger))
    winner, loser = choose(rival.deviance < best.deviance, (rival, best), (best, rival))
    excess = xp.nan_to_num(loser.deviance - winner.deviance, nan=xp.inf, posinf=xp.inf)
    challenger = choose(old.misfitted, loser._replace(deviance=excess), old.challenger)
    found = found.starting_at(winner.x)._replace(levels=winner.levels)
    return old._replace(
        found=found,
        stale=old.misfitted,
        misfitted=old.misfitted & False,
        challenger=challenger,
        revised=old.revised | old.misfitted,
    )


def conclude(tracks: TrackProblem, found: Found, left_out: Any, options: TrackOptions) -> tuple[Reported, PerTrack]:
    """Each epoch's results and each track's log likelihood, as differentiable functions of the tracks."""
    tracks, ranking, joint = found.apart_from_errors(tracks), found.ranking, None
    if found.errors is None:
        posterior = posterior_at(tracks, ranking.best)
    else:
        joint = joint_posterior(tracks, found.errors, ranking.best)
        tracks, posterior = joint.tracks, joint.posterior
    said = findings(tracks, posterior, ranking.best, ranking.rival, ranking.margin)
    said = said if joint is None else said.with_poor(joint.pulled)
    if left_out is not None:
        said = said._replace(widening=widening(tracks, posterior, left_out, options.stations))
    reported, normalisation = each(report, tracks.epochs, said)
    summed = (deviance(tracks, posterior) + normalisation).sum(1)
    if joint is not None:
        reported, summed = reported._replace(offsets=offsets_by_epoch(joint)), summed + joint.deviance
    axes = tracks.layout.axes
    return reported, log_likelihood(tracks, summed, (posterior.terms.information[..., axes, axes] > 0).sum(1))
