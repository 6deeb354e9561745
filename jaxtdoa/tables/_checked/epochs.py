"""Numbering the fixes: the rows of one epoch, of one line of a wide table, of one time, or of one window."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from .._columns import FIX_LABELS, TIMES
from .._errors import listed
from .._files import label_codes
from .._files.table import LINE, Table
from .._limits import MAX_STATIONS_PER_FIX
from .._plan import DOUBTFUL, Grouping
from .._refusals import Unclear, column_form, column_offer
from .conversions import FIX
from .fix_labels import Codes, FixLabels, paired
from .loading import ASIDE
from .sources import Gathered
from .timing import DELAY, TimeColumn, Times
from .windows import number_windows

if TYPE_CHECKING:
    from .measurement_table import Measurements


@dataclass(frozen=True)
class NumberedFixes:
    """A table whose rows are assigned to fixes.

    `table` has the column `FIX` in place of the labels and the time. It keeps any column `DOUBTFUL`.
    """

    table: Table
    labels: pl.DataFrame  # the line, epoch and target of each fix
    places: dict[str, int]  # where the labels stood in the source
    clock: TimeColumn | None  # its table has `FIX`
    remedy: str  # what to add to a message about a fix that has too many rows


def fix_times(measurements: "Measurements") -> Times | None:
    """Return the time of each fix: its `time`, else its earliest `toa`, else its `epoch`.

    It is None if that is not a time.
    """
    if (clock := measurements.clock) is None or (times := clock.read_if_times()) is None:
        return None
    times = times.less_delays(clock.table)
    return times.gather(times.earliest_rows(clock.table.rows[FIX]))


def number_fixes(source: Gathered, grouping: Grouping, by_time: bool, notes: list[str]) -> NumberedFixes:
    """Number the fixes as the grouping says. With `by_time`, their times will be needed, so those are checked too."""
    columns = FixLabels(source, notes)
    for name in grouping.adopted:
        columns.adopt(name)
    parting = {"epoch": "epoch", "window": "time", "time": "time"}.get(grouping.rule, "target")
    columns.skip_failed_readings(*dict.fromkeys((parting, "target")))
    if columns.table.rows.is_empty():
        raise columns.table.origin.error("no row has a measurement")
    if grouping.rule == "window":
        epochs = _by_window(columns, source.options.window or 0.0)
    elif grouping.rule == "time":
        epochs = _by_equal_times(columns, by_time)
    elif grouping.rule == "line":
        epochs = _by_lines(columns)
    else:
        epochs = _finish(columns, columns.codes(*FIX_LABELS))
    if by_time and epochs.clock and epochs.clock.name == "epoch" and epochs.clock.read_if_times():
        columns.checked_times(epochs.clock)  # It refuses numbers that cannot be seconds.
    return epochs


def _by_lines(columns: FixLabels) -> NumberedFixes:
    fix = label_codes(columns.table.rows[LINE])[0]
    for name in columns.table.among("time", "epoch"):
        return _finish(columns, fix, columns.table.rows[name], name)
    return _finish(columns, fix, pl.Series(fix + 1))


def _by_equal_times(columns: FixLabels, by_time: bool) -> NumberedFixes:
    """Group the rows that have equal times. A `time` that cannot be parsed still serves as a label."""
    fix, clock = columns.codes("target", "time"), columns.clock()
    assert clock is not None
    times = columns.checked_times(clock) if by_time else clock.read_if_times()
    if times is not None and not times.seconds.has_nulls():
        fix = paired(columns.codes("target"), label_codes(times.seconds)[0])
        fix = _in_order_of_time(fix, times) if len(columns.source.layouts) > 1 else fix
    name = "epoch" if "epoch" in columns.table else "time"
    return _finish(columns, fix, columns.table.rows[name], name)


def _by_window(columns: FixLabels, window: float) -> NumberedFixes:
    if (clock := columns.clock()) is None:
        cells = columns.table.cells
        offers = [column_offer(("time", cells[place])) for place in columns.source.layouts[0].unread() if cells[place]]
        raise Unclear(columns.table, "--window needs a column 'time', or times of arrival", offers, column_form("time"))
    times, target = columns.checked_times(clock), columns.codes("target")
    if times.seconds.has_nulls():
        columns.table.note(pl.lit(times.seconds.is_null()), "with no time, the row is in no window", columns.notes)
        timed = times.seconds.is_not_null().arg_true()
        if not len(timed):
            raise columns.table.origin.error(f"--window needs times, but every {clock.name} is empty")
        columns.table = columns.table.with_rows(columns.table.rows[timed])
        times, target = times.gather(timed), target[timed]
    on_one_clock = times.less_delays(columns.table) if clock.name in TIMES else times
    fix = _in_order_of_time(number_windows(columns.table, target, on_one_clock, window), on_one_clock)
    typed = columns.table.rows["time"] if clock.name == "time" else times.typed if times.notation else times.seconds
    if isinstance(typed.dtype, pl.Decimal) and typed.dtype.scale:
        typed = typed.cast(pl.String).str.replace(r"\.?0*$", "")
    return _finish(columns, fix, typed, clock.name, times.earliest_rows(pl.Series(fix)))


def _finish(
    columns: FixLabels, fix: Codes, epoch: pl.Series | None = None, name: str = "", first: pl.Series | None = None
) -> NumberedFixes:
    """Label the fixes.

    Any `epoch` has a label for each row, from the column `name`, and a fix takes its `first` row's.
    """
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
    single = len(columns.source.layouts) == 1 and name not in TIMES
    places = {each: column.places[0] for each, column in read.items() if single and column and len(column.places) == 1}
    remedy = "" if "epoch" in names else "; with no 'epoch' or 'time', all rows of a target are one fix"
    if remedy and clock is not None and clock.name in TIMES:
        remedy += ", unless --window SECONDS separates them by their times of arrival"
    elif remedy:
        remedy += ", unless --column epoch=HEADER names what separates them"
    if len(crowded := np.flatnonzero(np.bincount(fix) > MAX_STATIONS_PER_FIX)):
        cause = f"one fix has more than {MAX_STATIONS_PER_FIX:,} rows"
        cause += remedy or "; name an epoch that separates them, with --column epoch=HEADER"
        if any(table.cells):
            cause += f"; the header has {listed(table.cells)}"
        raise table.origin.error(cause, labels[LINE][int(crowded[0])])
    table = table.without(*FIX_LABELS, DELAY, *(name for name in ASIDE if name != DOUBTFUL)).with_columns(
        pl.Series(FIX, fix)
    )
    return NumberedFixes(table, labels, places, clock, remedy)


def _in_order_of_time(fix: Codes, times: Times) -> Codes:
    starts = times.seconds.gather(times.earliest_rows(pl.Series(fix)))
    return (starts.rank("ordinal") - 1).cast(pl.Int32).to_numpy()[fix]
