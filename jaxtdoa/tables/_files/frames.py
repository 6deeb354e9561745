"""Tables whose columns are already typed: Parquet, and Polars and pandas frames.

pandas is optional, and is converted column by column through NumPy, which needs no pyarrow.
"""

import base64
import io
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from .._errors import Origin
from .._limits import MAX_ROWS
from .header_row import named, sample_height
from .table import LINE, Body, Form, Sheet, Wanted, reading

_Names = Sequence[str] | None  # the column names that an option gives in place of the frame's own

# A zone such as +05:30 in an Arrow schema, after its length. Polars knows whole hours, and panics at the rest.
_ODD_ZONE = re.compile(rb"\x06\0\0\0[+-](?!(?:0\d|1[0-2]):00)\d\d:\d\d\0")
_UTC_ZONE = b"\x03\0\0\0UTC\0\0\0\0"


def is_pandas(source: object) -> bool:
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def open_parquet(data: bytes, names: _Names, origin: Origin, rows: int | None = None) -> tuple[Sheet, Body]:
    """Open a Parquet file. If `rows` is given, only that many first rows are read."""
    with reading(origin, "Parquet"):
        frame = pl.scan_parquet(io.BytesIO(_with_known_zones(data)), n_rows=rows)
        sheet, body = open_polars(frame, names, Origin(origin.name, "row"), first_row=1)
    return replace(sheet, format="Parquet"), Body(body.height, reading(origin, "Parquet")(body.read))


def _with_known_zones(data: bytes) -> bytes:
    """Replace time zones that Polars cannot read by UTC. Timestamps are stored in UTC, so no value changes."""
    stored = pl.read_parquet_metadata(io.BytesIO(data)).get("ARROW:schema", "").encode()
    schema, count = _ODD_ZONE.subn(_UTC_ZONE, base64.b64decode(stored))
    return data.replace(stored, base64.b64encode(schema)) if count else data


def open_polars(source: Any, names: _Names, origin: Origin, first_row: int = 0) -> tuple[Sheet, Body]:
    frame: pl.LazyFrame = source.lazy()
    height = frame.select(pl.len()).collect().item()
    top = frame.head(sample_height(frame.collect_schema().len())).collect()

    def read(columns: Wanted) -> pl.DataFrame:
        return frame.select(pl.nth(place).alias(key) for key, (place, _) in columns.items()).collect()

    sheet, body = _sheet(top.columns, list(top), height, read, names, origin, first_row)
    return replace(sheet, format="a Polars frame"), body


def open_pandas(frame: Any, names: _Names, origin: Origin) -> tuple[Sheet, Body]:
    frame = _with_index_as_columns(frame)
    top = [_from_pandas(frame.iloc[: sample_height(frame.shape[1]), place], "label") for place in range(frame.shape[1])]

    def read(columns: Wanted) -> pl.DataFrame:
        return pl.DataFrame({key: _from_pandas(frame.iloc[:, place], form) for key, (place, form) in columns.items()})

    sheet, body = _sheet([str(name) for name in frame.columns], top, len(frame), read, names, origin, 0)
    return replace(sheet, format="a pandas frame"), body


def to_pandas(fixes: pl.DataFrame, source: Any, labels: dict[str, int], rows: pl.Series) -> Any:
    """Convert `fixes` to pandas. The `labels` are taken from `source`, at `rows`, so that they keep their types."""
    source = _with_index_as_columns(source)
    columns = {
        name: source.iloc[rows.to_numpy(), labels[name]].array if name in labels else fixes[name].to_numpy()
        for name in fixes.columns
    }
    frame = sys.modules["pandas"].DataFrame(columns)
    # NumPy's dates have no zone.
    zoned = fixes.select(pl.selectors.datetime(time_zone="*")).columns
    return frame.assign(**{name: frame[name].dt.tz_localize("UTC") for name in zoned if name not in labels})


def _with_index_as_columns(frame: Any) -> Any:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def pandas_times(column: Any) -> pl.Series:
    """A column of dates, timestamps or durations, whether NumPy or Arrow holds it."""
    if str(column.dtype).startswith(("date32", "date64")):
        return pl.Series(column.to_numpy(object, na_value=None).tolist(), dtype=pl.Date)
    # Nanoseconds reach only from 1678 to 2262, so a column that is coarser stays so.
    unit = "ns" if column.dt.unit == "ns" else "us"
    values = pl.Series(column.to_numpy(f"{column.dtype.kind}8[{unit}]"))
    return values.dt.replace_time_zone("UTC") if column.dtype.kind == "M" and column.dt.tz is not None else values


def _from_pandas(column: Any, form: Form) -> pl.Series:
    missing = pl.Series(column.isna().to_numpy(), dtype=pl.Boolean)
    if column.dtype.kind in "iuf":
        values = pl.Series(column.fillna(0).to_numpy(getattr(column.dtype, "numpy_dtype", None)))
    elif column.dtype.kind in "mM" and form != "label":
        values = pandas_times(column)
    else:
        values = pl.Series(list(map(str, column.to_numpy(object))), dtype=pl.String)
    return pl.select(pl.when(~missing).then(values)).to_series()


def _sheet(
    cells: Sequence[str],
    top: list[pl.Series],
    height: int,
    read: Callable[[Wanted], pl.DataFrame],
    names: _Names,
    origin: Origin,
    first_row: int,
) -> tuple[Sheet, Body]:
    if height > MAX_ROWS:
        raise origin.error(f"more than {MAX_ROWS:,} rows; split the table")
    if names is not None:
        cells = named(names, len(cells), origin, None)

    def checked(columns: Wanted) -> pl.DataFrame:
        rows = read(columns)
        for (place, _), dtype in zip(columns.values(), rows.dtypes):
            if not _is_flat(dtype):
                raise origin.error(f"column '{cells[place]}' holds {dtype}, where text or numbers are expected")
        rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
        return rows.with_row_index(LINE, first_row)

    sample = [
        column.cast(pl.String, strict=False).fill_null("").to_list()
        if _is_flat(column.dtype) and column.dtype != pl.Duration
        else [""] * len(column)
        for column in top
    ]
    return Sheet(origin, cells, sample), Body(height, checked)


def _is_flat(dtype: pl.DataType) -> bool:
    return not dtype.is_nested() and dtype not in (pl.Object, pl.Binary)
