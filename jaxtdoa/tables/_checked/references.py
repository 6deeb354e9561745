"""The station that each fix's differences are taken against."""

import polars as pl

from .._columns import DIFFERENCES
from .._errors import quoted
from .._files import label_codes, label_keys
from .._files.table import LINE, Table
from .conversions import FIX, IS_REFERENCE
from .station_table import missing_column


def with_reference_rows(table: Table, stations: Table | None) -> Table:
    """Give every fix that has differences one row, marked `IS_REFERENCE`, for its reference station."""
    kinds = [kind for kind in DIFFERENCES if kind in table]
    for name in ("station", "reference"):
        if name not in table:
            raise missing_column(table, f"'{name}', which {kinds[0]} needs")
        codes, first = label_codes(table.rows[name])
        table = table.with_columns(label_keys(table.rows[name].gather(first)).gather(codes))

    differs = pl.any_horizontal(pl.col(kinds).is_not_null())
    named, reference = pl.col("reference"), pl.col("fix_reference")
    table = table.with_columns(fix_reference=pl.when(differs).then(named).first(ignore_nulls=True).over(FIX))
    table.refuse(differs & reference.is_null(), "reference is empty")
    table.refuse(
        differs & (named != reference),
        lambda row: (
            f"reference is {quoted(row['reference'])}, but {quoted(row['fix_reference'])} on an earlier row; "
            "the differences of one fix need one reference"
        ),
    )
    table = table.with_columns((pl.col("station") == reference).fill_null(False).alias(IS_REFERENCE))
    for kind in kinds:
        table.refuse(pl.col(IS_REFERENCE) & (pl.col(kind) != 0), f"{kind} of the reference against itself is not 0")
    table = table.with_columns(*(pl.when(~pl.col(IS_REFERENCE)).then(pl.col(kind)).alias(kind) for kind in kinds))

    absent = table.rows.filter(reference.is_not_null() & ~pl.col(IS_REFERENCE).any().over(FIX))
    added = absent.filter(pl.col(FIX).is_first_distinct()).select(LINE, FIX, station=reference, **{IS_REFERENCE: True})
    known = [] if stations is None else label_keys(stations.rows["station"]).to_list()
    elsewhere = "no stations table is given" if stations is None else f"is not in {stations.origin.name}"
    table.with_rows(added).refuse(
        ~pl.col("station").is_in(known),
        lambda row: f"unknown reference station {quoted(row['station'])}: it has no row in this fix, and {elsewhere}",
    )
    return table.with_rows(pl.concat([table.rows.drop("reference", "fix_reference"), added], how="diagonal"))
