"""A batch of tracks from input to result: search, fit the acceleration, judge, report."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Int

from .._solver.fix import Fix
from .acceleration import fit_acceleration, guess_acceleration
from .exclusion import exclude_faults
from .flow import PerEpoch, PerTrack, TrackMask, each, is_numpy, namespace, repeat, when
from .gauss_newton import LOOSE_TOLERANCE, TOLERANCE, Estimate, limits_for
from .implicit import solution
from .jackknife import widening
from .motion import linear_step, motion_cost
from .paths import Path, States, Tracks
from .ranking import Ranking
from .report import Findings, report
from .search import TRIAL_STEPS, complete, first_start, search
from .starts import Fixes
from .terms import terms_at
from .verdict import Posterior, judge


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    max_steps: int
    exclude: int
    fits_acceleration: bool
    causal: bool
    stations: int
    """How many the jackknife leaves out in turn. Zero is no jackknife."""


class Minimum(NamedTuple):
    """What a search leaves for the report."""

    x: Path
    multiplier: States
    rival: Path
    margin: PerEpoch
    steps: Int[Array, " tracks"]
    converged: TrackMask

    @staticmethod
    def of(best: Estimate, rival: Path, margin: PerEpoch) -> "Minimum":
        """What is not finite becomes zero, so that a failed track puts no NaN in a gradient that tracks share."""
        paths = best.x, best.multiplier, rival
        x, multiplier, rival = (namespace(a).where(namespace(a).isfinite(a), a, 0) for a in paths)
        return Minimum(x, multiplier, rival, margin, best.steps, best.converged)


def find_minimum(tracks: Tracks, fixes: Fixes, given: TrackMask, options: Options) -> tuple[Tracks, Minimum]:
    """The tracks as fitted, and their most probable paths. Nothing here can be differentiated."""
    limits = limits_for(tracks, TOLERANCE, options.max_steps)
    if options.fits_acceleration:
        tracks, ranking = _search_fitting(tracks, fixes, given, options)
    else:
        fixes = complete(tracks, fixes, given, options.max_steps)
        ranking = search(tracks, fixes, limits, first_start(tracks, fixes), given)
    best = ranking.best
    if options.exclude:
        kept, best = exclude_faults(tracks, best, limits, options.exclude, tracks.epochs.present)
        tracks = tracks._replace(epochs=tracks.epochs._replace(kept=kept))
    return tracks, Minimum.of(best, ranking.rival, ranking.margin)


def _search_fitting(tracks: Tracks, fixes: Fixes, given: TrackMask, options: Options) -> tuple[Tracks, Ranking]:
    xp = namespace(tracks.lapse)
    tracks = tracks.with_acceleration(guess_acceleration(tracks, fixes))
    fixes = complete(tracks, fixes, given, options.max_steps)

    def search_again(turn: Any, state: tuple[PerTrack, Ranking]) -> tuple[PerTrack, Ranking]:
        """Rivals must be compared under the fitted acceleration. Both searches are one loop, to compile once."""
        current, last = tracks.with_acceleration(state[0]), xp.asarray(turn == 1)
        steps = xp.where(last, options.max_steps, min(options.max_steps, TRIAL_STEPS // 2)).astype("int32")
        limits = limits_for(current, xp.where(last, TOLERANCE, LOOSE_TOLERANCE), steps)
        ranking = search(current, fixes, limits, state[1].best.x, given | (~last & fixes.certain().any(1)))

        def fit() -> tuple[PerTrack, Ranking]:
            fitted, x = fit_acceleration(current, ranking.best.x)
            return fitted.wander(), ranking._replace(best=ranking.best._replace(x=x))

        return when(~last, fit, (state[0], ranking))

    begun = Ranking.of(Estimate.none(tracks, first_start(tracks, fixes)))
    acceleration, ranking = repeat(2, search_again, (tracks.wander(), begun))
    return tracks.with_acceleration(acceleration), ranking


def linearised(tracks: Tracks, minimum: Minimum) -> Posterior:
    x, multiplier = minimum.x, minimum.multiplier
    if not is_numpy(x):
        x, multiplier = solution(tracks, x, multiplier)
    terms = terms_at(tracks, x)
    return Posterior(x, multiplier, terms, linear_step(tracks.lapse, terms, x, multiplier))


def findings(tracks: Tracks, minimum: Minimum, posterior: Posterior) -> Findings:
    xp, terms = namespace(minimum.x), posterior.terms
    fixed = (tracks, posterior) if is_numpy(minimum.x) else lax.stop_gradient((tracks, posterior))
    verdict = judge(*fixed, minimum.margin, minimum.converged)
    steps, ones = xp.zeros_like(terms.dof) + minimum.steps[:, None], xp.ones_like(terms.chi2)
    covariance = posterior.smoothed.covariance
    return Findings(
        posterior.x, minimum.rival, covariance, ones, terms.nuisances, verdict, terms.chi2, terms.dof, steps
    )


def deviance(tracks: Tracks, posterior: Posterior) -> PerEpoch:
    """Each epoch's share of −2 log likelihood, by Laplace's method, apart from log det V."""
    terms = posterior.terms
    result = terms.cost + motion_cost(tracks.lapse, terms.density, posterior.multiplier)
    result = result + posterior.smoothed.log_determinant + terms.dof.astype(result.dtype) * math.log(2 * math.pi)
    return result if terms.nuisances is None else result + terms.nuisances.log_determinant


def log_likelihood(tracks: Tracks, summed: PerTrack, counted: Int[Array, " tracks"]) -> PerTrack:
    """From the summed deviance, and the number of epochs that counted."""
    xp, axes = namespace(summed), tracks.structure.dimension
    if tracks.structure.static:  # The velocity is no unknown, and what held it must not count.
        return -(summed - axes * xp.log(2 * math.pi * xp.maximum(counted, 1).astype(summed.dtype))) / 2
    return -(summed - 2 * axes * math.log(2 * math.pi)) / 2


def conclude(tracks: Tracks, minimum: Minimum, labels: Array | None, options: Options) -> tuple[Fix, PerTrack]:
    """Each epoch's fix and each track's log likelihood, as differentiable functions of the tracks."""
    posterior = linearised(tracks, minimum)
    found = findings(tracks, minimum, posterior)
    if labels is not None:
        found = found._replace(widening=widening(tracks, posterior, labels, options.stations))
    fix, log_determinant = each(report, tracks.epochs, found)
    summed = (deviance(tracks, posterior) + log_determinant).sum(1)
    return fix, log_likelihood(tracks, summed, (posterior.terms.information[..., -1, -1] > 0).sum(1))
