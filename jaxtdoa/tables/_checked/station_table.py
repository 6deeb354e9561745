"""Where the stations are: in a table of their own, or on the measurements' rows."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._columns import AXES, GEODETIC, STATION_SIGMAS, TIMES, VELOCITY
from .._errors import TableError, listed, quoted
from .._files import label_codes, label_keys
from .._files.table import LINE, Table
from .._options import Options
from .._plan import Layout
from .._refusals import Unclear, column_offer, shown
from .conversions import signal_speeds
from .projected_columns import as_geodetic, is_projected
from .sources import Gathered
from .timing import DELAY

# Nothing that is located lies within 6,000 km of the Earth's centre, and no local frame is this wide.
UNDERGROUND = pl.sum_horizontal(pl.col(AXES) ** 2, ignore_nulls=False) < 6e6**2


@dataclass(frozen=True)
class Located:
    """A table whose positions, if it has any, are Cartesian. `geodetic` says that they were converted."""

    table: Table
    geodetic: bool
    heightless: bool = field(default=False, kw_only=True)  # whether they had latitude and longitude alone
    projected: bool = field(default=False, kw_only=True)  # whether they were x and y in the system of --crs

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.table.among(*AXES))

    def frame(self, options: Options) -> Literal["local", "ecef"]:
        if self.geodetic and options.frame == "local":
            raise TableError("latitude and longitude are solved in Earth-fixed coordinates, but --frame is local")
        if options.surface and not self.geodetic and (len(self.axes) < len(AXES) or self.table.first(UNDERGROUND)):
            raise self.table.origin.error("--surface needs latitude and longitude, or Earth-fixed x, y and z")
        earth_fixed = self.geodetic or options.rotation_flag or options.surface or options.frame == "ecef"
        if earth_fixed and len(self.axes) < len(AXES):
            cause = "Earth-fixed coordinates need a 'z' column" + ", and --uplink needs those" * options.uplink
            raise self.table.origin.error(cause, self.table.header_line)
        return "ecef" if earth_fixed else "local"

    def surface(self, options: Options) -> bool:
        """Return whether the signal follows the ground."""
        return options.surface or self.heightless


@dataclass(frozen=True)
class StationsTable(Located):
    given: pl.DataFrame  # the known columns, with positions in the coordinates that they came in
    layout: Layout

    @property
    def labels(self) -> list[str]:
        return label_keys(self.given["station"]).to_list()

    def places(self, labels: pl.Series) -> pl.Series:
        """The row of each label, or null."""
        keys = label_keys(self.given["station"])
        return label_keys(labels).replace_strict(keys, pl.arange(0, len(keys), eager=True), default=None)

    def unknown(self, name: str, label: object) -> str:
        """Return the message for a label in the column `name` that is not in this table."""
        cause = f"unknown {name} {quoted(label)}: {self.table.origin.name} has {listed(self.given['station'])}"
        if self.layout.numbers_stations:
            cause += ", as its rows are numbered from 1; give it a column 'station' with the measurements' labels"
        return cause


def station_table(source: Gathered, options: Options, notes: list[str]) -> StationsTable:
    """Check a stations table, which must have one row and a unique label for each station."""
    table = source.table
    stations = locate_stations(table, options, notes)
    table.refuse(pl.col("station").is_null(), "station is empty")
    table.refuse(
        ~label_keys(table.rows["station"]).is_first_distinct(),
        lambda row: f"station {quoted(row['station'])} is listed twice",
    )
    given_rows, layout = table.rows.drop(LINE), source.layouts[0]
    return StationsTable(
        stations.table,
        stations.geodetic,
        given_rows,
        layout,
        heightless=stations.heightless,
        projected=stations.projected,
    )


def missing_column(table: Table, names: str) -> TableError:
    return Unclear(table, f"missing column {names}")


def locate_stations(table: Table, options: Options, notes: list[str]) -> Located:
    """Like `locate`, but also apply `--crs`, and fill in heights from `--station-height` or `--surface`."""
    projected, table = is_projected(table, options), as_geodetic(table, options, notes)
    height = 0.0 if options.surface else options.station_height
    if height is not None and "latitude" in table and not ("x" in table and "y" in table):
        table = table.filled_with("height", float(height))
    elif options.station_height is not None and "x" in table:
        notes.append(table.origin.message("--station-height is left out, as positions are read from x and y"))
    return replace(locate(table, notes), projected=projected)


def locate(table: Table, notes: list[str]) -> Located:
    """Check the position columns, and turn geodetic ones into Earth-fixed x, y and z."""
    for name in table.among(*AXES, *GEODETIC, *VELOCITY, "range_offset", *STATION_SIGMAS, "bias", "drift"):
        table.refuse(pl.col(name).is_infinite(), f"{name} is infinite")
    for name in table.among(*STATION_SIGMAS, "lasting_sigma"):
        table.refuse(pl.col(name) < 0, f"{name} is negative")
    if "x" in table and "y" in table:
        if unused := table.among(*GEODETIC):
            notes.append(table.origin.message(f"positions are read from x, y and z, and not from {listed(unused)}"))
        if "z" in table and table.rows["z"].is_null().all():
            notes.append(table.origin.message("z is empty throughout, so the problem is 2D"))
            table = table.without("z")
        return Located(table.without(*GEODETIC), geodetic=False)
    if table.among("latitude", "longitude"):
        heightless = "height" not in table or table.rows["height"].is_null().all()
        heightless &= "latitude" in table and table.rows["latitude"].is_not_null().any()
        if heightless or "height" not in table:
            table = table.with_columns(height=pl.lit(0.0))
        return Located(_from_geodetic(table), geodetic=True, heightless=heightless)
    for present, absent in (("x", "y"), ("y", "x")):
        if present in table:
            raise missing_column(table, f"'{absent}'")
    return Located(table.without(*AXES, *GEODETIC), geodetic=False)


def _from_geodetic(table: Table) -> Table:
    for name in GEODETIC:
        if name not in table:
            raise missing_column(table, f"'{name}'")
    for name, low, high in (("latitude", -90, 90), ("longitude", -180, 360)):
        if row := table.first(~pl.col(name).is_between(low, high)):
            raise table.origin.error(f"{name} {row[name]} is out of the range {low} to {high} degrees", row[LINE])
    position = np.asarray(jt.geodetic_to_ecef(*(table.rows[name].to_numpy() for name in GEODETIC)))
    columns = (pl.Series(axis, values, nan_to_null=True) for axis, values in zip(AXES, position.T))
    return table.without(*GEODETIC).with_columns(*columns)


def with_delays(source: Gathered, stations: StationsTable | None) -> Gathered:
    """Add the column `DELAY`, if the stations have offsets and the times of arrival may give the time of a fix."""
    table = source.table
    offsets = [table.rows[name] for name in table.among("range_offset")]
    if not (source.options.bias and table.among(*TIMES)):
        return source
    if stations is not None and "range_offset" in stations.table and "station" in table:
        codes, first = label_codes(table.rows["station"])
        place = stations.places(table.rows["station"].gather(first))
        offsets.append(stations.table.rows["range_offset"].gather(place).gather(codes))
    if not offsets:
        return source
    seconds = pl.coalesce(offsets) / signal_speeds(table, source.options)
    return replace(source, table=table.with_columns(seconds.alias(DELAY)))


def join_stations(measured: Located, stations: StationsTable, notes: list[str]) -> Located:
    """Fill the measurements' absent columns and empty cells from the stations table."""
    table, known = measured.table, stations.table
    if measured.axes:
        own = GEODETIC if measured.geodetic and not measured.projected else AXES
        not_stations = column_offer(*((name, "") for name in own[:2]))
        if any(getattr(measured, name) != getattr(stations, name) for name in ("axes", "geodetic", "heightless")):
            cause = f"it and {known.origin.name} both give station positions, in different columns"
            raise Unclear(
                table, f"{cause}; if its own are the target's, {shown(not_stations)} leaves them unread", [not_stations]
            )
        text = f"where a row gives a position, that of {known.origin.name} is not used"
        notes.append(table.origin.message(f"{text}; if it is the target's, add {shown(not_stations)}"))

    codes, first = label_codes(table.rows["station"])
    place = stations.places(table.rows["station"].gather(first)).gather(codes)
    unknown = place.is_null() & table.rows["station"].is_not_null()
    if row := table.first(unknown & table.rows["x"].is_null() if measured.axes else unknown):
        raise table.origin.error(stations.unknown("station", row["station"]), row[LINE])
    joined = [column.gather(place) for column in known.rows.drop("station", LINE)]
    columns = (table.rows[column.name].fill_null(column) if column.name in table else column for column in joined)
    table = replace(table.with_columns(*columns), epsilon={**known.epsilon, **table.epsilon})
    projected = measured.projected or stations.projected
    return Located(table, stations.geodetic, heightless=stations.heightless, projected=projected)
