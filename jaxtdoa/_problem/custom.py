"""A user's own kind of measurement."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers
from .kinds import Channel, Kind
from .measurements import Station, Target
from .state import State, Stations
from .vector import Scalar

UNKNOWNS = ("velocity", "bias", "drift")


class Custom(Kind):
    """A kind made from one pure function. Batching, covariance, bounds and gradients come with it.

    Args:
        function: `function(target: State, station: Stations)` gives one station's scalar for one target, whose
            positions and velocities are (d,). It may be an Equinox module, and its parameters then have gradients.
        sigma: Each station's standard deviation.
        uses: The unknowns that it needs beside position: `"velocity"`, `"bias"`, `"drift"`.
    """

    function: Callable[[State, Stations], Float[Array, ""]]
    uses: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, function: Callable[[State, Stations], Float[Array, ""]], sigma: Numbers = 1.0, uses: Sequence[str] = ()
    ) -> None:
        super().__init__(sigma)
        if not callable(function):
            raise TypeError(f"Custom.function must be callable, not {function!r}")
        # A bare function would be a leaf that `jax.jit` refuses.
        bare = jax.tree_util.all_leaves([function])
        self.function = jax.tree_util.Partial(function) if bare else function
        self.uses = (uses,) if isinstance(uses, str) else tuple(uses)
        if not set(self.uses) <= set(UNKNOWNS):
            raise ValueError(f"Custom.uses may name {', '.join(UNKNOWNS)}, but is {uses!r}")

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        function, parameters = _split(self.function)
        return Channel(_OverLanes(function), self.uses, reads_all=True), parameters

    def _for_stations(self, stations: Stations) -> Kind:
        """Check the function's result. If it closes over traced values, make those its parameters."""
        vector, number = (jax.ShapeDtypeStruct(s, stations.position.dtype) for s in (stations.position.shape[-1:], ()))
        module, parameters = _split(self.function)
        # A new function each time: JAX would remember what an old one closed over in an earlier trace.
        program = jax.make_jaxpr(lambda *parts: module(stations.frame, *parts, *parameters))(
            (vector, vector, number, number), (vector, vector)
        )
        hidden = [c for c in program.consts if isinstance(c, jax.core.Tracer) and not any(c is p for p in parameters)]
        if not hidden:
            return self
        function = jax.tree_util.Partial(functools.partial(_evaluate, program.jaxpr), list(program.consts))
        return Custom(function, self.sigma, self.uses)


def _evaluate(program: Any, constants: list[Array], target: State, station: Stations) -> Array:
    parts = zip(jax.tree.leaves((target, station)), program.invars)
    return jax.core.eval_jaxpr(program, constants, *(part.astype(place.aval.dtype) for part, place in parts))[0]


def _split(function: Any) -> tuple["_Module", tuple[Array, ...]]:
    leaves, structure = jax.tree.flatten(function)
    varies = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
    parameters = tuple(jnp.asarray(leaf) for leaf, array in zip(leaves, varies) if array)
    return _Module(structure, tuple(None if array else leaf for leaf, array in zip(leaves, varies))), parameters


@dataclasses.dataclass(frozen=True)
class _Module:
    """The user's callable without its arrays, which it takes as arguments instead."""

    structure: Any
    leaves: tuple[Any, ...]

    def __call__(self, frame: str, target: tuple[Array, ...], station: tuple[Array, ...], *arrays: Array) -> Array:
        supply = iter(arrays)
        function = self.structure.unflatten([next(supply) if leaf is None else leaf for leaf in self.leaves])
        value = jnp.asarray(function(State(*target), Stations(*station, frame=frame)))
        if value.shape != ():
            raise ValueError(f"Custom.function must give one station's scalar, shape (), but gave {value.shape}")
        return value.astype(target[0].dtype)


@dataclasses.dataclass(frozen=True)
class _OverLanes:
    """A function of one target and one station, as a measurement function over lanes."""

    function: _Module

    def __call__(self, target: Target, station: Station, *parameters: Array) -> Scalar:
        lanes = jnp.broadcast_shapes(*(part.shape for part in (*target.position, *station.position)))

        def stack(vector: Any) -> Array:
            return jnp.stack([jnp.broadcast_to(component, lanes) for component in vector])

        arguments = (
            (stack(target.position), stack(target.velocity), *stack((target.bias, target.drift))),
            (stack(station.position), stack(station.velocity)),
        )
        shared = [parameter.shape[-1:] != lanes for parameter in parameters]
        one = functools.partial(self.function, station.frame)
        return jax.vmap(one, (-1, -1, *(None if is_shared else -1 for is_shared in shared)))(
            *arguments, *(p[..., 0] if is_shared else p for p, is_shared in zip(parameters, shared))
        )
