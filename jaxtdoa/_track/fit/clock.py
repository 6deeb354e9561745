"""Starts for a clock's states, and its jumps.

A jump is a step of the bias, or of the drift, whose size is left free. It is kept where freeing that step lowers the
cost by more than chance would, which is Baarda's w-test applied to a step and not to a measurement.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._equations.linalg import Column, Matrix, matrix_vector, rank_tolerance
from ..._problem.vector import dot
from ..flow import EpochMask, PerEpoch, PerTrack, TrackMask, each, namespace, repeat, when, while_running
from ..series import at, earlier, last_marked, later, neighbours, peaks, places, typical
from ..smoother.dynamics import Dynamics
from ..smoother.kalman import multiplier_covariance
from .gauss_newton import NUISANCE_ROUNDS
from .layout import Layout, Path
from .step import cost_after, linear_step, moved
from .terms import CostTerms, terms_at
from .tracks import Jumps, TrackProblem

# A step is a jump if freeing it lowers chi2 by this much, or by this multiple of the track's misfit per degree of
# freedom. By chance that happens to one step in twenty million. A jump is then kept while it passes the second limit.
SIGNIFICANT, STILL_SIGNIFICANT = 30.0, 20.0
# Before there is a track to test, a step is suspected if it is this many times as large as the typical step.
SUSPECT = 10.0
# A jump also raises the test of the steps around it. So one round takes a step only if none so near has a higher test,
# and its own is at least this share of the highest in its track.
REACH, SHARE = 8, 1 / 4
MOST_ROUNDS = 60
NORMAL_MEDIAN = 0.675  # The median size of a standard normal draw.


def fit_clock(tracks: TrackProblem, x: Path, wanted: EpochMask) -> Path:
    """Give the `wanted` epochs of a start the bias and drift that fit their own measurements."""
    if not tracks.layout.has_clock:
        return x
    xp, columns, alone = namespace(x), np.arange(tracks.layout.states), tracks._replace(arrival=None)

    def improve(_: object, x: Path) -> Path:
        terms = terms_at(alone, x)
        information = xp.diagonal(terms.information, 0, -2, -1)
        free = wanted[..., None] & (columns >= tracks.layout.motion_states) & (information > 0)
        return moved(x, terms, xp.where(free, terms.score / information, 0))

    return when(wanted.any(), lambda: repeat(1 if tracks.epochs.loss is None else NUISANCE_ROUNDS, improve, x), x)


class RoughClock(NamedTuple):
    """A first estimate of the clock, from the epochs' own biases, before any track is fitted."""

    x: Path
    """The start, with those biases."""
    jumps: Jumps
    """The steps that stand out."""
    scatter: PerTrack
    """The usual size of a step, less the drift, in metres. The measurements' noise is part of it."""


def rough_clock(tracks: TrackProblem, x: Path) -> RoughClock:
    """Look for gross jumps at the positions of a start. They would tear a track apart before it could be tested."""
    xp, layout, elapsed = namespace(x), tracks.layout, tracks.elapsed()
    x = fit_clock(tracks, x, tracks.epochs.present)
    information = xp.diagonal(terms_at(tracks, x).information, 0, -2, -1)
    drift_column = layout.states - layout.drifts
    # A model that has only a drift is judged by that, as a bias that does not grow.
    columns = range(layout.motion_states, drift_column) or range(drift_column, layout.states)
    series = [_Series.of(x[..., column], information[..., column] > 0, elapsed) for column in columns]

    rates = xp.concatenate([one.change / one.span for one in series], 1)
    drift = typical(rates, xp.isfinite(rates))[:, None] * bool(layout.biases)
    if tracks.epochs.loss is not None:  # An outlier that is alone in its epoch looks like a jump there and back.
        series = [one.without_spikes(drift, elapsed) for one in series]
        values = xp.stack([one.values for one in series], -1)
        x = xp.concatenate([x[..., : columns[0]], values, x[..., columns[-1] + 1 :]], -1)

    # Each epoch's step is that of the group that was heard most recently before it.
    recent = xp.argmax(xp.stack([xp.where(one.follows, one.before, -1) for one in series], -1), -1)[..., None]
    steps = xp.stack([xp.where(one.follows, one.change - drift * one.span, xp.nan) for one in series], -1)
    step = xp.take_along_axis(steps, recent, -1)[..., 0]
    noise = 1 / xp.sqrt(information[..., columns[0] : columns[-1] + 1].max(-1))
    scatter = xp.maximum(typical(xp.abs(step), xp.isfinite(step)) / NORMAL_MEDIAN, typical(noise, noise < xp.inf))
    suspect = xp.roll(xp.abs(step) > SUSPECT * scatter[:, None], -1, 1)[..., None] & (
        np.arange(2) == (not layout.biases)
    )
    variance = _freedom(x.dtype) * scatter[:, None, None] ** 2
    return RoughClock(x, Jumps(xp.where(suspect, later(step)[..., None], 0), xp.where(suspect, variance, 0)), scatter)


class _Series(NamedTuple):
    """One of the clock's states, at the epochs that measure it."""

    values: PerEpoch
    heard: EpochMask
    before: Int[Array, "tracks epochs"]
    """The last earlier epoch that measured it, or −1."""
    span: PerEpoch
    """The seconds since that epoch."""

    @staticmethod
    def of(values: PerEpoch, heard: EpochMask, elapsed: PerEpoch) -> "_Series":
        latest = last_marked(heard)
        before = earlier(latest, namespace(latest).full_like(latest[:, :1], -1))
        return _Series(values, heard, before, elapsed - at(elapsed, before))

    @property
    def follows(self) -> EpochMask:
        return self.heard & (self.before >= 0)

    @property
    def change(self) -> PerEpoch:
        xp = namespace(self.values)
        return xp.where(self.follows, self.values - at(self.values, self.before), xp.nan)

    def without_spikes(self, drift: Float[Array, "tracks 1"], elapsed: PerEpoch) -> "_Series":
        """Replace each value by the median of itself and of its two neighbours' predictions.

        A true jump survives this.
        """
        xp, after = namespace(self.values), later(neighbours(self.heard)[1])
        one, other = (at(self.values, side) + drift * (elapsed - at(elapsed, side)) for side in (self.before, after))
        median = xp.clip(self.values, xp.minimum(one, other), xp.maximum(one, other))
        return self._replace(values=xp.where(self.follows & (after > places(after)), median, self.values))


def _freedom(dtype: np.dtype) -> float:
    """The ratio of a jump's prior variance to the variance of its estimated size.

    It is large enough to leave the size nearly free, and small enough to avoid rounding errors.
    """
    return float(np.finfo(dtype).eps) ** -0.25


class _Review(NamedTuple):
    jumps: Jumps
    rounds: Int[Array, " tracks"]
    running: TrackMask


def review_jumps(tracks: TrackProblem, x: Path) -> tuple[Jumps, TrackMask]:
    """Find the jumps of the problem as linearised at `x`, and mark the tracks whose set of jumps has changed."""
    assert tracks.jumps is not None
    xp = namespace(x)
    first = _Review(tracks.jumps, xp.zeros(len(x), "int32"), xp.ones(len(x), "bool"))
    jumps = while_running(_review, (tracks, terms_at(tracks, x), x), first).jumps
    return jumps, ((jumps.variance > 0) != (tracks.jumps.variance > 0)).any((1, 2))


def _review(given: tuple[TrackProblem, CostTerms, Path], old: _Review) -> _Review:
    """Do one round of the review: drop the jumps that are no longer significant or, if there are none, add new ones."""
    tracks, terms, x = given
    xp, layout, tracks = namespace(x), tracks.layout, tracks._replace(jumps=old.jumps)
    smoothed = linear_step(tracks, terms, x, xp.zeros_like(terms.score))
    dynamics, is_jump = tracks.dynamics(terms.density), old.jumps.variance > 0
    results = smoothed.multiplier, smoothed.passed, smoothed.covariance
    size, variance = each(_free_step, layout, Dynamics(dynamics.blocks), old.jumps, *results)
    test = xp.nan_to_num(size**2 / variance, posinf=0)

    # Across empty epochs all steps have the same test, and the jump is put in the last.
    heard = terms.scale[..., 2 + layout.own_states :] > 0
    heard = xp.stack([heard[..., : layout.biases].any(-1), heard.any(-1)], -1)
    new_test = xp.where(xp.roll(heard, -1, 1) & ~is_jump, test, 0)
    # One last range is explained as well by an earlier jump of the drift as by one of the bias, which is far commoner.
    preference = np.array([1, 1 - rank_tolerance(x.dtype) ** 0.25], x.dtype)
    preferred, highest = (new_test * preference).max(-1), new_test.max(-1)
    chosen = peaks(preferred, REACH) & (highest >= SHARE * highest.max(1, keepdims=True)) & (highest > SIGNIFICANT)

    cost = cost_after(tracks, terms, smoothed) - xp.where(chosen, highest, 0)
    unknowns = layout.states if tracks.arrival is None else layout.states * (tracks.arrival.information[:, 0, 0] == 0)
    spare = (terms.dof - is_jump.sum(-1) - chosen).sum(1) - unknowns
    misfit = xp.maximum(cost.sum(1) / xp.maximum(spare, 1).astype(x.dtype), 1)[:, None, None]

    needless = is_jump & ~(test > STILL_SIGNIFICANT * misfit)
    weakness = xp.where(needless, -test, -xp.inf)
    dropped = (
        needless & peaks(weakness.max(-1), REACH)[..., None] & (np.arange(2) == xp.argmax(weakness, -1)[..., None])
    )
    taken = chosen[..., None] & (np.arange(2) == xp.argmax(new_test, -1)[..., None]) & (new_test > SIGNIFICANT * misfit)
    taken &= ((spare > 0) & ~dropped.any((1, 2)))[:, None, None]
    jumping = (is_jump & ~dropped) | taken
    known = (variance < xp.inf) & ~needless
    jumps = Jumps(
        xp.where(jumping, xp.where(known, size, old.jumps.size), 0),
        xp.where(jumping, xp.where(known, variance * _freedom(x.dtype), old.jumps.variance), 0),
    )
    return _Review(
        jumps, old.rounds + 1, (dropped | taken).any((1, 2)) & (old.rounds + 1 < min(MOST_ROUNDS, x.shape[1] // 2))
    )


def _free_step(
    layout: Layout, dynamics: Dynamics, jumps: Jumps, multiplier: Column, passed: Matrix, covariance: Matrix
) -> tuple[Column, Column]:
    """The size and the variance that a jump of the bias, and one of the drift, would have if each were free."""
    clock, tolerance = layout.clock, rank_tolerance(multiplier.dtype)
    spread = multiplier_covariance(dynamics, passed, covariance)[clock, clock]
    sizes, variances = [], []
    for direction, size, added in zip(layout.clock_directions.T[..., None], *jumps):
        information = dot(direction, matrix_vector(spread, direction))
        told = information > tolerance**0.5 * jnp.abs(dot(direction, matrix_vector(passed[clock, clock], direction)))
        sizes.append(size + jnp.where(told, dot(direction, multiplier[clock]) / information, 0))
        variances.append(jnp.where(told, jnp.maximum(1 / information - added, added * tolerance**0.75), jnp.inf))
    return jnp.stack(sizes), jnp.stack(variances)
