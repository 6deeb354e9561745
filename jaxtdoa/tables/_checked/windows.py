"""Gathering rows that each have their own time into fixes."""

import math

import numpy as np
import polars as pl

from .._files.table import Table
from .candidates import Codes
from .timing import SMALL_UNITS, Times

# Whole nanoseconds in 64 bits span 292 years.
_LONGEST_SPAN = 9e9
# With more stations than this taking turns, the window that is offered keeps the margin of this many.
_MOST_TURNS = 8


def number_windows(table: Table, target: Codes, times: Times, window: float) -> Codes:
    """Each window begins at a target's first row that is past the one before."""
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


def window_offer(times: Times | None, stations: Codes | None) -> str:
    """A little less than the time after which a station hears the same target again. `stations` numbers such pairs."""
    if times is not None and stations is not None:
        rows = pl.DataFrame({"station": stations, "at": times.seconds}).sort("at")
        gaps = rows.select(pl.col("at").diff().over("station").cast(pl.Float64)).to_series()
        if period := gaps.filter(gaps > 0).quantile(0.25):
            unit = times.unit_since_1970()
            width = period / SMALL_UNITS.get(unit or "", 1) * (1 - 0.5 / min(stations.max() + 1, _MOST_TURNS))
            step = 10 ** (math.floor(math.log10(width)) - 1)
            return f"{f'--unit time={unit} ' if unit else ''}--window {width // step * step:g}"
    return "--window SECONDS"
