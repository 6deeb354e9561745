"""Gauss-Newton from one start: eq. (26), repeated until nothing is left to gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._equations.linalg import Mask, Triangle, count, factor, rank_tolerance, substitute
from .._equations.normal import Normal, linearise, reduce_to_position, scales
from .._equations.operands import Unknowns
from .._equations.system import System, choose
from .._problem.losses import Switched
from .._problem.vector import Scalar, dot, total
from .safeguard import Height, Stride, rule

# Stop when the predicted fall in chi2 is below this: 1e-4 sigma from the minimum, close enough for finite differences.
TOLERANCE = 1e-8
RELATIVE_TOLERANCE = 1e-10  # Of chi2. A fit that is wrong by thousands of sigmas needs no such finish.
CLOSE_ENOUGH = 1e-4  # 0.01 sigma: when the steps run out this near, the fit has converged all the same.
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
    def none(system: System) -> "Found":
        structure, no = system.structure, jnp.zeros(system.lanes, bool)
        normal, x = Normal.zero(system), jnp.zeros((structure.size, system.lanes), structure.dtype)
        return Found(x, normal, normal.rows[-structure.dimension :], jnp.int32(no), no, no, ~no)


class _Walk(NamedTuple):
    x: Unknowns
    """The last point accepted."""
    height: Height
    step: Unknowns
    stride: Stride
    steps: Int[Array, " lanes"]
    running: Mask
    closing: Mask
    """Finished, but the last evaluation was not at `x`."""
    converged: Mask
    dropped: Mask
    normal: Normal
    information: Triangle
    waited: Int[Array, ""]


def rounding(system: System, x: Unknowns, normal: Normal) -> Scalar:
    """The chi2 of moving every unknown by its own size. Times epsilon², it is what rounding the unknowns costs."""
    return total(row[0] * x[column] ** 2 for row, column in zip(normal.rows, system.structure.order))


def descend(
    system: System,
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
    structure = system.structure
    position, lacks_rates = slice(structure.dimension), system.lacks_rates()
    epsilon = float(jnp.finfo(structure.dtype).eps)
    magnitude = system.magnitude()

    def advance(walk: _Walk) -> _Walk:
        reach = walk.stride.reach
        trial = jnp.where(reach > 0, walk.x + reach * walk.step, walk.x)
        normal = linearise(system, trial, loss)
        floor = epsilon**2 * (magnitude + rounding(system, trial, normal))
        gradient = [normal.rows[structure.order.index(column)][-1] for column in range(structure.size)]
        reduction = reduce_to_position(structure, normal, lacks_rates)
        # A point is judged by the cost that the best bias and velocity there would give. They enter linearly, and
        # this straightens the curved valleys that they make. A robust cost is not quadratic, and is taken as it is.
        slack = sum((row[-1] ** 2 * scale for row, scale in zip(*reduction.others)), jnp.zeros_like(floor))
        slope = dot((row[-1] for row in reduction.information), walk.step[position])
        if loss is not None:
            slack, slope = jnp.where(loss.on, 0, slack), jnp.where(loss.on, dot(gradient, walk.step), slope)
        height = Height(normal.cost, slack, total(row[0] for row in reduction.information))
        ruling = rule(walk.height, height, walk.stride, slope, dot(*[walk.step[position]] * 2), floor)

        solution = dict(zip(structure.order, substitute(reduction.factored(ruling.damping))))
        step = [solution[column] for column in range(structure.size)]
        moved, settling = walk.running & ruling.accepted, ruling.damping == jnp.inf
        height = choose(moved, height, walk.height)
        fall = jnp.where(moved, dot(gradient, step), walk.stride.fall)
        settled = moved & (walk.stride.damping == jnp.inf)
        steps = walk.steps + jnp.int32(walk.running & (reach > 0) & ~settled)

        tolerance = TOLERANCE + RELATIVE_TOLERANCE * height.cost + jnp.where(moved, floor, epsilon**2 * magnitude)
        # While a stale damping rules the step, a small predicted fall says nothing of how far the minimum is.
        held = ruling.stale & (ruling.damping * dot(step[position], step[position]) > (fall - height.slack) / 2)
        arrived = (jnp.where(moved, fall, ruling.reach * fall) < tolerance) & ~(moved & (settling | held))
        exhausted = ((steps >= max_steps) & ~(moved & settling)) | ~jnp.isfinite(height.cost + fall)
        hopeless = moved & (steps >= 2) & (height.cost - HOPELESS_STEPS * fall > bar)
        deciding = walk.running & ~walk.closing
        stop = walk.closing | arrived | exhausted | hopeless
        running = walk.running & ~(stop & ruling.accepted)
        damping = jnp.where(moved, ruling.damping, walk.stride.damping)
        return _Walk(
            x=jnp.where(moved, trial, walk.x),
            height=height,
            step=jnp.where(moved, jnp.stack(step), walk.step),
            stride=Stride(jnp.where(stop | ~running, 0, ruling.reach), fall, damping),
            steps=steps,
            running=running,
            closing=stop,
            converged=jnp.where(deciding, arrived | (exhausted & ~settling & (fall < CLOSE_ENOUGH)), walk.converged),
            dropped=walk.dropped | (deciding & hopeless),
            normal=normal,
            information=reduction.information,
            waited=walk.waited + jnp.int32(count(running) <= spare),
        )

    blank = Found.none(system)
    zero, no = blank.normal.cost, blank.converged
    walk = _Walk(
        x=start,
        height=Height(zero + jnp.inf, zero, zero),
        step=blank.x,
        stride=Stride(zero, zero, jnp.where(settle & (structure.size > structure.dimension), jnp.inf, zero)),
        steps=blank.steps,
        running=active,
        closing=no,
        converged=no,
        dropped=~active,
        normal=blank.normal,
        information=blank.information,
        waited=jnp.int32(0),
    )
    walk = jax.lax.while_loop(lambda walk: (count(walk.running) > 0) & (walk.waited <= GRACE), advance, walk)
    return _finish(system, walk), walk.running


def _finish(system: System, walk: _Walk) -> Found:
    """Take the last step too, where it is too short to need another look."""
    step, size = walk.step[: system.structure.dimension], scales(system.structure, walk.normal)[0]
    short = walk.converged & (walk.stride.damping == 0) & (walk.stride.fall + dot(step, step) * size < CLOSE_ENOUGH)
    x = jnp.where(short, walk.x + walk.step, walk.x)
    pivots = factor(walk.information, [size * rank_tolerance(size.dtype)] * len(step), [0.0] * len(step)).reciprocals
    singular, dropped = (jnp.stack(pivots) == 0).any(0), walk.dropped | walk.running
    return Found(x, walk.normal, walk.information, walk.steps, walk.converged, singular, dropped)
