"""Which rows make one fix: those of one epoch, of one line of a wide table, of one time, or of one window."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from .._columns import AXES, FIX_LABELS, GEODETIC, TIMES
from .._files import label_codes
from .._files.table import LINE, Table
from .._limits import MAX_STATIONS_PER_FIX
from .candidates import Candidates, Codes, paired
from .conversions import FIX
from .loading import ASIDE, SPARE
from .refusals import Unclear, column_offer
from .sources import Gathered
from .timing import Clock, Times
from .windows import number_windows, window_offer

if TYPE_CHECKING:
    from .measurement_table import Measurements


@dataclass(frozen=True)
class Epochs:
    """`table` has `FIX` in place of the labels and the time."""

    table: Table
    labels: pl.DataFrame  # the line, epoch and target of each fix
    places: dict[str, int]  # where the labels stood in the source
    clock: Clock | None  # its table has `FIX`
    hints: list[str]
    remedy: str  # what to add to a message about a fix that has too many rows


def fix_times(measurements: "Measurements") -> Times | None:
    """The time of each fix: its `time`, else its earliest `toa`, else its `epoch`. None if that is no time."""
    clock = measurements.clock
    times = clock and clock.read_if_times()
    return clock and times and times.gather(times.earliest_rows(clock.table.rows[FIX]))


def number_fixes(source: Gathered, by_time: bool, notes: list[str]) -> Epochs:
    """With `by_time`, the rows of one target and time are one fix, however few they are."""
    columns = Candidates(source, notes)
    epochs = _by_first_rule(columns, by_time)
    if by_time and epochs.clock and epochs.clock.name == "epoch" and epochs.clock.read_if_times():
        columns.times(epochs.clock)  # It refuses numbers that cannot be seconds.
    return epochs


def _by_first_rule(columns: Candidates, by_time: bool) -> Epochs:
    window = columns.options.window
    if window is not None and "epoch" in columns.table:
        columns.notes.append(columns.table.origin.message("--window is left out, as the table has 'epoch'"))
        window = None
    asked = by_time or window is not None
    if columns.has_spare("target"):
        varies = columns.varies("target")
        if asked or columns.source.by_rows or columns.recur(*FIX_LABELS) or (varies and not columns.complete):
            columns.adopt("target")
        elif varies:
            columns.note_ignored("target")
    if asked:
        columns.adopt("time")

    if window is not None:
        return _by_window(columns, window)
    if by_time and "time" in columns.table and not ("epoch" in columns.table and columns.shares_unknowns()):
        return _by_equal_times(columns, by_time)
    if "epoch" in columns.table:
        return _finish(columns, columns.codes(*FIX_LABELS))
    if columns.source.by_rows:
        return _by_lines(columns)
    # Under usual names, events that no station shares are apart too.
    events = not columns.complete and columns.varies("epoch")
    if by_time or columns.recur("target") or (events and _counter_serves(columns)):
        if _counter_serves(columns) and columns.adopt("epoch"):
            return _finish(columns, columns.codes(*FIX_LABELS))
        if columns.adopt("time"):
            return _by_equal_times(columns, by_time)
    elif columns.timed and "station" not in columns.table and columns.recur("target", by_position=True):
        columns.note_ignored("epoch")
    return _finish(columns, columns.codes("target"))


def _counter_serves(columns: Candidates) -> bool:
    """A counter may count rows and not fixes, or start over. A `time` that gathers the rows comes before it."""
    if not (columns.has_spare("epoch") and columns.gathers(SPARE["epoch"])):
        return False
    if "time" in columns.table and columns.gathers("time"):
        return False
    return not (columns.timed and columns.recur("target", SPARE["epoch"], *AXES, *GEODETIC))


def _by_lines(columns: Candidates) -> Epochs:
    fix = label_codes(columns.table.rows[LINE])[0]
    for name in ("time", "epoch"):
        if columns.adopt(name, needed=False):
            return _finish(columns, fix, columns.table.rows[name], name)
    return _finish(columns, fix, pl.Series(fix + 1))


def _by_equal_times(columns: Candidates, by_time: bool) -> Epochs:
    """A `time` that cannot be read as one is still a label."""
    fix, clock = columns.codes("target", "time"), columns.clock()
    assert clock is not None
    times = columns.times(clock) if by_time else clock.read_if_times()
    if times is not None and not times.seconds.has_nulls():
        fix = paired(columns.codes("target"), label_codes(times.seconds)[0])
        fix = _in_order_of_time(fix, times) if len(columns.source.headers) > 1 else fix
    hints = []
    if not by_time:
        columns.notes.append(columns.table.origin.message("with no 'epoch', the rows of one time are a fix"))
        if np.median(np.bincount(fix)) == 1:
            stations = columns.station_codes(by_position=True)
            offer = window_offer(times, None if stations is None else paired(columns.codes("target"), stations))
            cause = "most rows have a time of their own, and so are a fix of their own"
            hints.append(f"{cause}: give {offer} to gather them, or use jaxtdoa track")
    name = "epoch" if "epoch" in columns.table else "time"
    return replace(_finish(columns, fix, columns.table.rows[name], name), hints=hints)


def _by_window(columns: Candidates, window: float) -> Epochs:
    if (clock := columns.clock()) is None:
        cells = columns.table.cells
        offers = [column_offer(("time", cells[place])) for place in columns.source.headers[0].free() if cells[place]]
        raise Unclear(columns.table, "--window needs a column 'time', or times of arrival", offers)
    times, target = columns.times(clock), columns.codes("target")
    if times.seconds.has_nulls():
        columns.table.note(pl.lit(times.seconds.is_null()), "with no time, the row is in no window", columns.notes)
        timed = times.seconds.is_not_null().arg_true()
        if not len(timed):
            raise columns.table.origin.error(f"--window needs times, but every {clock.name} is empty")
        columns.table = columns.table.with_rows(columns.table.rows[timed])
        times, target = times.gather(timed), target[timed]
    fix = _in_order_of_time(number_windows(columns.table, target, times, window), times)
    typed = columns.table.rows["time"] if clock.name == "time" else times.typed if times.notation else times.seconds
    if isinstance(typed.dtype, pl.Decimal) and typed.dtype.scale:
        typed = typed.cast(pl.String).str.replace(r"\.?0*$", "")
    return _finish(columns, fix, typed, clock.name, times.earliest_rows(pl.Series(fix)))


def _finish(
    columns: Candidates, fix: Codes, epoch: pl.Series | None = None, name: str = "", first: pl.Series | None = None
) -> Epochs:
    """`epoch` has a label for each row, from the column `name`. A fix takes that of its `first` row."""
    clock, table = columns.clock(), columns.table
    if clock is not None:
        clock = replace(clock, table=clock.table.with_columns(pl.Series(FIX, fix)))
    if epoch is not None:
        table = table.with_columns(epoch.alias("epoch"))
    names = table.among(*FIX_LABELS)
    if first is None:
        rows = np.empty(fix.max() + 1, np.int64)
        rows[fix[::-1]] = np.arange(len(fix))[::-1]
        first = pl.Series(rows)
    labels = table.rows.select(LINE, *names)[first]
    read = {each: columns.columns.get(name if each == "epoch" and epoch is not None else each) for each in names}
    single = len(columns.source.headers) == 1 and name not in TIMES
    places = {each: column.places[0] for each, column in read.items() if single and column and len(column.places) == 1}
    remedy = "" if "epoch" in names else "; with no 'epoch' or 'time', all rows of a target are one fix"
    if remedy and clock is not None and clock.name in TIMES:
        remedy += ", unless --window SECONDS parts them by their times of arrival"
    elif remedy:
        remedy += ", unless --column epoch=HEADER names what parts them"
    if len(crowded := np.flatnonzero(np.bincount(fix) > MAX_STATIONS_PER_FIX)):
        cause = f"one fix has more than {MAX_STATIONS_PER_FIX:,} stations{remedy}"
        raise table.origin.error(cause, labels[LINE][int(crowded[0])])
    table = table.without(*FIX_LABELS, *ASIDE).with_columns(pl.Series(FIX, fix))
    return Epochs(table, labels, places, clock, [], remedy)


def _in_order_of_time(fix: Codes, times: Times) -> Codes:
    starts = times.seconds.gather(times.earliest_rows(pl.Series(fix)))
    return (starts.rank("ordinal") - 1).cast(pl.Int32).to_numpy()[fix]
