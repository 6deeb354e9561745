"""Converting a table's positions, velocities and azimuths between the system of `--crs` and the Earth."""

import math
from collections.abc import Container, Sequence
from fractions import Fraction

import numpy as np
import polars as pl

from .._columns import AXES, GEODETIC, VELOCITY
from .._files.gnss import has_gnss_convention
from .._files.table import LINE, Table
from .._options import Options
from .._plan import Field, Layout
from .projected_system import METRES_PER_DEGREE, Points, ProjectedSystem, open_system

# Positions this many metres outside a system's area are refused. Some countries stretch one UTM zone by 500 km.
_TOO_FAR = 1e6
# A row's x and y may be this many metres from its own latitude and longitude. No rounding or datum explains more.
_CONTRADICTION = 2e3
# The various definitions of a foot differ by less than this share, which over a false easting still makes metres.
_SAME_UNIT = 1e-4
# The decimals of a coordinate that is written back. Rounding to them removes the error of a change of unit.
_DECIMALS = 7


def with_system_units(layout: Layout, options: Options, notes: list[str]) -> Layout:
    """Give the system's unit to the coordinates that state none, and to their rates."""
    if options.crs is None or "x" not in layout or has_gnss_convention(layout.sheet):
        return layout
    system, takes_unit = open_system(options.crs), not states_unit(layout.fields("x"))
    for name, metres in zip(_lengths(layout), system.unit_metres * 2):
        if metres == 1 or name not in layout:
            continue
        unit = (system.unit if metres == system.unit_metres[0] else f"{metres:.9g} m") + "/s" * (name in VELOCITY)

        def in_unit(column: Field, metres: float = metres, unit: str = unit) -> Field:
            is_own = math.isclose(column.scale, metres, rel_tol=_SAME_UNIT) if states_unit([column]) else takes_unit
            return column._replace(unit=unit, scale=Fraction(metres)) if is_own else column

        if name in layout.columns:
            layout.columns[name] = in_unit(layout.columns[name])
        else:
            layout.wide[name] = {pair: in_unit(column) for pair, column in layout.wide[name].items()}
        if takes_unit:  # It has a unit after all.
            notes[:] = [note for note in notes if f"but {name} states no unit" not in note]
    return layout


def _lengths(columns: Container[str]) -> tuple[str, ...]:
    """Return the columns that are in the system's units. If there are only x and y, a `height` serves as their z."""
    return ("x", "y", "z" if "z" in columns or "latitude" in columns else "height", *VELOCITY)


def states_unit(columns: Sequence[Field]) -> bool:
    return any(column.unit or column.suffix for column in columns)


def is_projected(table: Table, options: Options) -> bool:
    """Return whether a table has positions in the system of `--crs`."""
    return options.crs is not None and "x" in table and "y" in table


def as_geodetic(table: Table, options: Options, notes: list[str]) -> Table:
    """Replace x, y and z by latitude, longitude and any height. A row with no x or y keeps its own geodetic values."""
    if options.crs is None or not is_projected(table, options):
        return table
    system = open_system(options.crs)
    for name in table.among(*AXES):
        table.refuse(pl.col(name).is_infinite(), f"{name} is infinite")
    grid = np.column_stack([table.filled("x", np.nan), table.filled("y", np.nan), np.zeros(table.rows.height)])
    given, places = np.isfinite(grid).all(-1), system.geodetic(grid)
    _check_places(table, system, grid, places, notes)

    found = {"longitude": places[:, 0], "latitude": places[:, 1]}
    columns = {name: np.where(given, values, table.filled(name, np.nan)) for name, values in found.items()}
    if "z" in table or "height" in table:
        z, height = table.filled("z", np.nan), table.filled("height", np.nan)
        columns["height"] = np.where(np.isnan(z), height, z)
    return table.without(*AXES, *GEODETIC).with_columns(
        *(pl.Series(name, values, nan_to_null=True) for name, values in columns.items())
    )


def _check_places(table: Table, system: ProjectedSystem, grid: Points, places: Points, notes: list[str]) -> None:
    """Refuse x and y that cannot be of this system."""
    given, (longitude, latitude, _) = np.isfinite(grid).all(-1), places.T
    returns = system.is_sound(grid)
    remedy = "check --crs, the unit, and that x is the easting"
    if len(wrong := np.flatnonzero(given & ~(returns & (system.beyond_area(longitude, latitude) < _TOO_FAR)))):
        cause = f"x and y lie far outside the area of {system.name}"
        if returns[row := int(wrong[0])]:
            cause += f", at latitude {latitude[row]:.1f} and longitude {longitude[row]:.1f}"
        raise table.origin.error(f"{cause}; {remedy}", table.rows[LINE][row])
    if given.any() and np.abs(grid[given]).max() <= 360 * system.unit_metres[0]:
        text = f"x and y are small enough to be degrees or local coordinates, but are read as those of {system.name}"
        notes.append(table.origin.message(text))
    if "latitude" in table and "longitude" in table:
        east = ((table.filled("longitude", np.nan) - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
        apart = METRES_PER_DEGREE * np.hypot(east, table.filled("latitude", np.nan) - latitude)
        cause = f"in {system.name}, x and y are not where the row's latitude and longitude are; {remedy}"
        table.refuse(pl.Series(np.nan_to_num(apart) > _CONTRADICTION), cause)
        if np.isfinite(apart).any():
            notes.append(table.origin.message("where a row has x and y, its latitude and longitude are not used"))


def as_written(rows: pl.DataFrame, options: Options) -> pl.DataFrame:
    """Convert a stations table to the system's own unit, so that it reads back the same."""
    if options.crs is None or not {"x", "y"} <= set(rows.columns):
        return rows
    units = zip(_lengths(rows.columns), open_system(options.crs).unit_metres * 2)
    return rows.with_columns(
        (pl.col(name) / metres).round(_DECIMALS) for name, metres in units if metres != 1 and name in rows.columns
    )


def with_degrees(rows: pl.DataFrame, options: Options) -> pl.DataFrame:
    """Add the latitude, longitude and any height that a map needs to the result of `as_written`."""
    if options.crs is None or not {"x", "y"} <= set(rows.columns):
        return rows
    system, vertical = open_system(options.crs), _lengths(rows.columns)[2]
    longitude, latitude, _ = system.geodetic(rows.select("x", "y", z=0.0).to_numpy() * system.unit_metres[0]).T
    columns = [pl.Series("latitude", latitude, nan_to_null=True), pl.Series("longitude", longitude, nan_to_null=True)]
    columns += [(rows[vertical] * system.unit_metres[2]).alias("height")] if vertical in rows.columns else []
    return rows.with_columns(each.fill_null(rows[each.name]) if each.name in rows.columns else each for each in columns)


def with_earth_fixed_velocities(
    table: Table, system: ProjectedSystem, position: Sequence[str] = AXES, velocity: Sequence[str] = VELOCITY
) -> Table:
    """Convert velocities along the grid to Earth-fixed ones.

    The positions must be Earth-fixed, and an empty cell is 0.
    """
    if not table.among(*velocity):
        return table
    rates = np.column_stack([table.filled(name, 0.0) for name in velocity])
    if (moving := rates.any(-1)).any():
        slopes = system.slopes(system.grid(table.rows.select(position).to_numpy()[moving]))
        rates[moving] = np.nan_to_num(np.einsum("rij,rj->ri", slopes, rates[moving]))
    return table.with_columns(*(pl.Series(name, values) for name, values in zip(velocity, rates.T)))


def with_true_azimuths(table: Table, system: ProjectedSystem) -> Table:
    """Convert azimuths from the grid's x towards its y into azimuths from true east towards north."""
    azimuth = table.filled("azimuth", np.nan).copy()
    position = table.rows.select(AXES).to_numpy()
    if (known := np.isfinite(azimuth) & np.isfinite(position).all(-1)).any():
        along = np.column_stack([np.cos(azimuth[known]), np.sin(azimuth[known])])
        east, north = np.einsum("rij,rj->ir", system.ground_slopes(system.grid(position[known])), along)
        azimuth[known] = np.arctan2(north, east)
    return table.with_columns(pl.when(pl.col("azimuth").is_not_null()).then(pl.Series(azimuth)).alias("azimuth"))
