"""How the tables are to be read. Guessing ends in a plan, `inspect` shows it, and the reader follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple

from ._columns import STATION_SLOT, Role
from ._files.table import Sheet
from ._refusals import Offer

# The labels of a wide column's station and, if its header has one, of its reference.
Pair = tuple[str, str | None]
# Among the spare columns: one such as `device`, which is never taken for the target, but may get a hint that it is.
DOUBTFUL = "doubtful"


class Field(NamedTuple):
    """Where one of our columns stands in a file. Several places are joined, as a date and a time of day are."""

    places: tuple[int, ...]
    unit: str | None = None
    """As the header, the cells or `--unit` state it."""
    reason: str = "its name"
    """What told its meaning."""
    scale: Fraction = Fraction(1)
    """How many of our own unit one of its unit is."""
    suffix: str | None = None
    """The unit that follows the number in each cell, as it is typed there."""


@dataclass
class Layout:
    """Which of a sheet's columns are read, under which of our names and in which unit."""

    sheet: Sheet
    role: Role
    columns: dict[str, Field] = field(default_factory=dict)
    wide: dict[str, dict[Pair, Field]] = field(default_factory=dict)
    """The names that have a column for each station."""
    spare: dict[str, list[Field]] = field(default_factory=dict)
    """What could be `epoch`, `target` or `time`, should the grouping need it."""
    ignored: dict[int, str] = field(default_factory=dict)
    """Why a place is not read, where there is more to say than that its header is unknown."""
    selection: dict[str, int] = field(default_factory=dict)
    """The place of each header that `--only` names."""
    claimed: set[tuple[str, str]] = field(default_factory=set)
    """The values of `--column` that were found here."""
    station: str | None = None
    """The station of all its rows, if the file is named after one."""
    numbers_stations: bool = False
    """Whether it is a stations table with no labels, whose rows are numbered from 1."""
    own_names_only: bool = False
    """Whether our own names, in our own units, were enough, so that no usual name stands in unless it must."""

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
    def grouped(self) -> bool:
        """Whether each row has several groups of columns, each with a station's label in it."""
        return "station" in self.wide

    def fields(self, name: str) -> list[Field]:
        """The one that gives a name, or in a wide table one for each station."""
        return [self.columns[name]] if name in self.columns else list(self.wide.get(name, {}).values())

    def unread(self) -> list[int]:
        """The places that give none of our columns."""
        read = {place for name in (*self.columns, *self.wide) for each in self.fields(name) for place in each.places}
        return [place for place in range(len(self.sheet.cells)) if place not in read]

    def cell(self, column: Field) -> str:
        """Its header."""
        return "+".join(self.sheet.cells[place] for place in column.places)

    def texts(self) -> dict[str, str]:
        """What --column would name each of the columns by."""
        patterns = {name: text for name, text in self.claimed if STATION_SLOT in text}
        return {name: self.cell(column) for name, column in self.columns.items()} | patterns

    def time_scale(self, name: str) -> Fraction | None:
        """The seconds in one unit of `time` or `epoch`, if one column is that or could be."""
        found = self.fields(name) or self.spare.get(name, ())
        return found[0].scale if len(found) == 1 else None


@dataclass(frozen=True)
class Grouping:
    """Which rows are one fix. Those of different targets never are."""

    rule: Literal["epoch", "window", "line", "time", "all"]
    reason: str
    adopted: tuple[str, ...] = ()
    """The spare columns that become `epoch`, `target` or `time` for it."""


class Doubt(NamedTuple):
    """A sign in the rows that the grouping is not the one that was meant, with options that might mend it."""

    hint: str | None
    """None if a note has said it."""
    offers: Sequence[Offer] = ()


@dataclass(frozen=True)
class Plan:
    """A layout for each file of measurements, one for the stations table if there is any, and the grouping."""

    measurements: Sequence[Layout]
    stations: Layout | None
    grouping: Grouping
    doubts: Sequence[Doubt] = ()

    @property
    def layouts(self) -> list[Layout]:
        return [*self.measurements, *([self.stations] if self.stations else [])]
