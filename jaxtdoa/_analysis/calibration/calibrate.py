"""`calibrate`: checking its arguments, and giving the fitted values their derivative."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._arrays import Numbers, detached, floats, is_traced, without_gradient
from ..._batch import batch_of
from ..._equations.operands import pack, pack_state
from ..._problem.model import Model
from ..._problem.region import Within
from ..._problem.state import State
from ..._solver.arguments import as_observations, pack_observations
from ..checks import at_least_one, require, station_mask
from .iterate import Data, Search, search
from .linearise import flatten
from .parameters import Parameters, Point
from .result import Calibration, report
from .spurious import spurious_directions


def calibrate(
    model: Model,
    observed: Sequence[Numbers],
    *,
    known: State | None = None,
    positions: bool = False,
    fixed: Numbers | None = None,
    noise: bool = False,
    within: Within | None = None,
    max_steps: int = 100,
) -> Calibration:
    """Fit each `Range.offset`, and on request the stations' positions and sigmas, to many targets at once.

    Args:
        model: The model as far as it is known. Its values are the start.
        observed: As for `solve`.
        known: The targets' true states, if surveyed. A part that is left out or NaN is fitted for each target, and a
            target whose position is NaN is not surveyed.
        positions: Whether to fit the stations' positions, (n, d). Their `position_sigma`, if any, is then a prior.
        fixed: The stations whose positions are held, by index or as n booleans.
        noise: Whether to fit a factor on each station's sigma, for each kind.
        within: As for `solve`, for the targets that are not surveyed.
        max_steps: The most passes over the data.

    Returns:
        The fitted model, with its uncertainty. Look at `converged` and `undetermined` before trusting it.
    """
    max_steps = at_least_one("max_steps", max_steps)
    model, known, within = detached((model, known, within))
    data = _data(model, observed, known, positions, fixed, noise, within)
    still = without_gradient(data)
    found = search(still, still.parameters.start(still.observed, still.known), max_steps)
    point = _root(data, found) if is_traced(data) else found.point
    return report(data.parameters, point, found, spurious_directions(still, found))


def _data(model: Model, observed: Any, known: Any, positions: Any, fixed: Any, noise: Any, within: Any) -> Data:
    for name, flag in (("positions", positions), ("noise", noise)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} says whether to fit them, so it must be True or False, not {flag!r}")
    arrays = [floats("observed", array) for array in as_observations(model, observed)]
    problem = pack(model, arrays)
    structure, stations = problem.structure, model.stations
    survey = None if known is None else pack_state(structure, "known", known)
    batch = batch_of((problem, survey, pack_observations(model, structure, arrays)))
    require(0 not in batch, f"observed holds no target: the batch has shape {batch}")

    shared = all(part is None or part.array.ndim == part.rank for part in (problem.position, problem.position_sigma))
    reason = f"Stations.position has shape {stations.position.shape}"
    require(shared or not positions, f"positions needs the same stations for all targets, but {reason}")
    require(positions or fixed is None, "fixed holds stations' positions, so it needs positions=True")
    require(not noise or model.covariance is None, "noise fits the sigmas, which Model.covariance replaces")
    paired = noise and structure.has_pairs
    require(not paired, "noise is fitted for each station, but each of changing pairs has noise of its own")
    parameters = Parameters(model, station_mask("fixed", fixed, structure.stations), structure, positions, noise)
    hint = "For differences, use a Range with a bias, and give the reference station a range of zero"
    require(bool(parameters.ranges) or positions or noise, f"model has no Range, so no offset to fit. {hint}")

    states = flatten(structure, known, batch, jnp.nan)
    placed = jnp.isfinite(states[..., : structure.dimension]).all(-1, keepdims=True)
    states = jnp.where(placed & jnp.isfinite(states), states, jnp.nan)
    # Only a target with no survey needs `solve`, which takes long to compile. Under `jit`, any might be one.
    unsurveyed = known is None or is_traced(known.position) or not np.isfinite(known.position).all()
    arrays = [array.astype(structure.dtype) for array in arrays]
    return Data(parameters, arrays, states, within, known is not None, unsurveyed)


@eqx.filter_custom_jvp
def _root(data: Data, found: Search) -> Point:
    """The point that the search found, moving with the data so that the next step stays zero."""
    return found.point


@_root.def_jvp
def _root_change(primals: tuple[Data, Search], tangents: tuple[Any, Any]) -> tuple[Point, Point]:
    data, found = primals
    point = _root(data, found)
    flat, unravel = ravel_pytree(point)

    def step(data: Data, flat: Array) -> Array:
        point = unravel(flat)
        survey = data.survey(point, data.locate(point), found.kept)
        noise = jnp.zeros_like(point.gain) if survey.noise is None else survey.noise.step
        return jnp.concatenate([survey.shifts.step, noise * found.point.gain])

    survey, held = found.survey, data.parameters.survey_sigma() == 0
    # What no step can move does not move with the data either.
    idle = jax.scipy.linalg.block_diag(
        survey.shifts.null + jnp.diag(held.astype(flat.dtype)),
        jnp.eye(len(point.gain), dtype=flat.dtype) if survey.noise is None else survey.noise.null,
    )
    response = jnp.linalg.inv(idle - jax.jacfwd(step, argnums=1)(data, flat))
    _, push = eqx.filter_jvp(lambda data: step(data, flat), (data,), (tangents[0],))
    return point, unravel(response @ push)
