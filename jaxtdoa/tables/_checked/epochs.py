"""Which rows make one fix: those of one epoch, of one line of a wide table, of one time, or of one window."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from jaxtyping import Int

from .._columns import AXES, DIFFERENCES, FIX_LABELS, GEODETIC, TIMES
from .._errors import listed, quoted
from .._files import label_codes
from .._files.labels import as_type
from .._files.table import LINE, Table
from .._limits import MAX_STATIONS_PER_FIX
from .conversions import FIX
from .loading import ASIDE, SPARE
from .refusals import Unclear, column_offer
from .scaling import TYPED
from .sources import Gathered
from .timing import Clock, Times
from .windows import number_windows, window_offer

if TYPE_CHECKING:
    from .measurement_table import Measurements

_Codes = Int[np.ndarray, " rows"]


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
    return _Numbering(source, by_time, notes).run()


class _Numbering:
    def __init__(self, source: Gathered, by_time: bool, notes: list[str]) -> None:
        self.source, self.options, self.by_time, self.notes = source, source.options, by_time, notes
        table = source.table
        self.table = table.without(*(n for n in (*FIX_LABELS, *ASIDE) if n in table and table.rows[n].is_null().all()))
        self.scales = dict(source.clock_scales)
        self.complete = all(header.complete for header in source.headers)
        self.columns = dict(source.headers[0].columns)
        self.hints: list[str] = []

    def run(self) -> Epochs:
        window = self.options.window
        if window is not None and "epoch" in self.table:
            self.notes.append(self.table.origin.message("--window is left out, as the table has 'epoch'"))
            window = None
        asked = self.by_time or window is not None
        if self.has_spare("target"):
            if asked or self.source.by_rows or self.recur(*FIX_LABELS) or (not self.complete and self.varies("target")):
                self.adopt("target")
            elif self.varies("target"):
                self.note_ignored("target")
        if asked:
            self.adopt("time")

        if window is not None:
            return self.by_window(window)
        if self.by_time and "time" in self.table and not ("epoch" in self.table and self.shares_unknowns()):
            return self.by_equal_times()
        if "epoch" in self.table:
            return self.finish(self.codes(*FIX_LABELS))
        if self.source.by_rows:
            return self.by_lines()
        if self.by_time or self.recur("target"):
            # A counter may count the rows and not the fixes. Where times are given as such, they come first.
            gathers = self.has_spare("epoch") and self.gathers(SPARE["epoch"])
            if gathers and not ("time" in self.table and self.gathers("time")) and self.adopt("epoch"):
                return self.finish(self.codes(*FIX_LABELS))
            if self.adopt("time"):
                return self.by_equal_times()
        elif "station" not in self.table and "time" in self.table and self.recur("target", by_position=True):
            self.note_ignored("epoch")
        return self.finish(self.codes("target"))

    # The columns that may stand in.

    def has_spare(self, name: str) -> bool:
        return name not in self.table and any(name in header.spare for header in self.source.headers)

    def varies(self, name: str) -> bool:
        return SPARE[name] in self.table and self.table.rows[SPARE[name]].drop_nulls().n_unique() > 1

    def adopt(self, name: str, needed: bool = True) -> bool:
        """Take the usual column for `name`, and tell whether the table has one then."""
        for header in self.source.headers if needed and name not in self.table else ():
            if len(cells := [header.cell(column) for column in header.spare.get(name, ())]) > 1:
                offers = [column_offer((name, cell)) for cell in cells]
                raise Unclear(header.sheet, f"any of {listed(cells)} could be '{name}'", offers)
        if SPARE[name] in self.table:
            header = next(header for header in self.source.headers if name in header.spare)
            own = (
                [as_type(self.table.rows[each], pl.String()) for each in (name, SPARE[name])]
                if name in self.table
                else []
            )
            self.table = self.table.with_columns(pl.coalesce(own or SPARE[name]).alias(name)).without(SPARE[name])
            self.columns[name], self.scales[name] = header.spare[name][0], self.scales[SPARE[name]]
            self.notes.append(
                header.sheet.origin.message(f"column {quoted(header.cell(self.columns[name]))} is read as '{name}'")
            )
        return name in self.table

    def note_ignored(self, name: str) -> None:
        header = self.source.headers[0]
        if column := self.columns.get("time") if name == "epoch" else next(iter(header.spare.get(name, ())), None):
            cell = header.cell(column)
            text = f"column {quoted(cell)} is ignored, so it parts no fixes; --column {name}={cell} makes it"
            self.notes.append(self.table.origin.message(text))

    # What the rows show.

    def codes(self, *names: str, required: bool = True) -> _Codes:
        """Number the combinations of those of the columns that the table has, in order of first appearance."""
        codes = np.zeros(self.table.rows.height, np.int32)
        for name in (name for name in names if name in self.table):
            if required:
                self.table.refuse(pl.col(name).is_null(), f"{name} is empty; every row needs its own")
            codes = _paired(codes, label_codes(self.table.rows[name])[0])
        return codes

    def station_codes(self, by_position: bool = False) -> _Codes | None:
        """Rows with no label are one station's if they are at one place, but not where that would change an old fix."""
        if "station" in self.table and self.table.rows["station"].is_not_null().any():
            return self.codes("station", "reference", "signal_speed", required=False)
        return self.codes(*AXES, *GEODETIC, required=False) if by_position or not self.complete else None

    def recur(self, *labels: str, by_position: bool = False) -> bool:
        """Whether a station has two rows with the same labels."""
        if (stations := self.station_codes(by_position)) is None:
            return False
        codes = _paired(self.codes(*labels, required=False), stations)
        if "station" in self.table:
            codes = codes[
                self.table.rows["station"].is_not_null().to_numpy() | self.table.rows["station"].is_null().all()
            ]
        return bool(np.bincount(codes).max() > 1)

    def gathers(self, name: str) -> bool:
        """Whether most rows share their cell with another of the same target."""
        if name not in self.table:
            return True  # Several columns could be it, which `adopt` refuses.
        codes = self.codes("target", name, required=False)
        return bool(np.median(np.bincount(codes)[codes]) > 1)

    def shares_unknowns(self) -> bool:
        """Whether the rows of an epoch mean something only together."""
        biased = self.options.bias and any(name in self.table for name in ("range", *TIMES))
        return biased or self.options.drift or any(name in self.table for name in (*DIFFERENCES, "tdoa"))

    def clock(self) -> Clock | None:
        """With no bias, `toa` is a time of flight."""
        names = ("time", *(TIMES if self.options.bias else ()), "epoch")
        if (name := next((name for name in names if name in self.table), None)) is None:
            return None
        columns = [LINE, name, *([TYPED] if name == "toa" and TYPED in self.table else [])]
        scale = Fraction(1, 10**9) if name == "toa_ns" else self.scales.get(name, Fraction(1))
        return Clock(self.table.with_rows(self.table.rows.select(columns)), name, scale, self.options)

    def times(self, clock: Clock) -> Times:
        """Where the seconds themselves count, and not only which are equal."""
        times = clock.read()
        if clock.name == "time":
            self.table.refuse(times.seconds.is_null(), "time is empty; every row needs its own")
        unitless = clock.name in ("time", "epoch") and clock.scale == 1 and clock.name not in (self.options.unit or {})
        if unitless and (unit := times.unit_since_1970()):
            cause = f"{clock.name} is too large for seconds, and looks like {unit} since 1970"
            raise Unclear(self.table, cause, [(("unit", f"{clock.name}={unit}"),)])
        return times

    # The ways to make fixes.

    def by_lines(self) -> Epochs:
        fix = label_codes(self.table.rows[LINE])[0]
        for name in ("time", "epoch"):
            if self.adopt(name, needed=False):
                return self.finish(fix, self.table.rows[name], name)
        return self.finish(fix, pl.Series(fix + 1))

    def by_equal_times(self) -> Epochs:
        """A `time` that cannot be read as one is still a label."""
        fix, clock = self.codes("target", "time"), self.clock()
        assert clock is not None
        times = self.times(clock) if self.by_time else clock.read_if_times()
        if times is not None and not times.seconds.has_nulls():
            fix = _paired(self.codes("target"), label_codes(times.seconds)[0])
            fix = _in_order_of_time(fix, times) if len(self.source.headers) > 1 else fix
        if not self.by_time:
            self.notes.append(self.table.origin.message("with no 'epoch', the rows of one time are a fix"))
            if np.median(np.bincount(fix)) == 1:
                stations = self.station_codes(by_position=True)
                offer = window_offer(times, None if stations is None else _paired(self.codes("target"), stations))
                cause = "most rows have a time of their own, and so are a fix of their own"
                self.hints.append(f"{cause}: give {offer} to gather them, or use jaxtdoa track")
        name = "epoch" if "epoch" in self.table else "time"
        return self.finish(fix, self.table.rows[name], name)

    def by_window(self, window: float) -> Epochs:
        if (clock := self.clock()) is None:
            cells = [cell.strip() for cell in self.table.cells]
            offers = [column_offer(("time", cells[place])) for place in self.source.headers[0].free() if cells[place]]
            raise Unclear(self.table, "--window needs a column 'time', or times of arrival", offers)
        times, target = self.times(clock), self.codes("target")
        if times.seconds.has_nulls():
            self.table.note(pl.lit(times.seconds.is_null()), "with no time, the row is in no window", self.notes)
            timed = times.seconds.is_not_null().arg_true()
            if not len(timed):
                raise self.table.origin.error(f"--window needs times, but every {clock.name} is empty")
            self.table, times, target = self.table.with_rows(self.table.rows[timed]), times.gather(timed), target[timed]
        fix = _in_order_of_time(number_windows(self.table, target, times, window), times)
        typed = self.table.rows["time"] if clock.name == "time" else times.typed if times.notation else times.seconds
        if isinstance(typed.dtype, pl.Decimal):
            typed = typed.cast(pl.String).str.replace(r"\.?0*$", "") if typed.dtype.scale else typed
        return self.finish(fix, typed, clock.name, times.earliest_rows(pl.Series(fix)))

    def finish(
        self, fix: _Codes, epoch: pl.Series | None = None, name: str = "", first: pl.Series | None = None
    ) -> Epochs:
        """`epoch` has a label for each row, from the column `name`. A fix takes that of its `first` row."""
        clock, table = self.clock(), self.table
        if clock is not None:
            if self.by_time and clock.name != "time":
                self.check_unit(clock)
            clock = replace(clock, table=clock.table.with_columns(pl.Series(FIX, fix)))
        if epoch is not None:
            table = table.with_columns(epoch.alias("epoch"))
        names = [each for each in FIX_LABELS if each in table]
        if first is None:
            rows = np.empty(fix.max() + 1, np.int64)
            rows[fix[::-1]] = np.arange(len(fix))[::-1]
            first = pl.Series(rows)
        labels = table.rows.select(LINE, *names)[first]
        columns = {each: self.columns.get(name if each == "epoch" and epoch is not None else each) for each in names}
        single = len(self.source.headers) == 1 and name not in TIMES
        places = {
            each: column.places[0] for each, column in columns.items() if single and column and len(column.places) == 1
        }
        remedy = "" if "epoch" in names else "; with no 'epoch' or 'time', all rows of a target are one fix"
        if remedy and clock is not None and clock.name in TIMES:
            remedy += ", unless --window SECONDS parts them by their times of arrival"
        elif remedy:
            remedy += ", unless --column epoch=HEADER names what parts them"
        if len(crowded := np.flatnonzero(np.bincount(fix) > MAX_STATIONS_PER_FIX)):
            cause = f"one fix has more than {MAX_STATIONS_PER_FIX:,} stations{remedy}"
            raise table.origin.error(cause, labels[LINE][int(crowded[0])])
        table = table.without(*FIX_LABELS, *ASIDE).with_columns(pl.Series(FIX, fix))
        return Epochs(table, labels, places, clock, self.hints, remedy)

    def check_unit(self, clock: Clock) -> None:
        if clock.name == "epoch" and clock.read_if_times() is not None:
            self.times(clock)


def _paired(first: _Codes, second: _Codes) -> _Codes:
    """Number the pairs of two numberings, in order of first appearance."""
    return label_codes(pl.Series(first * np.int64(second.max() + 1) + second))[0] if first.any() else second


def _in_order_of_time(fix: _Codes, times: Times) -> _Codes:
    starts = times.seconds.gather(times.earliest_rows(pl.Series(fix)))
    return (starts.rank("ordinal") - 1).cast(pl.Int32).to_numpy()[fix]
