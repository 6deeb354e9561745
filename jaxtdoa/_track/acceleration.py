"""Fitting the acceleration q, by greatest marginal likelihood.

The slope of cost + log det in log q is twice the difference between the degrees of freedom that the motion takes up and
the cost that it bears. So the best q makes the two equal (MacKay's rule), and secant steps in log q find it,
each after a few more steps of the track itself.
"""

import math
from typing import NamedTuple

from jaxtyping import Array, Int

from . import starts
from .flow import PerTrack, TrackMask, inner, namespace, while_running
from .gauss_newton import LOOSE_TOLERANCE, Limits, minimise
from .paths import Path, Tracks
from .series import at, places, typical
from .starts import Fixes
from .terms import terms_at

STRIDE = 4  # Epochs. A first guess looks this far either way, past any burst of nearly simultaneous measurements.
PRECISION = 0.01  # Of log q.
LONGEST_STEP = math.log(8)
SLOPES = (0.05, 0.3, 1.0)  # Of the imbalance in log q: the least that is believed, the first guess, and the greatest.
AT_REST = 0.01  # Degrees of freedom. Below this the track is a straight line, and no smaller q changes it.
MOST_ROUNDS, STEPS_IN_A_ROUND = 30, 8


class _Fit(NamedTuple):
    x: Path
    log_q: PerTrack
    step: PerTrack
    imbalance: PerTrack
    rounds: Int[Array, " tracks"]
    running: TrackMask


def guess_acceleration(tracks: Tracks, fixes: Fixes) -> PerTrack:
    """From how far the fixes bend, noise and all; with too few, such that a track may bend by about one sigma."""
    xp, clock, axes = namespace(tracks.dt), tracks.clock(), tracks.structure.dimension
    x, index = starts.along_one_side(tracks, fixes, False), xp.zeros(clock.shape, "int32") + places(clock)
    before, after = clock - at(clock, index - STRIDE), at(clock, index + STRIDE) - clock
    line = (after[..., None] * at(x, index - STRIDE) + before[..., None] * at(x, index + STRIDE))[..., :axes]
    bend = x[..., :axes] - line / (before + after)[..., None]
    per_variance = 3 * (before + after) / (before * after) ** 2
    spans = (before > 0) & (after > 0)
    bending = typical(inner(bend, bend) / axes * per_variance, spans & fixes.found)

    middle = starts.at_rest(starts.geometry(tracks), 1, x)
    scale = terms_at(tracks, xp.where(fixes.found.any(1)[:, None, None], x, middle)).scale[..., 0]
    guess = xp.sqrt(xp.maximum(bending, typical(per_variance / scale, spans & (scale > 0))))
    return xp.where((guess > 0) & (guess < xp.inf), guess, 1)


def fit_acceleration(tracks: Tracks, x: Path, wanted: TrackMask) -> tuple[PerTrack, Path]:
    """For the `wanted` tracks, from their present acceleration and a path near its minimum."""
    xp, log_q = namespace(x), namespace(x).log(tracks.largest_acceleration())
    zero = xp.zeros_like(log_q)
    fit = while_running(_improve, tracks, _Fit(x, log_q, zero, zero, zero.astype("int32"), (zero == 0) & wanted))
    return xp.exp(fit.log_q), fit.x


def _improve(tracks: Tracks, fit: _Fit) -> _Fit:
    xp, tracks = namespace(fit.x), tracks.with_acceleration(namespace(fit.x).exp(fit.log_q))
    found = minimise(tracks, fit.x, Limits(STEPS_IN_A_ROUND, LOOSE_TOLERANCE))
    imbalance = xp.log(found.motion_cost / found.freedom) / 2
    slope = xp.where(fit.rounds > 0, (fit.imbalance - imbalance) / fit.step, SLOPES[1])
    step = xp.clip(
        imbalance / xp.clip(xp.nan_to_num(slope, nan=SLOPES[1]), SLOPES[0], SLOPES[2]), -LONGEST_STEP, LONGEST_STEP
    )
    step = xp.where(xp.isnan(step) | ((found.freedom < AT_REST) & (step < 0)), 0, step)
    running = (xp.abs(step) > PRECISION) & (fit.rounds + 1 < MOST_ROUNDS)
    return _Fit(found.x, fit.log_q + step, step, imbalance, fit.rounds + 1, running)
