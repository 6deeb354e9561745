"""The model run forwards: what a known target would give, and how well it could be found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import common_batch
from .._batch import Operand, lane_count, per_target
from .._equations.covariances import by_channel
from .._equations.linalg import across
from .._equations.normal import invert_normal, linearise, unknown_parts
from .._equations.operands import Problem, Unknowns, in_dtype, pack, pack_state, to_unknowns
from .._equations.rows import Site, as_observed, design_row, map_sites, predicted, stacked, wrapped
from .._equations.system import System, place_stations, screen
from .._problem.model import Model
from .._problem.state import State
from .._problem.vector import total
from .._solver.estimate import report_covariance
from .._solver.fix import Covariance

Observations = list[Float[Array, "*targets observations"]]


class _Scene(NamedTuple):
    problem: Problem
    state: dict[str, Any]


def predict(model: Model, state: State) -> Observations:
    """The exact observations of `state`, as `solve` takes them. A missing station's are NaN."""
    return per_target(_predict, _scene(model, state))


def simulate(key: PRNGKeyArray, model: Model, state: State) -> Observations:
    """Observations of `state` with the model's noise. Each target gets its own draw, of the stations' errors too."""
    scene = _scene(model, state)
    structure = scene.problem.structure
    batch = common_batch({leaf.name: (leaf.array.shape, leaf.rank) for leaf in jax.tree.leaves(scene)})
    rows = sum(structure.row_counts)
    noise_key, station_key = jax.random.split(key)
    noise, errors = Operand("noise", jax.random.normal(noise_key, (*batch, rows), structure.dtype), 1), None
    if model.stations.position_sigma is not None:
        shape = (*batch, structure.stations, structure.dimension)
        errors = Operand("errors", jax.random.normal(station_key, shape, structure.dtype), 2)
    return per_target(_simulate, (scene, noise, errors))


def jacobian(model: Model, state: State) -> Float[Array, "*targets observations unknowns"]:
    """A, eq. (19), not weighted. Its columns are position, bias, velocity, drift, as far as the model has them."""
    return per_target(_jacobian, _scene(model, state))


def crlb(model: Model, state: State) -> Covariance:
    """The Cramér-Rao bound (AᵀV⁻¹A)⁻¹, eq. (28), with the model's prior if it has one.

    It is NaN for an unknown that the geometry leaves undetermined, and throughout if that is the position.
    """
    return per_target(_crlb, _scene(model, state))


def _scene(model: Model, state: State) -> _Scene:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, not {type(state).__name__}")
    problem = pack(model, [state.position])
    return _Scene(problem, pack_state(problem.structure, "state", state))


def _open(scene: _Scene, lanes: int) -> tuple[System, Unknowns, Unknowns]:
    """The system of a scene with every measurement present, and its unknowns: made finite, and as given."""
    structure = scene.problem.structure
    problem, state = in_dtype(structure, scene)
    observed = [
        jnp.zeros((structure.observations(index), 1), structure.dtype) for index in range(len(structure.channels))
    ]
    given = to_unknowns(structure, state, lanes)
    return screen(problem, observed, lanes), jnp.where(jnp.isfinite(given), given, 0), given


def _masked(scene: _Scene, system: System, given: Unknowns, rows: list[Array]) -> Observations:
    """Rows as observations, with NaN for those of a missing station and those that read a NaN of the state."""
    known = place_stations(scene.problem)[1]
    raw = jax.lax.stop_gradient(_values(system, given))
    gaps = as_observed(scene.problem, [jnp.where(station, value, jnp.nan) for station, value in zip(known, raw)])
    return [
        jnp.where(jnp.isnan(jnp.expand_dims(gap, range(1, value.ndim - 1))), jnp.nan, value)
        for gap, value in zip(gaps, as_observed(scene.problem, rows))
    ]


def _values(system: System, x: Unknowns) -> list[Array]:
    def visit(site: Site) -> dict[int, Array]:
        return {index: predicted(system.problem, site, index, x) for index in site.weight}

    values = map_sites(system, visit)
    return [value if offset is None else value + offset for value, offset in zip(values, system.problem.offsets)]


def _predict(scene: _Scene) -> Observations:
    system, x, given = _open(scene, lane_count(scene))
    return _masked(scene, system, given, _values(system, x))


def _simulate(arguments: tuple[_Scene, Array, Array | None]) -> Observations:
    scene, noise, errors = arguments
    system, x, given = _open(scene, lane_count(arguments))
    problem, structure = system.problem, system.structure
    if errors is not None:
        moved = problem.position + errors * jnp.atleast_2d(problem.position_sigma)[:, None]
        system = system._replace(problem=problem._replace(position=moved))
    if system.root is None:
        noises = [draw * sigma for draw, sigma in zip(by_channel(structure, noise), problem.sigmas)]
    else:
        weight = jnp.concatenate(system.weight)
        correlated = across(jnp.add, system.root.columns * noise[:, None]) / jnp.where(weight > 0, weight, 1)
        noises = by_channel(structure, jnp.where(system.bad, jnp.nan, correlated))
    rows = [wrapped(problem, index, total(pair)) for index, pair in enumerate(zip(_values(system, x), noises))]
    return _masked(scene, system, given, rows)


def _jacobian(scene: _Scene) -> Float[Array, "observations unknowns lanes"]:
    system, x, given = _open(scene, lane_count(scene))

    def visit(site: Site) -> dict[int, Array]:
        rows = {index: design_row(system.problem, site, index, x) for index in site.weight}
        return {index: stacked(row, range(system.structure.public), system.lanes) for index, row in rows.items()}

    return jnp.concatenate(_masked(scene, system, given, map_sites(system, visit)))


def _crlb(scene: _Scene) -> Covariance:
    system, x, given = _open(scene, lane_count(scene))
    structure = system.structure
    inverse = invert_normal(system, linearise(system, x, None))
    failed = system.bad | inverse.singular | ~jnp.isfinite(given[: structure.dimension]).all(0)
    return report_covariance(structure, inverse, unknown_parts(structure, inverse) | failed)
