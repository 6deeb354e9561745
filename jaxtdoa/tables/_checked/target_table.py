"""A table of targets whose states are known: to simulate, to place stations for, or to calibrate against."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float

import jaxtdoa as jt

from .._columns import FIX_LABELS, VELOCITY
from .._errors import quoted
from .._files import label_keys
from .._files.read import refuse_totals
from .._files.table import Table
from .._options import Options
from .projected_columns import as_geodetic, is_projected, with_earth_fixed_velocities
from .projected_system import open_system
from .sources import Gathered
from .station_table import UNDERGROUND, Located, StationsTable, locate, missing_column


@dataclass(frozen=True)
class Targets:
    """One row for each target that has a position, in the stations' frame."""

    table: Table
    axes: tuple[str, ...]

    @property
    def label_names(self) -> list[str]:
        return self.table.among(*FIX_LABELS)

    @property
    def position(self) -> Float[np.ndarray, "targets axes"]:
        return self.table.rows.select(self.axes).to_numpy()

    @property
    def state(self) -> jt.State:
        """The targets' states. Any part that the table does not give is zero."""
        velocity = np.stack([self.table.filled(name, 0.0) for name in VELOCITY[: len(self.axes)]], axis=-1)
        return jt.State(self.position, velocity, self.table.filled("bias", 0.0), self.table.filled("drift", 0.0))


def target_table(source: Gathered, stations: StationsTable, options: Options, notes: list[str]) -> Targets:
    """Check the targets, and bring them into the stations' frame."""
    projected = is_projected(source.table, options)
    located = replace(locate(as_geodetic(source.table, options, notes), notes), projected=projected)
    table = _in_frame(located, stations, options, notes)
    if options.crs is not None and projected:
        table = with_earth_fixed_velocities(table, open_system(options.crs))
    placed = pl.all_horizontal(pl.col(stations.axes).is_not_null())
    if table.first(placed) is None:
        raise table.origin.error("no target has a position", table.header_line)
    table.note(~placed, "the target has an empty coordinate, so it is left out", notes)
    table = table.with_rows(table.rows.filter(placed))
    table = table.without(*(name for name in table.among(*FIX_LABELS) if table.rows[name].is_null().all()))

    targets = Targets(table, stations.axes)
    if names := targets.label_names:
        refuse_totals(table, names)
        for name in names:
            table.refuse(pl.col(name).is_null(), f"{name} is empty; every row needs its own")
        table.refuse(
            ~pl.DataFrame([label_keys(table.rows[name]) for name in names]).to_struct().is_first_distinct(),
            lambda row: ", ".join(f"{name} {quoted(row[name])}" for name in names) + " is listed twice",
        )
    return targets


def _in_frame(targets: Located, stations: StationsTable, options: Options, notes: list[str]) -> Table:
    """Refuse positions that cannot be in the same frame as the stations'."""
    table, other = targets.table, stations.table.origin.name
    earth_fixed = stations.frame(options) == "ecef"
    if targets.geodetic and not earth_fixed:
        cause = f"it has latitude and longitude, but {other} has x and y; if those are Earth-fixed, give --frame ecef"
        raise table.origin.error(cause, table.header_line)
    if targets.heightless and not stations.surface(options):
        raise missing_column(table, f"'{'z' if targets.projected else 'height'}', as {other} has heights")
    if len(targets.axes) < len(stations.axes):
        raise missing_column(table, f"'z', as {other} is 3D")
    if len(targets.axes) > len(stations.axes):
        notes.append(table.origin.message(f"z is left out, as {other} is 2D"))
    if earth_fixed and not targets.geodetic:
        table.refuse(UNDERGROUND, f"x, y and z are not Earth-fixed, as {other} is; give latitude, longitude and height")
    return table
