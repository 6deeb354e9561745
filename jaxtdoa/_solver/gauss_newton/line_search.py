"""Whether to accept a step, and what multiple of a step to try next."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._equations.linalg import Mask
from ..._problem.vector import Scalar, dot
from .step import Linearisation, Merit, Step

WELL_PREDICTED = 0.9  # A step that gains this share of its predicted fall needs no correction.
LONGEST_LENGTH = 5.0  # Steps. Reweighting and large residuals make Gauss-Newton fall short by a steady factor.
FASTEST_CHANGE = 10.0  # The most that one trial may shorten a step or relax the damping.
# A plane wave often fits better than a bad start does, and there is no way back from infinity. So one step may lose
# only this factor of the position's information, which is to go ten times as far away.
GREATEST_LOSS = 100.0


class Trial(NamedTuple):
    """What came of trying a step."""

    length: Scalar
    """The multiple of the step that was tried. Zero evaluates the point itself."""
    squared_norm: Scalar
    """Of the whole step's change in position."""
    predicted_fall: Scalar
    """In the merit, for the whole step."""
    actual_fall: Scalar
    near_minimum: Mask
    moves_position: Mask
    accepted: Mask


def assess(step: Step, length: Scalar, old: Merit, there: Linearisation) -> Trial:
    """Accept a trial that lowers the merit, to within rounding, and does not run off."""
    new, move = there.merit, step.change[: len(there.reduction.information)]
    predicted, squared_norm = step.predicted_fall - old.removable, dot(move, move)
    cancellation = 4 * float(jnp.finfo(length.dtype).eps) * new.removable
    difference = (old.cost - old.removable) - (new.cost - new.removable + cancellation)
    # Near the minimum, slopes tell the fall better than a difference of two costs, which rounding swamps. They also
    # ignore the part of the cost that changes only because V does, with uncertain stations.
    resolution = 1 + 10 * jnp.sqrt(there.floor * jnp.minimum(new.cost, old.cost))
    near = (length * predicted < resolution) & (jnp.abs(difference) < resolution)
    actual = jnp.where(near, length * (predicted + dot(there.projected_gradient, step.change)), difference)

    better = (actual >= -jnp.minimum(there.floor, 1)) & (new.information * GREATEST_LOSS >= old.information)
    # Where bias or velocity do not enter linearly the merit is only an estimate, and the cost itself has the last word.
    last_resort = (length < FASTEST_CHANGE**-2) & (new.cost < old.cost)
    accepted = (length == 0) | better | jnp.where(step.holds_position, new.cost < old.cost + resolution, last_resort)
    moves = (length > 0) & (squared_norm > 0) & ~step.holds_position
    return Trial(length, squared_norm, predicted, actual, near, moves, accepted)


def next_length(trial: Trial, damping: Scalar) -> Scalar:
    """For the next step if the trial was accepted, and else for the same step again. A parabola gives both."""
    t, fall = trial.length, trial.predicted_fall
    vertex = t * t * fall / (2 * t * fall - trial.actual_fall)
    shorter = jnp.where(vertex > t / FASTEST_CHANGE, jnp.minimum(vertex, t / 2), t / FASTEST_CHANGE)
    fell_short = trial.moves_position & trial.near_minimum & (damping == 0) & (vertex > 1 / WELL_PREDICTED)
    return jnp.where(trial.accepted, jnp.where(fell_short, jnp.minimum(vertex, LONGEST_LENGTH), 1), shorter)
