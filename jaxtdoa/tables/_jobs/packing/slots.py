"""Which fixes are solved together, and which slot of the padded arrays each row takes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from ..._checked.conversions import FIX, IS_REFERENCE, PAIRED
from ..._checked.measurement_table import Measurements

Chosen = Bool[np.ndarray, " fixes"]

# This many slots are solved in a small part of the time that one more shape takes to compile. Below it, padding
# is free, and shapes are made alike so that one file's compiled code serves the next.
_FREE_SLOTS = 2**17
_LEAST_WIDTH, _CLOCK_WIDTH_STEP = 8, 4
# Above that size, a bucket has at most this many slots for each row.
_MOST_PADDING = 2


@dataclass(frozen=True)
class Slots:
    """The assignment of some fixes' rows to the slots of arrays of one width."""

    fixes: Int[np.ndarray, " fixes"]  # ascending
    rows: pl.DataFrame  # the rows of these fixes
    slot: Int[np.ndarray, " rows"]
    clock: Int[np.ndarray, " slots"]  # a model has one clock for each slot, whichever station fills it
    reference: int = 0  # the slot that differences are taken against
    share: bool = True  # whether to give the model what all fixes have in common only once
    # For tracks, the batch's shape: each entry is a place in `fixes`, or -1 for padding.
    arrangement: Int[np.ndarray, "tracks epochs"] | None = None

    @property
    def width(self) -> int:
        return len(self.clock)


def assign_slots(measurements: Measurements) -> Iterator[Slots]:
    """Split the fixes into the few buckets that keep padding in bounds."""
    fix = measurements.rows[FIX].to_numpy()
    for chosen, most in buckets(np.bincount(fix), paired_fixes(measurements)):
        rows = measurements.rows if chosen.all() else measurements.rows.filter(pl.Series(chosen[fix]))
        fixes = np.flatnonzero(chosen)
        small = len(fixes) * most <= _FREE_SLOTS
        few_stations = not small and len(fixes) * len(measurements.stations) <= _MOST_PADDING * rows.height
        yield (few_stations and by_station(fixes, rows, len(measurements.stations))) or by_rank(fixes, rows, small)


def paired_fixes(measurements: Measurements) -> Chosen:
    """Whether the reference changes within each fix."""
    rows, paired = measurements.rows, np.zeros(measurements.labels.height, bool)
    if PAIRED in rows.columns:
        paired[rows[FIX].to_numpy()] = rows[PAIRED].to_numpy()
    return paired


def is_paired(rows: pl.DataFrame) -> bool:
    """Whether the reference changes within any of these fixes."""
    return PAIRED in rows.columns and rows[PAIRED].any()


def buckets(counts: Int[np.ndarray, " fixes"], paired: Chosen) -> Iterator[tuple[Chosen, int]]:
    """Yield each set of fixes or tracks that can share a model, and the largest of their `counts` of rows or epochs.

    Starting from the largest count, each bucket takes as many smaller ones as the limit on padding allows. Fixes whose
    reference changes need a different model, so they get their own buckets.
    """
    for sort in (~paired, paired):
        sizes, fixes = (values[::-1] for values in np.unique(counts[sort], return_counts=True))
        while len(sizes):
            slots, rows = sizes[0] * np.cumsum(fixes), np.cumsum(sizes * fixes)
            taken = np.count_nonzero(slots <= np.maximum(_MOST_PADDING * rows, _FREE_SLOTS))
            yield sort & (sizes[taken - 1] <= counts) & (counts <= sizes[0]), int(sizes[0])
            sizes, fixes = sizes[taken:], fixes[taken:]


def by_station(fixes: Int[np.ndarray, " fixes"], rows: pl.DataFrame, stations: int) -> Slots | None:
    """Put station i in slot i, so that all fixes share their stations.

    It returns None if a station appears twice in a fix, or if a station's clock or the reference varies.
    """
    slot, clock = rows["station"].to_numpy(), rows["clock"].to_numpy()
    if ((np.diff(slot) == 0) & (np.diff(rows[FIX].to_numpy()) == 0)).any():
        return None
    slot_clock = np.full(stations, clock[0])
    slot_clock[slot] = clock
    shared = IS_REFERENCE in rows.columns and not is_paired(rows)
    references = rows["station"].filter(rows[IS_REFERENCE]).unique() if shared else []
    if len(references) > 1 or stations < 2 or not np.array_equal(slot_clock[slot], clock):
        return None
    return Slots(fixes, rows, slot, slot_clock, references[0] if len(references) else 0)


def by_rank(fixes: Int[np.ndarray, " fixes"], rows: pl.DataFrame, small: bool) -> Slots:
    """Give each clock a run of slots, which a fix's rows fill from the left, starting with its reference."""
    keys = [FIX] if rows["clock"].max() == 0 else [FIX, "clock"]
    rank = pl.int_range(pl.len(), dtype=pl.Int32)
    if IS_REFERENCE in rows.columns:
        rank = (~pl.col(IS_REFERENCE)).cast(pl.UInt8).rank("ordinal").cast(pl.Int32) - 1
    rank = rows.select(rank.over(keys)).to_series().to_numpy()
    clock = rows["clock"].to_numpy()
    widths = np.zeros(clock.max() + 1, np.int32)
    np.maximum.at(widths, clock, rank + 1)
    if len(widths) == 1:
        # A difference needs two slots.
        widths[0] = max(_LEAST_WIDTH, 2 ** int(rank.max()).bit_length()) if small else max(2, widths[0])
    elif small:
        widths = np.where(widths > _CLOCK_WIDTH_STEP, widths + -widths % _CLOCK_WIDTH_STEP, widths)
    starts = np.cumsum(widths) - widths
    return Slots(fixes, rows, starts[clock] + rank, np.repeat(np.arange(len(widths)), widths), share=not small)
