"""The columns that tell a table's fixes apart."""

from fractions import Fraction

import numpy as np
import polars as pl
from jaxtyping import Int

from .._columns import FIX_LABELS, MEASURED, SCHEMA, TIMES
from .._files import label_codes
from .._files.labels import as_type
from .._files.table import LINE
from .._plan import Layout
from .._refusals import Unclear, shown
from .._units import size_of
from .loading import ASIDE, SPARE
from .scaling import TYPED
from .sources import Gathered
from .timing import DELAY, TimeColumn, Times

Codes = Int[np.ndarray, " rows"]


class FixLabels:
    """A table whose spare columns can become `epoch`, `target` or `time`."""

    def __init__(self, source: Gathered, notes: list[str]) -> None:
        self.source, self.options, self.notes = source, source.options, notes
        table = source.table
        self.table = table.without(*(name for name in table.among(*FIX_LABELS, *ASIDE) if not table.rows[name].count()))
        self.columns = dict(source.layouts[0].columns)

    def adopt(self, name: str) -> Layout:
        """Read the spare column for `name` as that column. Return the layout of the first file that has it."""
        layout = next(layout for layout in self.source.layouts if name in layout.spare)
        # If there are several files, some may have the column under its standard name.
        texts = [as_type(self.table.rows[each], pl.String()) for each in (name, SPARE[name]) if name in self.table]
        self.table = self.table.with_columns(pl.coalesce(texts or SPARE[name]).alias(name)).without(SPARE[name])
        self.columns[name] = layout.spare[name][0]
        return layout

    def skip_failed_readings(self, *names: str) -> None:
        """Leave out, with a note, the rows that lack one of these labels and measured nothing either."""
        for name in (name for name in self.table.among(*names) if self.table.rows[name].has_nulls()):
            failed = pl.all_horizontal(pl.col(name, *self.table.among(*MEASURED)).is_null())
            self.table.note(failed, f"the row has neither a measurement nor its {name}, so it is skipped", self.notes)
            self.table = self.table.with_rows(self.table.rows.filter(~failed))

    def codes(self, *names: str, required: bool = True) -> Codes:
        """Number the combinations of those of the columns that the table has, in order of first appearance."""
        codes = np.zeros(self.table.rows.height, np.int32)
        for name in self.table.among(*names):
            if required:
                self.table.refuse(pl.col(name).is_null(), f"{name} is empty; every row needs its own")
            codes = paired(codes, label_codes(self.table.rows[name])[0])
        return codes

    def clock(self) -> TimeColumn | None:
        """Return the column that gives the fixes' times. With no bias, `toa` is a time of flight and cannot serve."""
        if not (names := self.table.among("time", *(TIMES if self.options.bias else ()), "epoch")):
            return None
        name = names[0]
        columns = [LINE, name, *(self.table.among(TYPED, DELAY) if name in TIMES else ())]
        scales = [size_of("toa", SCHEMA[name].unit or "")] if name in TIMES else []
        scale = next(filter(None, [*scales, *(each.time_scale(name) for each in self.source.layouts)]), Fraction(1))
        return TimeColumn(self.table.with_rows(self.table.rows.select(columns)), name, scale, self.options)

    def checked_times(self, clock: TimeColumn) -> Times:
        """Read the times and check their unit, for uses in which their values matter and not only their equality."""
        times = clock.read()
        if clock.name == "time":
            self.table.refuse(times.seconds.is_null(), "time is empty; every row needs its own")
        unitless = clock.name in ("time", "epoch") and clock.scale == 1 and clock.name not in (self.options.unit or {})
        if unitless and (unit := times.unit_since_1970()):
            offer = (("unit", f"{clock.name}={unit}"),)
            cause = f"{clock.name} is too large for seconds, and looks like {unit} since 1970 ({shown(offer)})"
            raise Unclear(self.table, cause, [offer])
        if unitless and times.like_days_since_1900():
            text = f"{clock.name} is read as seconds; if it is a spreadsheet's days, give --unit {clock.name}=86400"
            self.notes.append(self.table.origin.message(text))
        return times


def paired(first: Codes, second: Codes) -> Codes:
    """Number the pairs of two numberings, in order of first appearance."""
    return label_codes(pl.Series(first * np.int64(second.max() + 1) + second))[0] if first.any() else second
