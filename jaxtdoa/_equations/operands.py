"""A `Model` and a `State` as operands of `per_target`. Inside a kernel the same tuples hold arrays with lanes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import expect, floats
from .._batch import Operand
from .._problem.kinds import describe
from .._problem.model import Model, check_shapes, expect_model
from .._problem.prior import Prior
from .._problem.state import State, state_as_given
from .structure import PARTS, Structure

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


def operand(name: str, array: Any, rank: int) -> Operand | None:
    if array is None:
        return None
    # `eqx.tree_at` can leave a plain number in a module.
    return Operand(name, array if isinstance(array, jax.Array) else floats(name, array), rank)


def pack(model: Model, data: Sequence[Any]) -> Problem:
    """The model's operands. The stations and `data` set the float type."""
    expect_model(model)
    check_shapes(model)
    stations, kinds = model.stations, [(type(kind).__name__, kind) for kind in model.kinds]
    channels, parameters, offsets = zip(*map(describe, model.kinds))
    types = [np.dtype(jax.dtypes.canonicalize_dtype(array.dtype)) for array in (stations.position, *data)]
    count, dimension = stations.position.shape[-2:]
    resolution = float(np.finfo(min(types)).eps)
    structure = Structure(
        dimension, count, channels, stations.frame, model.static, model.earth_rotation, max(types), resolution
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
        None if model.prior is None else _pack_prior(structure, model.prior),
    )


def pack_state(structure: Structure, name: str, state: State) -> dict[str, Any]:
    """The parts of a state that the model has unknowns for."""
    if not isinstance(state, State):
        raise TypeError(f"{name} must be a State, not {type(state).__name__}")
    packed = {}
    for part, columns in structure.parts.items():
        has_axis = part in ("position", "velocity") or (part == "bias" and structure.groups is not None)
        if columns and (value := operand(f"{name}.{part}", getattr(state, part), int(has_axis))):
            if value.rank:
                reason = "one for each clock group" if part == "bias" else f"the stations have {len(columns)} axes"
                expect(value.name, value.array.shape, (len(columns),), reason)
            packed[part] = value
    return packed


def _pack_prior(structure: Structure, prior: Prior) -> PriorOperands:
    covariance = operand("Prior.covariance", prior.covariance, 2)
    if covariance is not None and covariance.array.shape[-2:] != (structure.dimension,) * 2:
        reason = "it covers all of the model's unknowns, or else the position alone"
        expect(covariance.name, covariance.array.shape, (structure.public,) * 2, reason)
    sigma = None if prior.sigma is None else pack_state(structure, "Prior.sigma", prior.sigma)
    return PriorOperands(pack_state(structure, "Prior.mean", prior.mean), sigma, covariance)


def in_dtype(structure: Structure, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(structure.dtype) if leaf.dtype.kind == "f" else leaf, tree)


def to_unknowns(structure: Structure, state: dict[str, Array], lanes: int, absent: float = 0.0) -> Unknowns:
    """A packed state as one array."""
    sizes = {part: len(columns) for part, columns in structure.parts.items()} | {"hidden": len(structure.hidden)}
    fill = jnp.full(1, absent, structure.dtype)
    return jnp.concatenate([jnp.broadcast_to(state.get(part, fill), (size, lanes)) for part, size in sizes.items()])


def to_state(structure: Structure, x: Unknowns) -> State:
    position, bias, velocity, drift = (x[c.start : c.stop] if c else None for c in map(structure.parts.get, PARTS))
    assert position is not None
    bias = bias if bias is None or structure.groups is not None else bias[0]
    return state_as_given(position, velocity, bias, None if drift is None else drift[0])
