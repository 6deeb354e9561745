"""Rows of measurements, to a `Model` and the arrays that `solve` takes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float, Int, Shaped

import jaxtdoa as jt

from ..._checked.conversions import FIX
from ..._checked.measurement_table import Measurements
from ..._columns import DIFFERENCES, VELOCITY
from ..._options import Options
from .slots import Slots, assign_slots

# Slots in one call of `solve`. It bounds the padded arrays' memory and paces the progress bar.
_BATCH_SLOTS = 2**19


@dataclass(frozen=True)
class Batch:
    """What one call of `solve` takes."""

    fixes: Int[np.ndarray, " fixes"]
    model: jt.Model
    observed: list[Float[np.ndarray, "fixes _"]]  # in the order of `Measurements.kinds`
    clocks: Int[np.ndarray, " biases"]  # the clock of each of the model's biases
    rows: pl.DataFrame  # those of these fixes
    sources: list[Int[np.ndarray, "fixes _"]]  # for each observation, its place in `rows`, or -1


def batches(measurements: Measurements, options: Options) -> Iterator[Batch]:
    """Every fix, once."""
    for slots in assign_slots(measurements):
        fix = slots.rows[FIX].to_numpy()
        for fixes in np.array_split(slots.fixes, -(-len(slots.fixes) * slots.width // _BATCH_SLOTS)):
            start, stop = (int(row) for row in np.searchsorted(fix, np.array([fixes[0], fixes[-1] + 1], fix.dtype)))
            part = replace(slots, fixes=fixes, rows=slots.rows[start:stop], slot=slots.slot[start:stop])
            yield pack(measurements, part, options)


def pack(measurements: Measurements, slots: Slots, options: Options) -> Batch:
    """The model and observations of the fixes of `slots`, with NaN in the empty slots."""
    grid = Grid(slots)
    velocity = VELOCITY[: len(measurements.axes)]
    stations = jt.Stations(
        grid.vectors(measurements.axes, np.nan),
        grid.vectors(velocity, 0.0) if velocity[0] in slots.rows.columns else None,
        grid.parameter("position_sigma", 0.0) if "position_sigma" in slots.rows.columns else None,
        frame=measurements.frame,
    )
    clocks, groups = np.unique(slots.clock, return_inverse=True)
    kinds, observed, sources = [], [], []
    places = grid.spread(np.arange(slots.rows.height, dtype=np.int32), -1)
    for name in measurements.kinds:
        values, sigma, source = grid.padded(name, np.nan), grid.parameter(f"{name}_sigma", 1.0), places
        if name in DIFFERENCES:
            values, source = (np.delete(array, slots.reference, axis=-1) for array in (values, source))
        if name == "altitude":
            first = np.argmax(~np.isnan(values), axis=-1, keepdims=True)
            values, sigma, source = (
                np.take_along_axis(a, first, -1) for a in np.broadcast_arrays(values, sigma, source)
            )
        kinds.append(_kind(name, sigma, tuple(groups.tolist()) if len(clocks) > 1 else None, slots, options))
        observed.append(values)
        sources.append(source)
    prior = pack_prior(options.prior, measurements.axes, velocity) if options.prior else None
    model = jt.Model(stations, kinds, static=options.static, earth_rotation=options.earth_rotation, prior=prior)
    return Batch(slots.fixes, model, observed, clocks, slots.rows, sources)


def pack_prior(known: Mapping[str, tuple[float, float]], axes: tuple[str, ...], velocity: tuple[str, ...]) -> jt.Prior:
    parts = [axes] if known.keys().isdisjoint(velocity) else [axes, velocity]
    values = np.array([[known.get(name, (0.0, np.inf)) for name in part] for part in parts], float)
    return jt.Prior(jt.State(*values[..., 0]), sigma=jt.State(*values[..., 1]))


def _kind(name: str, sigma: Any, groups: tuple[int, ...] | None, slots: Slots, options: Options):
    match name:
        case "range":
            return jt.Range(sigma, bias=options.bias, groups=groups)
        case "range_rate":
            return jt.RangeRate(sigma, drift=options.drift)
        case "range_difference":
            return jt.RangeDifference(sigma, reference=slots.reference)
        case "range_rate_difference":
            return jt.RangeRateDifference(sigma, reference=slots.reference)
        case _:
            return {"altitude": jt.Altitude, "azimuth": jt.Azimuth, "elevation": jt.Elevation}[name](sigma)


class Grid:
    """Spreads the rows' columns over (fixes, slots)."""

    def __init__(self, slots: Slots) -> None:
        self.slots = slots
        fix = slots.rows[FIX].to_numpy()
        self.cell = np.cumsum(np.diff(fix, prepend=fix[0]) != 0) * slots.width + slots.slot

    def padded(self, column: str, fill: float) -> Float[np.ndarray, "fixes slots"]:
        return self.spread(self.slots.rows[column].fill_null(fill).to_numpy(), fill)

    def spread(self, values: Shaped[np.ndarray, " rows"], fill: float) -> Shaped[np.ndarray, "*fixes slots"]:
        # The last row stays empty, for the padding of tracks.
        grid = np.full((len(self.slots.fixes) + 1, self.slots.width), fill)
        grid.ravel()[self.cell] = values
        return grid[:-1] if self.slots.arrangement is None else grid[self.slots.arrangement]

    def parameter(self, column: str, fill: float) -> Float[np.ndarray, "*fixes slots"]:
        """One value for each slot if all fixes agree on it, which is cheaper to solve."""
        if self.slots.share:
            values = self.slots.rows[column].fill_null(fill).to_numpy()
            shared = np.full(self.slots.width, fill)
            shared[self.slots.slot] = values
            if np.array_equal(shared[self.slots.slot].view(np.int64), values.view(np.int64)):  # NaN equals NaN
                return shared
        return self.padded(column, fill)

    def vectors(self, columns: tuple[str, ...], fill: float) -> Float[np.ndarray, "*fixes slots axes"]:
        return np.stack(np.broadcast_arrays(*(self.parameter(column, fill) for column in columns)), axis=-1)
