"""A `Model` and a `State`, packed as operands of `per_target`. Inside a tile, the same tuples hold plain arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import expect, floats
from .._batch import Operand
from .._problem import earth
from .._problem.geodesy import GEODETIC
from .._problem.kinds import describe, pairs_of
from .._problem.model import Model, check_shapes, expect_model
from .._problem.prior import Prior
from .._problem.region import AXES
from .._problem.state import State, state_as_given
from .._problem.vector import Vector
from .structure import Structure

Unknowns = Float[Array, "unknowns lanes"]
Tree = TypeVar("Tree")


class PriorOperands(NamedTuple):
    mean: dict[str, Any]
    sigma: dict[str, Any] | None
    covariance: Any


class Problem(NamedTuple):
    structure: Structure
    position: Any
    velocity: Any
    position_sigma: Any
    sigmas: tuple[Any, ...]
    offsets: tuple[Any, ...]
    parameters: tuple[tuple[Any, ...], ...]
    covariance: Any
    prior: PriorOperands | None
    geodetic_prior: dict[str, Any] | None = None
    pairs: tuple[Any, ...] = ()
    """For each channel, the station indices of its changing pairs, or None."""
    speed: Any = None
    """The signal's speed, or None if no measurement depends on it."""
    speed_sigma: Any = None
    fastest: Any = None
    """The greatest of the speeds, which `screen` fills in."""
    velocity_sigma: Any = None
    offset_sigmas: tuple[Any, ...] = ()
    """The sigmas of each channel's offsets. The tuple is empty if no channel has any."""
    station_parameters: tuple[dict[str, Any], ...] = ()
    """Each channel's parameters by name, each (stations or 1, size). The tuple is empty if no channel has any."""

    @property
    def has_uncertain_stations(self) -> bool:
        """Whether V depends on the target's state, through errors of the stations' positions or velocities."""
        return self.position_sigma is not None or self.velocity_sigma is not None

    def offset_sigma(self, index: int) -> Any:
        """Return the sigma of a channel's offsets, or None if they are exact."""
        return self.offset_sigmas[index] if self.offset_sigmas else None

    def parameters_by_station(self, index: int) -> dict[str, Any]:
        """Return a channel's station parameters, by name."""
        return self.station_parameters[index] if self.station_parameters else {}


def operand(name: str, array: Any, rank: int) -> Operand | None:
    if array is None:
        return None
    # `eqx.tree_at` can leave a plain number in a module.
    return Operand(name, array if isinstance(array, jax.Array | jax.ShapeDtypeStruct) else floats(name, array), rank)


def pack(model: Model, data: Sequence[Any], extra_parts: tuple[str, ...] = ()) -> Problem:
    """Pack a model as operands. The stations and `data` set the float type; `Structure` explains `extra_parts`."""
    expect_model(model)
    check_shapes(model)
    stations, kinds = model.stations, [(type(kind).__name__, kind) for kind in model.kinds]
    types = [np.dtype(jax.dtypes.canonicalize_dtype(array.dtype)) for array in (stations.position, *data)]
    channels, parameters, offsets = zip(*(describe(kind._as_it_stands(stations, max(types))) for kind in model.kinds))
    count, dimension = stations.position.shape[-2:]
    resolution = float(np.finfo(min(types)).eps)
    several_speeds = model.speed is not None and np.shape(model.speed)[-1:] not in ((), (1,))
    structure = Structure(
        dimension,
        count,
        channels,
        stations.frame,
        model.static,
        model.earth_rotation,
        max(types),
        resolution,
        surface=model.surface,
        fits_speed=model.speed_sigma is not None,
        several_speeds=several_speeds,
        extra_parts=extra_parts,
    )
    speed = None
    if several_speeds or structure.fits_speed or any(channel.in_seconds for channel in channels):
        speed = operand("Model.speed", model.speed, 1) or Operand("Model.speed", np.array(earth.SPEED_OF_LIGHT), 1)
    prior = model.prior
    offset_sigmas = tuple(operand(f"{name}.offset_sigma", kind._offset_sigma(), 1) for name, kind in kinds)
    station_parameters = tuple(
        {key: operand(f"{name}.{key}", rows, 2) for key, rows in kind._station_parameters().items()}
        for name, kind in kinds
    )
    return Problem(
        structure,
        operand("Stations.position", stations.position, 2),
        operand("Stations.velocity", stations.velocity, 2),
        operand("Stations.position_sigma", stations.position_sigma, 1),
        tuple(operand(f"{name}.sigma", kind.sigma, 1) for name, kind in kinds if model.covariance is None),
        tuple(operand(f"{name}.offset", offset, 1) for (name, _), offset in zip(kinds, offsets)),
        tuple(tuple(operand("Custom.function", array, array.ndim) for array in arrays) for arrays in parameters),
        operand("Model.covariance", model.covariance, 2),
        None if prior is None else _pack_prior(structure, prior),
        None if prior is None or prior.geodetic is None else _pack_by_name("Prior.{}", prior.geodetic),
        tuple(operand(f"{name}.pairs", pairs_of(kind), 2) for name, kind in kinds),
        speed,
        operand("Model.speed_sigma", model.speed_sigma, 0),
        velocity_sigma=operand("Stations.velocity_sigma", stations.velocity_sigma, 1),
        offset_sigmas=offset_sigmas if any(offset_sigmas) else (),
        station_parameters=station_parameters if any(station_parameters) else (),
    )


def pack_region(structure: Structure, region: Any) -> Any:
    """Check the result of `as_region` against the model, and pack it as operands."""
    if region is None:
        return None
    reason = f"the stations have {structure.dimension} axes"
    if not isinstance(region, dict):
        for index, corner in enumerate(region):
            expect(f"within[{index}]", corner.shape, (structure.dimension,), reason)
        return tuple(Operand(f"within[{index}]", corner, 1) for index, corner in enumerate(region))
    for name in region:
        if name in AXES[structure.dimension :]:
            raise ValueError(f"within names {name}, but {reason}")
        if name in GEODETIC and structure.frame != "ecef":
            raise ValueError(f"within names {name}, which needs Earth-fixed stations: Stations(..., frame='ecef')")
        if name == "height" and structure.surface:
            raise ValueError("within names height, but with Model.surface the target is on the ground")
    return _pack_by_name("within[{!r}]", region)


def _pack_by_name(pattern: str, pairs: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(operand(f"{pattern.format(name)}[{index}]", part, 0) for index, part in enumerate(pair))
        for name, pair in pairs.items()
    }


def pack_state(structure: Structure, name: str, state: State) -> dict[str, Any]:
    """Pack those parts of a state that the model has unknowns for."""
    if not isinstance(state, State):
        raise TypeError(f"{name} must be a State, not {type(state).__name__}")
    packed = {}
    for part, columns in structure.parts.items():
        if columns and (value := operand(f"{name}.{part}", getattr(state, part), int(structure.has_axis(part)))):
            if value.rank:
                reason = (
                    "one for each clock group"
                    if part in ("bias", "drift")
                    else f"the stations have {len(columns)} axes"
                )
                expect(value.name, value.array.shape, (len(columns),), reason)
            packed[part] = value
    return packed


def _pack_prior(structure: Structure, prior: Prior) -> PriorOperands | None:
    if prior.mean is None:
        return None
    covariance = operand("Prior.covariance", prior.covariance, 2)
    if covariance is not None and covariance.array.shape[-2:] != (structure.dimension,) * 2:
        reason = "it covers all of the model's unknowns, or else the position alone"
        expect(covariance.name, covariance.array.shape, (structure.public,) * 2, reason)
    sigma = None if prior.sigma is None else pack_state(structure, "Prior.sigma", prior.sigma)
    return PriorOperands(pack_state(structure, "Prior.mean", prior.mean), sigma, covariance)


def in_dtype(structure: Structure, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(structure.dtype) if leaf.dtype.kind == "f" else leaf, tree)


def to_unknowns(structure: Structure, state: dict[str, Array], lanes: int, absent: float = 0.0) -> Unknowns:
    """Join the parts of a packed state into the vector of unknowns, with `absent` for a part that is left out."""
    sizes = {part: len(columns) for part, columns in structure.parts.items()} | {"hidden": len(structure.hidden)}
    fill = jnp.full(1, absent, structure.dtype)
    return jnp.concatenate([jnp.broadcast_to(state.get(part, fill), (size, lanes)) for part, size in sizes.items()])


def to_state(structure: Structure, x: Unknowns) -> State:
    position, bias, velocity, drift, speed_error = (
        None if not columns else x[columns.start : columns.stop] if structure.has_axis(part) else x[columns.start]
        for part, columns in structure.parts.items()
    )
    assert position is not None
    if structure.surface:  # The iteration leaves the position off the ground by up to its tolerance.
        velocity = None if velocity is None else jnp.stack(earth.level(Vector(velocity), Vector(position)).components)
        position = jnp.stack(earth.foot(Vector(position)).components)
    return state_as_given(position, velocity, bias, drift, speed_error)
