"""Converting rows of measurements to a `Model` and the arrays that `solve` takes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int, Shaped

import jaxtdoa as jt

from ..._checked.conversions import FIX, IS_REFERENCE, SPEED
from ..._checked.measurement_table import Measurements
from ..._checked.transmitters import TRANSMITTER, TRANSMITTER_AXES, TRANSMITTER_VELOCITY
from ..._columns import BISTATIC, DIFFERENCES, STATION_SIGMAS, VELOCITY
from ..._options import Options
from .settings import make_kind, model_settings
from .slots import Slots, assign_slots, is_paired

# The most slots in one call of `solve`. It bounds the memory of the padded arrays, and paces the progress bar.
_BATCH_SLOTS = 2**19


@dataclass(frozen=True)
class Batch:
    """The arguments of one call of `solve`, and where they came from in the table."""

    fixes: Int[np.ndarray, " fixes"]
    model: jt.Model
    observed: list[Float[np.ndarray, "fixes _"]]  # in the order of `Measurements.kinds`
    clocks: Int[np.ndarray, " biases"]  # the clock of each of the model's biases
    rows: pl.DataFrame  # the rows of these fixes
    sources: list[Int[np.ndarray, "fixes _"]]  # for each observation, its place in `rows`, or -1


def batches(measurements: Measurements) -> Iterator[Batch]:
    """Yield batches that together hold every fix exactly once."""
    for slots in assign_slots(measurements):
        fix = slots.rows[FIX].to_numpy()
        for fixes in np.array_split(slots.fixes, -(-len(slots.fixes) * slots.width // _BATCH_SLOTS)):
            start, stop = (int(row) for row in np.searchsorted(fix, np.array([fixes[0], fixes[-1] + 1], fix.dtype)))
            part = replace(slots, fixes=fixes, rows=slots.rows[start:stop], slot=slots.slot[start:stop])
            yield pack(measurements, part)


def pack(measurements: Measurements, slots: Slots) -> Batch:
    """The model and observations of the fixes of `slots`, with NaN in the empty slots."""
    grid, options = SlotGrid(slots), measurements.options
    velocity = VELOCITY[: len(measurements.axes)]
    sigmas = {name: grid.parameter(name, 0.0) for name in STATION_SIGMAS if name in slots.rows.columns}
    stations = jt.Stations(
        grid.vectors(measurements.axes, np.nan),
        grid.vectors(velocity, 0.0) if velocity[0] in slots.rows.columns else None,
        sigmas.get("position_sigma"),
        frame=measurements.frame,
        velocity_sigma=sigmas.get("velocity_sigma"),
    )
    clocks, groups = np.unique(slots.clock, return_inverse=True)
    kinds, observed, sources = [], [], []
    pairs = _pairs(grid, measurements) if is_paired(slots.rows) else None
    against = {"reference": slots.reference} if pairs is None else {"pairs": pairs}
    of_ranges = {"groups": groups.tolist() if len(clocks) > 1 else None, "offset_sigma": sigmas.get("offset_sigma")}
    keywords = {"range": of_ranges} | dict.fromkeys(DIFFERENCES, against)
    if TRANSMITTER in slots.rows.columns:
        of_echoes = {"transmitter": _transmitters(grid, measurements)}
        keywords |= dict.fromkeys(BISTATIC, of_echoes)
    places = grid.spread(np.arange(slots.rows.height, dtype=np.int32), -1)
    for name in measurements.kinds:
        values, sigma, source = grid.padded(name, np.nan), grid.parameter(f"{name}_sigma", 1.0), places
        if name in DIFFERENCES and pairs is None:
            values, source = (np.delete(array, slots.reference, axis=-1) for array in (values, source))
        if name == "altitude":
            first = np.argmax(~np.isnan(values), axis=-1, keepdims=True)
            values, sigma, source = (
                np.take_along_axis(a, first, -1) for a in np.broadcast_arrays(values, sigma, source)
            )
        kinds.append(make_kind(name, sigma, options, **keywords.get(name, {})))
        observed.append(values)
        sources.append(source)
    settings = model_settings(options, measurements.axes, measurements.surface)
    if SPEED in slots.rows.columns:
        settings["speed"] = _speeds(grid, options)
    model = jt.Model(stations, kinds, **settings)
    return Batch(slots.fixes, model, observed, clocks, slots.rows, sources)


def _transmitters(grid: "SlotGrid", measurements: Measurements) -> jt.Stations:
    """Return the transmitter of each slot."""
    position, velocity = (names[: len(measurements.axes)] for names in (TRANSMITTER_AXES, TRANSMITTER_VELOCITY))
    moving = velocity[0] in grid.slots.rows.columns
    return jt.Stations(
        grid.vectors(position, np.nan), grid.vectors(velocity, 0.0) if moving else None, frame=measurements.frame
    )


def _pairs(grid: "SlotGrid", measurements: Measurements) -> Float[np.ndarray, "*fixes slots 2"]:
    """The two slots of the difference that stands in each slot. Rows that repeat a station use its first slot."""
    rows = grid.slots.rows.with_columns(slot=grid.slots.slot)
    about = (*measurements.axes, *VELOCITY, *STATION_SIGMAS, *(f"{kind}_sigma" for kind in DIFFERENCES))
    own = pl.col("slot").first().over(FIX, "station", *(name for name in about if name in rows.columns))
    references = rows.filter(IS_REFERENCE).select(FIX, reference="station", other="slot")
    ends = rows.join(references, [FIX, "reference"], "left", maintain_order="left").select(own, "other")
    ends = ends.select(pl.when(pl.col("slot") != pl.col("other")).then(pl.all()).cast(pl.Float64).name.keep())
    return np.stack([grid.spread(end.to_numpy(), np.nan) for end in ends], axis=-1)


def _speeds(grid: "SlotGrid", options: Options) -> Float[np.ndarray, "*fixes slots"]:
    """Return the signal speeds, as one for each fix if they do not vary within it, since that is cheaper to solve."""
    speeds = grid.padded(SPEED, np.nan)
    slowest, fastest = (extreme.reduce(speeds, axis=-1, keepdims=True) for extreme in (np.fmin, np.fmax))
    return speeds if (slowest < fastest).any() else np.nan_to_num(fastest, nan=options.signal_speed)


class SlotGrid:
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
        """Return a padded column. If all fixes agree, it has one value for each slot, which is cheaper to solve."""
        if self.slots.share:
            values = self.slots.rows[column].fill_null(fill).to_numpy()
            shared = np.full(self.slots.width, fill)
            shared[self.slots.slot] = values
            if np.array_equal(shared[self.slots.slot].view(np.int64), values.view(np.int64)):  # NaN equals NaN
                return shared
        return self.padded(column, fill)

    def vectors(self, columns: tuple[str, ...], fill: float) -> Float[np.ndarray, "*fixes slots axes"]:
        return np.stack(np.broadcast_arrays(*(self.parameter(column, fill) for column in columns)), axis=-1)
