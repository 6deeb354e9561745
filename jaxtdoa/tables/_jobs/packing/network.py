"""Building a `Model` of what the stations would measure, from a stations table alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

import jaxtdoa as jt

from ..._checked.projected_columns import with_earth_fixed_velocities
from ..._checked.projection import Projection, find_projection, options_on_earth
from ..._checked.station_table import StationsTable
from ..._checked.unknowns import check_unknowns
from ..._columns import BISTATIC, DIFFERENCES, KINDS, RATES, REMARKS, VELOCITY
from ..._errors import TableError, quoted
from ..._files import Source, label_keys, refuse_garbled
from ..._files.read import refuse_totals
from ..._files.table import Table
from ..._guess.scales import DEGREES, looks_geodetic
from ..._limits import MAX_CLOCKS, MAX_STATIONS_PER_FIX
from ..._options import Options, flag
from ..._reading import read_stations
from .settings import make_kind, model_settings


@dataclass(frozen=True)
class Network:
    """A stations table and its model.

    There is one station for each row, and an infinite sigma marks a kind it lacks.
    """

    stations: StationsTable
    model: jt.Model
    kinds: tuple[str, ...]
    projection: Projection | None = None

    @property
    def position(self) -> Float[np.ndarray, "stations axes"]:
        return np.asarray(self.model.stations.position)

    @property
    def earth_fixed(self) -> bool:
        return self.model.stations.frame == "ecef"


def read_network(source: Source, options: Options, notes: list[str]) -> Network:
    """Read a stations table. Each kind that has a sigma is measured, and ranges are measured if nothing else is."""
    stations = read_stations(source, options, notes)
    table, axes = stations.table, stations.axes
    refuse_garbled(table, "station")
    refuse_totals(table, ["station"])
    if table.rows.height > MAX_STATIONS_PER_FIX:
        raise table.origin.error(f"more than {MAX_STATIONS_PER_FIX:,} stations")
    unplaced = pl.any_horizontal(pl.col(axes).is_null())
    if table.first(~unplaced) is None:
        raise table.origin.error("no station has a position", table.header_line)
    table.note(unplaced, "the station has an empty coordinate, so it is left out", notes)
    # With no measurements to compare with, the only sign of degrees is a site that seems less than a metre wide.
    if stations.frame(options) == "local":
        position = table.rows.select("x", "y").drop_nulls().to_numpy()
        if 0 < np.ptp(position, axis=0).max() < 1 and looks_geodetic(table.rows):
            notes.append(table.origin.message(DEGREES))

    projection = None
    if options.crs is not None:
        projection = find_projection(table, [stations.layout], stations.projected, options, notes)
        projection, options = options_on_earth(projection, options, notes)
        table = with_earth_fixed_velocities(table, projection.system) if stations.projected else table
    _without_echoes(table, options, notes)
    given = {name: _given(table, f"{name}_sigma", options) for name in (*KINDS, "bearing") if name not in BISTATIC}
    kinds = [name for name in given if given[name].is_not_null().any()]
    if "azimuth" in kinds and "bearing" in kinds:
        raise table.origin.error("azimuth and bearing are the same measurement; give a sigma for one of them")
    for name in DIFFERENCES:
        # Differences are made from the plain kind's measurements, which must not count twice.
        if name in kinds and (plain := name.removesuffix("_difference")) in kinds:
            kinds.remove(plain if getattr(options, f"{name}_sigma") else name)
    if kinds in ([], ["altitude"]):
        kinds.insert(0, "range")
    for name in ("altitude", "elevation"):
        if name in kinds and "z" not in axes:
            raise table.origin.error(f"{name} needs a 3D problem, but the stations have no z", table.header_line)

    velocity = VELOCITY[: len(axes)]
    rates = any(name in RATES for name in kinds)
    moving = rates and any(name in table for name in velocity)
    check_unknowns(table, stations, kinds, rates and not options.static, options, notes)
    if options.speed is not None and options.speed_sigma is None:
        notes.append("--speed is left out: ranges are in metres here, so it counts only with --speed-sigma")
    for name, needed, lacking in (
        ("velocity_sigma", "range rates", not rates),
        ("offset_sigma", "ranges", "range" not in kinds),
    ):
        if lacking and _spread(table, name, options) is not None:
            notes.append(
                table.origin.message(f"{name if name in table else flag(name)} is left out: it is for {needed}")
            )
    model = jt.Model(
        jt.Stations(
            table.rows.select(axes).to_numpy(),
            np.stack([table.filled(name, 0.0) for name in velocity], axis=-1) if moving else None,
            _spread(table, "position_sigma", options),
            frame=stations.frame(options),
            velocity_sigma=_spread(table, "velocity_sigma", options) if rates else None,
        ),
        [_kind(stations, name, _sigmas(table, name, given[name], notes), options) for name in kinds],
        **model_settings(options, axes, stations.surface(options)),
    )
    return Network(stations, model, tuple(kinds), projection)


def _without_echoes(table: Table, options: Options, notes: list[str]) -> None:
    """Refuse an option for a bistatic kind. A column may be there for `solve`, so it only gets a note."""
    cause = "a stations table does not say which transmitters each station hears"
    for kind in BISTATIC:
        if getattr(options, name := f"{kind}_sigma") is not None:
            remedy = "to plan for echoes, give jaxtdoa.BistaticRange to simulate, crlb or optimize_placement in Python"
            raise TableError(f"{flag(name)} is for tables of measurements, as {cause}; {remedy}")
        if name in table:
            notes.append(table.origin.message(f"{name} is left out: {cause}"))


def _given(table: Table, name: str, options: Options) -> pl.Series:
    """Return each station's value: its cell, else the option, else null."""
    option = pl.repeat(getattr(options, name), table.rows.height, dtype=pl.Float64, eager=True)
    return table.rows[name].fill_null(option) if name in table else option


def _spread(table: Table, name: str, options: Options) -> Float[np.ndarray, " stations"] | None:
    """Return the sigmas of the stations' positions, velocities or offsets, or None if no station has one."""
    given = _given(table, name, options)
    return given.fill_null(0).to_numpy() if given.is_not_null().any() else None


def _sigmas(table: Table, kind: str, given: pl.Series, notes: list[str]) -> Float[np.ndarray, "*stations"]:
    """Return a kind's sigmas. An empty cell has the same meaning as it has in `solve`."""
    name = f"{kind}_sigma"
    table.refuse(given <= 0, f"{name} is not above 0")
    if kind == "altitude":
        return given.drop_nulls().to_numpy()[0]
    if kind in REMARKS:
        return given.fill_null(np.inf).to_numpy()
    assumed = f"no sigma for {kind}, so 1 {'m/s' if kind in RATES else 'm'} is assumed; {flag(name)} sets it"
    if given.is_null().all():
        notes.append(table.origin.message(assumed))
    else:
        table.note(pl.lit(given.is_null()), assumed, notes)
    return given.fill_null(1.0).to_numpy()


def _kind(stations: StationsTable, name: str, sigma: Float[np.ndarray, "*stations"], options: Options) -> Any:
    table, more = stations.table, {}
    if name == "range":
        more = {"groups": _groups(table) if options.bias else None, "offset": table.filled("range_offset", 0.0)}
        more["offset_sigma"] = _spread(table, "offset_sigma", options)
    elif name in DIFFERENCES:
        if table.rows.height < 2 or _groups(table):
            raise table.origin.error("differences need two stations or more, with one clock for all")
        more = {"reference": table.rows.with_row_index().drop_nulls(stations.axes)["index"][0]}
    return make_kind(name, sigma, options, **more)


def _groups(table: Table) -> list[int] | None:
    if "clock" not in table or table.rows["clock"].is_null().all():
        return None
    table.refuse(pl.col("clock").is_null(), "clock is empty")
    groups = label_keys(table.rows["clock"]).rank("dense") - 1
    table.refuse(groups >= MAX_CLOCKS, lambda row: f"more than {MAX_CLOCKS} clocks, with {quoted(row['clock'])}")
    return groups.to_list() if groups.max() else None
