"""Levenberg's damping, set to the curvature that the last step met beyond AᵀV⁻¹A. It needs no tuning and no unit."""

import jax.numpy as jnp

from ..._equations.linalg import Mask
from ..._problem.vector import Scalar
from .line_search import FASTEST_CHANGE, WELL_PREDICTED, Trial


def next_damping(trial: Trial, last: Scalar) -> tuple[Scalar, Mask]:
    """Return the damping after an accepted trial, and whether it is much more than this trial's curvature calls for."""
    t, fall, moved = trial.length, trial.predicted_fall, trial.moves_position
    old = jnp.where(moved, last, 0)
    predicted = t * (2 * fall - t * (fall - old * trial.squared_norm))
    per_square = 1 / jnp.where(moved, t * trial.squared_norm, 1)
    curvature = jnp.minimum((predicted - trial.actual_fall) / t, FASTEST_CHANGE * fall) * per_square
    # A step that had to be shortened is damped until it would be that short. A whole one relaxes the damping.
    least = jnp.where(t < 1, old + (1 - t) * fall * per_square, old / FASTEST_CHANGE)
    linear = (old == 0) & (t >= 1) & (trial.actual_fall > WELL_PREDICTED * predicted)
    damping = jnp.where(moved & ~linear, jnp.maximum(curvature, least), jnp.where(t == 0, last, 0))
    return damping, moved & (curvature < damping / 2)
