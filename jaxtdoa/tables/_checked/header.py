"""Which of a sheet's columns are read, under which of our names and in which unit.

An option's word comes first, then our own names. Usual names stand in only for what is still needed after those.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fractions import Fraction
from typing import NamedTuple

from .._columns import AXES, DIFFERENCES, GEODETIC, LABELS, MEASURED, RATES, REMARKS, STAND_INS, VELOCITY
from .._errors import listed, quoted
from .._files.header_row import is_value
from .._files.table import Merit, Sheet
from .._files.times import is_time, is_time_of_day
from .._options import Options, flag
from .._units import is_unit, scale_of, size_of, units_of
from .refusals import Offer, Unclear, column_offer
from .spellings import EXACT, SUFFIXED, letters, own_name, places_of, split_unit, usual_name
from .wide import Labels, Pair, fit, is_pattern

# difflib's similarity of one wrong letter in seven. `range_true` is 0.8 from `range_rate`, and no typo.
_TYPO_SIMILARITY = 0.85
_POSITIONS = (AXES, GEODETIC)


class Column(NamedTuple):
    """The cells of several places are joined by spaces, as a date and a time of day."""

    places: tuple[int, ...]
    unit: str | None = None  # as its header has it
    rank: int = EXACT


@dataclass(frozen=True)
class Request:
    """What a sheet is read for."""

    role: str  # measurements, stations or targets
    wanted: Collection[str]
    options: Options
    labels: Labels | None = None  # those of the stations table
    sigmas: Collection[str] = ()  # those that the stations table has
    station: str | None = None  # the one that the file is named after

    def given(self) -> list[tuple[str, str]]:
        """The names and headers of --column that may be this table's."""
        pairs = [(name, header) for name, headers in (self.options.column or {}).items() for header in headers]
        plain = self.role != "measurements"
        return [(name, each) for name, each in pairs if name in self.wanted and not (plain and is_pattern(each))]

    def judge(self, cells: Sequence[str]) -> Merit:
        words = [cell for cell in cells if cell and not is_value(cell)]
        own = {match.name for cell in words if (match := own_name(cell)) and match.rank != SUFFIXED} - {"time"}
        named = {cell for cell in words if own_name(cell) or usual_name(cell)}
        given = set[str]()
        for _, header in self.given():
            # A row of data may hold labels too, but then no word of a header.
            if not is_pattern(header):
                given |= {words[place] for part in {header, *header.split("+")} for place in places_of(part, words)}
            elif words:
                given |= {cell for cell in cells if (found := fit(header, cell, self.labels)) and found.pair}
        return len(given), len(own), len(named | given)

    def suits(self, cells: Sequence[str]) -> tuple[bool, ...]:
        """How well a workbook's sheet fits the role."""
        names = {(match.name if (match := own_name(cell)) else usual_name(cell)) for cell in cells}
        measures, places = (not names.isdisjoint(group) for group in (set(MEASURED) - {"bearing"}, (*AXES, *GEODETIC)))
        measures = measures or "bearing" in names
        labelled = ("station" in names) == ("station" in self.wanted)
        return (
            (measures, not places or measures, labelled) if "range" in self.wanted else (places, labelled, not measures)
        )


@dataclass
class Header:
    """The columns that are read. It is filled in step by step."""

    sheet: Sheet
    request: Request
    notes: list[str]
    columns: dict[str, Column] = field(default_factory=dict)
    wide: dict[str, dict[Pair, Column]] = field(default_factory=dict)
    spare: dict[str, list[Column]] = field(default_factory=dict)  # what may tell the fixes apart, should that be needed
    claimed: set[tuple[str, str]] = field(default_factory=set)  # the values of --column that were found here
    taken: set[int] = field(default_factory=set)  # the places that have a meaning
    complete: bool = False  # whether our own names, in our own units, were enough

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.wide

    def cell(self, column: Column) -> str:
        return "+".join(self.sheet.cells[place].strip() for place in column.places)

    def note(self, text: str) -> None:
        self.notes.append(self.sheet.origin.message(text))

    def refusal(self, cause: str, offers: Sequence[Offer] = ()) -> Unclear:
        return Unclear(self.sheet, cause, offers)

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

    def counts(self, remark: str) -> bool:
        """Whether a column that is often a mere remark has a sigma."""
        sigma = f"{remark}_sigma"
        return sigma in self or sigma in self.request.sigmas or getattr(self.request.options, sigma) is not None

    def scale(self, name: str, column: Column) -> Fraction:
        """How many of the name's own unit one of the column's is."""
        own = size_of(name, column.unit or "")
        if (unit := (self.request.options.unit or {}).get(name)) is not None:
            scale = scale_of(name, unit) or Fraction(1)
            if own not in (None, abs(scale)):
                self.note(f"{quoted(self.cell(column))} is read in the unit of --unit, and not in that of its header")
            return scale
        match = own_name(self.cell(column))
        stated = match is not None and match.name == name and name not in ("epoch", "time")
        bracketed = split_unit(self.cell(column)).bracketed
        if (
            own is None
            and column.unit is not None
            and units_of(name)
            and (stated or (bracketed and is_unit(column.unit)))
        ):
            cause = f"column {quoted(self.cell(column))} must be in {', '.join(units_of(name))}"
            raise self.refusal(f"{cause}; --unit {name}=... says which, or gives a factor")
        return own or Fraction(1)


def take_given(header: Header) -> None:
    """The columns that --column names. Each wins over any other that could give the same."""
    sheet, request = header.sheet, header.request
    for name, text in request.given():
        if is_pattern(text):
            _take_wide(header, name, text)
        elif not text:
            header.claimed.add((name, text))
        elif places := places_of(text, sheet.cells) or _joined(text, sheet.cells):
            if len(places) > 1 and "+" not in text and len({sheet.cells[place] for place in places}) > 1:
                found = [sheet.cells[place].strip() for place in places]
                raise header.refusal(f"--column {name}={text} could be {listed(found)}; give the whole header")
            if len(places) > 1 and "+" not in text and sheet.header_line is not None:
                raise header.refusal(f"two columns are named {quoted(text)}; name them anew with --header")
            header.claimed.add((name, text))
            # With two tables, a header that is meant for one may be in both.
            if name not in header.columns or name != "station" or names_stations(header, places[0]):
                header.take(name, header.column_at(places[0])._replace(places=tuple(places)))


def _joined(text: str, cells: Sequence[str]) -> list[int]:
    parts = [places_of(part.strip(), cells) for part in text.split("+")]
    return [places[0] for places in parts] if all(len(places) == 1 for places in parts) else []


def _take_wide(header: Header, name: str, pattern: str) -> None:
    labels, unknown = header.request.labels, []
    for place, cell in enumerate(header.sheet.cells):
        if not (found := fit(pattern, cell, labels)):
            continue
        if found.pair is None:
            unknown.append(cell)
        elif found.pair in header.wide.setdefault(name, {}):
            raise header.refusal(f"two columns give the {name} of station {quoted(found.pair[0])}")
        else:
            header.wide[name][found.pair] = Column((place,), found.unit)
            header.taken.add(place)
            header.claimed.add((name, pattern))
    if (name, pattern) in header.claimed and (unknown := [cell for cell in unknown if not own_name(cell)]):
        header.note(f"left out, as they name no station of the stations table: {listed(unknown)}")


def names_stations(header: Header, place: int) -> bool:
    """Whether nearly all of a column's first cells are labels of the stations table."""
    labels, cells = header.request.labels, list(filter(None, header.sheet.sample[place]))
    return bool(labels and cells) and sum(bool(labels and labels.find(cell)) for cell in cells) > 0.8 * len(cells)


def take_own(header: Header) -> None:
    """The columns that have one of our names."""
    sheet, request = header.sheet, header.request
    barred = _outranked(header) | {name for name, text in header.claimed if not text and "range" in request.wanted}
    if header.wide:
        barred |= {"station", *AXES, *GEODETIC, *VELOCITY}  # Such a row's coordinates are no station's.
    found: dict[str, list[Column]] = {}
    for place, cell in enumerate(sheet.cells):
        match = own_name(cell)
        also_time = match and match.name == "time" and header.columns.get("epoch", Column(())).places == (place,)
        if match and match.name in request.wanted and (place not in header.taken or also_time):
            header.taken.add(place)
            if match.name not in header and match.name not in barred:
                found.setdefault(match.name, []).append(Column((place,), match.unit, match.rank))
    for name, columns in found.items():
        best = [column for column in columns if column.rank == min(each.rank for each in columns)]
        places = tuple(column.places[0] for column in best)
        if len(best) == 1 or (request.options.header and sheet.header_line is None and name not in MEASURED[:2]):
            header.take(name, best[0]._replace(places=places))
        elif name == "time":
            header.spare[name] = best
        elif best[0].rank != SUFFIXED and (name != "bearing" or header.counts(name)):
            offers = [column_offer((name, header.cell(column))) for column in best]
            raise header.refusal(f"two columns are named '{name}'", offers)
        else:
            header.taken.difference_update(places)


def _outranked(header: Header) -> set[str]:
    """The names that would give the same as one that an option gave."""
    groups = [{kind, *names} for kind, names in STAND_INS.items()]
    barred = {name for group in groups if any(each in header for each in group) for name in group}
    for own, other in (_POSITIONS, _POSITIONS[::-1]):
        if any(name in header for name in own[:2]):
            barred.update(other)
    return barred


def drop_idle(header: Header) -> list[str]:
    """Drop the columns that do not count, before anything in them is taken for a fault. Gives the remarks left out."""
    left_out = [name for name in (*REMARKS, "bearing") if name in header and not header.counts(name)]
    for name in left_out:
        header.drop(name)
        header.wide.pop(name, None)
    if "doppler_hz" not in header:
        header.drop("carrier_hz")
    if not any(name in header for name in RATES):
        header.drop(*VELOCITY)
    if not any(name in header for name in (*DIFFERENCES, "tdoa")):
        header.drop("reference")
    if "bearing" not in header:
        header.drop("bearing_sigma")
    return left_out


def without_sigma(name: str) -> str:
    return f"{name} is left out because it has no sigma; give {flag(f'{name}_sigma')} to use it"


def with_date(header: Header, column: Column) -> Column:
    """A time of day, joined to a column of dates beside it."""
    sample = header.sheet.sample

    def first(place: int) -> str:
        return next(filter(None, sample[place]), "")

    dates = [place for place, cell in enumerate(header.sheet.cells) if letters(split_unit(cell).stem) == "date"]
    if len(dates) == len(column.places) == 1 and is_time(f"{first(dates[0])} {first(column.places[0])}"):
        return column._replace(places=(*dates, *column.places)) if is_time_of_day(first(column.places[0])) else column
    return column


def note_typos(header: Header) -> None:
    absent = [name for name in header.request.wanted if name not in header and name != "time"]
    for place in header.free():
        cell = header.sheet.cells[place]
        if not own_name(cell) and (close := get_close_matches(cell.lower().strip(), absent, 1, _TYPO_SIMILARITY)):
            header.note(f"column {quoted(cell)} is ignored; did you mean '{close[0]}'?")


def note_titles(header: Header) -> None:
    """Say so if one of the rows above the header, which are skipped as titles, looks like a row of the table."""
    columns = [column for name, column in header.columns.items() if name not in (*LABELS, "time")]
    places = [column.places[0] for column in (*columns, *(c for each in header.wide.values() for c in each.values()))]
    for line, row in enumerate(header.sheet.titles, 1):
        if 2 * sum(is_value(row[place]) for place in places if place < len(row)) > len(places):
            text = "this looks like data, but is above the header and so is skipped"
            header.notes.append(header.sheet.origin.message(text, line))
            return
