"""`solve`: checking its arguments, and running the kernel over the batch."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._arrays import Numbers, expect, floats_in_place
from .._batch import Operand, per_target
from .._problem.kinds import whole_number
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.state import State
from .fix import Fix
from .kernel import Options, Request, fix_tile, replay_tile
from .layout import Layout
from .problem import operand, pack, pack_state

MAX_STEPS = 100


def solve(
    model: Model,
    observed: Sequence[Numbers],
    *,
    initial: State | None = None,
    within: tuple[Numbers, Numbers] | None = None,
    loss: Loss | None = None,
    exclude: int = 0,
    max_steps: int = MAX_STEPS,
) -> Fix:
    """Estimate each target's position, bias, velocity and drift jointly, by weighted least squares.

    Args:
        model: The stations, the kinds of measurement and their noise.
        observed: One (..., n) array for each kind, in metres, m/s or radians. NaN is a missing measurement.
        initial: A state to refine; no rival is then looked for. Without it, and for a target whose initial position
            is NaN, `solve` finds its own starts and gives the best fit.
        within: The lower and upper corners of a box that holds the target; sides may be infinite. It chooses among
            the candidates, and bends none.
        loss: `Huber()` or `Cauchy()`, for data with outliers.
        exclude: How many measurements may be dropped, worst first, while the fit is poor.
        max_steps: The most iterations from each start.

    Returns:
        A fix for each target, with its own status. Look at `ok` before trusting one.
    """
    arrays = _observations(model, observed)
    problem = pack(model, arrays)
    layout = problem.layout
    for index, (kind, array) in enumerate(zip(model.kinds, arrays)):
        reason = f"it holds each {type(kind).__name__}, and Stations.position has shape {model.stations.position.shape}"
        expect(f"observed[{index}]", array.shape, (layout.observations(index),), reason)
    if not isinstance(loss, Loss | None):
        raise TypeError(f"loss must be Huber(), Cauchy() or None, not {loss!r}")
    start = None if initial is None else pack_state(layout, "initial", initial)
    request = Request(
        problem,
        [Operand(f"observed[{index}]", array, 1) for index, array in enumerate(arrays)],
        start,
        None if within is None else _box(layout, within),
        jax.tree.map(lambda scale: operand("loss.scale", scale, 0), loss),
        Options(_count("max_steps", max_steps), _count("exclude", exclude), cold=_may_lack_a_start(start)),
    )
    return per_target(fix_tile, request, replay=replay_tile)


def _observations(model: Model, observed: Sequence[Numbers]) -> list[Any]:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {type(model).__name__}")
    if not isinstance(observed, list | tuple):
        raise TypeError(f"observed must be a list with one array for each kind, not {type(observed).__name__}")
    if len(observed) != len(model.kinds):
        raise ValueError(f"observed has {len(observed)} arrays, but needs {len(model.kinds)}: one for each kind")
    return [floats_in_place(f"observed[{index}]", array) for index, array in enumerate(observed)]


def _box(layout: Layout, within: Any) -> tuple[Operand, ...]:
    if not hasattr(within, "__len__") or len(within) != 2:
        raise TypeError(f"within must be a pair of corners, (lower, upper), not {within!r}")
    corners = tuple(Operand(f"within[{k}]", floats_in_place(f"within[{k}]", within[k]), 1) for k in (0, 1))
    for corner in corners:
        expect(corner.name, corner.array.shape, (layout.dimension,), f"the stations have {layout.dimension} axes")
    return corners


def _count(name: str, value: Any) -> int:
    if (count := whole_number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {count}")
    return min(count, np.iinfo(np.int32).max)


def _may_lack_a_start(start: dict[str, Operand] | None) -> bool:
    if start is None or isinstance(position := start["position"].array, jax.core.Tracer):
        return True
    on_one_cpu = [device.platform for device in position.devices()] == ["cpu"]
    return not (on_one_cpu and np.isfinite(np.asarray(position).sum()))
