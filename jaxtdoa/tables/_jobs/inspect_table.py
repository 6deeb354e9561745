"""The job `inspect`, which shows how a table would be read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from .._checked.conversions import FIX
from .._checked.measurement_table import Measurements
from .._columns import SCHEMA, TIMES
from .._errors import inert, quoted
from .._files import Source
from .._files.timestamps import is_time
from .._plan import Field, Layout, Plan
from .._report import Report
from .._units import unit_label
from .advice.units import unit_hints
from .job import Job

_COLUMNS = {"file": pl.String, "column": pl.Int64, **dict.fromkeys(("header", "name", "unit", "meaning"), pl.String)}
_WIDEST_CELL = 40


@dataclass(frozen=True, repr=False)
class Inspection:
    """The result of `inspect_table`. Printing it gives the text that `jaxtdoa inspect` prints.

    Attributes:
        columns: A Polars frame with a row for each column of each file, including the stations table. It has `file`,
            `column` (counted from 1), `header`, the standard `name` that the column is read as, its `unit` and its
            `meaning`. For a column that is ignored, `name` and `unit` are null and `meaning` says so.
        formats: A description of each file's format, by the file's name.
        grouping: A sentence that says which rows make one fix, and why.
        problem: A description of the problem that would be solved, such as its dimension and frame.
        counts: The numbers of `files`, `rows`, `fixes`, `targets` and `stations`, and of measurements of each kind. A
            line of a wide table counts as one row for each of its stations.
    """

    columns: pl.DataFrame
    formats: dict[str, str]
    grouping: str
    problem: str
    counts: dict[str, int]

    def __repr__(self) -> str:
        files = [f"{name}: {form}\n{_aligned(self.columns.filter(file=name))}" for name, form in self.formats.items()]
        counts = ", ".join(f"{name} {count:,}" for name, count in self.counts.items())
        lines = [*files, f"One fix: {self.grouping}", f"Problem: {self.problem}", f"Counts: {counts}"]
        return "\n".join(inert(line) for text in lines for line in text.split("\n"))


def inspect_table(
    measurements: "Source | Sequence[Source]",
    stations: "Source | None" = None,
    *,
    track: bool = False,
    report: Report | None = None,
    **options: Any,
) -> Inspection:
    """Show how `solve_table` would read its tables, as `jaxtdoa inspect` does. It returns no fixes and writes no file.

    Args:
        measurements: A table or a list of tables, as for `solve_table`.
        stations: A table of `station` and its position, as for `solve_table`.
        track: Whether to group the rows into epochs as `track_table` does.
        report: Receives the notes and hints. By default each becomes a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units. `output`, `residuals` and
            `plot` are accepted too, and are ignored with a note.

    Returns:
        An `Inspection`, with each column's meaning and unit, the rule that groups rows into fixes, and some counts.

    Raises:
        TableError: If `solve_table` would refuse to read the tables. The message is the same, and includes any options
            that it suggests.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import inspect_table
        >>> log = pl.DataFrame({"epoch": 1, "x": [0, 9], "y": 0, "range (mm)": [5000, 7211], "rssi": -70})
        >>> found = inspect_table(log, range_sigma=0.1)
        >>> found.columns.select("header", "name", "unit").rows()[3:]
        [('range (mm)', 'range', 'mm'), ('rssi', None, None)]
        >>> found.counts["fixes"]
        1
    """
    unwritten = [name for name in ("output", "residuals", "plot") if options.pop(name, None)]
    job = Job("track" if track else "solve", options, report, [measurements, stations], None)
    job.notes.extend(f"--{name} is left out: inspect writes no file" for name in unwritten)
    with job.stage("Reading"):
        table = job.read(measurements, stations, by_time=track)
    plan, names = table.plan, _file_names(table.plan)
    rows = [(name, *row) for name, layout in zip(names, plan.layouts) for row in _describe(layout, plan)]
    formats = {name: _format(layout) for name, layout in zip(names, plan.layouts)}
    doubts = [doubt.hint for doubt in plan.doubts if doubt.hint]
    job.finish(hint=[*doubts, *unit_hints(table, failed=False)])
    return Inspection(
        pl.DataFrame(rows, _COLUMNS, orient="row"), formats, _grouping(table), _problem(table), _counts(table)
    )


def _file_names(plan: Plan) -> list[str]:
    """Return a distinct name for each table, even if one workbook holds both."""
    names = [layout.sheet.origin.name for layout in plan.layouts]
    return [*names[:-1], f"{names[-1]} (stations)"] if names[-1] in names[:-1] else names


def _format(layout: Layout) -> str:
    sheet = layout.sheet
    parts = [sheet.format] + [f"with the header on {sheet.origin.unit} {sheet.header_line}"] * bool(sheet.header_line)
    parts += [f"all of station {quoted(layout.station)}"] * (layout.station is not None)
    parts += ["with its stations numbered from 1"] * layout.numbers_stations
    return ", ".join(filter(None, parts))


def _describe(layout: Layout, plan: Plan) -> Iterator[tuple[int, str, str | None, str | None, str]]:
    """Yield a row of `Inspection.columns` for each of a file's columns, or several if it has several meanings."""
    adopted = {name: layout.spare[name] for name in plan.grouping.adopted if name in layout.spare}
    read = [*layout.columns.items(), *((name, found[0]) for name, found in adopted.items() if len(found) == 1)]
    meanings: dict[int, list[tuple[str, Field, str]]] = {}
    for name, column in read:
        for place in column.places:
            meanings.setdefault(place, []).append((name, column, " (a part)" * (len(column.places) > 1)))
    for name, columns in layout.wide.items():
        for (station, reference), column in columns.items():
            whose = f" (group {int(station) + 1})" if layout.grouped else f", for station {quoted(station)}"
            whose += "" if reference is None else f" against {quoted(reference)}"
            meanings.setdefault(column.places[0], []).append((name, column, whose))
    selecting = {place: cell for cell, place in layout.selection.items()}
    for place, cell in enumerate(layout.sheet.cells):
        for name, column, whose in meanings.get(place, ()):
            told = "" if column.reason == Field(()).reason else f"; recognised by {column.reason}"
            yield place + 1, cell, name, _unit(layout, name, column), f"{SCHEMA[name].meaning}{whose}{told}"
        if place not in meanings:
            reason = "it only selects rows, by --only" if place in selecting else layout.ignored.get(place)
            yield place + 1, cell, None, None, f"ignored: {reason}" if reason else "ignored"


def _unit(layout: Layout, name: str, column: Field) -> str | None:
    if SCHEMA[name].is_label and column.unit is None:
        return None
    if name in ("time", "epoch", *TIMES) and is_time(" ".join(map(layout.sheet.first, column.places))):
        return "date or time of day"
    return unit_label(column.unit or column.suffix or SCHEMA[name].unit or "")


def _grouping(table: Measurements) -> str:
    grouping = table.plan.grouping
    rows = {
        "epoch": "the rows of one epoch",
        "window": f"the rows within {table.options.window or 0:g} s of its first",
        "line": "each line",
        "time": "the rows of one time",
        "all": "all the rows",
    }[grouping.rule]
    sizes = np.bincount(table.rows[FIX].to_numpy())
    size = f"{sizes.min():,}" if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,}"
    return f"{rows}{' of one target' * ('target' in table.labels.columns)}, as {grouping.reason}; rows in each: {size}"


def _problem(table: Measurements) -> str:
    frame = "on the ground" if table.surface else "Earth-fixed" if table.frame == "ecef" else "local"
    parts = [frame if table.surface else f"{len(table.axes)}D, {frame}"]
    parts += [f"fixes in {table.projection.system.name}"] if table.projection else []
    if "range" in table.kinds:
        biases = f"a bias for each of {len(table.clocks)} clocks" if len(table.clocks) > 1 else "an unknown bias"
        parts.append(f"ranges with {biases if table.options.bias else 'no bias'}")
    if any("signal_speed" in SCHEMA[name].needs for name in table.given.values()):
        parts.append(
            "each row's own speed"
            if "signal_speed" in table.rows.columns
            else f"a speed of {table.options.signal_speed:.9g} m/s"
        )
    return "; ".join(parts)


def _counts(table: Measurements) -> dict[str, int]:
    labels = table.labels
    counts = {"files": len(table.plan.measurements), "rows": table.rows.height, "fixes": labels.height}
    counts["targets"] = labels["target"].n_unique() if "target" in labels.columns else 1
    # Rows with no label belong to one station if they have the same position.
    named = "station" in table.headers or any(layout.wide or layout.station for layout in table.plan.measurements)
    counts["stations"] = len(table.stations) if named else table.rows.select(table.axes).n_unique()
    return counts | {name: table.rows[kind].count() for kind, name in table.given.items()}


def _aligned(columns: pl.DataFrame) -> str:
    rows = [("", "header", "read as", "unit", "meaning")]
    for column, header, name, unit, meaning in columns.drop("file").iter_rows():
        rows.append((str(column), inert(header)[:_WIDEST_CELL], name or "", unit or "", inert(meaning)))
    widths = [max(len(row[place]) for row in rows) for place in range(4)]
    return "\n".join("  ".join(["", *map(str.ljust, row[:4], widths), row[4]]) for row in rows)
