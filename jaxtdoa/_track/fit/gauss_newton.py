"""Gauss-Newton over whole tracks, which is the iterated Kalman smoother.

One length for a whole step would let the worst epoch of a long track hold up all the others. So each stretch has a
Levenberg-Marquardt damping of its own: the curvature that the last step met there, beyond what the model foresaw.
Reweighting errs the other way, and falls short by a steady factor. There a stretch repeats some of its last step.
"""

import functools
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..flow import PerEpoch, PerTrack, States, TrackMask, choose, inner, matvec, namespace, repeat, when, while_running
from ..smoother.dynamics import defect, motion_cost, noise_times
from .layout import Path
from .step import linear_step, moved, total_score
from .terms import CostTerms, terms_at
from .tracks import TrackProblem

PerStretch = Float[Array, "tracks stretches"]

STRETCH = 16  # The number of epochs in a stretch.
# Steps are measured by their squared length in sigmas, over a stretch. Trial starts need less than the result.
TOLERANCE, LOOSE_TOLERANCE = 1e-9, 1e-2
TRIAL_STEPS = 30  # The most iterations from a start that is only a guess.
SAME_COST = 0.1  # Trial starts converge only loosely, so costs that differ by less than this count as equal.
SHORT = 1e-3  # A step whose squared length is below this is taken without checking the cost after it.
ROUNDING_MARGIN = 30.0  # A step's squared length counts only beyond this multiple of the chi2 of rounding errors.
FORESEEN = 0.25  # A step that misses its predicted gain by less than this share of its curvature needs no damping.
# Damping grows by this factor after a refused step, and shrinks by at most this after an accepted one.
DAMPING_FACTOR = 4.0
SHORTENED = 0.9  # Damping has shortened a refused step if its squared length falls below this share.
MOST_MOMENTUM = 3.0  # The largest multiple of its last step that a stretch adds to the next.
# Rounds of reweighting the nuisances alone. Starting from a plain mean, three rounds remove the effect of an outlier of
# any size.
NUISANCE_ROUNDS = 3


class Limits(NamedTuple):
    """When Gauss-Newton stops. Only traced code may give each track its own limits."""

    most_steps: Int[Array, "*tracks"] | int
    tolerance: Float[Array, "*tracks"] | float = TOLERANCE

    def loosened(self, most: int = TRIAL_STEPS) -> "Limits":
        return Limits(namespace(self.most_steps).minimum(self.most_steps, most), LOOSE_TOLERANCE)


class Candidate(NamedTuple):
    """The result of Gauss-Newton from one start."""

    x: Path
    multiplier: States
    cost: PerEpoch
    """The cost of each epoch, including that of the motion to the next."""
    log_determinant: PerEpoch
    """Each epoch's share of the log determinant of the information. It grows as the path is more tightly pinned."""
    covariance: Float[Array, "tracks epochs states states"]
    dof: Int[Array, "tracks epochs"]
    steps: Int[Array, " tracks"]
    converged: TrackMask

    def deviance(self) -> PerEpoch:
        """Each epoch's share of −2 log of the marginal likelihood of this minimum, by Laplace's method.

        Rivals are ranked by it and the `handicap`. Cost alone would prefer, of two paths that both meet the
        measurements, the one that moves less, though the data may have had to be a far greater coincidence to allow it.
        """
        return self.cost + self.log_determinant

    def handicap(self) -> PerTrack:
        """What Jeffreys's prior on the first state adds to the deviance, when rivals are ranked.

        A flat prior favours a solution for no more than being loosely pinned, as one far from the stations is, and
        often by enough to rule out the truth. Jeffreys's cancels the log determinant of the first state's information,
        for which the first epoch's share stands: that also holds the terms of its own nuisances and of one step.
        Solutions that meet the first measurements equally well then start level.
        """
        return -self.log_determinant[:, 0]

    @staticmethod
    def none(tracks: TrackProblem, x: Path) -> "Candidate":
        """An unrefined start, with an infinite cost."""
        xp, states = namespace(x), tracks.layout.states
        zero = xp.zeros_like(tracks.dt)
        return Candidate(
            x=x,
            multiplier=xp.zeros((*zero.shape, states), x.dtype),
            cost=zero + xp.inf,
            log_determinant=zero,
            covariance=xp.zeros((*zero.shape, states, states), x.dtype),
            dof=zero.astype("int32"),
            steps=zero[:, 0].astype("int32"),
            converged=zero[:, 0].astype("bool"),
        )


class _Point(NamedTuple):
    x: Path
    multiplier: States
    terms: CostTerms


class _Step(NamedTuple):
    """A Gauss-Newton step from the last accepted point."""

    states: States
    multiplier: States
    noise: States
    """The change in each step's process noise that the change in the multipliers implies."""
    total_score: States
    driving_score: States
    """The score from which the step was solved: the total score plus the momentum term."""
    gain: PerEpoch
    """The predicted fall in each epoch's own cost."""
    curvature: PerEpoch
    """The measurements' part of the step's squared length, sᵀJs."""
    bending: PerEpoch
    """The motion's part of the step's squared length."""
    covariance: Float[Array, "tracks epochs states states"]
    log_determinant: PerEpoch


class _Iterate(NamedTuple):
    point: _Point
    step: _Step
    damping: PerStretch
    length: PerTrack
    """The step's squared length in the stretch where that is greatest."""
    comparable: TrackMask
    """Whether the path agrees with the noise that its multipliers imply.

    Only then is its cost known, so that a step from it can be refused.
    """
    steps: Int[Array, " tracks"]
    converged: TrackMask
    running: TrackMask


def by_stretch(values: PerEpoch) -> PerStretch:
    return values.reshape(len(values), -1, STRETCH).sum(-1)


def fit_nuisances(tracks: TrackProblem, x: Path) -> Path:
    """Fit a start's nuisances to its states. A robust loss would mistake a wrong bias for a set of outliers."""
    states = tracks.layout.states
    if tracks.epochs.loss is None or x.shape[-1] == states:
        return x
    still = namespace(x).zeros_like(x[..., :states])
    return repeat(NUISANCE_ROUNDS, lambda _, x: moved(x, terms_at(tracks, x), still), x)


def minimise(
    tracks: TrackProblem,
    start: Path,
    limits: Limits,
    reach: PerTrack | None = None,
    *,
    to_rank: TrackMask | None = None,
) -> Candidate:
    """Refine each track from `start`.

    Args:
        reach: About how far the first step may go, in metres.
        to_rank: The tracks whose covariance and log determinant must be free of the last step's damping.
    """
    xp, zero, states = namespace(start), namespace(start).zeros_like(tracks.dt), tracks.layout.states
    still, no = xp.zeros((*zero.shape, states), start.dtype), xp.zeros(len(start), "bool")
    first = _Iterate(
        point=_Point(start, still, CostTerms.zero(tracks, start)),
        step=_Step(
            still, still, still, still, still, zero, zero, zero, xp.zeros((*still.shape, states), start.dtype), zero
        ),
        damping=by_stretch(zero),
        length=zero[:, 0],
        comparable=(defect(tracks.dynamics(None), start[..., :states], 0.0) == 0).all((1, 2)),
        steps=no.astype("int32") - 1,
        converged=no,
        running=~no,
    )
    reach = zero[:, 0] + xp.inf if reach is None else reach
    last = while_running(functools.partial(_iterate, limits), (tracks, reach), first)
    return _candidate(tracks, last, to_rank)


def _iterate(limits: Limits, given: tuple[TrackProblem, PerTrack], old: _Iterate) -> _Iterate:
    """Try the step, and find the next one."""
    (tracks, reach), xp = given, namespace(old.length)
    x, begins = moved(old.point.x, old.point.terms, old.step.states), old.steps < 0
    trial = _Point(x, old.point.multiplier + old.step.multiplier, terms_at(tracks, x))
    at_first = begins, xp.nan_to_num(by_stretch(trial.terms.cost) / (STRETCH * reach[:, None] ** 2), posinf=0)
    taken, damping = choose(begins, at_first, when(~begins.all(), lambda: _accept(tracks, old, trial), at_first))
    point = choose(taken, trial, old.point)
    score = driving = total_score(tracks, point.terms, point.multiplier)
    if tracks.epochs.loss is not None:
        momentum = xp.where((taken & old.comparable)[:, None], _momentum(old.step, score), 0)
        driving = score + xp.repeat(momentum, STRETCH, 1)[..., None] * old.step.driving_score
    step, lengths = _step(tracks, point, score, driving, xp.repeat(damping, STRETCH, 1))
    length, steps = lengths.max(1), old.steps + 1
    # While the steps shrink at a steady rate, that rate predicts the error that is left after this one.
    left = length * xp.where(old.length > length, length / old.length, 1)
    converged = taken & (length <= xp.maximum(limits.tolerance, SHORT)) & (left <= limits.tolerance)
    converged &= steps < limits.most_steps
    running = ~converged & (steps < limits.most_steps) & xp.isfinite(length)
    # A refused step that damping does not shorten is mending a defect, so the point's cost was not its true one.
    comparable = xp.where(taken, old.comparable | ~begins, old.comparable & (length < SHORTENED * old.length))
    return _Iterate(point, step, damping, length, comparable, steps, converged, running)


def _momentum(last: _Step, score: States) -> PerStretch:
    """Estimate from the slopes how far the minimum lies along the last step, beyond where the linear model puts it."""
    xp, slope = namespace(score), by_stretch(inner(score, last.states))
    modelled = by_stretch(last.curvature + last.bending)
    met = by_stretch(inner(last.total_score, last.states)) - slope
    further = xp.where(met > 0, slope / met - slope / modelled, MOST_MOMENTUM)
    return xp.where((slope > 0) & (modelled > 0), xp.clip(further, 0, MOST_MOMENTUM), 0)


def _step(
    tracks: TrackProblem, point: _Point, score: States, driving: States, damping: PerEpoch
) -> tuple[_Step, PerStretch]:
    terms, axes = point.terms, tracks.structure.dimension
    smoothed = linear_step(tracks, terms, point.x, point.multiplier, score=driving, damping=damping)
    change = smoothed.mean
    curvature = inner(change, matvec(terms.information, change))
    noise = noise_times(tracks.dynamics(terms.density), smoothed.multiplier)
    bending = inner(smoothed.multiplier, noise)
    gain = 2 * inner(terms.score, change) - curvature
    lengths = curvature + bending + damping * inner(change[..., :axes], change[..., :axes])
    lengths = namespace(change).maximum(by_stretch(lengths - ROUNDING_MARGIN * terms.rounding), 0)
    spread = smoothed.covariance, smoothed.log_determinant
    return _Step(change, smoothed.multiplier, noise, score, driving, gain, curvature, bending, *spread), lengths


def _accept(tracks: TrackProblem, old: _Iterate, trial: _Point) -> tuple[TrackMask, PerStretch]:
    """Whether to take the step, and the damping for the next."""
    xp, before, after, step = namespace(old.length), old.point.terms, trial.terms, old.step
    # Over a short step, slopes tell the gain better than a difference of two costs, which rounding swamps. They also
    # ignore the part of the cost that changes only because V does, with uncertain stations.
    by_costs, by_slopes = before.cost - after.cost, inner(before.score + after.score, step.states)
    gain = xp.where((step.curvature < 1) & (xp.abs(by_costs - by_slopes) < 1), by_slopes, by_costs)
    fall = (gain - inner(old.point.multiplier + trial.multiplier, step.noise)).sum(1)
    # Across a long gap a point misses its own motion by more than rounding, and a step must be free to mend that.
    mended = when((fall < 0).any(), lambda: fall + _overstated(tracks, trial) - _overstated(tracks, old.point), fall)
    fall = xp.where(fall < 0, mended, fall)
    taken = (fall >= -ROUNDING_MARGIN * before.rounding.sum(1)) | (~old.comparable & xp.isfinite(fall))

    position, scale = step.states[..., : tracks.structure.dimension], before.scale[..., 0]
    distance = by_stretch(inner(position, position) + xp.where(scale > 0, step.curvature / scale, 0))
    curvature = by_stretch(step.curvature + step.bending) + old.damping * distance
    missed = by_stretch(step.gain - gain)
    missed = xp.where(xp.isfinite(missed), missed, curvature)
    surprised = (missed > FORESEEN * curvature) & (distance > 0)
    needed = xp.where(surprised | (old.damping > 0), missed / xp.where(distance > 0, distance, xp.inf), 0)
    relaxed = xp.maximum(needed, old.damping / DAMPING_FACTOR)
    raised = xp.where(missed > 0, xp.maximum(missed / distance, old.damping) * DAMPING_FACTOR, old.damping)
    return taken, xp.nan_to_num(choose(taken, relaxed, raised), posinf=0)


def _overstated(tracks: TrackProblem, point: _Point) -> PerTrack:
    """By how much the multipliers overstate the motion's cost, to first order in the defects."""
    dynamics = tracks.dynamics(point.terms.density)
    noise = noise_times(dynamics, point.multiplier)
    return 2 * inner(point.multiplier, defect(dynamics, point.x[..., : noise.shape[-1]], noise)).sum(1)


def _candidate(tracks: TrackProblem, last: _Iterate, to_rank: TrackMask | None) -> Candidate:
    """Make a candidate of the last iterate. If the iteration has converged, its last short step is taken too."""
    point, step, terms = last.point, last.step, last.point.terms
    x, multiplier, cost = choose(
        last.converged,
        (moved(point.x, terms, step.states), point.multiplier + step.multiplier, terms.cost - step.gain),
        (point.x, point.multiplier, terms.cost),
    )
    covariance, log_determinant = step.covariance, step.log_determinant

    def undamped() -> tuple[Array, Array]:
        smoothed = linear_step(tracks, terms, point.x, point.multiplier)
        return smoothed.covariance, smoothed.log_determinant

    if to_rank is not None:
        damped, spread = to_rank & (last.damping > 0).any(1), (covariance, log_determinant)
        covariance, log_determinant = when(damped.any(), lambda: choose(damped, undamped(), spread), spread)
    return Candidate(
        x=x,
        multiplier=multiplier,
        cost=cost + motion_cost(tracks.dynamics(terms.density), multiplier),
        log_determinant=log_determinant + terms.normalisation(),
        covariance=covariance,
        dof=terms.dof,
        steps=last.steps + last.converged,
        converged=last.converged,
    )
