"""The tables of a survey, checked: ranges between stations, and what is known of the stations beforehand."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from .._columns import AXES, GEODETIC
from .._errors import listed, quoted
from .._files import label_keys
from .._files.table import Table
from .._limits import MAX_SURVEYED_STATIONS
from .._options import Options, flag
from .projected_columns import as_geodetic
from .sources import Gathered
from .station_table import StationsTable, station_table

RANGE_COLUMNS = ("station", "reference", "range", "range_sigma")
# A range between stations that nearly touch may read below zero by noise, but not by this many sigmas.
_MOST_NEGATIVE = 5


@dataclass(frozen=True)
class StationRanges:
    """A survey's input. Stations are numbered from 0: those of the stations table first, and then the others."""

    table: Table  # `RANGE_COLUMNS`, with no empty cell
    pairs: Int[np.ndarray, "ranges 2"]
    labels: pl.Series
    known: Float[np.ndarray, "stations axes"]  # x, y and any z, or latitude, longitude and any height; else NaN
    known_sigma: Float[np.ndarray, " stations"]
    stations: StationsTable | None

    @property
    def geodetic(self) -> bool:
        return self.stations is not None and self.stations.geodetic


def station_ranges(table: Table, listing: Gathered | None, options: Options, notes: list[str]) -> StationRanges:
    """Number the stations, and refuse what no survey could use."""
    table = _checked_ranges(table, options, notes)
    ends = np.column_stack([label_keys(table.rows[name]).to_numpy() for name in RANGE_COLUMNS[:2]])
    named = pl.Series("station", ends.ravel(), pl.String)
    stations, known, sigma, labels = None, np.zeros((0, 2)), np.zeros(0), named
    if listing is None:
        for name in ("position_sigma", "station_height", "crs", "frame", "stations_header"):
            if getattr(options, name) is not None:
                notes.append(f"{flag(name)} is left out, as no --stations gives a position")
    else:
        stations, known = _known_positions(listing, options, notes)
        sigma = stations.table.filled("position_sigma", options.position_sigma or 0.0)
        labels = pl.concat([pl.Series("station", stations.labels, pl.String), named])
        if not named.is_in(stations.labels).any():
            cause = f"it has none of the stations of {table.origin.name}, which are {listed(named.unique().sort())}"
            raise listing.table.origin.error(cause)
    labels = labels.unique(maintain_order=True)
    if len(labels) > MAX_SURVEYED_STATIONS:
        raise table.origin.error(f"{len(labels):,} stations, but a survey takes at most {MAX_SURVEYED_STATIONS}")
    pairs = named.replace_strict(labels, np.arange(len(labels))).to_numpy().reshape(-1, 2)
    unlisted = len(labels) - len(known)
    known = np.pad(known, ((0, unlisted), (0, 0)), constant_values=np.nan)
    if stations is not None and stations.geodetic and options.station_height is not None:
        known[len(known) - unlisted :, 2] = options.station_height
    return StationRanges(table, pairs, labels, known, np.pad(sigma, (0, unlisted)), stations)


def _checked_ranges(table: Table, options: Options, notes: list[str]) -> Table:
    length, sigma = pl.col("range"), pl.col("range_sigma")
    table.note(length.is_null(), "range is empty, so the row is left out", notes)
    table = table.with_rows(table.rows.filter(length.is_not_null()))
    for name in RANGE_COLUMNS[:2]:
        table.refuse(pl.col(name).is_null(), f"{name} is empty")
    table.refuse(length.is_infinite(), "range is infinite")

    itself = pl.lit(label_keys(table.rows["station"]) == label_keys(table.rows["reference"]))
    table.refuse(itself & (length != 0), lambda row: f"the range from {quoted(row['station'])} to itself is not 0")
    table = table.with_rows(table.rows.filter(~itself))
    if table.rows.is_empty():
        raise table.origin.error("it has no range between two stations")

    if options.range_sigma is None:
        assumed = "no sigma for range, so 1 m is assumed; --range-sigma sets it"
        if "range_sigma" in table:
            table.note(sigma.is_null(), assumed, notes)
        else:
            notes.append(table.origin.message(assumed))
    table = table.filled_with("range_sigma", float(options.range_sigma or 1.0))
    table.refuse((sigma <= 0) | sigma.is_infinite(), "range_sigma must be a number above 0")
    cause = "range is negative; if that stands for a missing one, name it with --missing"
    table.refuse(length < -_MOST_NEGATIVE * sigma, cause)
    table.note(length <= 0, "range is not above 0; if that stands for a missing one, name it with --missing", notes)
    return table


def _known_positions(
    listing: Gathered, options: Options, notes: list[str]
) -> tuple[StationsTable, Float[np.ndarray, "stations axes"]]:
    """The checked stations table, and each coordinate that it gives."""
    table = listing.table
    if not table.among("x", "latitude"):  # It has heights alone.
        if "z" not in table:
            table = table.with_rows(table.rows.rename({"height": "z"}))
        table = table.with_columns(x=pl.lit(None, pl.Float64), y=pl.lit(None, pl.Float64))
    if (options.crs is not None or "x" not in table) and table.rows[table.among("x", "latitude")[0]].is_null().all():
        raise table.origin.error(
            "no station has a place on the Earth; for heights alone, give station and z, and no --crs"
        )
    stations = station_table(replace(listing, table=table), options, notes)
    stations.frame(options)
    if options.crs is not None and not stations.projected:
        notes.append(table.origin.message("--crs is left out, as positions are read from latitude and longitude"))
    if unused := stations.table.among("range_offset", "range_sigma"):
        notes.append(table.origin.message(f"{listed(unused)} is kept for solve, and plays no part in the survey"))
    if not stations.geodetic:
        return stations, stations.table.rows.select(stations.axes).to_numpy().astype(float)

    flat = AXES[:2] if stations.projected else GEODETIC[:2]
    half = pl.col(flat[0]).is_null() != pl.col(flat[1]).is_null()
    table.refuse(half, f"on the Earth, a station needs both {flat[0]} and {flat[1]}, or neither")
    places = as_geodetic(table, options, [])
    if options.station_height is not None:
        places = places.filled_with("height", options.station_height)
    if stations.heightless:
        notes.append(table.origin.message("there are no heights, so the stations are taken to be level"))
    names = GEODETIC[:2] if stations.heightless else GEODETIC
    return stations, places.rows.select(names).to_numpy().astype(float)
