"""Gathering rows that each have their own time into fixes."""

import numpy as np
import polars as pl

from .._files.table import Table
from .fix_labels import Codes
from .timing import Times

# Whole nanoseconds in 64 bits span 292 years.
_LONGEST_SPAN = 9e9


def number_windows(table: Table, target: Codes, times: Times, window: float) -> Codes:
    """Number the windows. Each begins at a target's first row that lies beyond the previous window."""
    since = times.seconds - times.seconds.min()
    table.refuse(since.cast(pl.Float64) > _LONGEST_SPAN, "its time is centuries after another row's")
    ticks = (since * 10**9).round(0).cast(pl.Int64).to_numpy()
    width = round(min(window, ticks.max() * 1e-9 + 1) * 1e9)
    order = np.lexsort((ticks, target))
    ticks, opens = ticks[order], np.zeros(len(order), bool)
    ends = np.cumsum(np.bincount(target))
    for start, end in zip([0, *ends[:-1]], ends):
        following = np.searchsorted(ticks[start:end] - width, ticks[start:end], "right")
        row = 0
        while row < end - start:
            opens[start + row] = True
            row = following.item(row)
    fix = np.empty(len(order), np.int32)
    fix[order] = np.cumsum(opens) - 1
    return fix
