"""The stations that made the recordings: where each one's samples are, and how much their arrival times can differ."""

import os
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Float

import jaxtdoa as jt

from ..._checked.projected_columns import with_earth_fixed_velocities
from ..._checked.projected_system import open_system
from ..._checked.station_table import StationsTable
from ..._columns import GEODETIC, NOISE_SIGMAS, VELOCITY
from ..._errors import listed, quoted
from ..._files import refuse_garbled
from ..._limits import MAX_RECORDED_STATIONS
from ..._options import Options

# The search for a pair's delay has three margins. This share of its baseline allows for an error in the speed of sound.
_SPEED_MARGIN = 0.05
# This share of the median baseline allows for position errors of stations that are close together.
_SURVEY_MARGIN = 0.02
# This many standard deviations allow for any stated `position_sigma` and `offset_sigma`.
_SIGMAS = 3
_EARTH_RADIUS = 6_371_000
# This is far more channels than any format holds.
_MOST_CHANNEL = 2**20


@dataclass(frozen=True)
class Array:
    stations: StationsTable
    options: Options
    files: list[str | None]
    """Each station's own recording, if it has one."""
    channels: list[int | None]
    """Each station's channel, counted from 0."""
    position: Float[np.ndarray, "n d"]
    velocity: Float[np.ndarray, "n d"] | None

    @staticmethod
    def of(stations: StationsTable, folder: str, options: Options, notes: list[str]) -> "Array":
        """Check the stations, whose files are in `folder`. Raises `TableError` if they lack positions or recordings."""
        table, axes = stations.table, stations.axes
        stations.frame(options)
        refuse_garbled(table, "station", "file")
        if not 2 <= table.rows.height <= MAX_RECORDED_STATIONS:
            raise table.origin.error(f"delays takes 2 to {MAX_RECORDED_STATIONS} stations, not {table.rows.height:,}")
        if not (sources := table.among("file", "channel")):
            raise table.origin.error(
                "it needs a column 'file' with each station's recording, or 'channel' with its number in a shared one, "
                f"from 1; the header has {listed(table.cells)}",
                table.header_line,
            )
        table.refuse(
            pl.any_horizontal(pl.col(axes).is_null() | pl.col(axes).is_nan()),
            lambda row: f"station {quoted(row['station'])} lacks a coordinate",
        )
        if "channel" in table:
            channel = pl.col("channel")
            table.refuse(
                ~channel.is_between(1, _MOST_CHANNEL) | (channel % 1 != 0),
                lambda row: f"channel is {row['channel']:g}, but channels are counted 1, 2, 3 and so on",
            )
        has_source = pl.any_horizontal(pl.col(sources).is_not_null())
        table.refuse(
            has_source & ~pl.struct(sources).is_first_distinct(),
            lambda row: f"station {quoted(row['station'])} has the same {' and '.join(sources)} as one above",
        )
        if unused := table.among(*NOISE_SIGMAS):
            notes.append(
                table.origin.message(f"{listed(unused)} is left out, as the sigmas come from the correlations")
            )

        names = table.rows["file"].cast(pl.String) if "file" in table else [None] * table.rows.height
        channels = [None if np.isnan(each) else int(each) - 1 for each in table.filled("channel", np.nan)]
        velocity = None
        if table.among(*VELOCITY):
            if stations.projected and options.crs is not None:
                table = with_earth_fixed_velocities(table, open_system(options.crs))
            velocity = np.column_stack([table.filled(name, 0.0) for name in VELOCITY[: len(axes)]])
        files = [_path(folder, name) if name else None for name in names]
        return Array(stations, options, files, channels, table.rows.select(axes).to_numpy(), velocity)

    @property
    def labels(self) -> list[str]:
        return self.stations.labels

    def max_delay(self, seconds: float) -> Float[np.ndarray, "n n"]:
        """Return the largest possible delay of each pair, in seconds, while the stations move for `seconds`."""
        table, options = self.stations.table, self.options
        baselines = _distances(self.position)
        if self.velocity is not None:
            baselines = np.maximum(baselines, _distances(self.position + self.velocity * seconds))
        if self.stations.surface(options):
            baselines = 2 * _EARTH_RADIUS * np.arcsin(np.minimum(baselines / (2 * _EARTH_RADIUS), 1))
        sigma = np.hypot(
            table.filled("position_sigma", options.position_sigma or 0.0), table.filled("offset_sigma", 0.0)
        )
        offset = table.filled("range_offset", 0.0)
        margin = _SIGMAS * np.hypot(sigma[:, None], sigma) + np.abs(offset[:, None] - offset)
        margin += _SPEED_MARGIN * baselines + _SURVEY_MARGIN * np.median(baselines[np.triu_indices(len(sigma), 1)])
        return (baselines + margin) / options.signal_speed

    def places(self, position: Float[np.ndarray, "rows d"]) -> pl.DataFrame:
        """Return positions as columns, in coordinates that `solve` reads with no option."""
        stations, options = self.stations, self.options
        if stations.frame(options) == "local":
            return pl.DataFrame(position, list(stations.axes), orient="row")
        names = GEODETIC[:2] if stations.surface(options) else GEODETIC
        parts = zip(names, jt.ecef_to_geodetic(position), (11, 11, 6))
        return pl.DataFrame({name: np.asarray(part).round(decimals) for name, part, decimals in parts})


def _distances(position: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n n"]:
    return np.linalg.norm(position[:, None] - position, axis=-1)


def _path(folder: str, name: str) -> str:
    """Return a recording's path, allowing for the backslashes of a table that was made on Windows."""
    path = os.path.join(folder, name)
    return path if os.path.exists(path) else os.path.join(folder, name.replace("\\", "/"))
