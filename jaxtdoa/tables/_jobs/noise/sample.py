"""Choosing an evenly spread sample of a table, so that fitting the levels takes the same time for any size of file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from ..._checked.conversions import FIX
from ..._checked.measurement_table import Measurements
from ..packing.tracks import target_numbers
from .blocks import GOLDEN, MOST_ROWS

# The number of measurements in a sample. Even if only one in five is redundant, they determine a level to about 3%.
_SAMPLE = 8000
# A large file is tracked in about so many stretches, each long enough for a track to settle.
_STRETCHES = 8

Fixes = Int[np.ndarray, " chosen"]


def measurement_counts(table: Measurements, kinds: Sequence[str]) -> Int[np.ndarray, " fixes"]:
    """How many measurements of these kinds each fix has."""
    each = table.rows.select(pl.sum_horizontal(pl.col(kinds).is_not_null())).to_series().to_numpy()
    return np.bincount(table.rows[FIX].to_numpy(), each, table.labels.height).astype(int)


def some_fixes(table: Measurements, fitted: Sequence[Sequence[str]]) -> Measurements:
    """For each level, choose fixes that have one of its kinds, preferring those with redundant measurements."""
    counts = measurement_counts(table, table.kinds)
    unknowns = len(table.axes) - table.surface + (table.options.bias and "range" in table.kinds)
    chosen = []
    for kinds in fitted:
        (fixes,) = np.nonzero(measurement_counts(table, kinds))
        spare = counts[fixes] > unknowns
        for group in (fixes[spare], fixes[~spare]):
            chosen.append(group[_spread(np.minimum(counts[group], MOST_ROWS))])
            if np.minimum(counts[group], MOST_ROWS).sum() >= _SAMPLE:
                break
    return _only(table, np.unique(np.concatenate(chosen)))


def some_stretches(
    table: Measurements, seconds: Float[np.ndarray, " fixes"]
) -> tuple[Measurements, Float[np.ndarray, " chosen"]]:
    """Choose runs of consecutive epochs, each labelled as a target of its own, and return their times too.

    A small table is kept whole.
    """
    counts = np.maximum(measurement_counts(table, table.kinds), 1)
    if counts.sum() <= _SAMPLE:
        return table, seconds
    target = target_numbers(table)
    order = np.lexsort((seconds, target))
    epochs = max(_SAMPLE // _STRETCHES // round(np.minimum(counts, MOST_ROWS).mean()), 1)
    within_track = np.arange(len(order)) - np.searchsorted(target[order], target[order])
    stretch = np.empty(len(order), int)
    stretch[order] = np.cumsum(within_track % epochs == 0) - 1
    (fixes,) = np.nonzero(np.isin(stretch, _spread(np.bincount(stretch, np.minimum(counts, MOST_ROWS)))))
    part = _only(table, fixes)
    return replace(part, labels=part.labels.with_columns(target=stretch[fixes])), seconds[fixes]


def _spread(sizes: np.ndarray) -> Fixes:
    """Return the indices of evenly spread items whose sizes add up to about one sample."""
    share = _SAMPLE / max(sizes.sum(), 1)
    return np.flatnonzero(np.arange(len(sizes)) * GOLDEN % 1 < share)


def _only(table: Measurements, fixes: Fixes) -> Measurements:
    """Return the table of these fixes, which are in ascending order. Only the fields that packing needs are updated."""
    number = np.full(table.labels.height, -1)
    number[fixes] = np.arange(len(fixes))
    fix = table.rows[FIX].to_numpy()
    (rows,) = np.nonzero(number[fix] >= 0)
    renumbered = table.rows[rows].with_columns(pl.Series(FIX, number[fix[rows]].astype(fix.dtype)))
    return replace(table, rows=renumbered, labels=table.labels[fixes], low_precision=table.low_precision[fixes])
