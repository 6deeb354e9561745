"""The stations that differences are taken against."""

import polars as pl

from .._columns import DIFFERENCES
from .._errors import quoted
from .._files import label_codes, label_keys
from .._files.table import LINE, Table
from .conversions import FIX, IS_REFERENCE, PAIRED
from .station_table import missing_column


def with_reference_rows(table: Table, stations: Table | None) -> Table:
    """Give each reference of a fix one row that is marked `IS_REFERENCE`.

    If some fix has several references, `PAIRED` marks such fixes' rows, and `reference` stays on every difference.
    """
    kinds = table.among(*DIFFERENCES)
    for name in ("station", "reference"):
        if name not in table:
            raise missing_column(table, f"'{name}', which {kinds[0]} needs")
        codes, first = label_codes(table.rows[name])
        table = table.with_columns(label_keys(table.rows[name].gather(first)).gather(codes))

    differs = pl.any_horizontal(pl.col(kinds).is_not_null())
    station, reference, common, paired = (pl.col(name) for name in ("station", "reference", "common", PAIRED))
    table = table.with_columns(common=pl.when(differs).then(reference).first(ignore_nulls=True).over(FIX))
    other = differs & (reference != common)
    changes = table.first(other) is not None
    table = table.with_columns((other.any().over(FIX) if changes else pl.lit(False)).alias(PAIRED))
    table = table.with_columns(reference=pl.when(paired).then(pl.when(differs).then(reference)).otherwise(common))
    table.refuse(differs & reference.is_null(), "reference is empty")

    itself = (station == reference).fill_null(False)
    for kind in kinds:
        table.refuse(itself & (pl.col(kind) != 0), f"{kind} of the reference against itself is not 0")
    table = table.with_columns(*(pl.when(~itself).then(pl.col(kind)).alias(kind) for kind in kinds))

    if changes:
        needed = table.rows.drop_nulls("reference").select(LINE, FIX, PAIRED, station=reference)
        needed = needed.unique([FIX, "station"], keep="first", maintain_order=True)
        marks = needed.select(FIX, "station", pl.lit(True).alias(IS_REFERENCE))
        rows = table.rows.join(marks, on=[FIX, "station"], how="left", maintain_order="left")
        rows = rows.with_columns(pl.col(IS_REFERENCE).fill_null(False) & pl.struct(FIX, "station").is_first_distinct())
        added = needed.join(rows, on=[FIX, "station"], how="anti", maintain_order="left")
    else:  # The usual case, which needs no join.
        rows = table.rows.with_columns(itself.alias(IS_REFERENCE))
        rows = rows.with_columns(pl.col(IS_REFERENCE) & pl.when(IS_REFERENCE).then(FIX).is_first_distinct())
        absent = rows.filter(reference.is_not_null() & ~pl.col(IS_REFERENCE).any().over(FIX))
        added = absent.filter(pl.col(FIX).is_first_distinct()).select(LINE, FIX, station=reference)
        rows = rows.drop("reference", PAIRED)
    known = [] if stations is None else label_keys(stations.rows["station"]).to_list()
    elsewhere = "no stations table is given" if stations is None else f"is not in {stations.origin.name}"
    if row := table.with_rows(added).first(~station.is_in(known)):
        cause = f"unknown reference station {quoted(row['station'])}: it has no row in this fix, and {elsewhere}"
        raise table.origin.error(cause, row[LINE])
    added = added.with_columns(pl.lit(True).alias(IS_REFERENCE))
    return table.with_rows(pl.concat([rows.drop("common"), added], how="diagonal"))
