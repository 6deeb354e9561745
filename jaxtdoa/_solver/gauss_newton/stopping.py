"""The stopping rule. It tests the predicted fall in chi2, so it does not depend on any unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._equations.linalg import Mask
from ..._problem.vector import Scalar

TOLERANCE = 1e-8  # This fall in chi2 is 1e-4 sigma from the minimum, which is close enough for finite differences.
# This share of chi2 is added, since a fit that is off by thousands of sigmas needs less precision.
RELATIVE_TOLERANCE = 1e-10
CLOSE_ENOUGH = 1e-4  # A fit that runs out of steps within this fall, or 0.01 sigma, still counts as converged.
HOPELESS_STEPS = 30  # A start is abandoned when so many steps at its present pace would not reach the cost limit.


class Termination(NamedTuple):
    stopped: Mask
    converged: Mask
    abandoned: Mask
    """Whether the iteration was never begun, or was given up because it could not reach the cost limit."""


class Progress(NamedTuple):
    """Where an iteration stands after a trial."""

    steps: Int[Array, " lanes"]
    cost: Scalar
    floor: Scalar
    """The chi2 that rounding alone causes."""
    predicted_fall: Scalar
    """The predicted fall in the cost for the whole of the next step."""
    length: Scalar
    """The multiple of that step that is to be tried."""
    accepted: Mask
    holds_position: Mask
    """Whether the next step only fits the other unknowns to a starting position."""
    overdamped: Mask
    """Whether damping dominates the next step, so that a small predicted fall does not mean that a minimum is near."""


def terminate(now: Progress, cost_limit: Scalar, max_steps: int) -> Termination:
    fall, starting = now.predicted_fall, now.accepted & now.holds_position
    tolerance = TOLERANCE + RELATIVE_TOLERANCE * now.cost + now.floor
    arrived = jnp.where(now.accepted, (fall < tolerance) & ~starting & ~now.overdamped, now.length * fall < tolerance)
    exhausted = ((now.steps >= max_steps) & ~starting) | ~jnp.isfinite(now.cost + fall)
    hopeless = now.accepted & (now.steps >= 2) & (now.cost - HOPELESS_STEPS * fall > cost_limit)
    converged = arrived | (exhausted & ~starting & (fall < CLOSE_ENOUGH))
    return Termination(arrived | exhausted | hopeless, converged, hopeless)
