"""The static shape of a problem: which unknowns it has, and the column of each."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array

from .._problem.channel import Channel
from .._problem.vector import total

PARTS = ("position", "bias", "velocity", "drift", "speed_error")  # The order of eq. (20).


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The unknowns are the parts of a `State`, followed by one hidden offset for each kind of differences.

    Differences are solved as the undifferenced values that they were made from. Each station measures its own value
    plus a common unknown, the hidden offset, and the reference's measurement is zero. That gives the same estimate as
    the correlated differences do, but its noise is independent, whichever stations are missing.
    """

    dimension: int
    stations: int
    channels: tuple[Channel, ...]
    frame: str
    static: bool
    earth_rotation: bool | Literal["uplink"]
    dtype: np.dtype
    resolution: float
    """The machine epsilon of the coarsest input."""
    surface: bool = False
    fits_speed: bool = False
    several_speeds: bool = False
    """Whether each station has a signal speed of its own."""
    extra_parts: tuple[str, ...] = ()
    """The parts of a `State` that are unknowns although no kind uses them, such as a track's velocity."""

    @property
    def epsilon(self) -> float:
        """The machine epsilon of `dtype`."""
        return float(np.finfo(self.dtype).eps)

    @property
    def has_pairs(self) -> bool:
        return any(channel.pairs for channel in self.channels)

    @cached_property
    def groups(self) -> tuple[int, ...] | None:
        """Each station's group, if there are several biases."""
        return self._groups_of(
            "bias", "Range.groups must be the same in every kind of a model, as they share the biases"
        )

    @cached_property
    def drift_groups(self) -> tuple[int, ...] | None:
        """Each station's group, if there are several drifts."""
        clash = "RangeRate.groups must be the same in every kind of a model, as they share the drifts"
        return self._groups_of("drift", clash)

    def has_axis(self, part: str) -> bool:
        """Whether a part of a `State` has an axis of its own, and is not one number for each target."""
        grouped = {"bias": self.groups, "drift": self.drift_groups}
        return part in ("position", "velocity") or grouped.get(part) is not None

    def _groups_of(self, part: str, clash: str) -> tuple[int, ...] | None:
        distinct = {channel.groups for channel in self.channels if channel.groups is not None and part in channel.uses}
        if len(distinct) > 1:
            raise ValueError(clash)
        return next(iter(distinct), None)

    @cached_property
    def parts(self) -> dict[str, range]:
        """The columns of each part of a `State`. The range is empty for a part that the model lacks."""
        used = {"position", *self.extra_parts, *["speed_error"] * self.fits_speed}
        used.update(*(channel.uses for channel in self.channels))
        biases, drifts = (max(groups or [0]) + 1 for groups in (self.groups, self.drift_groups))
        sizes = (self.dimension, biases, 0 if self.static else self.dimension, drifts, 1)
        parts, start = {}, 0
        for name, size in zip(PARTS, sizes):
            parts[name] = range(start, start + size * (name in used))
            start = parts[name].stop
        return parts

    @cached_property
    def vectors(self) -> list[range]:
        """The columns of the position, and of the velocity if there is one."""
        return [self.parts[part] for part in ("position", "velocity") if self.parts[part]]

    @cached_property
    def public(self) -> int:
        """The number of unknowns that users see, which leaves out the hidden offsets."""
        return self.parts["speed_error"].stop

    @cached_property
    def hidden(self) -> dict[int, int]:
        """The column of the hidden offset of each channel that has one."""
        differenced = [index for index, channel in enumerate(self.channels) if channel.reference is not None]
        return {index: self.public + place for place, index in enumerate(differenced)}

    @cached_property
    def size(self) -> int:
        """The number of unknowns, which is also the column of a row's residual."""
        return self.public + len(self.hidden)

    @cached_property
    def motion(self) -> int:
        """The number of unknowns that only rates can determine, counting the drifts of all groups as one."""
        hidden = sum("velocity" in self.channels[index].uses for index in self.hidden)
        velocity = len(self.parts["velocity"])
        return velocity - (self.surface and velocity > 0) + bool(self.parts["drift"]) + hidden

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The order of elimination. Position comes last, so that its rank is judged with all else accounted for."""
        parts = self.parts
        return (
            *parts["velocity"],
            *parts["drift"],
            *reversed(self.hidden.values()),
            *parts["bias"],
            *parts["speed_error"],
            *parts["position"],
        )

    @cached_property
    def row_counts(self) -> tuple[int, ...]:
        """The number of rows in each channel, including the reference of differences."""
        return tuple(channel.rows(self.stations) for channel in self.channels)

    def reference(self, index: int) -> int | None:
        reference = self.channels[index].reference
        return None if reference is None else reference % self.stations

    def observations(self, index: int) -> int:
        return self.row_counts[index] - (index in self.hidden)

    def sees(self, index: int, part: str) -> range:
        """The columns of a part that a channel's function depends on."""
        channel = self.channels[index]
        if part == "speed_error":
            return self.parts[part] if channel.timed else range(0)
        return self.parts[part] if part == "position" or channel.reads_all or part in channel.uses else range(0)

    def pooled(self, sizes: Sequence[Array]) -> list[Array]:
        """Replace the sizes of a vector's components by their sum, so that a rotation of the axes changes nothing."""
        result = list(sizes)
        for columns in self.vectors:
            result[columns.start : columns.stop] = [total(sizes[column] for column in columns)] * len(columns)
        return result
