"""The line search, which decides whether to accept a step and what multiple of a step to try next."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._equations.linalg import Mask
from ..._problem.vector import Scalar, dot
from .step import Linearisation, Merit, Step

WELL_PREDICTED = 0.9  # A step that gains this share of its predicted fall needs no correction.
# A step may be lengthened by up to this factor, because reweighting and large residuals make Gauss-Newton fall short by
# a steady factor.
LONGEST_LENGTH = 5.0
FASTEST_CHANGE = 10.0  # One trial may shorten a step, or relax the damping, by at most this factor.
# A target at infinity often fits better than a bad start does, and the iteration cannot return from there. So one step
# may reduce the position's information by at most this factor, which is to go ten times as far away.
GREATEST_LOSS = 100.0


class Trial(NamedTuple):
    """The outcome of trying a multiple of a step."""

    length: Scalar
    """The multiple of the step that was tried. Zero evaluates the point itself."""
    squared_norm: Scalar
    """The squared length of the whole step's change in position."""
    predicted_fall: Scalar
    """The fall in the merit function that the linear model predicts for the whole step."""
    actual_fall: Scalar
    near_minimum: Mask
    moves_position: Mask
    accepted: Mask


def assess(step: Step, length: Scalar, old: Merit, there: Linearisation) -> Trial:
    """Evaluate a trial. It is accepted if it lowers the merit, to within rounding, and does not run off to infinity."""
    new, move = there.merit, step.change[: len(there.reduction.information)]
    predicted, squared_norm = step.predicted_fall - old.removable, dot(move, move)
    cancellation = 4 * float(jnp.finfo(length.dtype).eps) * new.removable
    difference = (old.cost - old.removable) - (new.cost - new.removable + cancellation)
    # Near the minimum, gradients measure the fall better than the difference of two costs, which rounding swamps. They
    # also ignore the part of the cost that changes only because V does, as it does with uncertain stations.
    resolution = 1 + 10 * jnp.sqrt(there.floor * jnp.minimum(new.cost, old.cost))
    near = (length * predicted < resolution) & (jnp.abs(difference) < resolution)
    actual = jnp.where(near, length * (predicted + dot(there.projected_gradient, step.change)), difference)

    better = (actual >= -jnp.minimum(there.floor, 1)) & (new.information * GREATEST_LOSS >= old.information)
    # Where the bias or the velocity does not enter linearly, the merit is only an estimate. So a very short step is
    # also accepted if it lowers the cost itself.
    last_resort = (length < FASTEST_CHANGE**-2) & (new.cost < old.cost)
    accepted = (length == 0) | better | jnp.where(step.holds_position, new.cost < old.cost + resolution, last_resort)
    moves = (length > 0) & (squared_norm > 0) & ~step.holds_position
    return Trial(length, squared_norm, predicted, actual, near, moves, accepted)


def next_length(trial: Trial, damping: Scalar) -> Scalar:
    """Return the multiple to try next: of the next step if this trial was accepted, and otherwise of the same step.

    Both come from the vertex of a parabola that is fitted to the trial.
    """
    t, fall = trial.length, trial.predicted_fall
    vertex = t * t * fall / (2 * t * fall - trial.actual_fall)
    shorter = jnp.where(vertex > t / FASTEST_CHANGE, jnp.minimum(vertex, t / 2), t / FASTEST_CHANGE)
    fell_short = trial.moves_position & trial.near_minimum & (damping == 0) & (vertex > 1 / WELL_PREDICTED)
    return jnp.where(trial.accepted, jnp.where(fell_short, jnp.minimum(vertex, LONGEST_LENGTH), 1), shorter)
