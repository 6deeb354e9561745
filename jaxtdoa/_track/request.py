"""The arguments of `track` and `Tracker.update` as operands."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import Numbers, expect, floats_in_place, is_at_hand, without_gradient
from .._batch import Operand
from .._equations.operands import Problem, pack, pack_region, pack_state
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.region import Within, as_region
from .._problem.state import State
from .._solver.arguments import as_observations, expect_loss, pack_loss, pack_observations
from .._solver.solve import solve
from .paths import moving


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    max_steps: int
    exclude: int
    causal: bool = False
    fits_acceleration: bool = False
    stations: int = 0
    """How many the jackknife leaves out in turn. Zero is no jackknife."""


class OwnFixes(NamedTuple):
    """What `solve` makes of each epoch alone."""

    state: dict[str, Any]
    alternate: dict[str, Any]
    covariance: Any
    status: Any


class Request(NamedTuple):
    problem: Problem
    observed: list[Any]
    within: Any
    loss: Any
    initial: dict[str, Any] | None
    acceleration: Any = None
    timeline: Any = None
    fixes: OwnFixes | None = None
    labels: Any = None


def pack_request(
    model: Model, observed: Sequence[Numbers], within: Within | None, loss: Loss | None, initial: State | None
) -> Request:
    """With the arguments that `solve` takes too."""
    arrays = as_observations(model, observed)
    expect_loss(loss)
    problem = pack(model, arrays)
    structure = problem.structure
    start = None if initial is None else pack_state(moving(structure), "initial", initial)
    if start and structure.static:
        start.pop("velocity", None)
    region = pack_region(structure, as_region(within))
    return Request(problem, pack_observations(model, structure, arrays), region, pack_loss(loss), start)


def pack_acceleration(model: Model, acceleration: Numbers, *, timed: bool = True) -> Operand:
    """If `timed`, it gains an axis for the epochs."""
    q = floats_in_place("acceleration", 0.0 if model.static else acceleration)
    if q.shape[-1:] not in ((), (1,)):
        reason = "one for each axis. One for each track is (..., 1)"
        expect("acceleration", q.shape, model.stations.position.shape[-1:], reason)
    q = np.asarray(q) if is_at_hand(q) else q
    return Operand("acceleration", q.reshape(*q.shape[:-1], *[1] * timed, q.shape[-1] if q.ndim else 1), 1)


def with_own_fixes(
    request: Request, model: Model, within: Within | None, loss: Loss | None, options: Options
) -> Request:
    """Unless no epoch can have enough measurements. The solver then need not be compiled."""
    structure, observed = request.problem.structure, [values.array for values in request.observed]
    model, observed, within, loss = without_gradient((model, observed, within, loss))
    most = sum(values.shape[-1] for values in observed)
    # A causal track must start as a Tracker does, which cannot look at the epochs to come.
    if not options.causal and all(map(is_at_hand, observed)):
        most = np.max(sum(np.isfinite(np.asarray(values)).sum(-1) for values in observed), initial=0)
    if model.prior is None and most < structure.dimension - structure.surface:
        return request
    fix = solve(model, observed, within=within, loss=loss, exclude=options.exclude)
    state, alternate = (pack_state(structure, "fix", part) for part in (fix.state, fix.alternate))
    covariance, status = Operand("fix", fix.covariance.matrix, 2), Operand("fix", fix.status, 0)
    return request._replace(fixes=OwnFixes(state, alternate, covariance, status))
