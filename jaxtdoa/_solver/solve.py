"""`solve`, which checks its arguments and runs the solver over the batch."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._arrays import Numbers, is_at_hand
from .._batch import jit_when_repeated, pack_per_target, per_target
from .._equations.operands import pack, pack_region, pack_state
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.region import Within, as_region
from .._problem.state import State
from .arguments import as_count, as_observations, expect_loss, pack_loss, pack_observations
from .estimate import Request, SolveOptions, fix_tile, replay_tile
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

    It needs no initial guess. It runs Gauss-Newton, eq. (26) of the paper, from closed-form and scattered starts, and
    looks for a second solution that fits as well. Leading axes are targets, and broadcast across all the arguments. A
    bad value in the data raises nothing: it gives that one target a `Status`. The result is differentiable, and the
    call works under `jit` and `vmap`.

    Args:
        model: The stations, the kinds of measurement and their noise.
        observed: A list with one array for each kind, in that kind's unit and shape, which for most is (..., n). NaN
            marks a missing measurement.
        initial: A state to refine, in place of the search. No second solution is then looked for. A target whose
            initial position is NaN gets the usual search.
        within: A region that holds the target. It is either the corners of a box, `(lower, upper)`, each (..., d) in
            metres and possibly infinite, or a dict of bounds, such as
            `{"latitude": (45.8, None), "height": (0, 3000)}`. The names are `x`, `y`, `z` and `height` in metres, and
            `latitude` and `longitude` in degrees. Each bound is a scalar, (...), or `None` for an open side, and
            longitudes run eastwards from the first to the second. A solution outside the region is discarded if there
            is one inside, and otherwise has the status `OUTSIDE`. The region is not a constraint: no solution is moved.
        loss: A robust loss: `Huber()` or `Cauchy()` for data with outliers, or `Nlos()` for ranges that multipath
            lengthens. The default is plain least squares.
        exclude: The most measurements that fault detection and exclusion (RAIM) may drop from each target. They are
            dropped worst first, while the fit is poor and at least one degree of freedom would remain.
        max_steps: The most iterations from each start, 100 by default.

    Returns:
        A `Fix` with the estimate, covariance and status of each target. Check `ok` before trusting an estimate.

    Raises:
        TypeError: If an argument is of the wrong type, or `exclude` or `max_steps` is traced.
        ValueError: If shapes do not agree, `within` names a coordinate that the model does not have, or `exclude` or
            `max_steps` is negative.

    Example:
        >>> anchors = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
        >>> ranges = np.linalg.norm(anchors - [12.0, 5.0], axis=1)
        >>> fix = jt.solve(model, [ranges])
        >>> np.round(fix.position, 2).tolist(), bool(fix.ok)
        ([12.0, 5.0], True)
    """
    arrays = as_observations(model, observed)
    expect_loss(loss)
    if initial is not None and not isinstance(initial, State):
        raise TypeError(f"initial must be a State, not {type(initial).__name__}")
    options = _options(as_count("max_steps", max_steps), as_count("exclude", exclude), _may_lack_a_start(initial))
    arguments = model, arrays, initial, as_region(within), loss, options
    if any([kind._may_change for kind in model.kinds]):
        return _solve(*arguments)
    # For a few targets, checking and packing the arguments would take longer than solving. Both of these paths cache
    # that work.
    if {array.ndim for array in arrays} == {1}:
        return _solve_jitted(*arguments)
    return pack_per_target(fix_tile, _request, arguments, replay=replay_tile)


def _request(
    model: Model, arrays: list[Any], initial: State | None, region: Any, loss: Loss | None, options: SolveOptions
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


_solve_jitted = jit_when_repeated(_solve)
_options = functools.lru_cache(SolveOptions)  # `jit` matches an identical object faster than an equal one.


def _may_lack_a_start(initial: State | None) -> bool:
    position = None if initial is None else initial.position
    at_hand = isinstance(position, jax.Array) and is_at_hand(position)
    return not (at_hand and math.isfinite(np.add.reduce(np.asarray(position), None)))
