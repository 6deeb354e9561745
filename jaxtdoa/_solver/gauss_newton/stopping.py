"""The stopping rule. It looks at the predicted fall in chi2, so no unit enters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._equations.linalg import Mask
from ..._problem.vector import Scalar

TOLERANCE = 1e-8  # 1e-4 sigma from the minimum, which is close enough for finite differences.
RELATIVE_TOLERANCE = 1e-10  # Of chi2. A fit that is wrong by thousands of sigmas needs no such finish.
CLOSE_ENOUGH = 1e-4  # 0.01 sigma: when the steps run out this near, the fit has converged all the same.
HOPELESS_STEPS = 30  # A start is abandoned when so many steps at its present pace would not reach the cost limit.


class Termination(NamedTuple):
    stopped: Mask
    converged: Mask
    abandoned: Mask
    """Hopeless, or never begun."""


class Progress(NamedTuple):
    """Where an iteration stands after a trial."""

    steps: Int[Array, " lanes"]
    cost: Scalar
    floor: Scalar
    """The chi2 that rounding alone causes."""
    predicted_fall: Scalar
    """For the whole of the next step."""
    length: Scalar
    """The multiple of it that is to be tried."""
    accepted: Mask
    holds_position: Mask
    """The next step only fits the other unknowns to a start."""
    overdamped: Mask
    """Damping rules the next step, so a small predicted fall says nothing of how far the minimum is."""


def terminate(now: Progress, cost_limit: Scalar, max_steps: int) -> Termination:
    fall, starting = now.predicted_fall, now.accepted & now.holds_position
    tolerance = TOLERANCE + RELATIVE_TOLERANCE * now.cost + now.floor
    arrived = jnp.where(now.accepted, (fall < tolerance) & ~starting & ~now.overdamped, now.length * fall < tolerance)
    exhausted = ((now.steps >= max_steps) & ~starting) | ~jnp.isfinite(now.cost + fall)
    hopeless = now.accepted & (now.steps >= 2) & (now.cost - HOPELESS_STEPS * fall > cost_limit)
    converged = arrived | (exhausted & ~starting & (fall < CLOSE_ENOUGH))
    return Termination(arrived | exhausted | hopeless, converged, hopeless)
