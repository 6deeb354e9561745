"""The detections and stations as arrays. The steps of `sync` work on these, and not on the tables."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Bool, Float, Int

from ...._problem.measurements import Station, Target, distance
from ...._problem.vector import Vector
from ..instants import Instants

Indices = Int[np.ndarray, " rows"]
Numbers = Int[np.ndarray, " rows"]
Seconds = Float[np.ndarray, " rows"]
Metres = Float[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]
PerStation = Float[np.ndarray, " stations"]
Points = Float[np.ndarray, "points axes"]

# This replaces the number of a ping, a piece or a source where there is none.
NONE = -1
# The sizes of the batches of paths that JAX is given, so that it compiles for only two shapes.
_FEW_PATHS, _PATHS = 2**6, 2**14


@dataclass(frozen=True)
class Detections:
    """All detections, sorted by station and then by the reading of that station's clock."""

    station: Numbers
    target: Numbers
    reading: Instants
    ping: Numbers | None
    """Each detection's ping, or None if the table does not label the pings."""
    source: Numbers
    """For a beacon's detection, the row of `BeaconNetwork.sources` that it was sent from. Otherwise `NONE`."""
    resolution: float
    """The step, in seconds, to which the readings were rounded."""
    stations: int
    slices: list[slice] = field(init=False)
    """The rows of each station."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "slices", runs(self.station, self.stations))

    @cached_property
    def elapsed(self) -> Seconds:
        """The readings as plain floats, each counted from the middle of its station's record."""
        middle = [self.reading.whole[(rows.start + rows.stop) // 2] for rows in self.slices if rows.stop > rows.start]
        counts = [rows.stop - rows.start for rows in self.slices if rows.stop > rows.start]
        return self.reading.since(np.repeat(middle, counts))


@dataclass(frozen=True)
class BeaconNetwork:
    """The positions of the stations and the beacons, in Cartesian metres."""

    position: Points
    position_sigma: PerStation
    """The prior sigma of each station's position, which is zero if the position is not fitted."""
    sources: Points
    host: Int[np.ndarray, " points"]
    """The station at which each source is mounted, or `NONE`."""
    speed: float
    speed_sigma: float | None
    surface: bool

    @cached_property
    def baselines(self) -> Float[np.ndarray, "stations stations"]:
        """The seconds that a signal needs from one station to another."""
        first, second = np.indices((len(self.position),) * 2).reshape(2, -1)
        lengths = paths(self.position[first], self.position[second], self.surface)[0]
        return lengths.reshape(len(self.position), -1) / self.speed

    def flights(self, source: Numbers, station: Numbers, moved: Points | None = None) -> tuple[Seconds, Points]:
        """Return the distances in metres from sources to stations, and their gradients in the stations' positions.

        If `moved` gives new positions of the stations, a beacon that is mounted at a station moves with it.
        """
        position = self.position if moved is None else moved
        sources = np.where(self.host[:, None] == NONE, self.sources, position[self.host])
        if len(sources) * len(position) < len(source):
            every = np.indices((len(sources), len(position))).reshape(2, -1)
            length, slope = paths(sources[every[0]], position[every[1]], self.surface)
            pair = source * len(position) + station
            return length[pair], slope[pair]
        return paths(sources[source], position[station], self.surface)


def runs(numbers: Numbers, count: int) -> list[slice]:
    """Return the slice of rows that holds each number from 0 to `count` − 1. `numbers` must be sorted."""
    edges = np.searchsorted(numbers, np.arange(count + 1)).tolist()
    return [slice(*ends) for ends in pairwise(edges)]


def order_by(*keys: np.ndarray) -> Indices:
    """Return the order that sorts by the first key, then the second, and so on. Polars sorts faster than NumPy."""
    frame = pl.DataFrame({str(number): key for number, key in enumerate(keys)})
    return frame.select(pl.arg_sort_by(frame.columns)).to_series().to_numpy()


def medians(group: Numbers, values: Float[np.ndarray, " rows"], count: int = 0) -> Float[np.ndarray, " groups"]:
    """Return the median of each group, for at least `count` groups. An empty group gets zero."""
    found = pl.DataFrame({"group": group, "value": values}).group_by("group").median()
    result = np.zeros(max(group.max(initial=0) + 1, count))
    result[found["group"].to_numpy()] = found["value"].to_numpy()
    return result


def paths(source: Points, station: Points, surface: bool) -> tuple[Seconds, Points]:
    """Return the lengths of some paths, and their gradients in the stations' positions."""
    size = _FEW_PATHS if len(source) <= 16 * _FEW_PATHS else _PATHS
    ends = np.pad(np.stack([source, station]), ((0, 0), (0, -len(source) % size), (0, 0)))
    parts = [_paths(*ends[:, start : start + size], surface) for start in range(0, ends.shape[1], size)]
    if not parts:
        return np.zeros(0), np.zeros(source.shape)
    length, slope = (np.concatenate(each)[: len(source)] for each in zip(*parts))
    return length, np.nan_to_num(slope)


@partial(jax.jit, static_argnums=2)
def _paths(source: Array, station: Array, surface: bool) -> tuple[Array, Array]:
    def length(station: Array) -> Array:
        still, zero = Vector(jnp.zeros_like(source.T)), jnp.zeros(len(source))
        return distance(Target(Vector(source.T), still, zero, zero), Station(Vector(station.T), still, "", surface))

    lengths, pull_back = jax.vjp(length, station)
    return lengths, pull_back(jnp.ones_like(lengths))[0]
