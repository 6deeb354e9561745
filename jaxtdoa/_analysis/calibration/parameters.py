"""The values that a calibration fits, as two flat vectors, and the model that they give."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._equations.covariances import by_channel
from ..._equations.shared import Shifts
from ..._equations.structure import Structure
from ..._problem.kinds import Range
from ..._problem.model import Model
from ..._record import with_fields

Shift = Float[Array, " shifts"]
"""The corrections to add: to each `Range`'s offsets, to each station's position, and to the kinds' own parameters."""
Gain = Float[Array, " rows"]
"""Factors on each kind's variances, one for each station."""


class Point(NamedTuple):
    shift: Shift
    gain: Gain


class Parameters(eqx.Module):
    model: Model
    """The model as it was given."""
    fixed: Bool[Array, " stations"]
    own_sigmas: dict[str, Float[Array, "rows size"]]
    """The prior sigma of each of the kinds' own parameters that is fitted."""
    structure: Structure
    offsets: bool
    positions: bool
    noise: bool

    @property
    def ranges(self) -> list[int]:
        """The kinds whose offsets are fitted."""
        return [index for index, kind in enumerate(self.model.kinds) if self.offsets and isinstance(kind, Range)]

    def join(self, shifts: Shifts) -> Shift:
        """The shifts as one vector. Each part is broadcast to its shape, and a part that is left out is zero."""
        like, own = self._shapes(), shifts.parameters or {}
        parts = [(shape, shifts.offsets.get(index)) for index, shape in like.offsets.items()]
        parts += [(like.position, shifts.position)] * self.positions
        parts += [(shape, own.get(name)) for name, shape in (like.parameters or {}).items()]
        dtype = self.structure.dtype
        columns = [jnp.full(shape, 0 if part is None else part, dtype).ravel() for shape, part in parts]
        return jnp.concatenate([jnp.zeros(0, dtype), *columns])

    def split(self, shift: Shift) -> Shifts:
        """The inverse of `join`."""
        like, taken = self._shapes(), 0

        def following(shape: tuple[int, ...]) -> Array:
            nonlocal taken
            taken += math.prod(shape)
            return shift[taken - math.prod(shape) : taken].reshape(shape)

        return Shifts(
            offsets={index: following(shape) for index, shape in like.offsets.items()},
            position=following(like.position) if self.positions else None,
            parameters={name: following(shape) for name, shape in (like.parameters or {}).items()},
        )

    def _shapes(self) -> Shifts:
        count, own = self.structure.stations, {name: self.own_sigmas[name].shape for name in sorted(self.own_sigmas)}
        return Shifts(dict.fromkeys(self.ranges, (count,)), (count, self.structure.dimension), parameters=own)

    def prior_sigma(self) -> Shift:
        """The prior sigma of each shift: zero for one that is held, and infinite for one that has no prior."""

        def or_unknown(sigma: Array | None) -> Array | float:
            return jnp.inf if sigma is None else sigma

        offsets = {index: or_unknown(self.model.kinds[index]._offset_sigma()) for index in self.ranges}
        spread = or_unknown(self.model.stations.position_sigma if self.positions else None)
        return self.join(Shifts(offsets, jnp.where(self.fixed, 0, spread)[:, None], parameters=self.own_sigmas))

    @eqx.filter_jit
    def start(self, observed: Sequence[Array], known: Float[Array, "*targets unknowns"]) -> Point:
        """The first point, which is the given model, but with each group's mean offset removed if a bias is free.

        That mean is in the null space, so no later step brings it back.
        """
        shift, dtype, count = self.join(Shifts({})), self.structure.dtype, self.structure.stations
        biased = [index for index in self.ranges if self.structure.sees(index, "bias")]
        if any(self.model.kinds[index]._offset_sigma() is not None for index in biased):
            biased = []  # Their prior settles the mean.
        placed = ~jnp.isnan(self.model.stations.position).any(-1)
        for group, column in enumerate(self.structure.parts["bias"] if biased else ()):
            inside = np.array(self.structure.groups or [0] * count) == group
            offsets, heard = jnp.zeros_like(shift), jnp.zeros_like(shift)
            for index in biased:
                given = self.model.kinds[index]._offset()
                assert given is not None
                arrays = jnp.broadcast_arrays(given, observed[index], placed, inside)
                offset, value, there, member = (array.reshape(-1, count) for array in arrays)
                here, first = jnp.isfinite(value) & there & member, self.ranges.index(index) * count
                typical = jnp.nan_to_num(offset.astype(dtype).mean(0, where=here))
                offsets = offsets.at[first : first + count].set(typical)
                heard = heard.at[first : first + count].set(here.any(0).astype(dtype))
            mean = offsets.sum() / jnp.maximum(heard.sum(), 1)
            shift -= heard * jnp.where(jnp.isnan(known[..., column]).all(), mean, 0)
        return Point(shift, jnp.ones(sum(self.structure.row_counts), dtype))

    def model_at(self, point: Point) -> Model:
        """The model at a point. The sigmas of the fitted values are a prior on the fit, so they are left out of V."""
        model, shifts = self.model, self.split(point.shift)

        def pair(given: Array | None, change: Array) -> list[Array]:
            return jnp.broadcast_arrays(jnp.asarray(given, change.dtype), change)

        kinds, own = list(model.kinds), shifts.parameters or {}
        for index, offset in shifts.offsets.items():
            kinds[index] = with_fields(
                kinds[index], offset=jnp.add(*pair(kinds[index]._offset(), offset)), offset_sigma=None
            )
        for index, gain in enumerate(by_channel(self.structure, point.gain) if self.noise else []):
            kinds[index] = with_fields(kinds[index], sigma=jnp.multiply(*pair(kinds[index].sigma, jnp.sqrt(gain))))
        for index, kind in enumerate(kinds):
            given = kind._station_parameters()
            if moved := {name: jnp.add(*pair(given[name], own[name])) for name in given if name in own}:
                kinds[index] = kind._with_station_parameters(given | moved)
        stations = model.stations
        if shifts.position is not None:
            stations = with_fields(
                stations, position=jnp.add(*pair(stations.position, shifts.position)), position_sigma=None
            )
        return with_fields(model, stations=stations, kinds=tuple(kinds))
