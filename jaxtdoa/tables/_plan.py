"""The plan of how the tables are read. `_guess` makes it, `inspect` shows it, and `_checked` follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple

from ._columns import STATION_SLOT, Role
from ._files.table import Sheet
from ._refusals import Offer

# The labels of a wide column's station and, if its header has one, of its reference.
Pair = tuple[str, str | None]
# The key in `Layout.spare` of a column such as `device`. It is never read as the target, but a hint may suggest that.
DOUBTFUL = "doubtful"


class Field(NamedTuple):
    """Where a standard column is in a file.

    If it has several places, they are joined, as a date and a time of day are.
    """

    places: tuple[int, ...]
    unit: str | None = None
    """The unit that the header, the cells or `--unit` state."""
    reason: str = "its name"
    """How the column was recognised, for `inspect`."""
    scale: Fraction = Fraction(1)
    """The factor that converts its values to the standard unit."""
    suffix: str | None = None
    """The unit that follows the number in each cell, as it is typed there."""


@dataclass
class Layout:
    """Which of a sheet's columns are read, under which standard name and in which unit."""

    sheet: Sheet
    role: Role
    columns: dict[str, Field] = field(default_factory=dict)
    wide: dict[str, dict[Pair, Field]] = field(default_factory=dict)
    """The names that have a column for each station."""
    spare: dict[str, list[Field]] = field(default_factory=dict)
    """The columns that could serve as `epoch`, `target` or `time`, if the grouping needs one."""
    ignored: dict[int, str] = field(default_factory=dict)
    """Why the column at each place is not read, if there is a reason other than an unknown header."""
    selection: dict[str, int] = field(default_factory=dict)
    """The place of each header that `--only` names."""
    claimed: set[tuple[str, str]] = field(default_factory=set)
    """The values of `--column` that were found here."""
    station: str | None = None
    """The station that all rows belong to, if the file is named after one."""
    numbers_stations: bool = False
    """Whether it is a stations table with no labels, whose rows are numbered from 1."""
    own_names_only: bool = False
    """Whether the standard names and units made the table complete, so that other names are read only if needed."""

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.wide

    def among(self, *names: str) -> list[str]:
        """Return those of the names that the layout has."""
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
        """Return the field that is read as `name`, or in a wide table one field for each station."""
        return [self.columns[name]] if name in self.columns else list(self.wide.get(name, {}).values())

    def unread(self) -> list[int]:
        """Return the places of the columns that are not read."""
        read = {place for name in (*self.columns, *self.wide) for each in self.fields(name) for place in each.places}
        return [place for place in range(len(self.sheet.cells)) if place not in read]

    def cell(self, column: Field) -> str:
        """Return a field's header."""
        return "+".join(self.sheet.cells[place] for place in column.places)

    def texts(self) -> dict[str, str]:
        """Return the header that `--column` would give for each standard column."""
        patterns = {name: text for name, text in self.claimed if STATION_SLOT in text}
        return {name: self.cell(column) for name, column in self.columns.items()} | patterns

    def time_scale(self, name: str) -> Fraction | None:
        """Return the seconds in one unit of `time` or `epoch`, if exactly one column is or could be that."""
        found = self.fields(name) or self.spare.get(name, ())
        return found[0].scale if len(found) == 1 else None


@dataclass(frozen=True)
class Grouping:
    """The rule that says which rows make one fix. Rows of different targets are never in the same fix."""

    rule: Literal["epoch", "window", "line", "time", "all"]
    reason: str
    adopted: tuple[str, ...] = ()
    """The spare columns that this rule reads as `epoch`, `target` or `time`."""


class Doubt(NamedTuple):
    """A sign in the rows that the grouping is not the intended one, with options that might correct it."""

    hint: str | None
    """The hint for the user, or None if a note has already reported the problem."""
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
