"""A user's own kind of measurement."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, detached, optional_floats
from .._batch.frozen import Frozen, freeze
from .channel import Channel
from .kinds import Kind, StationParameters
from .measurements import Station, Target
from .state import State, Stations
from .vector import Scalar

UNKNOWNS = ("velocity", "bias", "drift")
DATA = "data"


class Custom(Kind):
    r"""A kind of measurement that is defined by your own function, such as a received signal strength.

    For the target's state x, station i, and that station's row of data pᵢ, the measurement is

    $$
    y_i = \operatorname{function}(x, \mathrm{station}_i, p_i)
    $$

    The observations are (..., n), in the function's own unit. JAX differentiates the function, so fixes, tracks, bounds
    and gradients need nothing more. The function is traced at each call, and a new constant in it causes a new
    compilation. So pass numbers that change as `data`, or as the fields of an Equinox module.

    Args:
        function: A pure function, `function(target: State, station: Stations)`, written with `jax.numpy`. It returns
            the scalar that one station measures of one target, so each position and velocity is (d,). It may be an
            Equinox module, whose parameters then have gradients.
        sigma: The standard deviation of each station's measurement, in the function's unit: a scalar, (..., n), or
            (..., 1) for one value for each target. An infinite sigma leaves a measurement out.
        uses: The unknowns that the function needs besides the position: any of `"velocity"`, `"bias"` and `"drift"`. It
            also sees those that the model's other kinds bring. Any other part of the state is zero.
        data: Each station's own parameters, (..., n, k), such as an antenna's heading or gain. The call is then
            `function(target, station, row)`, where `row` is that station's (k,). A row that holds a NaN makes its
            measurement missing. The data have gradients, and `calibrate` can fit them.

    Raises:
        TypeError: If `function` is not callable, or takes the wrong number of arguments.
        ValueError: If `uses` names anything else, or `data` is not (..., n, k). `Model` raises it if the function does
            not return a scalar.

    Example:
        >>> def strength(target, station, row):
        ...     return row[0] - 20 * jnp.log10(jnp.linalg.norm(target.position - station.position))
        >>> kind = jt.Custom(strength, sigma=2.0, data=[[-40.0], [-46.0]])
        >>> model = jt.Model(jt.Stations([[0, 0], [110, 0]]), [kind])
        >>> np.round(jt.predict(model, jt.State([10.0, 0]))[0]).tolist()
        [-60.0, -86.0]
    """

    function: Callable[..., Float[Array, ""]]
    uses: tuple[str, ...] = eqx.field(static=True)
    _may_change: ClassVar[bool] = True
    _version: int | None = eqx.field(static=True, default=None, repr=False)
    """A hash of what a plain function computed when its model was made, so that `jit` notices if that changes."""
    data: Float[Array, "*targets stations size"] | None = None

    def __init__(
        self,
        function: Callable[..., Float[Array, ""]],
        sigma: Numbers = 1.0,
        uses: Sequence[str] = (),
        data: Numbers | None = None,
    ) -> None:
        super().__init__(sigma)
        self.data = optional_floats("Custom.data", data)
        if self.data is not None and (self.data.ndim < 2 or self.data.shape[-1] == 0):
            hint = "For one number at each station, give data[..., None]"
            raise ValueError(f"Custom.data has shape {self.data.shape}, but needs (..., n, k). {hint}")
        if not callable(function):
            raise TypeError(f"Custom.function must be callable, not {function!r}")
        _check_arguments(function, self.data is not None)
        # A plain function would be a pytree leaf, which `jax.jit` refuses as an argument.
        bare = jax.tree_util.all_leaves([function])
        self.function = jax.tree_util.Partial(function) if bare else _with_own_arrays(function)
        self.uses = (uses,) if isinstance(uses, str) else tuple(uses)
        if not set(self.uses) <= set(UNKNOWNS):
            raise ValueError(f"Custom.uses may name {', '.join(UNKNOWNS)}, but is {uses!r}")

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        function, parameters = _split(self.function)
        return Channel(_OverLanes(function), self.uses, reads_all=True), parameters

    def _station_parameters(self) -> StationParameters:
        return {} if self.data is None else {DATA: self.data}

    def _with_station_parameters(self, parameters: StationParameters) -> Kind:
        return self if self.data is None else eqx.tree_at(lambda kind: kind.data, self, parameters[DATA])

    def _for_stations(self, stations: Stations) -> Kind:
        """Check the function's result. If it closes over traced values, make those its parameters."""
        frozen, hidden, parameters = self._freeze(stations, stations.position.dtype)
        if hidden:
            return self._replayed(frozen, hidden, parameters)
        if isinstance(self.function, eqx.Module):
            return self
        versioned = copy.copy(self)
        object.__setattr__(versioned, "_version", hash(frozen))
        return versioned

    def _as_it_stands(self, stations: Stations, dtype: np.dtype) -> Kind:
        return self._replayed(*self._freeze(stations, dtype))

    def _freeze(self, stations: Stations, dtype: np.dtype) -> tuple[Frozen, list[Array], tuple[Array, ...]]:
        """Trace the function. Return its program, the traced values that it closes over, and its parameters."""
        vector, number = (jax.ShapeDtypeStruct(shape, dtype) for shape in (stations.position.shape[-1:], ()))
        module, parameters = _split(self.function)
        types = [jax.ShapeDtypeStruct(p.shape, dtype if p.dtype.kind == "f" else p.dtype) for p in parameters]
        function = functools.partial(module, stations.frame)
        rows = [jax.ShapeDtypeStruct(data.shape[-1:], dtype) for data in self._station_parameters().values()]
        return *freeze(function, module, (vector, vector, number, number), (vector, vector, *rows), *types), parameters

    def _replayed(self, frozen: Frozen, hidden: list[Array], parameters: tuple[Array, ...]) -> "Custom":
        return Custom(jax.tree_util.Partial(_Replay(frozen), hidden, parameters), self.sigma, self.uses, self.data)


@dataclasses.dataclass(frozen=True)
class _Replay:
    """A callable that runs the program which was traced from a user's function."""

    frozen: Frozen

    def __call__(self, hidden: list[Array], parameters: tuple[Array, ...], *arguments: Any) -> Array:
        return self.frozen(hidden, *jax.tree.leaves(arguments), *parameters)[0]


def _check_arguments(function: Callable[..., Any], has_data: bool) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some callables have no signature to inspect.
        return
    try:
        signature.bind(*[None] * (2 + has_data))
    except TypeError:
        call = "has data, so it calls function(target, station, row)" if has_data else "calls function(target, station)"
        raise TypeError(f"This Custom {call}, but its function takes {signature}") from None


def _with_own_arrays(function: Any) -> Any:
    return detached(function) if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(function)) else function


def _split(function: Any) -> tuple["_Module", tuple[Array, ...]]:
    """Separate a user's callable into its static part and its arrays."""
    leaves, structure = jax.tree.flatten(function)
    varies = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
    parameters = tuple(jnp.asarray(detached(leaf)) for leaf, array in zip(leaves, varies) if array)
    return _Module(structure, tuple(None if array else leaf for leaf, array in zip(leaves, varies))), parameters


@dataclasses.dataclass(frozen=True)
class _Module:
    """The user's callable without its arrays, which it takes as arguments instead."""

    structure: Any
    leaves: tuple[Any, ...]

    def __call__(self, frame: str, target: tuple[Array, ...], station: tuple[Array, ...], *arrays: Array) -> Array:
        supply = iter(arrays)
        function = self.structure.unflatten([next(supply) if leaf is None else leaf for leaf in self.leaves])
        position, velocity, *row = station
        value = jnp.asarray(function(State(*target), Stations(position, velocity, frame=frame), *row))
        if value.shape != ():
            raise ValueError(f"Custom.function must give one station's scalar, shape (), but gave {value.shape}")
        return value.astype(target[0].dtype)


@dataclasses.dataclass(frozen=True)
class _OverLanes:
    """An adapter that maps a user's function of one target and one station over all the targets of a tile."""

    function: _Module

    def __call__(self, target: Target, station: Station, *parameters: Array) -> Scalar:
        lanes = jnp.broadcast_shapes(*(part.shape for part in (*target.position, *station.position)))

        def stack(vector: Any) -> Array:
            return jnp.stack([jnp.broadcast_to(component, lanes) for component in vector])

        arguments = (
            (stack(target.position), stack(target.velocity), *stack((target.bias, target.drift))),
            (stack(station.position), stack(station.velocity), *map(stack, station.parameters.values())),
        )
        shared = [parameter.shape[-1:] != lanes for parameter in parameters]
        one = functools.partial(self.function, station.frame)
        return jax.vmap(one, (-1, -1, *(None if is_shared else -1 for is_shared in shared)))(
            *arguments, *(p[..., 0] if is_shared else p for p, is_shared in zip(parameters, shared))
        )
