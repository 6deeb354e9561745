"""The transmitters of bistatic measurements, joined from the stations table."""

import polars as pl

from .._columns import AXES, BISTATIC, VELOCITY
from .._files import label_codes, label_keys
from .._files.table import LINE, Table
from .station_table import StationsTable, missing_column

TRANSMITTER = "transmitter"
TRANSMITTER_AXES = tuple(f"{TRANSMITTER}_{name}" for name in AXES)
TRANSMITTER_VELOCITY = tuple(f"{TRANSMITTER}_{name}" for name in VELOCITY)


def join_transmitters(table: Table, stations: StationsTable | None, axes: tuple[str, ...], notes: list[str]) -> Table:
    """Give each row with an echo the position of its transmitter and, for a rate, any velocity.

    The rows already have their own stations' positions. A station that hears its own signal is where its row says.
    """
    if not (kinds := table.among(*BISTATIC)):
        return table.without(TRANSMITTER)
    if TRANSMITTER not in table:
        raise missing_column(table, f"'{TRANSMITTER}', which {kinds[0]} needs")
    echoes = pl.any_horizontal(pl.col(kinds).is_not_null())
    table = table.with_columns(pl.when(echoes).then(TRANSMITTER).alias(TRANSMITTER))
    table.refuse(echoes & pl.col(TRANSMITTER).is_null(), f"{TRANSMITTER} is empty")
    if stations is None:
        cause = f"{TRANSMITTER} is a label in the stations table, so {kinds[0]} needs --stations"
        raise table.origin.error(cause, table.header_line)

    known, labels = stations.table, table.rows[TRANSMITTER]
    codes, first = label_codes(labels)
    place = stations.places(labels.gather(first)).gather(codes)
    is_own = label_keys(labels).eq_missing(label_keys(table.rows["station"])) & labels.is_not_null()
    if row := table.first(labels.is_not_null() & place.is_null() & ~is_own):
        raise table.origin.error(stations.unknown(TRANSMITTER, row[TRANSMITTER]), row[LINE])

    def joined(name: str) -> pl.Expr:
        of_others = known.rows[name].gather(place) if name in known else None
        return pl.when(is_own).then(pl.col(name) if name in table else None).otherwise(of_others)

    position, velocity = TRANSMITTER_AXES[: len(axes)], VELOCITY[: len(axes)]
    columns = {ours: joined(name) for ours, name in zip(position, axes)}
    if "bistatic_range_rate" in table and table.among(*velocity):
        columns |= {
            ours: joined(name).cast(pl.Float64).fill_null(0.0) for ours, name in zip(TRANSMITTER_VELOCITY, velocity)
        }
    table = table.with_columns(**columns)

    unplaced = pl.any_horizontal(pl.col(position).is_null())
    table.note(echoes & unplaced, "the transmitter has an empty coordinate, so its echoes are left out", notes)
    for name in known.among("position_sigma", "velocity_sigma"):
        if (known.rows[name].gather(place.drop_nulls().unique()) > 0).any():
            notes.append(known.origin.message(f"{name} counts only where a station receives: a transmitter is exact"))
    return table.with_columns(pl.when(~unplaced).then(pl.col(kinds)).name.keep())
