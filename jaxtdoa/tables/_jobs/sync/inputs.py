"""The three tables of `sync`, checked and joined into arrays."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl
from jaxtyping import Int

from ..._checked.scaling import scaled
from ..._checked.sources import Gathered
from ..._checked.station_table import StationsTable
from ..._checked.target_table import target_table
from ..._checked.timing import TimeColumn, Times
from ..._columns import AXES, FIX_LABELS, GEODETIC, SCHEMA, TIMES
from ..._errors import listed, quoted
from ..._files import label_codes, label_keys, refuse_garbled
from ..._files.table import LINE, Notation, Table
from ..._files.timestamps import EXACT
from ..._limits import MAX_SYNCHRONISED_STATIONS
from ..._options import Options
from ..._units import size_of
from ..instants import Instants
from .counters import unwrapped
from .detections import NONE, BeaconNetwork, Detections, Numbers, Points
from .pings import repeats_later

# The largest reading, in seconds. Two readings can then be subtracted in 64 bits, and written with twelve decimals.
_LARGEST_READING = 1e15
# The number of readings that are sampled to find how they were rounded.
_SAMPLE = 2000
# The share of detections that may repeat a ping's label too late for an echo, as false ones do.
_MOST_REPEATS = 0.25


@dataclass(frozen=True)
class SyncInputs:
    detections: Detections
    network: BeaconNetwork
    stations: StationsTable
    earth_fixed: bool
    labels: pl.DataFrame
    """For each detection, any `epoch` and `target` as they were typed, and any altitude and sigmas."""
    notation: Notation | None
    unread: dict[str, int]
    """How many rows became no detection, for each reason."""


def check_inputs(source: Gathered, stations: StationsTable, beacons: Gathered, notes: list[str]) -> SyncInputs:
    """Check and join the three tables. Raises `TableError` if they do not fit together."""
    table, options = source.table, source.options
    refuse_garbled(stations.table, "station")
    table = table.without(*(name for name in table.among(*FIX_LABELS) if not table.rows[name].count()))
    if source.by_rows and "epoch" not in table:
        table = table.with_columns(epoch=pl.col(LINE).rank("dense"))
    if not table.among(*FIX_LABELS):
        raise table.origin.error("every target is empty")
    if stations.table.rows.height > MAX_SYNCHRONISED_STATIONS:
        raise stations.table.origin.error(f"sync takes at most {MAX_SYNCHRONISED_STATIONS:,} stations")

    times = _times(table, options)
    codes, first = label_codes(table.rows["station"])
    station = stations.places(table.rows["station"].gather(first)).gather(codes)
    position = stations.table.rows.select(stations.axes).to_numpy()
    table = table.without(*TIMES).with_columns(seconds=times.seconds, place=station)
    table, unread = _readable(table, stations, position, notes)
    if times.notation is None:
        name = source.table.among(*TIMES)[0]
        unit = next((each.scale for each in source.layouts[0].fields(name)), Fraction(1))
        table = unwrapped(table, unit * _seconds_in(name), notes)
    whole = pl.col("seconds").floor()
    rows = table.rows.with_columns(whole=whole.cast(pl.Int64), rest=(pl.col("seconds") - whole).cast(pl.Float64))
    rows = rows.drop("seconds", "station", LINE).sort("place", "whole", "rest")

    target = label_codes(rows["target"])[0] if "target" in table else np.zeros(rows.height, np.int32)
    ping = None
    if "epoch" in table:
        epoch = label_codes(rows["epoch"])[0]
        ping = label_codes(pl.Series(target * np.int64(epoch.max() + 1) + epoch))[0]
    places, host, place = _beacons(beacons, table.with_rows(rows), stations, position, options, notes)
    reading = Instants(rows["whole"].to_numpy(), rows["rest"].to_numpy())
    resolution = _resolution(reading, source.table.rows[source.table.among(*TIMES)[0]])
    station = rows["place"].cast(pl.Int32).to_numpy()
    detections = Detections(station, target, reading, ping, place, resolution, len(position))

    # A station that plays no part must not widen the array.
    takes_part = np.bincount(np.concatenate([station, host[host != NONE]]), minlength=len(position)) > 0
    position = np.where(takes_part[:, None], position, position[station[0]])
    spread = stations.table.filled("position_sigma", float(options.position_sigma or 0))
    spread = np.where(np.bincount(station, minlength=len(position)) > 0, spread, 0)
    network = BeaconNetwork(
        position, spread, places, host, options.signal_speed, options.speed_sigma, stations.surface(options)
    )
    if station[0] == station[-1]:
        raise table.origin.error(f"all its detections are of station {quoted(stations.labels[station[0]])}")
    if not network.baselines.any():
        raise stations.table.origin.error("all the stations are at one place")
    if ping is not None and repeats_later(detections, network).mean() > _MOST_REPEATS:
        cause = "a station hears the same epoch again long after, as if its numbers started over"
        raise table.origin.error(f"{cause}; number the pings throughout, or leave it unread with --column epoch=")
    for name in stations.table.among("range_offset", "clock"):
        notes.append(stations.table.origin.message(f"{name} is left out: each station's clock is fitted by itself"))
    labels, earth_fixed = rows.drop("place", "whole", "rest"), stations.frame(options) == "ecef"
    return SyncInputs(detections, network, stations, earth_fixed, labels, times.notation, unread)


def _seconds_in(name: str) -> Fraction:
    """Return the seconds in the standard unit of a column of times."""
    return size_of("toa", SCHEMA[name].unit or "") or Fraction(1)


def _times(table: Table, options: Options) -> Times:
    """Read the times of arrival as exact seconds."""
    name = table.among(*TIMES)[0]
    column, scale = table.rows[name], _seconds_in(name)
    table.refuse(column.cast(pl.Float64).abs() * float(scale) > _LARGEST_READING, f"{name} is too large for a time")
    if table.notation == "date whose day or month may be first":
        raise table.origin.error(f"in {name} the day or the month may be first; give --dates day-first or month-first")
    if table.notation is not None:
        return TimeColumn(table, name, scale, options).read()
    # A float is read as the shortest decimal that rounds to it, which is what was typed. Integers need no such step.
    digits = column.cast(pl.String) if column.dtype.is_float() else column
    times = Times(scaled(digits.cast(EXACT), scale), column, None)
    if name == "toa" and name not in (options.unit or {}) and (unit := times.unit_since_1970()):
        raise table.origin.error(f"toa is too large for seconds, and looks like {unit} since 1970 (--unit toa={unit})")
    return times


def _readable(
    table: Table, stations: StationsTable, position: Points, notes: list[str]
) -> tuple[Table, dict[str, int]]:
    """Drop the rows that lack a time, a label or a station with a position, and count them by reason."""
    unplaced = pl.col("place").is_null() | pl.col("place").is_in(np.flatnonzero(np.isnan(position).any(-1)).tolist())
    lacking = pl.any_horizontal(pl.col("seconds", "station", *table.among(*FIX_LABELS)).is_null())
    table.note(lacking, "the row lacks its time or a label, so it is left out", notes)
    whole = table.rows.filter(~lacking) if table.first(lacking) else table.rows
    strangers = whole["station"].filter(whole.select(unplaced).to_series())
    if len(strangers) == whole.height:
        cause = f"no row has a time and a station of {stations.table.origin.name}, which has {listed(stations.labels)}"
        raise table.origin.error(cause)
    if len(strangers):
        names = listed(label_keys(strangers.unique(maintain_order=True)))
        notes.append(stations.table.origin.message(f"it has no position for {names}, whose detections are left out"))
    unread = {"with no time or label": table.rows.height - whole.height, "at stations with no position": len(strangers)}
    return table.with_rows(whole.filter(~unplaced) if len(strangers) else whole), unread


def _resolution(reading: Instants, given: pl.Series) -> float:
    """Return the last decimal place that the readings use, or the spacing of the floats that stored them."""
    rest = reading.rest[:: max(len(reading.rest) // _SAMPLE, 1)]
    digits = next((each for each in range(12) if np.abs(rest - rest.round(each)).max() < 1e-14), 12)
    spacing = 0.0
    if given.dtype.is_float():
        spacing = float(np.spacing(np.abs(given.drop_nulls().to_numpy()).max())) * float(_seconds_in(given.name))
    return max(10.0**-digits, spacing)


def _beacons(
    beacons: Gathered, heard: Table, stations: StationsTable, position: Points, options: Options, notes: list[str]
) -> tuple[Points, Int[np.ndarray, " places"], Numbers]:
    """Return the beacons' positions, the station at which each is mounted, and each detection's source."""
    table = beacons.table
    table = table.without(*(name for name in table.among(*FIX_LABELS) if not table.rows[name].count()))
    names = [name for name in table.among(*FIX_LABELS) if name in heard]
    if "epoch" in table and "epoch" not in heard:
        raise table.origin.error(f"it has a place for each 'epoch', but {heard.origin.name} has no such column")
    if not names:
        raise table.origin.error(f"it needs a column {listed(heard.among(*FIX_LABELS))}, as {heard.origin.name} has")
    table = table.without(*(name for name in FIX_LABELS if name not in names))
    placed = pl.any_horizontal(
        pl.lit(False), *(pl.col(name).is_not_null() for name in table.among(AXES[0], GEODETIC[0]))
    )
    hangs = ~placed & pl.col("station").is_not_null() if "station" in table else pl.lit(False)
    table.refuse(
        ~placed & ~hangs & (len(names) == 1) & ("epoch" not in names), "the beacon has neither a station nor a position"
    )

    parts = []
    if table.first(hangs):
        hung = table.with_rows(table.rows.filter(hangs))
        host = stations.places(hung.rows["station"])
        hung.refuse(
            host.is_null(),
            lambda row: (
                f"unknown station {quoted(row['station'])}: {stations.table.origin.name} has {listed(stations.labels)}"
            ),
        )
        places = pl.DataFrame(position[host.to_numpy()], list(stations.axes), orient="row")
        hung.refuse(
            places.select(pl.any_horizontal(pl.all().is_nan())).to_series(), "the beacon's station has no position"
        )
        parts.append(hung.rows.select(LINE, *names, host=host.cast(pl.Int64)).hstack(places))
    if table.first(placed):
        others = Gathered(table.with_rows(table.rows.filter(~hangs)), beacons.layouts, options)
        rows = target_table(others, stations, options, notes).table.rows
        parts.append(rows.select(LINE, *names, pl.lit(NONE, pl.Int64).alias("host"), *stations.axes))
    if not parts:
        raise table.origin.error("no beacon has a station or a position")
    table = table.with_rows(pl.concat(parts).sort(LINE).with_columns(pl.col(names).map_batches(label_keys, pl.String)))
    table.refuse(pl.any_horizontal(pl.col(names).is_null()), f"{listed(names)} may not be empty")
    table.refuse(
        ~pl.struct(names).is_first_distinct(),
        "the beacon is listed twice; one that moves needs an 'epoch' for each ping",
    )

    keys = pl.DataFrame([_keys(heard.rows[name]) for name in names])
    place = keys.join(table.rows.select(names).with_row_index("place"), names, "left", maintain_order="left")["place"]
    if not place.count():
        cause = f"no beacon was detected: its first {names[-1]} is {quoted(table.rows[names[-1]][0])}, but"
        raise table.origin.error(
            f"{cause} {heard.origin.name} has {listed(keys[names[-1]].unique(maintain_order=True))}"
        )
    if (
        names == ["target"]
        and (
            unheard := table.rows["target"].filter(~table.rows["target"].is_in(keys["target"].unique().implode()))
        ).len()
    ):
        notes.append(table.origin.message(f"no station detected {listed(unheard)}"))
    return (
        table.rows.select(stations.axes).to_numpy(),
        table.rows["host"].to_numpy(),
        place.cast(pl.Int32).fill_null(NONE).to_numpy(),
    )


def _keys(labels: pl.Series) -> pl.Series:
    """Return `label_keys` of the labels. That function is slow, so it is given each distinct label only once."""
    codes, first = label_codes(labels)
    return label_keys(labels.gather(first)).gather(codes)
