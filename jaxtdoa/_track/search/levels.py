"""Fitting the levels of noise of the motion and the clock, by greatest marginal likelihood.

The smoother gives the slope of −2 log likelihood in every step's F and Q, and JAX gives theirs in the levels. Newton's
method on the levels' logarithms then needs a curvature, which is the average information of restricted maximum
likelihood: one more pass of the smoother for each level.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._equations.linalg import Column, Matrix, identity, matrix_vector, product, solve_pivoted
from ..._problem.vector import Scalar, dot, total
from ..fit import starts
from ..fit.gauss_newton import LOOSE_TOLERANCE, Limits, minimise
from ..fit.layout import Layout, Path
from ..fit.process import Levels, Process, tile_steps, turned, turns_with_position
from ..fit.starts import Fixes
from ..fit.step import cost_after, linear_step, moved, response
from ..fit.terms import terms_at
from ..fit.tracks import TrackProblem
from ..fit.verdict import variances
from ..flow import PerTrack, TrackMask, among, choose, each, inner, namespace, repeat, when, while_running
from ..series import at, places, typical
from ..smoother.dynamics import Dynamics
from ..smoother.kalman import multiplier_covariance

STRIDE = 4  # A first guess looks this many epochs each way, to see past any burst of nearly simultaneous measurements.
TIME_CONSTANT = ("motion", "seconds")
PRECISION = 0.01  # The fit stops once a level's logarithm is known to within this.
SHORT = 0.1  # After a step this short, the fit reuses its curvature and can predict its rate of convergence.
LONGEST_STEP = math.log(8)
# Once the slope of the deviance in a level's logarithm has fallen below this, no further change of that level matters.
LEVEL_SLOPE = 0.02
MOST_ROUNDS, STEPS_IN_A_ROUND = 40, 8
# If new levels move the path by fewer squared sigmas than this, one linear step is enough to follow them.
LINEAR = 16.0


def guess_levels(tracks: TrackProblem, fixes: Fixes, clock_scatter: PerTrack | None) -> Levels:
    """Levels that are large enough for the track to follow its measurements, noise and all."""
    assert tracks.process is not None
    xp, fitted = namespace(tracks.dt), tracks.process.recipe.fitted
    step = _usual_step(tracks)
    seconds, ones = STRIDE * step, xp.ones_like(step)
    first: dict[tuple[str, str], Array] = {TIME_CONSTANT: 10 * seconds} if tracks.process.recipe.by_axis else {}
    if clock_scatter is not None:
        bias = xp.where(clock_scatter > 0, clock_scatter, 1) / xp.sqrt(step)
        first |= {("clock", "bias"): bias, ("clock", "drift"): bias / seconds}
    levels = xp.stack([first.get(key, ones) for key in fitted], -1)
    scaled = np.array([key not in first for key in fitted])
    if not scaled.any():
        return levels
    # The motion's levels are scaled together, until it wanders as far as the guessed white acceleration would.
    once, twice = (tracks.with_levels(xp.where(scaled, size, levels)).wander_over(seconds) for size in (1.0, 2.0))
    power = xp.log2(twice / once)
    size = (_bending(tracks, fixes) * seconds**3 / 3 / once) ** (1 / xp.where(xp.abs(power) > 0.5, power, xp.inf))
    return xp.where(scaled, xp.where((size > 0) & (size < xp.inf), size, 1)[:, None], levels)


def _usual_step(tracks: TrackProblem) -> PerTrack:
    usual = typical(tracks.dt, tracks.dt > 0)
    return namespace(usual).where(usual > 0, usual, 1)


def _least_levels(tracks: TrackProblem) -> Levels:
    """The lower bounds of the levels. They are zero, except that a time constant is at least one step.

    The data cannot tell shorter ones apart. And the first velocity, which has no prior, would then bear on nothing, so
    that the likelihood would grow without end.
    """
    assert tracks.process is not None
    recipe = tracks.process.recipe
    return _usual_step(tracks)[:, None] * np.array([recipe.by_axis and key == TIME_CONSTANT for key in recipe.fitted])


def _bending(tracks: TrackProblem, fixes: Fixes) -> PerTrack:
    """The density of a white acceleration that would bend the path as much as the fixes do, and by at least about one
    sigma.
    """
    xp, elapsed, axes = namespace(tracks.dt), tracks.elapsed(), tracks.structure.dimension
    x, index = starts.along_one_side(tracks, fixes, False), xp.zeros(elapsed.shape, "int32") + places(elapsed)
    before, after = elapsed - at(elapsed, index - STRIDE), at(elapsed, index + STRIDE) - elapsed
    line = (after[..., None] * at(x, index - STRIDE) + before[..., None] * at(x, index + STRIDE))[..., :axes]
    bend = x[..., :axes] - line / (before + after)[..., None]
    per_variance = 3 * (before + after) / (before * after) ** 2
    spans = (before > 0) & (after > 0)
    bending = typical(inner(bend, bend) / axes * per_variance, spans & fixes.found)
    scale = terms_at(tracks, starts.rough_path(tracks, fixes)).scale[..., 0]
    return xp.maximum(bending, typical(per_variance / scale, spans & (scale > 0)))


class Fitted(NamedTuple):
    """Levels, the path that is best under them, and its −2 log likelihood but for a constant."""

    levels: Levels
    x: Path
    deviance: PerTrack


class _Fit(NamedTuple):
    fitted: Fitted
    slope: Levels
    curvature: Float[Array, "tracks levels levels"]
    longest: Levels
    """The longest step that each logarithm may take. It is halved whenever the slope changes sign."""
    length: PerTrack
    """The length of the last step."""
    far: TrackMask
    """Whether the path has to be refined before the next round."""
    rounds: Int[Array, " tracks"]
    running: TrackMask


def fit_levels(tracks: TrackProblem, levels: Levels, x: Path, wanted: TrackMask, *, far: TrackMask) -> Fitted:
    """Fit the levels of the `wanted` tracks, starting from `levels`.

    The path `x` is near its minimum under those levels, unless `far` marks it.
    """
    xp = namespace(x)
    zero = xp.zeros_like(levels)
    begun = Fitted(levels, x, zero[:, 0] + xp.inf)
    first = _Fit(
        begun,
        zero,
        zero[..., None] + zero[:, None],
        zero + LONGEST_STEP,
        zero[:, 0],
        far,
        zero[:, 0].astype("int32"),
        wanted,
    )
    return while_running(_improve, (tracks, _least_levels(tracks)), first).fitted


def _improve(given: tuple[TrackProblem, Levels], fit: _Fit) -> _Fit:
    """One step of Newton's method. A level that would go below its least is held there."""
    tracks, least = given
    (levels, x, _), xp, layout = fit.fitted, namespace(fit.slope), tracks.layout
    tracks, loosely = tracks.with_levels(levels), Limits(STEPS_IN_A_ROUND, LOOSE_TOLERANCE)
    # A loss's weights change with the levels too, and one linear step would leave them behind.
    x = among(
        (fit.far | (tracks.epochs.loss is not None)) & fit.running,
        lambda tracks, x: minimise(tracks, x, loosely).x,
        tracks,
        x,
    )
    terms = terms_at(tracks, x)
    smoothed, dynamics = linear_step(tracks, terms, x, xp.zeros_like(terms.score)), tracks.dynamics(terms.density)
    change, following = smoothed.mean, moved(x, terms, smoothed.mean)
    solved = following[..., : layout.states], smoothed.multiplier, smoothed.passed, smoothed.covariance
    slopes, pushes = each(_slopes, layout, tracks.process, tracks.dt, *solved)
    slope = slopes.sum(1)
    held = (slope > 0) & (levels < least * (1 + PRECISION))
    slope, pushes = xp.where(held, 0, slope), xp.where(held[:, None, :, None], 0, pushes)

    def add_row(level: Array | int, curvature: Array) -> Array:
        push, no_score = pushes[:, :, level], xp.zeros_like(terms.score)
        answer = response(dynamics, terms.information, terms.scale, no_score, push).multiplier
        row = -inner(pushes, answer[:, :, None]).sum(1)
        return xp.where((np.arange(levels.shape[-1]) == level)[:, None], row[:, None], curvature)

    changed = (fit.rounds == 0) | (fit.length > SHORT) | held.any(-1)
    curvature = when(
        changed.any(),
        lambda: choose(changed, repeat(levels.shape[-1], add_row, fit.curvature), fit.curvature),
        fit.curvature,
    )
    longest = xp.where(slope * fit.slope < 0, fit.longest / 2, fit.longest)
    step = xp.nan_to_num(each(_newton_step, curvature, slope, longest, axes=1))
    step = xp.maximum(step, xp.log(least / levels))
    step = xp.where((xp.abs(slope) < LEVEL_SLOPE) & (xp.abs(slope) < xp.abs(fit.slope)), 0, step)

    position = change[..., : layout.axes]
    far = ~(inner(position, position) <= LINEAR * variances(layout, smoothed.covariance)[..., 0]).all(1)
    deviance = cost_after(tracks, terms, smoothed) + smoothed.log_determinant + terms.normalisation()
    fitted = Fitted(levels * xp.exp(step), choose(far, x, following), deviance.sum(1))
    # While the steps shrink, the next is about as much shorter than this one as this one is than the last.
    length = xp.abs(step).max(-1)
    left = length * xp.where((length < fit.length) & (length < SHORT), 2 * length / fit.length, 1)
    running = (xp.minimum(left, length) > PRECISION) & (fit.rounds + 1 < MOST_ROUNDS)
    return _Fit(fitted, xp.where(step == 0, fit.slope, slope), curvature, longest, length, far, fit.rounds + 1, running)


def _newton_step(curvature: Matrix, slope: Column, longest: Column) -> Column:
    """A Newton step, damped so that no level moves further than its `longest`, however flat the deviance is."""
    floor = jnp.abs(slope) / longest + jnp.finfo(slope.dtype).tiny ** 0.5
    return jnp.clip(solve_pivoted(curvature + identity(curvature) * floor, -slope)[1], -longest, longest)


def _slopes(
    layout: Layout, process: Process, dt: Scalar, state: Column, multiplier: Column, passed: Matrix, covariance: Matrix
) -> tuple[Column, Matrix]:
    """For each level, one step's share of the deviance's slope in its logarithm, and the equivalent push."""

    def matrices(levels: Column) -> tuple[tuple[Matrix, Matrix, Column], Dynamics]:
        steps = tile_steps(layout, process._replace(levels=levels), dt)
        if turns_with_position(layout.structure, process.recipe.by_axis):
            motion, *clock = steps.blocks
            density = turned(layout.structure, motion.density, state[: layout.axes])
            steps = steps._replace(blocks=(motion._replace(density=density), *clock))
        mean = steps.forward(state) if steps.push is None else steps.forward(state) + steps.push
        return (steps.forward(jnp.broadcast_to(identity(passed), passed.shape)), steps.noise(), mean), steps

    steps = matrices(process.levels)[1]
    by_noise = multiplier_covariance(steps, passed, covariance) - multiplier[:, None] * multiplier
    by_transition = 2 * product(passed, steps.forward(covariance))

    def of_level(direction: Column) -> tuple[Scalar, Column]:
        tangent = direction[:, None] * process.levels
        transition, noise, mean = jax.jvp(matrices, (process.levels,), (tangent,), has_aux=True)[1]
        slope = total(total(by_noise * noise + by_transition * transition)) - 2 * dot(multiplier, mean)
        # A change of the mean has twice the information that the same push has when it comes from the noise.
        return slope, matrix_vector(noise, multiplier) + math.sqrt(2) * mean

    slopes, pushes = zip(*map(of_level, jnp.eye(len(process.levels), dtype=dt.dtype)))
    return jnp.stack(slopes), jnp.stack(pushes)
