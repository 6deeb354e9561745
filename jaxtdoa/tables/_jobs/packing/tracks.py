"""A table's fixes as tracks: one for each target, with time as the last axis of the batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from ..._checked.conversions import FIX
from ..._checked.measurement_table import Measurements
from ..._files import label_codes
from ..._limits import MAX_TRACK_SLOTS
from .batches import Batch, SlotGrid, pack
from .slots import Slots, buckets, by_rank, by_station, paired_fixes

# The most slots in one call of `track`, unless a single track has more. It bounds the memory of the padded arrays.
_BATCH_SLOTS = 2**21
# A station keeps one slot if that takes at most this many times the slots of the fullest epoch.
_MOST_PADDING = 2


@dataclass(frozen=True)
class TrackBatch:
    """The arguments of one call of `track`. The batch's arrays have axes of tracks and epochs in place of fixes."""

    batch: Batch
    arrangement: Int[np.ndarray, "tracks epochs"]  # each epoch's place in `batch.fixes`, or -1 for padding
    time: Float[np.ndarray, "tracks epochs"]
    stations: Int[np.ndarray, "tracks epochs slots"] | None  # each slot's station, or None if that is fixed


def target_numbers(measurements: Measurements) -> Int[np.ndarray, " fixes"]:
    labels = measurements.labels
    return label_codes(labels["target"])[0] if "target" in labels.columns else np.zeros(labels.height, np.int32)


def tracks(measurements: Measurements, seconds: Float[np.ndarray, " fixes"]) -> Iterator[TrackBatch]:
    """Yield batches that hold every fix once. Tracks of similar length go together, which limits the padding."""
    target, fix = target_numbers(measurements), measurements.rows[FIX].to_numpy()
    lengths, widths = np.bincount(target), np.zeros(target.max() + 1, np.int64)
    np.maximum.at(widths, target, np.bincount(fix))
    if (sizes := lengths * widths).max() > MAX_TRACK_SLOTS:
        longest = sizes.argmax()
        raise measurements.origin.error(
            f"a track has {lengths[longest]:,} epochs and up to {widths[longest]:,} rows in one, but their product may "
            f"be at most {MAX_TRACK_SLOTS:,}; split the table"
        )
    for bucket, most in buckets(lengths, np.bincount(target, paired_fixes(measurements)) > 0):
        alike = np.flatnonzero(bucket)
        calls = min(len(alike), -(-len(alike) * most * widths[alike].max() // _BATCH_SLOTS))
        for targets in np.array_split(alike, calls):
            chosen = np.isin(target, targets)
            fixes, rows = np.flatnonzero(chosen), measurements.rows.filter(pl.Series(chosen[fix]))
            arrangement = _arrange(np.searchsorted(targets, target[fixes]), seconds[fixes])
            few = len(measurements.stations) <= _MOST_PADDING * max(2, widths[targets].max())
            own = by_station(fixes, rows, len(measurements.stations)) if few else None
            slots = replace(own or by_rank(fixes, rows, small=False), arrangement=arrangement)
            time = np.append(seconds[fixes], np.nan)[arrangement]
            stations = None if own else _stations(slots, target)
            yield TrackBatch(pack(measurements, slots), arrangement, time, stations)


def _arrange(track: Int[np.ndarray, " fixes"], seconds: Float[np.ndarray, " fixes"]) -> Int[np.ndarray, "tracks _"]:
    """Arrange the fixes by track and in order of time. A fix with no time comes last, next to the padding."""
    order, lengths = np.lexsort((seconds, track)), np.bincount(track)
    arrangement = np.full((len(lengths), lengths.max()), -1)
    arrangement[np.arange(lengths.max()) < lengths[:, None]] = order
    return arrangement


def _stations(slots: Slots, target: Int[np.ndarray, " fixes"]) -> Int[np.ndarray, "tracks epochs slots"]:
    """Number each track's stations from 0, because the jackknife takes one step for each number."""
    rows = slots.rows.select("station", target=target[slots.rows[FIX].to_numpy()])
    numbers = rows.select(pl.col("station").rank("dense").over("target") - 1).to_series()
    return SlotGrid(slots).spread(numbers.to_numpy(), 0)
