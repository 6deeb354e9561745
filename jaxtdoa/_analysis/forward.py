"""The forward model: the measurements of a known target, their Jacobian, and the Cramér-Rao bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Numbers, without_gradient
from .._batch import Operand, batch_of, lane_count, per_target
from .._equations.constraints import on_ground, without_vertical
from .._equations.covariances import by_channel
from .._equations.linalg import across
from .._equations.normal import invert_normal, linearise, unknown_parts
from .._equations.operands import Problem, Unknowns, in_dtype, pack, pack_state, to_unknowns
from .._equations.pairs import row_sigmas
from .._equations.rows import Site, as_observed, design_row, map_rows, predicted, stacked, wrapped
from .._equations.shared import Shifts, is_steady, scaled_errors, shifted
from .._equations.structure import Structure
from .._equations.system import System, place_stations, screen
from .._problem.model import Model
from .._problem.motion import Clock, Motion
from .._problem.state import State
from .._problem.vector import total
from .._solver.fix import Covariance
from .._solver.report import report_covariance
from .._track.bound import track_bound

Observations = list[Float[Array, "*targets observations"]]


class _Scene(NamedTuple):
    problem: Problem
    state: dict[str, Any]


def predict(model: Model, state: State) -> Observations:
    """Compute the noise-free measurements of targets whose states are known.

    Args:
        model: The stations and the kinds of measurement. The stations' offsets are included in the result.
        state: The targets, with positions of shape (..., d) in metres. A part that is left out is zero.

    Returns:
        A list with one array for each kind, in the shape and unit that `solve` takes: (..., n) for most kinds. A
        measurement is NaN if its station is missing, or if it depends on a NaN of the state.

    Raises:
        TypeError: If `model` is not a `Model`, or `state` is not a `State`.
        ValueError: If shapes do not agree.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> (ranges,) = jt.predict(model, jt.State([3.0, 4]))
        >>> np.round(ranges, 2).tolist()
        [5.0, 27.29, 31.38, 16.28]
    """
    return per_target(_predict, _scene(model, state))


def simulate(key: PRNGKeyArray, model: Model, state: State, *, lasting: bool = False) -> Observations:
    """Draw noisy measurements of targets whose states are known, as for a Monte Carlo simulation.

    The draws include the measurement noise, and the errors of the stations' positions, velocities and offsets. If the
    model has a `speed_sigma`, the signal's speed is drawn as well, unless `state` has a `speed_error`.

    Args:
        key: A JAX random key.
        model: The stations, the kinds of measurement and their noise.
        state: The true targets, with positions of shape (..., d) in metres. A part that is left out is zero.
        lasting: Whether the last target axis is time, and the stations' errors persist along it as `track` assumes. The
            error of each offset is then drawn once for a whole track, and so is that of a position or a velocity which
            is the same at every epoch. By default every target gets its own draw of each.

    Returns:
        A list with one array for each kind, in the shape and unit that `solve` takes: (..., n) for most kinds. The
        measurements of a missing station are NaN.

    Raises:
        TypeError: If `model` is not a `Model`, or `state` is not a `State`.
        ValueError: If shapes do not agree, or `lasting` is set and there is no target axis.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> (ranges,) = jt.simulate(jax.random.key(0), model, jt.State(np.full((500, 2), [3.0, 4])))
        >>> ranges.shape, round(float(ranges[:, 0].mean()), 1), round(float(ranges[:, 0].std()), 1)
        ((500, 4), 5.0, 0.1)
    """
    scene = _scene(model, state)
    structure, batch = scene.problem.structure, batch_of(scene)
    if lasting and not batch:
        raise ValueError("lasting=True takes the last target axis for time, but the state and the model have none")
    noise_key, station_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (*batch, sum(structure.row_counts)), structure.dtype)
    if model.speed_sigma is not None and state.speed_error is None:
        draw = jax.random.normal(jax.random.fold_in(key, 2), batch, structure.dtype)
        error = draw * jnp.broadcast_to(model.speed_sigma, batch).astype(structure.dtype)
        scene = scene._replace(state=scene.state | {"speed_error": Operand("Model.speed_sigma", error, 0)})

    def draws(key: PRNGKeyArray, core: tuple[int, ...], given: Array | None = None) -> Operand:
        values = jax.random.normal(key, (*batch, *core), structure.dtype)
        if lasting:
            first = jax.lax.slice_in_dim(values, 0, min(1, batch[-1]), axis=len(batch) - 1)
            steady = True if given is None else is_steady(jnp.broadcast_to(given, values.shape))
            values = jnp.where(steady, first, values)
        return Operand("errors", values, len(core))

    stations, shape = model.stations, (structure.stations, structure.dimension)
    offset_keys = {
        index: jax.random.fold_in(key, 4 + index) for index, s in enumerate(scene.problem.offset_sigmas) if s
    }
    errors = Shifts(
        {index: draws(key, shape[:1]) for index, key in offset_keys.items()},
        None if stations.position_sigma is None else draws(station_key, shape, stations.position),
        None if stations.velocity_sigma is None else draws(jax.random.fold_in(key, 3), shape, stations.velocity),
    )
    return per_target(_simulate, (scene, Operand("noise", noise, 1), errors))


def jacobian(model: Model, state: State) -> Float[Array, "*targets observations unknowns"]:
    """Compute the design matrix A: the derivative of each measurement with respect to each unknown.

    This is equation (19) of the paper. The matrix is not weighted by the noise.

    Args:
        model: The stations and the kinds of measurement.
        state: The states at which to differentiate, with positions of shape (..., d) in metres. A part that is left out
            is zero.

    Returns:
        An array of shape (..., observations, unknowns). The rows are the measurements of one kind after another. The
        columns are those unknowns that the model has, in the order of the covariance: position, bias, velocity, drift
        and speed. The rows of a missing station are NaN.

    Raises:
        TypeError: If `model` is not a `Model`, or `state` is not a `State`.
        ValueError: If shapes do not agree.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> design = jt.jacobian(model, jt.State([3.0, 4]))
        >>> design.shape, np.round(design[0], 2).tolist()  # A range's row is the unit vector from its station.
        ((4, 2), [0.6, 0.8])
    """
    return per_target(_jacobian, _scene(model, state))


def crlb(
    model: Model,
    state: State,
    *,
    time: Numbers | None = None,
    acceleration: Numbers | None = None,
    motion: Motion | None = None,
    clock: Clock | None = None,
) -> Covariance:
    """Compute the Cramér-Rao lower bound (CRLB) on the covariance of a fix, or of every epoch of a track.

    The bound is (AᵀV⁻¹A)⁻¹, equation (28) of the paper, where A is the Jacobian and V is the covariance of the
    measurements. The information of the model's prior is added if it has one. To leave a measurement out, give it an
    infinite sigma, or give its station a position of NaN.

    With `time`, the result is the bound on each epoch of a smoothed track through the states. It adds the information
    of the motion and the clock, and equals the covariance that `track` gives for exact measurements. With
    `Model.static`, all epochs are pooled into one position.

    Args:
        model: The stations, the kinds of measurement and their noise.
        state: The true targets, with positions of shape (..., d) in metres. With `time`, the last target axis is time,
            so the shape is (..., T, d).
        time: (..., T), in seconds, as for `track`.
        acceleration: By how many m/s the velocity wanders in one second, as for `track`. With `time`, this or `motion`
            must be given, unless the model is static.
        motion: A `Motion`, as for `track`, with every noise level given.
        clock: A `Clock`, as for `track`, with both noise levels given.

    Returns:
        The bound for each target or epoch, of the same type as `Fix.covariance`, with gradients in all the arguments.
        It is NaN for an unknown that the geometry leaves undetermined, and NaN throughout if that unknown is the
        position.

    Raises:
        TypeError: If an argument is of the wrong type, a motion or clock is given with no `time`, or a noise level that
            `time` needs is missing.
        ValueError: If shapes do not agree.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> bound = jt.crlb(model, jt.State([15.0, 10]))
        >>> np.round(np.sqrt(np.diag(bound.position)), 3).tolist()  # The least standard deviations of x and y.
        [0.06, 0.09]
    """
    if time is not None:
        exact = without_gradient(predict(model, state))
        return track_bound(model, state, exact, time, acceleration, motion, clock)
    for name, value in {"acceleration": acceleration, "motion": motion, "clock": clock}.items():
        if value is not None:
            raise TypeError(f"{name} is for the bound on a track, so crlb needs a time too")
    return per_target(_crlb, _scene(model, state))


def _scene(model: Model, state: State) -> _Scene:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, not {type(state).__name__}")
    problem = pack(model, [state.position])
    return _Scene(problem, pack_state(problem.structure, "state", state))


def _open(scene: _Scene, lanes: int) -> tuple[System, Unknowns, Unknowns]:
    """The system with every measurement present, its unknowns with zero in place of NaN, and its unknowns as given."""
    structure = scene.problem.structure
    problem, state = in_dtype(structure, scene)
    observed = [
        jnp.zeros((structure.observations(index), 1), structure.dtype) for index in range(len(structure.channels))
    ]
    given = to_unknowns(structure, state, lanes)
    return screen(problem, observed, lanes), on_ground(structure, jnp.where(jnp.isfinite(given), given, 0)), given


def _on_compass(structure: Structure, rows: list[Array]) -> list[Array]:
    """Wrap bearings into the range from 0° to 360°, as a compass reads them."""
    return [row % 360 if c.is_on_compass else row for row, c in zip(rows, structure.channels)]


def _masked(scene: _Scene, system: System, given: Unknowns, rows: list[Array]) -> Observations:
    """Turn rows into observations, with NaN where the station is missing or the row depends on a NaN of the state."""
    known = place_stations(scene.problem)[1]
    raw = jax.lax.stop_gradient(_values(system, given))
    gaps = as_observed(scene.problem, [jnp.where(station, value, jnp.nan) for station, value in zip(known, raw)])
    return [
        jnp.where(jnp.isnan(jnp.expand_dims(gap, range(1, value.ndim - 1))), jnp.nan, value)
        for gap, value in zip(gaps, as_observed(scene.problem, rows))
    ]


def _values(system: System, x: Unknowns) -> list[Array]:
    values = map_rows(system, lambda site, index: predicted(system.problem, site, index, x))
    return [value if offset is None else value + offset for value, offset in zip(values, system.problem.offsets)]


def _predict(scene: _Scene) -> Observations:
    system, x, given = _open(scene, lane_count(scene))
    return _masked(scene, system, given, _on_compass(system.structure, _values(system, x)))


def _simulate(arguments: tuple[_Scene, Array, Shifts]) -> Observations:
    scene, noise, errors = arguments
    # The offsets' errors come from `errors`, so they must not be part of the noise too.
    exact_offsets = scene._replace(problem=scene.problem._replace(offset_sigmas=()))
    system, x, given = _open(exact_offsets, lane_count(arguments))
    structure = system.structure
    problem = system.problem._replace(offset_sigmas=in_dtype(structure, scene.problem.offset_sigmas))
    system = system._replace(problem=shifted(problem, scaled_errors(problem, errors)))
    if system.root is None:
        noises = [draw * sigma for draw, sigma in zip(by_channel(structure, noise), row_sigmas(problem))]
    else:
        weight = jnp.concatenate(system.weight)
        correlated = across(jnp.add, system.root.columns * noise[:, None]) / jnp.where(weight > 0, weight, 1)
        noises = by_channel(structure, jnp.where(system.bad, jnp.nan, correlated))
    rows = [wrapped(problem, index, total(pair)) for index, pair in enumerate(zip(_values(system, x), noises))]
    return _masked(scene, system, given, _on_compass(structure, rows))


def _jacobian(scene: _Scene) -> Float[Array, "observations unknowns lanes"]:
    system, x, given = _open(scene, lane_count(scene))

    def row(site: Site, index: int) -> Array:
        return stacked(design_row(system.problem, site, index, x), range(system.structure.public), system.lanes)

    return jnp.concatenate(_masked(scene, system, given, map_rows(system, row)))


def _crlb(scene: _Scene) -> Covariance:
    system, x, given = _open(scene, lane_count(scene))
    structure = system.structure
    inverse = invert_normal(system, linearise(system, x, None))
    failed = system.bad | inverse.singular | ~jnp.isfinite(given[: structure.dimension]).all(0)
    if structure.surface:
        failed |= system.has_antipode(x)
        inverse = inverse._replace(covariance=without_vertical(structure, inverse.covariance, x))
    return report_covariance(structure, inverse.covariance, unknown_parts(structure, inverse) | failed)
