"""A measurement table, checked and brought to one form whatever columns it came in."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
from jaxtyping import Bool

from .._columns import (
    BY_STATIONS,
    DIFFERENCES,
    KINDS,
    RATES,
    STAND_INS,
    STATION_SIGMAS,
    TIMES,
    VELOCITY,
)
from .._errors import Origin, listed, quoted
from .._files import label_codes, label_keys
from .._files.table import LINE, Notation, Table
from .._limits import MAX_CLOCKS
from .._options import Options, flag
from .._plan import DOUBTFUL, Plan
from .conversions import FIX, SPEED, coarse_fixes, convert_kinds, fill_needs, first_arrivals
from .epochs import NumberedFixes
from .projected_columns import states_unit, with_earth_fixed_velocities, with_true_azimuths
from .projected_system import open_system
from .projection import Projection, direction_notes, find_projection, options_on_earth
from .references import with_reference_rows
from .sources import Gathered
from .station_table import StationsTable, join_stations, locate_stations, missing_column
from .timing import TimeColumn
from .transmitters import TRANSMITTER, TRANSMITTER_AXES, TRANSMITTER_VELOCITY, join_transmitters
from .unknowns import check_unknowns


@dataclass(frozen=True)
class Measurements:
    """A checked table, with one row for each fix and station, sorted by fix. A repeated station has several rows.

    In `rows`, the columns `fix`, `station` and `clock` count from 0, and index `labels`, `stations` and `clocks`. The
    other columns are the `axes` and each of the `kinds` with its sigma. Where they apply, there are also the stations'
    velocity, `STATION_SIGMAS`, `signal_speed` and `is_reference`.

    If some fix has several references, `paired` marks such fixes, and `reference` is numbered as `station` is. Bistatic
    rows have their `transmitter` as it was typed, with its position and any velocity.
    """

    rows: pl.DataFrame
    labels: pl.DataFrame  # the line where each fix first appears, and its epoch and target as given
    stations: pl.Series
    clocks: tuple[str, ...]  # empty if there is one bias with no name
    kinds: tuple[str, ...]
    axes: tuple[str, ...]
    frame: Literal["local", "ecef"]
    surface: bool  # whether the signal follows the ground
    toa_column: str | None  # the column of times that the ranges came from
    notation: Notation | None  # how those times were written, if not as numbers
    origin: Origin
    label_columns: dict[str, int]  # where epoch and target stood in the source
    stations_table: StationsTable | None
    has_offsets: bool  # whether the measurements had a `range_offset` of their own
    given: dict[str, str]  # the column that each kind came from, such as `bearing` for `azimuth`
    headers: dict[str, str]  # the user's header for each standard name, in either table
    options: Options  # including any that the files' format implies
    gps_time: bool  # whether dates are in GPS time
    low_precision: Bool[np.ndarray, " fixes"]  # whether a number of the fix was stored too coarsely for its sigma
    clock: TimeColumn | None  # the column that gives the fixes' times
    plan: Plan  # how the tables were read
    first_arrivals: pl.Series | None = None  # for a track, the seconds that were taken off each row's time of arrival
    projection: Projection | None = None  # the system that the fixes are given back in; the rows are Earth-fixed


def check_measurements(
    source: Gathered, known: StationsTable | None, epochs: NumberedFixes, plan: Plan, by_time: bool, notes: list[str]
) -> Measurements:
    """Join the stations, convert the measurements, and refuse what cannot be solved."""
    options = source.options
    given = {kind: name for kind in KINDS for name in epochs.table.among(kind, *STAND_INS.get(kind, ()))}
    if given.keys() <= {"altitude"}:
        raise missing_column(epochs.table, "'range', 'toa', 'tdoa', 'range_rate', 'bearing' or the like")
    offsets = "range_offset" in epochs.table
    table = fill_needs(epochs.table.without(DOUBTFUL), options, notes)
    if table.among(*DIFFERENCES):
        table = with_reference_rows(table, known and known.table)

    # The satellites of GNSS files are Earth-fixed, so --crs is only for their fixes.
    located = locate_stations(table, replace(options, crs=None) if source.gps_time else options, notes)
    if known is not None:
        if known.projected and not located.axes:
            located = replace(located, table=_in_units_of_system(located.table, plan, options))
        located = join_stations(located, known, notes)
    axes, frame = located.axes, located.frame(options)
    moving = bool(by_time or table.among(*RATES)) and not options.static
    projection = None
    if options.crs is not None:
        projection = find_projection(located.table, plan.layouts[::-1], located.projected, options, notes)
        projection, options = options_on_earth(projection, options, notes)
    check_unknowns(table, located, given, moving, options, notes)

    table = join_transmitters(_check_stations(located.table, axes, options, notes), known, axes, notes)
    grid: dict[str, float] = {}
    if projection is not None and projection.projected:
        table = _off_the_grid(table, projection)
        grid = dict(zip(axes[:2], np.abs(projection.site).max(0, initial=0).tolist()))
        angles = [
            name for name in given.values() if f"{name}_sigma" in table or getattr(options, f"{name}_sigma", None)
        ]
        notes.extend(direction_notes(projection, angles))
    table, station_labels = _number_stations(table, epochs.remedy, notes)
    earliest = first_arrivals(table, options) if by_time else None
    table, clocks = _number_clocks(convert_kinds(table, options, notes), options)
    low_precision = np.zeros(epochs.labels.height, bool)
    if (coarse := coarse_fixes(table, located.geodetic, grid)) is not None:
        low_precision[coarse.to_numpy()] = True
        # These measurements are dropped, so that they cannot spoil the other epochs of a track or a calibration.
        table = table.with_columns(pl.when(~pl.col(FIX).is_in(coarse.implode())).then(pl.col(*given)).name.keep())
        text = f"stored as short floats, {listed(table.epsilon)} cannot resolve the sigmas of {len(coarse):,} fixes"
        notes.append(table.origin.message(f"{text}, which are low_precision; store them as Float64 from the start"))
    return Measurements(
        rows=table.rows,
        labels=epochs.labels,
        stations=station_labels,
        clocks=clocks,
        kinds=tuple(given),
        axes=axes,
        frame=frame,
        surface=located.surface(options),
        toa_column=given["range"] if given.get("range") in TIMES else None,
        notation=table.notation,
        origin=table.origin,
        label_columns=epochs.places,
        stations_table=known,
        has_offsets=offsets,
        given=given,
        headers={name: text for each in reversed(plan.layouts) for name, text in each.texts().items()},
        options=options,
        gps_time=source.gps_time,
        low_precision=low_precision,
        clock=epochs.clock,
        plan=plan,
        first_arrivals=earliest,
        projection=projection,
    )


def _in_units_of_system(table: Table, plan: Plan, options: Options) -> Table:
    """Read velocities that state no unit in the projected system's unit, if the stations table's positions use it."""
    assert options.crs is not None and plan.stations is not None
    own = open_system(options.crs).unit_metres
    if float(plan.stations.fields("x")[0].scale) != own[0]:
        return table
    bare = [
        name for name in table.among(*VELOCITY) if not any(states_unit(each.fields(name)) for each in plan.measurements)
    ]
    return table.with_columns(*(pl.col(name) * metres for name, metres in zip(VELOCITY, own) if name in bare))


def _off_the_grid(table: Table, projection: Projection) -> Table:
    """Convert velocities and azimuths along the grid to Earth-fixed velocities and true azimuths."""
    table = with_earth_fixed_velocities(table, projection.system)
    table = with_earth_fixed_velocities(table, projection.system, TRANSMITTER_AXES, TRANSMITTER_VELOCITY)
    return with_true_azimuths(table, projection.system) if "azimuth" in table else table


def _check_stations(table: Table, axes: tuple[str, ...], options: Options, notes: list[str]) -> Table:
    """Fill in the empty cells that describe a station, and note what is assumed for them."""
    measures = pl.any_horizontal(pl.col(table.among(*BY_STATIONS)).is_not_null())
    if "station" in table:
        # A column left blank throughout does no harm where the rows have their own positions.
        needed = pl.col("station").is_not_null().any() | pl.col("x").is_null().all()
        table.refuse(measures & needed & pl.col("station").is_null(), "station is empty")
    if (aloft := table.among("altitude", "elevation")) and "z" not in axes:
        raise table.origin.error(f"{aloft[0]} needs a 3D problem, but the stations have no z", table.header_line)
    unplaced = pl.any_horizontal(pl.col(axes).is_null())
    table.note(measures & unplaced, "the station has an empty coordinate, so its measurements are left out", notes)

    rates, given = table.among(*RATES), table.among(*VELOCITY[: len(axes)])
    if rates and given:
        unknown = pl.any_horizontal(pl.col(rates).is_not_null()) & pl.any_horizontal(pl.col(given).is_null())
        table.note(unknown, "an empty cell in the station's velocity counts as 0", notes)
        for name in VELOCITY[: len(axes)]:
            table = table.filled_with(name, 0.0)
    else:
        table = table.without(*VELOCITY)
    needs = {"velocity_sigma": RATES, "offset_sigma": ("range", *TIMES)}
    for name in STATION_SIGMAS:
        if name not in table and getattr(options, name) is None:
            continue
        if name in needs and not table.among(*needs[name]):
            cause = f"is left out, as no column is read as {' or '.join(map(quoted, needs[name]))}"
            notes.append(table.origin.message(f"{name if name in table else flag(name)} {cause}"))
            table = table.without(name)
        else:
            table = table.filled_with(name, float(getattr(options, name) or 0))
    return table


def _number_stations(table: Table, remedy: str, notes: list[str]) -> tuple[Table, pl.Series]:
    """Replace the stations' labels by numbers, and sort the rows by fix and station."""
    if "station" not in table or table.rows["station"].is_null().all():
        table = table.with_columns(station=pl.int_range(1, pl.len() + 1).over(FIX))
    codes, first = label_codes(table.rows["station"])
    stations = table.rows["station"].gather(first)
    key = table.rows[FIX].to_numpy() * np.int64(len(first)) + codes
    table = table.with_columns(station=pl.Series(codes))
    if "reference" in table:
        numbers = pl.Series(np.arange(len(stations), dtype=codes.dtype))
        table = table.with_columns(table.rows["reference"].replace_strict(stations, numbers, default=None))
    if np.all(key[1:] > key[:-1]):
        return table, stations

    order = np.argsort(key, kind="stable")
    if (np.diff(key[order]) == 0).any():
        # Rows of other kinds, references, transmitters or speeds are other measurements.
        measured = [pl.col(name).is_not_null() for name in table.among(*BY_STATIONS)]
        same = pl.struct(FIX, "station", *measured, *table.among("reference", TRANSMITTER, SPEED))
        again = ~same.is_first_distinct() & pl.any_horizontal(measured)
        if row := table.first(again):
            count = table.rows.select(again.sum()).item()
            text = f"station {quoted(stations[row['station']])} recurs in its fix, and counts as measured again"
            notes.append(table.origin.message(f"{text} ({count:,} such row{'s' * (count > 1)}){remedy}", row[LINE]))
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
    if len(clocks) > 1 and table.among(*DIFFERENCES):
        raise table.origin.error("differences cannot be mixed with several clocks; give range and range_rate instead")
    if not biased:
        return unnamed
    if len(clocks) > MAX_CLOCKS:
        line = table.rows[LINE][int(first[MAX_CLOCKS])]
        raise table.origin.error(f"more than {MAX_CLOCKS} clocks; clock is a label, such as G, and not a time", line)
    table.refuse(pl.col("range").is_not_null() & pl.col("clock").is_null(), "clock is empty")
    places = (keys.rank("dense") - 1).fill_null(0).cast(pl.Int32)
    return table.with_columns(clock=places.gather(codes)), tuple(clocks)
