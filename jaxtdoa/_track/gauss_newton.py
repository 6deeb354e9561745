"""Gauss-Newton over whole tracks, which is the iterated Kalman smoother.

One length for a whole step would let the worst epoch of a long track hold up all the others. So each stretch has a
Levenberg-Marquardt damping of its own: the curvature that the last step met there, beyond what the model foresaw.
Reweighting errs the other way, and falls short by a steady factor. There a stretch repeats some of its last step.
"""

import functools
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._problem.vector import total
from .flow import EpochMask, PerEpoch, PerTrack, TrackMask, choose, inner, namespace, repeat, times, when, while_running
from .motion import defect, linear_step, motion_cost, moved, noise_times, ridge, total_score
from .paths import Path, States, Tracks
from .terms import Terms, terms_at

PerStretch = Float[Array, "tracks stretches"]

STRETCH = 16  # Epochs.
# Steps are measured by their squared length in sigmas, over a stretch. Trial starts need less than the result.
TOLERANCE, LOOSE_TOLERANCE = 1e-9, 1e-2
TRIAL_STEPS = 30  # The most for a start that is only a guess.
SHORT = 1e-3  # A step this short is taken without another look.
ROUNDING_MARGIN = 30.0  # No step can be told to be shorter than this many times the chi2 of rounding.
FORESEEN = 0.25  # A step that misses its predicted gain by less than this share of its curvature needs no damping.
DAMPING_FACTOR = 4.0  # By which damping grows after a refused step, and at most shrinks after one that is taken.
SHORTENED = 0.9  # Of a refused step's squared length.
MOST_MOMENTUM = 3.0  # The most of its last step that a stretch adds to the next.
NUISANCE_ROUNDS = 3  # Of reweighting the nuisances alone. From a plain mean, that sheds an outlier of any size.


class Limits(NamedTuple):
    """Only traced code may give each track its own."""

    most_steps: Int[Array, "*tracks"] | int
    tolerance: Float[Array, "*tracks"] | float = TOLERANCE

    def loosened(self, most: int = TRIAL_STEPS) -> "Limits":
        return Limits(namespace(self.most_steps).minimum(self.most_steps, most), LOOSE_TOLERANCE)


class Candidate(NamedTuple):
    """Where Gauss-Newton ends from one start."""

    x: Path
    multiplier: States
    cost: PerEpoch
    """Of each epoch, with the motion to the next."""
    motion_cost: PerTrack
    freedom: PerTrack
    """How many of the measurements' degrees of freedom the motion's noise takes up."""
    covariance: Float[Array, "tracks epochs axes axes"]
    """Of the position, roughly."""
    dof: Int[Array, "tracks epochs"]
    inside: EpochMask
    steps: Int[Array, " tracks"]
    converged: TrackMask

    @staticmethod
    def none(tracks: Tracks, x: Path) -> "Candidate":
        """A start as it stands, with a cost that anything beats."""
        xp, axes, zero = namespace(x), tracks.structure.dimension, namespace(x).zeros_like(tracks.dt)
        states, covariance = (xp.zeros((*zero.shape, *core), x.dtype) for core in ((2 * axes,), (axes, axes)))
        dof, no = zero.astype("int32"), zero.astype("bool")
        return Candidate(x, states, zero + xp.inf, zero[:, 0], zero[:, 0], covariance, dof, no, dof[:, 0], no[:, 0])


class _Point(NamedTuple):
    x: Path
    multiplier: States
    terms: Terms


class _Step(NamedTuple):
    """From the accepted point."""

    states: States
    multiplier: States
    total_score: States
    driving_score: States
    """What the step answers to: the total score, and the momentum's."""
    gain: PerEpoch
    """The predicted fall in each epoch's own cost."""
    curvature: PerEpoch
    """sᵀJs."""
    bending: PerEpoch
    """The same for the motion."""
    covariance: Float[Array, "tracks epochs states states"]


class _Iterate(NamedTuple):
    point: _Point
    step: _Step
    damping: PerStretch
    length: PerTrack
    """Of the step, in its longest stretch."""
    comparable: TrackMask
    """Whether the point obeys its multipliers. Only then is its cost known, and a step from it can be refused."""
    steps: Int[Array, " tracks"]
    converged: TrackMask
    running: TrackMask


def by_stretch(values: PerEpoch) -> PerStretch:
    return values.reshape(len(values), -1, STRETCH).sum(-1)


def fit_nuisances(tracks: Tracks, x: Path) -> Path:
    """A start with nuisances that suit it. A robust loss would take a wrong bias for a set of outliers."""
    states = 2 * tracks.structure.dimension
    if tracks.epochs.loss is None or x.shape[-1] == states:
        return x
    still = namespace(x).zeros_like(x[..., :states])
    return repeat(NUISANCE_ROUNDS, lambda _, x: moved(x, terms_at(tracks, x), still), x)


def minimise(tracks: Tracks, start: Path, limits: Limits, reach: PerTrack | None = None) -> Candidate:
    """Refine each track from `start`. The first step goes about as far as `reach` at most."""
    xp, zero, states = namespace(start), namespace(start).zeros_like(tracks.dt), 2 * tracks.structure.dimension
    still, no = xp.zeros((*zero.shape, states), start.dtype), xp.zeros(len(start), "bool")
    first = _Iterate(
        point=_Point(start, still, Terms.zero(tracks.structure, start)),
        step=_Step(still, still, still, still, zero, zero, zero, xp.zeros((*still.shape, states), start.dtype)),
        damping=by_stretch(zero),
        length=zero[:, 0],
        comparable=(defect(tracks.dt, start[..., :states], 0.0) == 0).all((1, 2)),
        steps=no.astype("int32") - 1,
        converged=no,
        running=~no,
    )
    reach = zero[:, 0] + xp.inf if reach is None else reach
    return _candidate(tracks, while_running(functools.partial(_iterate, limits), (tracks, reach), first))


def _iterate(limits: Limits, given: tuple[Tracks, PerTrack], old: _Iterate) -> _Iterate:
    """Try the step, and find the next one."""
    (tracks, reach), xp = given, namespace(old.length)
    x, begins = moved(old.point.x, old.point.terms, old.step.states), old.steps < 0
    trial = _Point(x, old.point.multiplier + old.step.multiplier, terms_at(tracks, x))
    at_first = begins, xp.nan_to_num(by_stretch(trial.terms.cost) / (STRETCH * reach[:, None] ** 2), posinf=0)
    taken, damping = choose(begins, at_first, when(~begins.all(), lambda: _accept(tracks, old, trial), at_first))
    point = choose(taken, trial, old.point)
    score = driving = total_score(tracks.dt, point.terms, point.multiplier)
    if tracks.epochs.loss is not None:
        momentum = xp.where((taken & old.comparable)[:, None], _momentum(old.step, score), 0)
        driving = score + xp.repeat(momentum, STRETCH, 1)[..., None] * old.step.driving_score
    step, lengths = _step(tracks, point, score, driving, xp.repeat(damping, STRETCH, 1))
    length, steps = lengths.max(1), old.steps + 1
    # While steps shrink steadily, this one leaves about as much as the next would be.
    left = length * xp.where(old.length > length, length / old.length, 1)
    converged = taken & (length <= xp.maximum(limits.tolerance, SHORT)) & (left <= limits.tolerance)
    converged &= steps < limits.most_steps
    running = ~converged & (steps < limits.most_steps) & xp.isfinite(length)
    # A refused step that damping does not shorten is mending a defect, so the point's cost was not its true one.
    comparable = xp.where(taken, old.comparable | ~begins, old.comparable & (length < SHORTENED * old.length))
    return _Iterate(point, step, damping, length, comparable, steps, converged, running)


def _momentum(last: _Step, score: States) -> PerStretch:
    """How much further along the last step its slopes put the minimum than the linear model does."""
    xp, slope = namespace(score), by_stretch(inner(score, last.states))
    modelled = by_stretch(last.curvature + last.bending)
    met = by_stretch(inner(last.total_score, last.states)) - slope
    further = xp.where(met > 0, slope / met - slope / modelled, MOST_MOMENTUM)
    return xp.where((slope > 0) & (modelled > 0), xp.clip(further, 0, MOST_MOMENTUM), 0)


def _step(tracks: Tracks, point: _Point, score: States, driving: States, damping: PerEpoch) -> tuple[_Step, PerStretch]:
    terms, axes = point.terms, tracks.structure.dimension
    smoothed = linear_step(tracks.dt, terms, point.x, point.multiplier, score=driving, damping=damping)
    change = smoothed.mean
    curvature = inner(change, times(terms.information, change))
    bending = motion_cost(tracks.dt, terms.density, smoothed.multiplier)
    gain = 2 * inner(terms.score, change) - curvature
    lengths = curvature + bending + damping * inner(change[..., :axes], change[..., :axes])
    lengths = namespace(change).maximum(by_stretch(lengths - ROUNDING_MARGIN * terms.rounding), 0)
    return _Step(change, smoothed.multiplier, score, driving, gain, curvature, bending, smoothed.covariance), lengths


def _accept(tracks: Tracks, old: _Iterate, trial: _Point) -> tuple[TrackMask, PerStretch]:
    """Whether to take the step, and the damping for the next."""
    xp, before, after, step = namespace(old.length), old.point.terms, trial.terms, old.step
    # Over a short step, slopes tell the gain better than a difference of two costs, which rounding swamps. They also
    # ignore the part of the cost that changes only because V does, with uncertain stations.
    by_costs, by_slopes = before.cost - after.cost, inner(before.score + after.score, step.states)
    gain = xp.where((step.curvature < 1) & (xp.abs(by_costs - by_slopes) < 1), by_slopes, by_costs)
    noise = noise_times(tracks.dt, before.density, step.multiplier)
    fall = (gain - inner(old.point.multiplier + trial.multiplier, noise)).sum(1)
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


def _overstated(tracks: Tracks, point: _Point) -> PerTrack:
    """By how much the multipliers overstate the motion's cost, to first order in the defects."""
    noise = noise_times(tracks.dt, point.terms.density, point.multiplier)
    return 2 * inner(point.multiplier, defect(tracks.dt, point.x[..., : noise.shape[-1]], noise)).sum(1)


def _candidate(tracks: Tracks, last: _Iterate) -> Candidate:
    xp, (point, step), axes = namespace(last.length), last[:2], tracks.structure.dimension
    terms = point.terms
    x, multiplier, cost = choose(
        last.converged,
        (moved(point.x, terms, step.states), point.multiplier + step.multiplier, terms.cost - step.gain),
        (point.x, point.multiplier, terms.cost),
    )
    motion = motion_cost(tracks.dt, terms.density, multiplier)
    flat = [matrix.reshape(*matrix.shape[:2], -1) for matrix in (terms.information, step.covariance)]
    covariance = step.covariance[..., :axes, :axes]
    added = xp.repeat(last.damping, STRETCH, 1) + ridge(terms.scale)[..., 0]
    freedom = (inner(*flat) + added * xp.einsum("...ii", covariance)).sum(1) - 2 * axes
    if tracks.structure.surface:
        freedom = freedom - _vertical_freedom(x, terms.information, step.covariance)
    steps = last.steps + last.converged
    return Candidate(
        x, multiplier, cost + motion, motion.sum(1), freedom, covariance, terms.dof, terms.inside, steps, last.converged
    )


def _vertical_freedom(x: Path, information: Array, covariance: Array) -> PerTrack:
    """What the rows that hold a target to the ground take up. They say nothing of its acceleration."""
    up = x[..., :3] / inner(x[..., :3], x[..., :3])[..., None] ** 0.5
    along = [[inner(up, times(m[..., k : k + 3, k : k + 3], up)) for m in (information, covariance)] for k in (0, 3)]
    return total(a * b for a, b in along).sum(1) - 2
