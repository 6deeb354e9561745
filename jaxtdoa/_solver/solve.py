"""`solve`: checking its arguments, and running the kernel over the batch."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._arrays import Numbers, is_at_hand
from .._batch import jit_anywhere, pack_per_target, per_target
from .._equations.operands import pack, pack_region, pack_state
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.region import Within, as_region
from .._problem.state import State
from .arguments import as_count, as_observations, expect_loss, pack_loss, pack_observations
from .estimate import Options, Request, fix_tile, replay_tile
from .fix import Fix

MAX_STEPS = 100


def solve(
    model: Model,
    observed: Sequence[Numbers],
    *,
    initial: State | None = None,
    within: Within | None = None,
    loss: Loss | None = None,
    exclude: int = 0,
    max_steps: int = MAX_STEPS,
) -> Fix:
    """Estimate each target's position, bias, velocity and drift jointly, by weighted least squares.

    Args:
        model: The stations, the kinds of measurement and their noise.
        observed: One (..., n) array for each kind, in that kind's unit. NaN is a missing measurement.
        initial: A state to refine; no rival is then looked for. Without it, and for a target whose initial position
            is NaN, `solve` finds its own starts and gives the best fit.
        within: The lower and upper corners of a box that holds the target; sides may be infinite. Or bounds by
            name, as in `{"latitude": (45.8, None), "height": (0, 3000)}`; `x`, `y`, `z` and `longitude`, which runs
            eastwards, may be named too. It chooses among the candidates, and bends none.
        loss: `Huber()` or `Cauchy()`, for data with outliers; `Nlos()`, for ranges that reflections lengthen.
        exclude: How many measurements may be dropped, worst first, while the fit is poor.
        max_steps: The most iterations from each start.

    Returns:
        A fix for each target, with its own status. Look at `ok` before trusting one.
    """
    arrays = as_observations(model, observed)
    expect_loss(loss)
    if initial is not None and not isinstance(initial, State):
        raise TypeError(f"initial must be a State, not {type(initial).__name__}")
    options = _options(as_count("max_steps", max_steps), as_count("exclude", exclude), _may_lack_a_start(initial))
    arguments = model, arrays, initial, as_region(within), loss, options
    if any([kind._may_change for kind in model.kinds]):
        return _solve(*arguments)
    # For a few targets, checking and packing would take longer than solving. Both of these remember them.
    if {array.ndim for array in arrays} == {1}:
        return _solve_jitted(*arguments)
    return pack_per_target(fix_tile, _request, arguments, replay=replay_tile)


def _request(
    model: Model, arrays: list[Any], initial: State | None, region: Any, loss: Loss | None, options: Options
) -> Request:
    problem = pack(model, arrays)
    structure = problem.structure
    return Request(
        problem,
        pack_observations(model, structure, arrays),
        None if initial is None else pack_state(structure, "initial", initial),
        pack_region(structure, region),
        pack_loss(loss),
        options,
    )


def _solve(*arguments: Any) -> Fix:
    return per_target(fix_tile, _request(*arguments), replay=replay_tile)


_solve_jitted = jit_anywhere(_solve)
_options = functools.lru_cache(Options)  # `jit` knows the same object again sooner than an equal one.


def _may_lack_a_start(initial: State | None) -> bool:
    position = None if initial is None else initial.position
    at_hand = isinstance(position, jax.Array) and is_at_hand(position)
    return not (at_hand and math.isfinite(np.add.reduce(np.asarray(position), None)))
