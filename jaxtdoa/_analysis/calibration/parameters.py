"""What a calibration fits, as two flat vectors, and the model that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._equations.covariances import by_channel
from ..._equations.structure import Structure
from ..._problem.kinds import Range
from ..._problem.model import Model

Shift = Float[Array, " shifts"]
"""Metres to add: to each `Range`'s offsets, then to each station's position."""
Gain = Float[Array, " rows"]
"""Factors on each kind's variances, one for each station."""


class Point(NamedTuple):
    shift: Shift
    gain: Gain


class Parameters(eqx.Module):
    model: Model
    """As given."""
    fixed: Bool[Array, " stations"]
    structure: Structure
    positions: bool
    noise: bool

    @property
    def ranges(self) -> list[int]:
        """The kinds that have offsets."""
        return [index for index, kind in enumerate(self.model.kinds) if isinstance(kind, Range)]

    def split(self, shift: Shift) -> tuple[dict[int, Array], Float[Array, "stations axes"] | None]:
        """The offsets by kind, and the positions."""
        count = self.structure.stations
        offsets = {index: shift[place * count : (place + 1) * count] for place, index in enumerate(self.ranges)}
        return offsets, shift[len(offsets) * count :].reshape(count, -1) if self.positions else None

    def join(self, offsets: Array | float, positions: Array | float) -> Shift:
        """The same offsets for each kind, and the positions, as one vector."""
        count, dtype = self.structure.stations, self.structure.dtype
        parts = [jnp.full(count, offsets, dtype)] * len(self.ranges)
        parts += [jnp.full((count, self.structure.dimension), positions, dtype).ravel()] * self.positions
        return jnp.concatenate([jnp.zeros(0, dtype), *parts])

    def survey_sigma(self) -> Shift:
        """How well each shift is known beforehand: zero for one that is held, infinite for one that is not known."""
        spread = self.model.stations.position_sigma
        spread = jnp.inf if spread is None or not self.positions else spread
        return self.join(jnp.inf, jnp.where(self.fixed, 0, spread)[:, None])

    @eqx.filter_jit
    def start(self, observed: Sequence[Array], known: Float[Array, "*targets unknowns"]) -> Point:
        """No change, except that under a free bias each group's offsets lose their mean. No step brings it back."""
        shift, dtype, count = self.join(0, 0), self.structure.dtype, self.structure.stations
        biased = [index for index in self.ranges if self.structure.sees(index, "bias")]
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
        """The model at a point. Where positions are fitted, their sigmas are a prior on the fit and no part of V."""
        model, (offsets, positions) = self.model, self.split(point.shift)

        def pair(given: Array | None, change: Array) -> list[Array]:
            return jnp.broadcast_arrays(jnp.asarray(given, change.dtype), change)

        kinds = list(model.kinds)
        for index, offset in offsets.items():
            shifted = jnp.add(*pair(kinds[index]._offset(), offset))
            kinds[index] = eqx.tree_at(lambda kind: kind.offset, kinds[index], shifted)
        for index, gain in enumerate(by_channel(self.structure, point.gain) if self.noise else []):
            scaled = jnp.multiply(*pair(kinds[index].sigma, jnp.sqrt(gain)))
            kinds[index] = eqx.tree_at(lambda kind: kind.sigma, kinds[index], scaled)
        stations = model.stations
        if positions is not None:
            moved = jnp.add(*pair(stations.position, positions))
            stations = type(stations)(moved, stations.velocity, None, stations.frame)
        return eqx.tree_at(lambda model: (model.stations, model.kinds), model, (stations, tuple(kinds)))
