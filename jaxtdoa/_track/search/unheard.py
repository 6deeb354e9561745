"""The epochs that rest on a fitted level of motion for which the data give no evidence.

A target that kept still, or kept its course, whenever it was well heard says nothing of what it did unheard. Its fitted
level is near zero, or comes from the little that was heard meanwhile, and either would make a guess look certain.
"""

import math
from typing import Any

import numpy as np

from ..fit.gauss_newton import Candidate
from ..fit.process import Levels
from ..fit.step import cost_after, linear_step
from ..fit.terms import terms_at
from ..fit.tracks import TrackProblem
from ..fit.verdict import variances
from ..flow import EpochMask, PerEpoch, PerTrack, choose, namespace, repeat, when
from ..series import nearby_totals, runs_holding, typical

# An epoch is thinly heard, or unheard, if its variance is these multiples of the usual variance in its track.
THINLY_HEARD, UNHEARD = 2.0, 16.0
# The target may have set off or stopped within this many steps of a thinly heard epoch, so those steps are no evidence.
EDGE = 4
# The well heard steps support a level if their deviance is this much greater without it. That happens by chance once in
# 1,000.
EVIDENCE = 10.0


def find_unheard(tracks: TrackProblem, best: Candidate, guess: Levels, fixed: EpochMask) -> EpochMask:
    """Mark the unheard stretches of tracks whose level the data do not support. `fixed` marks epochs with a good fix.

    How well an epoch is heard shows in its variance under the `guess`, which is a motion so free that each epoch is
    known only from the measurements near it.
    """
    assert tracks.process is not None
    xp, layout, fitted = namespace(best.x), tracks.layout, tracks.process.levels[:, 0]
    of_motion = np.array([owner == "motion" for owner, _ in tracks.process.recipe.fitted])
    measured = tracks.measured() & (best.dof > 0)  # A prior alone is no measurement.
    lacking = tracks.epochs.present & ~(fixed & measured)

    def unheard() -> EpochMask:
        free = tracks.with_levels(xp.where(of_motion, guess, fitted))
        covariance = linear_step(free, terms_at(free, best.x), best.x, best.multiplier).covariance
        ratio = _over_usual(variances(layout, covariance)[..., 0], measured)
        thin = lacking & ~(ratio <= THINLY_HEARD)
        empty = ~measured & (ratio > math.sqrt(THINLY_HEARD * UNHEARD))
        stretches, near = runs_holding(thin, empty | ~(ratio <= UNHEARD)), nearby_totals(thin * 1, EDGE) > 0

        def unproven() -> EpochMask:
            return stretches & ~(_evidence(tracks, free, near, best) >= EVIDENCE)[:, None]

        return when(stretches.any(), unproven, stretches)

    return when(lacking.any() & of_motion.any(), unheard, lacking & False)


def _over_usual(variance: PerEpoch, measured: EpochMask) -> PerEpoch:
    """Divide variances by the lower quartile of the measured epochs' variances.

    The median would not do, since less than half of a track may be well heard.
    """
    median = typical(variance, measured)[:, None]
    return variance / typical(variance, measured & (variance <= median))[:, None]


def _evidence(tracks: TrackProblem, free: TrackProblem, left_free: EpochMask, best: Candidate) -> PerTrack:
    """The rise in deviance when the process noise is set to zero in all steps but those that are `left_free`."""
    xp, (motion, *clock) = namespace(best.x), tracks.steps.blocks

    def add(turn: Any, rise: PerTrack) -> PerTrack:
        noise = xp.where(turn == 0, 0, motion.noise)
        steps = tracks.steps._replace(blocks=(motion._replace(noise=noise), *clock))
        trial = tracks._replace(steps=choose(left_free, free.steps, steps))
        terms = terms_at(trial, best.x)
        step = linear_step(trial, terms, best.x, xp.zeros_like(best.multiplier))
        return (cost_after(trial, terms, step) + step.log_determinant).sum(1) - rise

    return -repeat(2, add, xp.zeros_like(tracks.dt[:, 0]))
