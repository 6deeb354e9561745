"""Gauss-Newton from one start: eq. (26), repeated, and safeguarded against overshoot.

A step that raises the cost is shortened. The curvature that the step met, beyond what AᵀV⁻¹A foresaw, then damps the
next one, so the damping needs no tuning and no unit. A step that the linear model foresaw well leaves it at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._batch import stored
from .._problem.losses import Switched
from .._problem.vector import Scalar, dot, total
from .linalg import Triangle, across, factor, rank_tolerance, substitute
from .normal import Normal, linearise, reduce_to_position, scales
from .problem import Unknowns
from .tile import Mask, Tile

# Stop when the predicted fall in chi2 is below this: 1e-4 sigma from the minimum, close enough for finite differences.
TOLERANCE = 1e-8
RELATIVE_TOLERANCE = 1e-10  # Of chi2. A fit that is wrong by thousands of sigmas needs no such finish.
CLOSE_ENOUGH = 1e-4  # 0.01 sigma: when the steps run out this near, the fit has converged all the same.
WELL_FORESEEN = 0.9  # Of the predicted fall.
LONGEST_REACH = 5.0  # Steps. Reweighting and large residuals make Gauss-Newton fall short by a steady factor.
HOPELESS_STEPS = 30  # A start is dropped when so many steps at its present pace would not make it a contender.
GRACE = 1  # Steps that a tile waits for its last few targets before it sets them aside.


class Found(NamedTuple):
    """Where a descent ended."""

    x: Unknowns
    normal: Normal
    information: Triangle
    """About the position, with the other unknowns eliminated."""
    steps: Int[Array, " lanes"]
    converged: Mask
    singular: Mask
    dropped: Mask
    """Hopeless, or never begun."""

    @staticmethod
    def none(tile: Tile) -> "Found":
        layout, no = tile.layout, jnp.zeros(tile.lanes, bool)
        normal, x = Normal.zero(tile), jnp.zeros((layout.size, tile.lanes), layout.dtype)
        return Found(x, normal, normal.rows[-layout.dimension :], jnp.int32(no), no, no, ~no)


class _Walk(NamedTuple):
    x: Unknowns
    """The last point accepted."""
    cost: Scalar
    slack: Scalar
    """How much of the cost the unknowns beside position can remove by themselves."""
    step: Unknowns
    reach: Scalar
    """The multiple of `step` to try next. Zero evaluates `x` itself."""
    fall: Scalar
    """The fall in cost that is predicted for the whole step."""
    damping: Scalar
    """What `step` was found with. Infinity holds the position still."""
    steps: Int[Array, " lanes"]
    running: Mask
    closing: Mask
    """Finished, but the last evaluation was not at `x`."""
    converged: Mask
    dropped: Mask
    normal: Normal
    information: Triangle
    waited: Int[Array, ""]


def rounding(tile: Tile, x: Unknowns, normal: Normal) -> Scalar:
    """The chi2 of moving every unknown by its own size. Times epsilon², it is what rounding the unknowns costs."""
    return total(row[0] * x[column] ** 2 for row, column in zip(normal.rows, tile.layout.order))


def descend(
    tile: Tile,
    start: Unknowns,
    loss: Switched | None,
    *,
    active: Mask,
    settle: Mask,
    bar: Scalar,
    max_steps: int,
    spare: Int[Array, ""],
) -> tuple[Found, Mask]:
    """Refine `start` in the `active` lanes, and say which lanes, at most `spare`, were left unfinished.

    Args:
        settle: Where only the start's position is known: the first step fits the other unknowns to it.
        bar: The cost above which a result is of no interest.
    """
    layout = tile.layout
    position = slice(layout.dimension)
    epsilon = float(jnp.finfo(layout.dtype).eps)
    magnitude = total(across(jnp.add, (value * weight) ** 2) for value, weight in zip(tile.observed, tile.weight))

    def advance(walk: _Walk) -> _Walk:
        trial = stored(jnp.where(walk.reach > 0, walk.x + walk.reach * walk.step, walk.x))
        normal = linearise(tile, trial, loss)
        floor = stored(epsilon**2 * (magnitude + rounding(tile, trial, normal)))
        tolerance = stored(TOLERANCE + floor + RELATIVE_TOLERANCE * jnp.minimum(normal.cost, walk.cost))
        gradient = [normal.rows[layout.order.index(column)][-1] for column in range(layout.size)]
        reduction = reduce_to_position(layout, normal)
        # A point is judged by the cost that the best bias and velocity there would give. They enter linearly, and
        # this straightens the curved valleys that they make. A robust cost is not quadratic, and is taken as it is.
        slack = sum((row[-1] ** 2 * scale for row, scale in zip(*reduction.others)), jnp.zeros_like(floor))
        slope = dot((row[-1] for row in reduction.information), walk.step[position])
        if loss is not None:
            slack, slope = jnp.where(loss.on, 0, slack), jnp.where(loss.on, dot(gradient, walk.step), slope)
        slack = stored(slack)
        judged = _judge(walk, normal.cost, slack, slope, dot(*[walk.step[position]] * 2), floor)

        done = reduction.factored(judged.damping)
        solution = dict(zip(layout.order, substitute(done)))
        step = [solution[column] for column in range(layout.size)]
        fall = stored(dot(gradient, step))
        # While a stale damping rules the step, a small predicted fall says nothing of how far the minimum is.
        held = judged.stale & (judged.damping * dot(step[position], step[position]) > (fall - slack) / 2)
        settling = judged.damping == jnp.inf
        moved = walk.running & judged.accepted
        steps = walk.steps + jnp.int32(walk.running & (walk.reach > 0) & (walk.damping < jnp.inf))
        fall = jnp.where(moved, fall, walk.fall)
        cost = jnp.where(moved, normal.cost, walk.cost)

        left = jnp.where(moved, fall, judged.reach * fall)
        arrived = (left < tolerance) & ~(moved & (settling | held))
        exhausted = ((steps >= max_steps) & ~(moved & settling)) | ~jnp.isfinite(cost + fall)
        hopeless = moved & (steps >= 2) & (cost - HOPELESS_STEPS * fall > bar)
        deciding = walk.running & ~walk.closing
        stop = stored(walk.closing | arrived | exhausted | hopeless)
        running = walk.running & ~(stop & judged.accepted)
        return _Walk(
            x=jnp.where(moved, trial, walk.x),
            cost=cost,
            step=jnp.where(moved, stored(jnp.stack(step)), walk.step),
            reach=jnp.where(stop | ~running, 0, judged.reach),
            fall=fall,
            damping=jnp.where(moved, judged.damping, walk.damping),
            steps=steps,
            running=running,
            closing=stop,
            converged=jnp.where(deciding, arrived | (exhausted & ~settling & (fall < CLOSE_ENOUGH)), walk.converged),
            dropped=walk.dropped | (deciding & hopeless),
            normal=normal,
            information=reduction.information,
            slack=jnp.where(moved, slack, walk.slack),
            waited=walk.waited + jnp.int32(_count(running) <= spare),
        )

    blank = Found.none(tile)
    zero, no = blank.normal.cost, blank.converged
    walk = _Walk(
        x=start,
        cost=zero + jnp.inf,
        slack=zero,
        step=blank.x,
        reach=zero,
        fall=zero,
        damping=jnp.where(settle & (layout.size > layout.dimension), jnp.inf, zero),
        steps=blank.steps,
        running=active,
        closing=no,
        converged=no,
        dropped=~active,
        normal=blank.normal,
        information=blank.information,
        waited=jnp.int32(0),
    )
    walk = jax.lax.while_loop(lambda walk: (_count(walk.running) > 0) & (walk.waited <= GRACE), advance, walk)
    return _finish(tile, walk), walk.running


def _count(mask: Mask) -> Int[Array, ""]:
    return jnp.sum(mask, dtype=jnp.int32)


class _Judged(NamedTuple):
    accepted: Mask
    damping: Scalar
    stale: Mask
    """The damping is more than the last step called for."""
    reach: Scalar


def _judge(walk: _Walk, cost: Scalar, slack: Scalar, slope: Scalar, length: Scalar, floor: Scalar) -> _Judged:
    """Take or refuse a trial point, given its cost, the downhill slope there, and the step's squared length."""
    t, fall = walk.reach, walk.fall - walk.slack
    drop = (walk.cost - walk.slack) - (cost - slack)
    slope, length = stored((slope, length))
    # Near the minimum, slopes tell the gain better than a difference of two costs, which rounding swamps. They also
    # ignore the part of the cost that changes only because V does, with uncertain stations.
    blur = 1 + 10 * jnp.sqrt(floor * jnp.minimum(cost, walk.cost))
    near = (t * fall < blur) & (jnp.abs(drop) < blur)
    gain = stored(jnp.where(near, t * (fall + slope), drop))
    accepted = (t == 0) | (gain >= -floor - TOLERANCE) | (((t < 0.01) | (walk.damping == jnp.inf)) & (cost < walk.cost))

    free = (t > 0) & (length > 0) & (walk.damping < jnp.inf)
    damping = jnp.where(free, walk.damping, 0)
    foreseen = t * (2 * fall - t * (fall - damping * length))
    per_length = stored(1 / jnp.where(free, t * length, 1))
    missed = jnp.minimum((foreseen - gain) / t, 10 * fall) * per_length
    shortened = jnp.where(t < 1, damping + (1 - t) * fall * per_length, damping / 10)
    plain = (damping == 0) & (t >= 1) & (gain > WELL_FORESEEN * foreseen)
    damping = jnp.where(free & ~plain, jnp.maximum(missed, shortened), jnp.where(t == 0, walk.damping, 0))

    # Where the parabola through what is known of this step has its minimum.
    best = t * t * fall / (2 * t * fall - gain)
    shorter = jnp.where(best > t / 10, jnp.minimum(best, t / 2), t / 10)
    longer = jnp.where(free & near & (damping == 0) & (best > 1 / WELL_FORESEEN), jnp.minimum(best, LONGEST_REACH), 1)
    stale = free & (missed < damping / 2)
    return stored(_Judged(accepted, damping, stale, jnp.where(accepted, longer, shorter)))


def _finish(tile: Tile, walk: _Walk) -> Found:
    """Take the last step too, where it is too short to need another look."""
    step, size = walk.step[: tile.layout.dimension], scales(tile.layout, walk.normal)[0]
    short = walk.converged & (walk.damping == 0) & (walk.fall + dot(step, step) * size < CLOSE_ENOUGH)
    x = jnp.where(short, walk.x + walk.step, walk.x)
    pivots = factor(walk.information, [size * rank_tolerance(size.dtype)] * len(step), [0.0] * len(step)).reciprocals
    singular, dropped = (jnp.stack(pivots) == 0).any(0), walk.dropped | walk.running
    return Found(x, walk.normal, walk.information, walk.steps, walk.converged, singular, dropped)
