"""Which of a sheet's columns are read, under which of our names and in which unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fractions import Fraction
from typing import NamedTuple

from ..._columns import LABELS, REMARKS, STATION_SLOT
from ..._errors import listed, quoted
from ..._files.header_row import is_value
from ..._files.table import Sheet
from ..._files.times import is_time
from ..._units import is_unit, scale_of, size_of, units_of
from ..refusals import Offer, Unclear, column_offer
from .purpose import Purpose
from .spellings import EXACT, own_name, split_unit, usual_name
from .station_columns import Pair, is_pattern

# difflib's similarity of one wrong letter in seven. `range_true` is 0.8 from `range_rate`, and no typo.
_TYPO_SIMILARITY = 0.85
_IN_OTHER_TERMS = {"range": "toa", "toa": "range", "tdoa": "range_difference", "range_difference": "tdoa"}


class Column(NamedTuple):
    """The cells of several places are joined by spaces, as a date and a time of day."""

    places: tuple[int, ...]
    unit: str | None = None  # as its header has it
    rank: int = EXACT


@dataclass
class Header:
    """The columns that are read. It is filled in step by step."""

    sheet: Sheet
    purpose: Purpose
    notes: list[str]
    columns: dict[str, Column] = field(default_factory=dict)
    wide: dict[str, dict[Pair, Column]] = field(default_factory=dict)
    spare: dict[str, list[Column]] = field(default_factory=dict)  # what may tell the fixes apart, should that be needed
    claimed: set[tuple[str, str]] = field(default_factory=set)  # the values of --column that were found here
    taken: set[int] = field(default_factory=set)  # the places that have a meaning
    complete: bool = False  # whether our own names, in our own units, were enough
    clock_scales: dict[str, Fraction] = field(default_factory=dict)  # the seconds in one unit of `time` and `epoch`

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.wide

    def among(self, *names: str) -> list[str]:
        """Those of the names that it has."""
        return [name for name in names if name in self]

    @property
    def pairs(self) -> list[Pair]:
        """The stations of a wide table, with their references."""
        return list(dict.fromkeys(pair for columns in self.wide.values() for pair in columns))

    @property
    def wide_places(self) -> list[int]:
        return [column.places[0] for each in self.wide.values() for column in each.values()]

    @property
    def grouped(self) -> bool:
        """Whether each row has several groups of columns, each with a station's label in it."""
        return "station" in self.wide

    def cell(self, column: Column) -> str:
        return "+".join(self.sheet.cells[place] for place in column.places)

    def texts(self) -> dict[str, str]:
        """What --column would name each of the columns by."""
        patterns = {name: text for name, text in self.claimed if is_pattern(text)}
        return {name: self.cell(column) for name, column in self.columns.items()} | patterns

    def note(self, text: str) -> None:
        if (note := self.sheet.origin.message(text)) not in self.notes:
            self.notes.append(note)

    def refusal(self, cause: str, offers: Sequence[Offer] = ()) -> Unclear:
        return Unclear(self.sheet, cause, offers)

    def rivals(self, name: str, cells: Sequence[str]) -> Unclear:
        return self.refusal(f"any of {listed(cells)} could be '{name}'", [column_offer((name, cell)) for cell in cells])

    def free(self) -> list[int]:
        return [place for place in range(len(self.sheet.cells)) if place not in self.taken]

    def column_at(self, place: int) -> Column:
        return Column((place,), split_unit(self.sheet.cells[place]).unit)

    def take(self, name: str, column: Column) -> None:
        self.columns[name] = column
        self.taken.update(column.places)

    def drop(self, *names: str) -> None:
        for name in names:
            self.columns.pop(name, None)
            self.wide.pop(name, None)

    def counts(self, name: str) -> bool:
        """A measurement that is often a mere remark counts only if it has a sigma."""
        sigma, purpose = f"{name}_sigma", self.purpose
        if name not in REMARKS:
            return True
        return sigma in self or sigma in purpose.sigmas or getattr(purpose.options, sigma) is not None

    def scale(self, name: str, column: Column) -> Fraction:
        """How many of the name's own unit one of the column's is."""
        own, cell = size_of(name, column.unit or ""), self.cell(column)
        if (unit := (self.purpose.options.unit or {}).get(name)) is not None:
            scale = scale_of(name, unit) or Fraction(1)
            if own not in (None, abs(scale)):
                self.note(f"{quoted(cell)} is read in the unit of --unit, and not in that of its header")
            return scale
        if own or column.unit is None or name == "epoch" or is_time(self.sheet.first(column.places[0])):
            return own or Fraction(1)
        units, remedy = units_of(name), f"--unit {name}=... says which, or gives a factor"
        stated = (match := own_name(cell)) is not None and match.name == name
        if name != "time" and (stated or (split_unit(cell).bracketed and is_unit(column.unit))):
            other = _IN_OTHER_TERMS.get(name, "")
            offers = [column_offer((other, cell))] if size_of(other, column.unit) else []
            raise self.refusal(f"column {quoted(cell)} must be in {', '.join(units)}; {remedy}", offers)
        self.note(f"{name} is read in {units[0]}, as {quoted(column.unit)} is none of {', '.join(units)}; {remedy}")
        return Fraction(1)


def names_stations(header: Header, place: int) -> bool:
    """Whether nearly all of a column's first cells are labels of the stations table."""
    labels, cells = header.purpose.labels, header.sheet.filled(place)
    return labels is not None and sum(bool(labels.find(cell)) for cell in cells) > 0.8 * len(cells)


def note_typos(header: Header) -> None:
    absent = [name for name in header.purpose.wanted if name not in header and name not in ("time", "transmitter")]
    for place in header.free():
        cell = header.sheet.cells[place]
        if not own_name(cell) and (close := get_close_matches(cell.lower(), absent, 1, _TYPO_SIMILARITY)):
            header.note(f"column {quoted(cell)} is ignored; did you mean '{close[0]}'?")


def note_strangers(header: Header) -> None:
    """Where the headers are bare labels, a column of numbers between them may be a station that the stations lack."""
    if header.wide and any(text == STATION_SLOT for _, text in header.claimed):
        cells, sample, places = header.sheet.cells, header.sheet.sample, header.wide_places
        beside = [at for at in header.free() if min(places) - 1 <= at <= max(places) + 1 and cells[at]]
        if found := [cells[at] for at in beside if not usual_name(cells[at]) and any(map(is_value, sample[at]))]:
            header.note(f"left out, as they name no station of the stations table: {listed(found)}")


def note_titles(header: Header) -> None:
    """Say so if one of the rows above the header, which are skipped as titles, looks like a row of the table."""
    places = [column.places[0] for name, column in header.columns.items() if name not in (*LABELS, "time")]
    places += header.wide_places
    for line, row in enumerate(header.sheet.titles, 1):
        cells = [row[place] for place in places if place < len(row) and row[place].strip()]
        # With no header to show where the data begin, a row with few measurements may have been taken for a title.
        if 2 * sum(map(is_value, cells)) > len(places if header.sheet.header_line else cells):
            above = "the header" if header.sheet.header_line else "the first full row"
            text = f"this looks like data, but is above {above} and so is skipped"
            header.notes.append(header.sheet.origin.message(text, line))
            return
