"""The iteration: try a step, accept or shorten it, set the damping, compute the next step, and test for convergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._batch.stragglers import Stragglers, while_running
from ..._equations.constraints import on_ground
from ..._equations.linalg import Mask, Triangle, factor, rank_tolerance
from ..._equations.normal import Normal, scales
from ..._equations.operands import Unknowns
from ..._equations.structure import Structure
from ..._equations.system import System, choose
from ..._problem.losses import Switched
from ..._problem.vector import Scalar, dot
from .damping import next_damping
from .line_search import assess, next_length
from .step import Merit, Step, gauss_newton_step, linearise_at
from .stopping import CLOSE_ENOUGH, Progress, Termination, terminate


class Candidate(NamedTuple):
    """The point at which the iteration from one start ended, with its normal equations."""

    x: Unknowns
    normal: Normal
    information: Triangle
    """The position's information matrix, with the other unknowns eliminated."""
    steps: Int[Array, " lanes"]
    converged: Mask
    singular: Mask
    abandoned: Mask

    @staticmethod
    def none(system: System) -> "Candidate":
        structure, no = system.structure, jnp.zeros(system.lanes, bool)
        normal, x = Normal.zero(system), jnp.zeros((structure.size, system.lanes), structure.dtype)
        return Candidate(x, normal, normal.rows[-structure.dimension :], jnp.int32(no), no, no, ~no)


class _Iterate(NamedTuple):
    x: Unknowns
    """The last point accepted."""
    merit: Merit
    step: Step
    length: Scalar
    """The multiple of the step to try."""
    steps: Int[Array, " lanes"]
    end: Termination
    last: tuple[Normal, Triangle]
    """The normal equations and the position's information at the last point tried."""


def minimise(
    system: System,
    start: Unknowns,
    loss: Switched | None,
    position_only: Mask,
    cost_limit: Scalar,
    max_steps: int,
    active: Mask,
    stragglers: Stragglers,
) -> tuple[Candidate, Stragglers]:
    """Run Gauss-Newton from `start` for the `active` targets.

    `position_only` marks the targets for which only the start's position is known, so that their first step fits the
    other unknowns to it. An iteration that cannot get below `cost_limit` is abandoned.
    """
    structure, lacks_rates, size = system.structure, system.lacks_rates(), system.magnitude()
    least_floor = structure.epsilon**2 * size

    def iterate(old: _Iterate, running: Mask, stragglers: Stragglers) -> tuple[_Iterate, Mask, Stragglers]:
        point = jnp.where(old.length > 0, old.x + old.length * old.step.change, old.x)
        point = on_ground(structure, point)  # Without this, a long step is penalised for leaving the curved surface.
        there = linearise_at(system, point, loss, lacks_rates, size)
        trial = assess(old.step, old.length, old.merit, there)
        damping, excessive = next_damping(trial, old.step.damping)
        length = next_length(trial, damping)

        accepted = running & trial.accepted
        step = gauss_newton_step(structure, there, damping)
        x, merit, step = choose(accepted, (point, there.merit, step), (old.x, old.merit, old.step))
        steps = old.steps + jnp.int32(running & (old.length > 0) & ~(accepted & old.step.holds_position))

        move, fall = step.change[: structure.dimension], step.predicted_fall
        overdamped = excessive & (damping * dot(move, move) > (fall - merit.removable) / 2)
        floor = jnp.where(accepted, there.floor, least_floor)
        now = Progress(steps, merit.cost, floor, fall, length, accepted, step.holds_position, overdamped)
        end = choose(old.end.stopped, old.end, terminate(now, cost_limit, max_steps))
        # A target that stops on a rejected trial takes one more turn with a step of zero, so that `last` is evaluated
        # at `x`.
        length, last = jnp.where(end.stopped, 0, length), (there.normal, there.reduction.information)
        return _Iterate(x, merit, step, length, steps, end, last), running & ~(end.stopped & accepted), stragglers

    none = Candidate.none(system)
    zero, active = none.normal.cost, active & ~stragglers.deferred
    damping = jnp.where(position_only & (structure.size > structure.dimension), jnp.inf, zero)
    merit, step = Merit(zero + jnp.inf, zero, zero), Step(none.x, zero, damping)
    end = Termination(stopped=~active, converged=none.converged, abandoned=~active)
    first = _Iterate(start, merit, step, zero, none.steps, end, (none.normal, none.information))
    final, stragglers = while_running(iterate, first, active, stragglers, patience=1)
    return _conclude(structure, final), stragglers


def _conclude(structure: Structure, final: _Iterate) -> Candidate:
    """Build the candidate. The last step is taken too, where it is so short that it needs no check."""
    step, end, (normal, information) = final.step, final.end, final.last
    move, size = step.change[: structure.dimension], scales(structure, normal)[0]
    short = end.converged & (step.damping == 0) & (step.predicted_fall + dot(move, move) * size < CLOSE_ENOUGH)
    pivots = factor(information, [size * rank_tolerance(size.dtype)] * len(move), [0.0] * len(move)).reciprocals
    x, singular = jnp.where(short, final.x + step.change, final.x), (jnp.stack(pivots) == 0).any(0)
    return Candidate(x, normal, information, final.steps, end.converged, singular, end.abandoned)
