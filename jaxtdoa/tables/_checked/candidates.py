"""The columns that could tell a table's fixes apart, and what the rows show about each."""

from fractions import Fraction

import numpy as np
import polars as pl
from jaxtyping import Int

from .._columns import AXES, FIX_LABELS, GEODETIC, REFERENCED, TIMES
from .._errors import quoted
from .._files import label_codes
from .._files.labels import as_type
from .._files.table import LINE
from .loading import ASIDE, SPARE
from .refusals import Unclear
from .scaling import TYPED
from .sources import Gathered
from .timing import Clock, Times

Codes = Int[np.ndarray, " rows"]


class Candidates:
    """A table whose spare columns become `epoch`, `target` or `time` as they turn out to be needed."""

    def __init__(self, source: Gathered, notes: list[str]) -> None:
        self.source, self.options, self.notes = source, source.options, notes
        table = source.table
        self.table = table.without(*(name for name in table.among(*FIX_LABELS, *ASIDE) if not table.rows[name].count()))
        self.scales = {name: scale for header in source.headers for name, scale in header.clock_scales.items()}
        self.complete = all(header.complete for header in source.headers)
        self.columns = dict(source.headers[0].columns)

    def has_spare(self, name: str) -> bool:
        return name not in self.table and any(name in header.spare for header in self.source.headers)

    @property
    def timed(self) -> bool:
        return "time" in self.table or self.has_spare("time")

    def varies(self, name: str) -> bool:
        if SPARE[name] in self.table:
            return self.table.rows[SPARE[name]].drop_nulls().n_unique() > 1
        # Where several columns could be it, none was read.
        header = self.source.headers[0]
        samples = [set(header.sheet.filled(column.places[0])) for column in header.spare.get(name, ())]
        return min(map(len, samples), default=0) > 1

    def adopt(self, name: str, needed: bool = True) -> bool:
        """Take the usual column for `name`, and tell whether the table has one then."""
        for header in self.source.headers if needed and name not in self.table else ():
            if len(cells := [header.cell(column) for column in header.spare.get(name, ())]) > 1:
                raise header.rivals(name, cells)
        if SPARE[name] in self.table:
            header = next(header for header in self.source.headers if name in header.spare)
            # Some of several files may have it under our own name.
            texts = [as_type(self.table.rows[each], pl.String()) for each in (name, SPARE[name]) if name in self.table]
            self.table = self.table.with_columns(pl.coalesce(texts or SPARE[name]).alias(name)).without(SPARE[name])
            self.columns[name] = header.spare[name][0]
            text = f"column {quoted(header.cell(self.columns[name]))} is read as '{name}'"
            self.notes.append(header.sheet.origin.message(text))
        return name in self.table

    def note_ignored(self, name: str) -> None:
        header = self.source.headers[0]
        spare = next(iter(header.spare.get("time" if name == "epoch" else name, ())), None)
        if column := self.columns.get("time", spare) if name == "epoch" else spare:
            cell = header.cell(column)
            text = f"column {quoted(cell)} is ignored, so it parts no fixes; --column {name}={cell} makes it do so"
            self.notes.append(self.table.origin.message(text))

    def codes(self, *names: str, required: bool = True) -> Codes:
        """Number the combinations of those of the columns that the table has, in order of first appearance."""
        codes = np.zeros(self.table.rows.height, np.int32)
        for name in self.table.among(*names):
            if required:
                self.table.refuse(pl.col(name).is_null(), f"{name} is empty; every row needs its own")
            codes = paired(codes, label_codes(self.table.rows[name])[0])
        return codes

    def station_codes(self, by_position: bool = False) -> Codes | None:
        """Rows with no label are one station's if they are at one place, unless our own names were enough."""
        if "station" in self.table and self.table.rows["station"].is_not_null().any():
            return self.codes("station", "reference", "signal_speed", required=False)
        return self.codes(*AXES, *GEODETIC, required=False) if by_position or not self.complete else None

    def recur(self, *labels: str, by_position: bool = False) -> bool:
        """Whether a station has two rows with the same labels."""
        if (stations := self.station_codes(by_position)) is None:
            return False
        codes = paired(self.codes(*labels, required=False), stations)
        if "station" in self.table and (labelled := self.table.rows["station"].is_not_null()).any():
            return bool(np.bincount(codes[labelled.to_numpy()]).max() > 1)
        # A ship that ranges to one target may well be at one place twice.
        return bool(np.median(np.bincount(codes)[codes]) > 1)

    def gathers(self, name: str) -> bool:
        """Whether most rows share their cell with another of the same target."""
        if name not in self.table:
            return True  # Several columns could be it, which `adopt` refuses.
        codes = self.codes("target", name, required=False)
        return bool(np.median(np.bincount(codes)[codes]) > 1)

    def shares_unknowns(self) -> bool:
        """Whether the rows of an epoch mean something only together."""
        biased = ("range", *TIMES) if self.options.bias else ()
        return self.options.drift or bool(self.table.among(*biased, *REFERENCED))

    def clock(self) -> Clock | None:
        """With no bias, `toa` is a time of flight."""
        if not (names := self.table.among("time", *(TIMES if self.options.bias else ()), "epoch")):
            return None
        name = names[0]
        columns = [LINE, name, *(self.table.among(TYPED) if name == "toa" else ())]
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
        if unitless and times.like_days_since_1900():
            text = f"{clock.name} is read as seconds; if it is a spreadsheet's days, give --unit {clock.name}=86400"
            self.notes.append(self.table.origin.message(text))
        return times


def paired(first: Codes, second: Codes) -> Codes:
    """Number the pairs of two numberings, in order of first appearance."""
    return label_codes(pl.Series(first * np.int64(second.max() + 1) + second))[0] if first.any() else second
