"""Reading files and frames into checked tables. Each step guesses a part of the plan, and then follows it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ._checked.epochs import number_fixes
from ._checked.loading import load
from ._checked.measurement_table import Measurements, check_measurements
from ._checked.projected_columns import with_system_units
from ._checked.sources import Gathered, check_options_used, gather
from ._checked.station_ranges import RANGE_COLUMNS, StationRanges, station_ranges
from ._checked.station_table import StationsTable, station_table, with_delays
from ._checked.target_table import Targets, target_table
from ._columns import (
    BEACON_COLUMNS,
    DETECTION_COLUMNS,
    EVENT_COLUMNS,
    MEASUREMENT_COLUMNS,
    RECORDER_COLUMNS,
    SIGMAS,
    STATION_COLUMNS,
    TARGET_COLUMNS,
)
from ._errors import TableError
from ._files import Source
from ._files.gnss import is_gnss, read_gnss, unused_options
from ._files.read import STANDARD_INPUT, Input, open_sheet
from ._files.table import Table
from ._guess.grouping import doubt_grouping, guess_grouping
from ._guess.layout import guess_layout, stations_named
from ._guess.patterns import Labels
from ._guess.purpose import Purpose
from ._guess.spellings import likely_name
from ._options import Options
from ._plan import Layout, Plan

# Other options are tried on no more files than this.
_MOST_FILES_TRIED = 16


@dataclass(frozen=True)
class Inputs:
    """The measurements and any stations table, and what they are read for."""

    measurements: Sequence[Input]
    stations: Input | None
    by_time: bool = False
    """Whether the rows with the same target and time make one fix, however few they are."""
    before_targets: bool = False
    """Whether an option may be meant for a table of targets that is yet to be read."""

    @staticmethod
    def of(measurements: "Source | Sequence[Source]", stations: "Source | None", **how: bool) -> "Inputs":
        sources = measurements if isinstance(measurements, list | tuple) else [measurements]
        if not sources:
            raise TableError("no measurements are given")
        roles = ["measurements"] if len(sources) == 1 else [f"measurements[{each}]" for each in range(len(sources))]
        inputs = [Input(source, role) for source, role in zip(sources, roles)]
        return Inputs(inputs, None if stations is None else Input(stations, "stations"), **how)

    def excerpt(self) -> "Inputs":
        """Return the first rows, on which other options can be tried quickly.

        If there are many files, only those near the last one that was opened are kept.
        """
        opened = max((place for place, each in enumerate(self.measurements) if each.start is not None), default=0)
        first = max(0, min(opened - _MOST_FILES_TRIED // 2, len(self.measurements) - _MOST_FILES_TRIED))
        few = [each.excerpt() for each in self.measurements[first : first + _MOST_FILES_TRIED]]
        return replace(self, measurements=few, stations=self.stations and self.stations.excerpt())

    def read(self, options: Options, notes: list[str]) -> Measurements:
        """Read and check the tables, and add each assumption or omission to `notes`.

        Raises `TableError` on bad input.
        """
        purpose, known = Purpose("measurements", MEASUREMENT_COLUMNS, options), None
        if self.stations is not None:
            known = _stations(self.stations, options, notes)
            purpose = replace(purpose, labels=Labels(known.labels), sigmas=known.table.among(*SIGMAS))
        source = with_delays(_gathered(self.measurements, purpose, notes), known)
        check_options_used(
            [*source.layouts, *([known.layout] if known else [])], options, notes, not self.before_targets
        )
        grouping = guess_grouping(source, self.by_time, notes)
        epochs = number_fixes(source, grouping, self.by_time, notes)
        doubts = doubt_grouping(source, grouping, epochs, self.by_time)
        plan = Plan(source.layouts, known and known.layout, grouping, doubts)
        return check_measurements(source, known, epochs, plan, self.by_time, notes)


def read_measurements(
    measurements: "Source | Sequence[Source]",
    stations: "Source | None",
    options: Options,
    notes: list[str],
    **how: bool,
) -> Measurements:
    """Read and check the tables. `how` holds the boolean fields of `Inputs`."""
    return Inputs.of(measurements, stations, **how).read(options, notes)


def read_stations(source: Source, options: Options, notes: list[str]) -> StationsTable:
    """Read a stations table that comes with no measurements, so that `header` may apply to it."""
    # If the names include no position, they are meant for the measurements, and were given to this job too.
    names = {*map(likely_name, options.header or ()), *(options.column or ())}
    if options.stations_header is None and names & {"x", "latitude"}:
        options = replace(options, stations_header=options.header)
    stations = _stations(Input(source, "stations"), options, notes)
    check_options_used([stations.layout], options, notes, alone=False)
    return stations


def read_targets(
    source: Source, stations: StationsTable, options: Options, notes: list[str], labelled: bool = False
) -> Targets:
    """Read a table of targets. If it is `labelled`, for joining to fixes, its labels may have alternative names."""
    purpose = Purpose("targets", TARGET_COLUMNS, options, labelled=labelled)
    return target_table(_gathered([Input(source, "targets")], purpose, notes), stations, options, notes)


def read_survey(
    ranges: "Source | Sequence[Source]", stations: "Source | None", options: Options, notes: list[str]
) -> StationRanges:
    """Read ranges between stations, and a stations table in which any coordinate may be missing."""
    inputs, known = Inputs.of(ranges, stations), None
    if inputs.stations is not None:
        known = _gathered([inputs.stations], Purpose("stations", STATION_COLUMNS, options, surveying=True), notes)
    source = _gathered(inputs.measurements, Purpose("measurements", RANGE_COLUMNS, options, surveying=True), notes)
    check_options_used([*source.layouts, *(known.layouts if known else ())], options, notes, alone=True)
    return station_ranges(source.table, known, options, notes)


def read_detections(
    detections: "Source | Sequence[Source]", stations: Source, beacons: Source, options: Options, notes: list[str]
) -> tuple[Gathered, StationsTable, Gathered]:
    """Read the three tables of `sync`, without joining them."""
    inputs, known = Inputs.of(detections, None), _stations(Input(stations, "stations"), options, notes)
    labels, sigmas = Labels(known.labels), known.table.among(*SIGMAS)
    heard = _gathered(
        inputs.measurements, Purpose("measurements", DETECTION_COLUMNS, options, labels, sigmas, syncing=True), notes
    )
    sent = _gathered([Input(beacons, "beacons")], Purpose("targets", BEACON_COLUMNS, options, syncing=True), notes)
    check_options_used([*heard.layouts, known.layout, *sent.layouts], options, notes, alone=True)
    return heard, known, sent


def read_recorded(
    stations: Source, events: "Source | None", options: Options, notes: list[str]
) -> tuple[StationsTable, Table | None]:
    """Read the tables of `delays`: the stations with their files or channels, and any events."""
    source = _gathered([Input(stations, "stations")], Purpose("stations", RECORDER_COLUMNS, options), notes)
    known, listed = station_table(source, options, notes), None
    if events is not None:
        listed = _gathered([Input(events, "events")], Purpose("events", EVENT_COLUMNS, options), notes)
    check_options_used([known.layout, *(listed.layouts if listed else ())], options, notes, alone=True)
    return known, listed and listed.table


def _stations(given: Input, options: Options, notes: list[str]) -> StationsTable:
    return station_table(_gathered([given], Purpose("stations", STATION_COLUMNS, options), notes), options, notes)


def _gathered(inputs: Sequence[Input], purpose: Purpose, notes: list[str]) -> Gathered:
    """Read each file with its own layout, and join them all into one table."""
    _refuse_twins(inputs)
    parts: list[tuple[Table, Layout]] = []
    raw = False
    said, size, rows = set[str](), 0, 0
    for given, station in zip(inputs, stations_named([each.path for each in inputs], purpose.labels)):
        data = given.content(size) if given.path is not None else None
        own, asked = list[str](), replace(purpose, station=station)
        size += len(data or b"")
        if data is not None and purpose.role == "measurements" and (raw := is_gnss(data, purpose.options)):
            given, data = read_gnss(inputs, given, data, purpose.options, notes), None
            asked = replace(purpose, options=replace(purpose.options, column=None, header=None, unit=None))
        given.first_epoch = 1 + sum(layout.sheet.epochs for _, layout in parts)
        sheet, body = open_sheet(given, data, asked, own)
        layout = with_system_units(guess_layout(sheet, asked, own), asked.options, own)
        parts.append((load(layout, body, asked.options, own, rows), layout))
        del data, body  # A large file is not held beside the next, nor while the tables are joined.
        rows += parts[-1][0].rows.height
        # A note that applies to every file is given only once.
        notes.extend(note for note in own if note.partition(": ")[2] not in said)
        said.update(note.partition(": ")[2] for note in own)
        if raw:  # The GNSS reader has read all the files at once.
            break
    if purpose.role == "measurements" and not raw:
        notes.extend(unused_options(purpose.options))
    return gather(parts, purpose.options, notes)


def _refuse_twins(inputs: Sequence[Input]) -> None:
    seen = set[str]()
    for each in inputs:
        if each.path is not None:
            if (path := each.path if each.path == STANDARD_INPUT else os.path.realpath(each.path)) in seen:
                raise each.origin.error("it is given twice")
            seen.add(path)
