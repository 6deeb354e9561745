"""`log_likelihood`: the density of the observations at any state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers
from .._batch import lane_count, per_target
from .._equations.constraints import on_ground
from .._equations.likelihood import deviance
from .._equations.linalg import across
from .._equations.operands import Problem, in_dtype, pack, pack_state, to_unknowns
from .._equations.shared import residuals
from .._equations.system import screen
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.state import State
from .._problem.vector import Scalar
from .._solver.arguments import as_observations, expect_loss, pack_loss, pack_observations
from .._solver.implicit import cut


class _Arguments(NamedTuple):
    problem: Problem
    observed: list[Any]
    state: dict[str, Any]
    loss: Any


def log_likelihood(
    model: Model, observed: Sequence[Numbers], state: State, *, loss: Loss | None = None
) -> Float[Array, "*targets"]:
    """Compute the log density of the observations at any state, to plot it, to sample from it, or to compare models.

    With the residuals b and their covariance V, it is −(bᵀV⁻¹b + log det 2πV) / 2. It is a density in the kinds' own
    units, and V includes the errors of the stations and of their offsets. The model's prior and its `speed_sigma` are
    not included.

    Args:
        model: The stations, the kinds of measurement and their noise.
        observed: One array for each kind, as for `solve`. A missing measurement, NaN, contributes nothing.
        state: The states at which to evaluate it, with positions of shape (..., d) in metres. A part that is left out
            is zero. The batch broadcasts with that of the observations, so a grid of states against one target's
            observations gives a map.
        loss: A robust loss. Each whitened residual then has a density in proportion to exp(−cost / 2). The manual's
            page on models says how that density is normalised.

    Returns:
        One number for each target, (...), with gradients in all the arguments. It is zero where nothing was measured.
        It is NaN for input that `solve` calls `BAD_INPUT`, and where a measurement depends on a NaN of the state.

    Raises:
        TypeError: If an argument is of the wrong type.
        ValueError: If shapes do not agree.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0]]), [jt.Range(sigma=1.0, bias=False)])
        >>> states = jt.State([[3.0, 4], [0, 7]])
        >>> [round(float(value), 3) for value in jt.log_likelihood(model, [[5.0]], states)]
        [-0.919, -2.919]
    """
    arrays = as_observations(model, observed)
    expect_loss(loss)
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, not {type(state).__name__}")
    problem = pack(model, [*arrays, state.position])._replace(prior=None, geodetic_prior=None)
    structure = problem.structure
    observations = pack_observations(model, structure, arrays)
    arguments = _Arguments(problem, observations, pack_state(structure, "state", state), pack_loss(loss))
    return per_target(_log_likelihood, arguments)


def _log_likelihood(arguments: _Arguments) -> Scalar:
    structure, lanes = arguments.problem.structure, lane_count(arguments)
    arguments = in_dtype(structure, arguments)
    still = jax.lax.stop_gradient(arguments)
    system = screen(still.problem, still.observed, lanes)
    sound = ~system.bad if still.loss is None else ~system.bad & (still.loss.scale > 0)
    for values in residuals(system, to_unknowns(structure, still.state, lanes)):
        sound &= across(jnp.logical_and, jnp.isfinite(values))

    # A failed target's numbers may be anything. Cutting its inputs off keeps them out of every gradient.
    problem, observed, state, loss = jax.tree.map(lambda array: cut(sound, array), arguments)
    x = to_unknowns(structure, state, lanes)
    x = on_ground(structure, jnp.where(jnp.isfinite(x), x, 0))
    return jnp.where(sound, -deviance(screen(problem, observed, lanes), x, loss) / 2, jnp.nan)
