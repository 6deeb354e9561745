"""The arguments of `track` and `Tracker.update` as operands."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._arrays import Numbers, expect, floats_in_place, is_traced
from .._batch import Operand
from .._equations.operands import Problem, pack, pack_region, pack_state
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.region import Within, as_region
from .._problem.state import State
from .._solver.arguments import as_observations, expect_loss, pack_loss, pack_observations
from .._solver.solve import solve
from .paths import moving


class OwnFixes(NamedTuple):
    """What `solve` makes of each epoch alone."""

    state: dict[str, Any]
    alternate: dict[str, Any]
    covariance: Any
    status: Any


class Measured(NamedTuple):
    """The arguments that `solve` takes too."""

    problem: Problem
    observed: list[Any]
    within: Any
    loss: Any
    initial: dict[str, Any] | None
    fixes: OwnFixes | None = None


class Request(NamedTuple):
    """Its operands' last target axis is time."""

    measured: Measured
    acceleration: Any
    timeline: Any
    labels: Any = None


def pack_measured(
    model: Model, observed: Sequence[Numbers], within: Within | None, loss: Loss | None, initial: State | None
) -> Measured:
    arrays = as_observations(model, observed)
    expect_loss(loss)
    problem = pack(model, arrays)
    structure = problem.structure
    start = None if initial is None else pack_state(moving(structure), "initial", initial)
    if start and structure.static:
        start.pop("velocity", None)
    region = pack_region(structure, as_region(within))
    return Measured(problem, pack_observations(model, structure, arrays), region, pack_loss(loss), start)


def pack_acceleration(model: Model, acceleration: Numbers) -> Operand:
    wander = floats_in_place("acceleration", 0.0 if model.static else acceleration)
    if wander.shape[-1:] not in ((), (1,)):
        reason = "one for each axis. One for each track is (..., 1)"
        expect("acceleration", wander.shape, model.stations.position.shape[-1:], reason)
    wander = np.asarray(wander) if is_at_hand(wander) else wander
    return Operand("acceleration", wander.reshape(*wander.shape[:-1], 1, wander.shape[-1] if wander.ndim else 1), 1)


def with_own_fixes(
    measured: Measured, model: Model, within: Within | None, loss: Loss | None, exclude: int
) -> Measured:
    structure, observed = measured.problem.structure, [values.array for values in measured.observed]
    model, observed, within, loss = without_gradient((model, observed, within, loss))
    fix = solve(model, observed, within=within, loss=loss, exclude=exclude)
    state, alternate = (pack_state(structure, "fix", part) for part in (fix.state, fix.alternate))
    covariance, status = Operand("fix", fix.covariance.matrix, 2), Operand("fix", fix.status, 0)
    return measured._replace(fixes=OwnFixes(state, alternate, covariance, status))


def may_have_fixes(measured: Measured, model: Model, *, look: bool) -> bool:
    """Whether some epoch may have enough measurements. If none has, the solver need not be compiled."""
    structure, observed = measured.problem.structure, without_gradient([values.array for values in measured.observed])
    most = sum(values.shape[-1] for values in observed)
    if look and all(map(is_at_hand, observed)):
        most = np.max(sum(np.isfinite(np.asarray(values)).sum(-1) for values in observed), initial=0)
    return model.prior is not None or most >= structure.dimension - structure.surface


def is_at_hand(array: Any) -> bool:
    """Whether NumPy can look at an array without a copy."""
    if not isinstance(array, jax.Array):
        return True
    return not is_traced(array) and [device.platform for device in array.devices()] == ["cpu"]


def without_gradient(tree: Any) -> Any:
    """Under differentiation alone, this gives back the plain values."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
