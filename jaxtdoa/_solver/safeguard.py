"""Keeping Gauss-Newton from overshooting.

A step that raises the cost is shortened. The curvature that the step met, beyond what AᵀV⁻¹A foresaw, then damps the
next one, so the damping needs no tuning and no unit. A step that the linear model foresaw well leaves it at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._equations.linalg import Mask
from .._problem.vector import Scalar

WELL_FORESEEN = 0.9  # Of the predicted fall.
LONGEST_REACH = 5.0  # Steps. Reweighting and large residuals make Gauss-Newton fall short by a steady factor.
FASTEST_CHANGE = 10.0  # The most that one trial may shorten a step or relax the damping.
# A plane wave often fits better than a bad start does, and there is no way back from infinity. So one step may lose
# only this factor of the position's information, which is to go ten times as far away.
GREATEST_LOSS = 100.0


class Height(NamedTuple):
    """How good a point is."""

    cost: Scalar
    slack: Scalar
    """How much of the cost the unknowns beside position can remove by themselves."""
    information: Scalar
    """The trace of the position's."""


class Stride(NamedTuple):
    """A step from an accepted point."""

    reach: Scalar
    """The multiple of the step to try. Zero evaluates the point itself."""
    fall: Scalar
    """The fall in cost that is predicted for the whole step."""
    damping: Scalar
    """What the step was found with. Infinity holds the position still."""


class Ruling(NamedTuple):
    accepted: Mask
    damping: Scalar
    """For the next step, if this one is accepted."""
    stale: Mask
    """That damping is more than this step called for."""
    reach: Scalar
    """For the next trial."""


def rule(old: Height, new: Height, stride: Stride, slope: Scalar, length: Scalar, floor: Scalar) -> Ruling:
    """Take or refuse a trial, given the downhill slope there, the step's squared length, and chi2's rounding floor."""
    t, fall, settling = stride.reach, stride.fall - old.slack, stride.damping == jnp.inf
    cancellation = 4 * float(jnp.finfo(t.dtype).eps) * new.slack
    drop = (old.cost - old.slack) - (new.cost - new.slack + cancellation)
    # Near the minimum, slopes tell the gain better than a difference of two costs, which rounding swamps. They also
    # ignore the part of the cost that changes only because V does, with uncertain stations.
    blur = 1 + 10 * jnp.sqrt(floor * jnp.minimum(new.cost, old.cost))
    near = (t * fall < blur) & (jnp.abs(drop) < blur)
    gain = jnp.where(near, t * (fall + slope), drop)
    better = (gain >= -jnp.minimum(floor, 1)) & (new.information * GREATEST_LOSS >= old.information)
    # Where bias or velocity do not enter linearly the slack is only an estimate, and the cost itself has the last word.
    lower = jnp.where(settling, new.cost < old.cost + blur, (t < FASTEST_CHANGE**-2) & (new.cost < old.cost))
    accepted = (t == 0) | better | lower

    free = (t > 0) & (length > 0) & ~settling
    damping = jnp.where(free, stride.damping, 0)
    foreseen = t * (2 * fall - t * (fall - damping * length))
    per_length = 1 / jnp.where(free, t * length, 1)
    missed = jnp.minimum((foreseen - gain) / t, FASTEST_CHANGE * fall) * per_length
    shortened = jnp.where(t < 1, damping + (1 - t) * fall * per_length, damping / FASTEST_CHANGE)
    plain = (damping == 0) & (t >= 1) & (gain > WELL_FORESEEN * foreseen)
    damping = jnp.where(free & ~plain, jnp.maximum(missed, shortened), jnp.where(t == 0, stride.damping, 0))

    # Where the parabola through what is known of this step has its minimum.
    best = t * t * fall / (2 * t * fall - gain)
    shorter = jnp.where(best > t / FASTEST_CHANGE, jnp.minimum(best, t / 2), t / FASTEST_CHANGE)
    longer = jnp.where(free & near & (damping == 0) & (best > 1 / WELL_FORESEEN), jnp.minimum(best, LONGEST_REACH), 1)
    return Ruling(accepted, damping, free & (missed < damping / 2), jnp.where(accepted, longer, shorter))
