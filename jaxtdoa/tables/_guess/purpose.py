"""What a file is read for, which decides the row that is its header, and the sheet of a workbook."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._columns import AXES, GEODETIC, MEASURED, RECORDING_COLUMNS, Role
from .._files.header_row import is_value
from .._files.table import Merit
from .._options import Options
from .patterns import Labels, fit, is_pattern
from .spellings import SUFFIXED, likely_name, own_name, places_of, usual_name


@dataclass(frozen=True)
class Purpose:
    """What a sheet is read for."""

    role: Role
    wanted: Collection[str]
    options: Options
    labels: Labels | None = None  # the labels in the stations table
    sigmas: Collection[str] = ()  # the sigmas that the stations table has
    station: str | None = None  # the station that the file is named after
    labelled: bool = False  # whether the rows of a table of targets need labels
    syncing: bool = False  # whether the measurements are detections, and the targets beacons
    surveying: bool = False  # whether ranges are between stations, whose positions may be known only in part

    @property
    def names(self) -> Sequence[str] | None:
        """The column names that an option gives in place of a header."""
        header = self.options.header
        return {"measurements": header, "events": header, "stations": self.options.stations_header}.get(self.role)

    def given(self) -> list[tuple[str, str]]:
        """The names and headers of --column that may be this table's."""
        pairs = [(name, header) for name, headers in (self.options.column or {}).items() for header in headers]
        plain = self.role != "measurements"
        return [(name, each) for name, each in pairs if name in self.wanted and not (plain and is_pattern(each))]

    def merit(self, cells: Sequence[str]) -> Merit:
        words = [cell for cell in cells if cell and not is_value(cell)]
        # Words such as `high` and `end` are common in cells, so they indicate a header only in tables that need them.
        foreign = {None, *(name for name in RECORDING_COLUMNS if name not in self.wanted)}
        own = {match.name for cell in words if (match := own_name(cell)) and match.rank != SUFFIXED}
        own -= {"time", *foreign}
        named = {cell for cell in words if likely_name(cell) not in foreign or usual_name(cell)}
        given = set[str]()
        for _, header in self.given():
            # A row of data may hold labels too, but then no word of a header.
            if not is_pattern(header):
                given |= {words[place] for part in {header, *header.split("+")} for place in places_of(part, words)}
            elif words or self.lists_stations(cells):
                given |= {cell for cell in cells if (found := fit(header, cell, self.labels)) and found.pair}
        return len(given), len(own), len(named | given)

    def lists_stations(self, cells: Sequence[str]) -> bool:
        """Whether a row names each station once, which a header of numbers does and a row of data hardly will."""
        labels = self.labels
        if labels is None or len(cells) != len(labels.all):
            return False
        return {cell.strip() for cell in cells} == set(labels.all)

    def suits(self, cells: Sequence[str]) -> tuple[bool, ...]:
        """How well a workbook's sheet fits the role."""
        names = set(map(likely_name, cells))
        measures, places = (not names.isdisjoint(group) for group in (MEASURED, (*AXES, *GEODETIC)))
        labelled = ("station" in names) == ("station" in self.wanted)
        if self.role == "events":
            return "start" in names, not places
        if self.role == "measurements":
            return measures, not places or measures, labelled
        return places, labelled, not measures
