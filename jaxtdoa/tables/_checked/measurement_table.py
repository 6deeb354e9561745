"""A measurement table, checked and brought to one form whatever columns it came in."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from .._columns import DIFFERENCES, FIX_LABELS, KINDS, MEASURED, MEASUREMENT_COLUMNS, RATES, TIMES, VELOCITY
from .._errors import Origin, listed, quoted
from .._files import Source, label_codes, label_keys, parse_numbers, read_table
from .._files.table import LINE, Table
from .._limits import MAX_CLOCKS, MAX_STATIONS_PER_FIX
from .._options import Options
from .conversions import FIX, choose_columns, convert_kinds
from .references import with_reference_rows
from .station_table import StationsTable, join_stations, locate, missing_column, read_stations


@dataclass(frozen=True)
class Measurements:
    """One row for each fix and station, in order of fix.

    In `rows`, `fix`, `station` and `clock` count from 0 and index `labels`, `stations` and `clocks`. The other
    columns are the `axes`, each of the `kinds` and its sigma, and where they apply the stations' velocity,
    `position_sigma` and `is_reference`.
    """

    rows: pl.DataFrame
    labels: pl.DataFrame  # the line where each fix first appears, and its epoch and target as given
    stations: pl.Series
    clocks: tuple[str, ...]  # empty if there is one bias with no name
    kinds: tuple[str, ...]
    axes: tuple[str, ...]
    frame: Literal["local", "ecef"]
    times: str | None  # the column of times that the ranges came from
    origin: Origin
    label_columns: dict[str, int]  # where epoch and target stood in the source
    stations_table: StationsTable | None
    has_offsets: bool  # whether the measurements had a `range_offset` of their own


def read_measurements(source: Source, stations: "Source | None", options: Options, notes: list[str]) -> Measurements:
    """Read and check both tables. Raises `TableError`, and adds to `notes` whatever it assumed or left out."""
    table = read_table(source, "measurements", MEASUREMENT_COLUMNS, options, notes)
    known = None if stations is None else read_stations(stations, options, notes)
    table = choose_columns(table, known and known.table, options, notes)
    table, labels = _number_fixes(parse_numbers(table, options.decimal, notes))
    if any(kind in table for kind in DIFFERENCES):
        table = with_reference_rows(table, known and known.table)

    located = locate(table, notes)
    if known is not None:
        located = join_stations(located, known, notes)
    elif not located.axes:
        raise missing_column(table, "'x' and 'y', or 'latitude', 'longitude' and 'height' (or give --stations)")
    axes, frame = located.axes, located.frame(options)
    _check_options(table, axes, options)

    table = _check_stations(located.table, axes, options, notes)
    times = next((name for name in TIMES if name in table), None)
    table, station_labels = _number_stations(table, labels)
    table, clocks = _number_clocks(convert_kinds(table, options, notes), options)
    kinds = tuple(kind for kind in KINDS if kind in table)
    label_columns = {name: table.header.index[name] for name in FIX_LABELS if name in labels.columns}
    offsets = "range_offset" in table.header.index
    return Measurements(
        table.rows,
        labels,
        station_labels,
        clocks,
        kinds,
        axes,
        frame,
        times,
        table.origin,
        label_columns,
        known,
        offsets,
    )


def _check_options(table: Table, axes: tuple[str, ...], options: Options) -> None:
    """Refuse options about unknowns that this table's problem does not have."""
    for corner in options.within or ():
        if len(corner) < len(axes) or np.isfinite(corner[len(axes) :]).any():
            raise table.origin.error(f"the problem is {len(axes)}D, but --within is {len(corner)}D")
    moving = any(name in table for name in RATES) and not options.static
    unknowns = (*axes, *VELOCITY[: len(axes)]) if moving else axes
    for name in options.prior or ():
        if name not in unknowns:
            raise table.origin.error(f"--prior names {quoted(name)}, but here it can name only {listed(unknowns)}")


def _number_fixes(table: Table) -> tuple[Table, pl.DataFrame]:
    """Replace epoch and target by the number of their pair, in order of first appearance."""
    names = [name for name in FIX_LABELS if name in table and table.rows[name].is_not_null().any()]
    fix, first = np.zeros(table.rows.height, np.int32), np.zeros(1, np.int64)
    for name in names:
        table.refuse(pl.col(name).is_null(), f"{name} is empty; every row needs its own")
        codes, firsts = label_codes(table.rows[name])
        fix, first = (codes, firsts) if len(first) == 1 else label_codes(pl.Series(fix * np.int64(len(firsts)) + codes))
    labels = table.rows.select(LINE, *names)[first]
    table = table.without(*FIX_LABELS).with_columns(pl.Series(FIX, fix))
    crowded = np.flatnonzero(np.bincount(fix) > MAX_STATIONS_PER_FIX)
    if len(crowded):
        cause = f"one fix has more than {MAX_STATIONS_PER_FIX:,} stations{_unless_labelled(labels)}"
        raise table.origin.error(cause, labels[LINE][int(crowded[0])])
    return table, labels


def _unless_labelled(labels: pl.DataFrame) -> str:
    return "" if "epoch" in labels.columns else "; with no 'epoch' column, all rows of a target are one fix"


def _check_stations(table: Table, axes: tuple[str, ...], options: Options, notes: list[str]) -> Table:
    """Say what an empty cell about a station is taken for, and fill it in."""
    measures = pl.any_horizontal(
        pl.col(name).is_not_null() for name in MEASURED if name in table and name != "altitude"
    )
    if "station" in table:
        # A column left blank throughout does no harm where the rows have their own positions.
        needed = pl.col("station").is_not_null().any() | pl.col("x").is_null().all()
        table.refuse(measures & needed & pl.col("station").is_null(), "station is empty")
    for name in ("altitude", "elevation"):
        if name in table and "z" not in axes:
            raise table.origin.error(f"{name} needs a 3D problem, but the stations have no z", table.header_line)
    unplaced = pl.any_horizontal(pl.col(axes).is_null())
    table.note(measures & unplaced, "the station has an empty coordinate, so its measurements are left out", notes)

    rates = [pl.col(name).is_not_null() for name in RATES if name in table]
    given = [name for name in VELOCITY[: len(axes)] if name in table]
    if rates and given:
        unknown = pl.any_horizontal(rates) & pl.any_horizontal(pl.col(given).is_null())
        table.note(unknown, "an empty cell in the station's velocity counts as 0", notes)
        velocity = {name: pl.col(name).fill_null(0) if name in given else pl.lit(0.0) for name in VELOCITY[: len(axes)]}
        table = table.with_columns(**velocity)
    else:
        table = table.without(*VELOCITY)
    if "position_sigma" in table:
        return table.with_columns(pl.col("position_sigma").fill_null(options.position_sigma or 0))
    if options.position_sigma is not None:
        return table.with_columns(position_sigma=pl.lit(float(options.position_sigma)))
    return table


def _number_stations(table: Table, labels: pl.DataFrame) -> tuple[Table, pl.Series]:
    """Replace the stations' labels by numbers, and sort the rows by fix and station."""
    if "station" not in table or table.rows["station"].is_null().all():
        table = table.with_columns(station=pl.int_range(1, pl.len() + 1).over(FIX))
    codes, first = label_codes(table.rows["station"])
    stations = table.rows["station"].gather(first)
    key = table.rows[FIX].to_numpy() * np.int64(len(first)) + codes
    table = table.with_columns(station=pl.Series(codes))
    if np.all(key[1:] > key[:-1]):
        return table, stations

    order = np.argsort(key, kind="stable")
    repeats = np.flatnonzero((np.diff(key[order]) == 0) & stations.is_not_null().to_numpy()[codes[order[1:]]])
    if len(repeats):
        repeat = repeats[np.argmin(order[repeats + 1])]
        earlier, later = (table.rows.row(int(order[place]), named=True) for place in (repeat, repeat + 1))
        fix = labels.drop(LINE).row(later[FIX], named=True) if labels.width > 1 else {}
        where = ", ".join(f"{name} {quoted(label)}" for name, label in fix.items()) or "the table"
        cause = (
            f"station {quoted(stations[later['station']])} appears twice in {where}, "
            f"first on {table.origin.unit} {earlier[LINE]}{_unless_labelled(labels)}"
        )
        raise table.origin.error(cause, later[LINE])
    return table.with_rows(table.rows[order]), stations


def _number_clocks(table: Table, options: Options) -> tuple[Table, tuple[str, ...]]:
    """Replace the clocks' labels by their places in alphabetical order."""
    unnamed = table.with_columns(clock=pl.lit(0, pl.Int32)), ()
    biased = "range" in table and options.bias
    if "clock" not in table or table.rows["clock"].is_null().all() or not (biased or "range_difference" in table):
        return unnamed
    codes, first = label_codes(table.rows["clock"])
    keys = label_keys(table.rows["clock"].gather(first))
    clocks = keys.drop_nulls().sort()
    if len(clocks) > 1 and any(kind in table for kind in DIFFERENCES):
        raise table.origin.error("differences cannot be mixed with several clocks; give range and range_rate instead")
    if not biased:
        return unnamed
    if len(clocks) > MAX_CLOCKS:
        line = table.rows[LINE][int(first[MAX_CLOCKS])]
        raise table.origin.error(f"more than {MAX_CLOCKS} clocks; clock is a label, such as G, and not a time", line)
    table.refuse(pl.col("range").is_not_null() & pl.col("clock").is_null(), "clock is empty")
    places = (keys.rank("dense") - 1).fill_null(0).cast(pl.Int32)
    return table.with_columns(clock=places.gather(codes)), tuple(clocks)
