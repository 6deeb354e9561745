"""Tables whose columns are already typed: Parquet, and Polars and pandas frames.

pandas is optional, and is converted column by column through NumPy, which needs no pyarrow.
"""

import io
import sys
from collections.abc import Collection
from typing import Any

import polars as pl

from .._columns import LABELS, Header, read_header
from .._errors import Origin
from .._limits import MAX_ROWS
from .table import LINE, Table


def is_pandas(source: object) -> bool:
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def read_parquet(data: bytes, wanted: Collection[str], origin: Origin, notes: list[str]) -> Table:
    try:
        return read_polars(pl.scan_parquet(io.BytesIO(data)), wanted, Origin(origin.name, "row"), notes, first_row=1)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise origin.error(f"cannot read it as Parquet ({str(error).splitlines()[0]})") from None


def read_polars(
    frame: pl.LazyFrame, wanted: Collection[str], origin: Origin, notes: list[str], first_row: int = 0
) -> Table:
    header = read_header(frame.collect_schema().names(), wanted, origin, None, notes)
    _check_height(frame.select(pl.len()).collect().item(), origin)
    rows = frame.select(pl.nth(place).alias(name) for name, place in header.index.items()).collect()
    return _table(rows, origin, header, first_row)


def read_pandas(frame: Any, wanted: Collection[str], origin: Origin, notes: list[str]) -> Table:
    _check_height(len(frame), origin)
    frame = _with_index_as_columns(frame)
    header = read_header([str(name) for name in frame.columns], wanted, origin, None, notes)
    rows = pl.DataFrame({name: _from_pandas(name, frame.iloc[:, place]) for name, place in header.index.items()})
    return _table(rows, origin, header, 0)


def to_pandas(fixes: pl.DataFrame, source: Any, labels: dict[str, int], rows: pl.Series) -> Any:
    """`fixes` in pandas. The `labels` are taken from their columns of `source`, at `rows`, to keep their types."""
    source = _with_index_as_columns(source)
    columns = {
        name: source.iloc[rows.to_numpy(), labels[name]].array if name in labels else fixes[name].to_numpy()
        for name in fixes.columns
    }
    return sys.modules["pandas"].DataFrame(columns)


def _with_index_as_columns(frame: Any) -> Any:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _from_pandas(name: str, column: Any) -> pl.Series:
    missing = pl.Series(column.isna().to_numpy())
    if column.dtype.kind in "iuf":
        values = pl.Series(column.fillna(0).to_numpy(getattr(column.dtype, "numpy_dtype", None)))
    elif column.dtype.kind in "mM" and name not in LABELS:
        values = pl.Series(column.to_numpy(f"{column.dtype.kind}8[ns]"))
    else:
        values = pl.Series(list(map(str, column.to_numpy(object))), dtype=pl.String)
    return pl.select(pl.when(~missing).then(values)).to_series()


def _check_height(height: int, origin: Origin) -> None:
    if height > MAX_ROWS:
        raise origin.error(f"more than {MAX_ROWS:,} rows; split the table")


def _table(rows: pl.DataFrame, origin: Origin, header: Header, first_row: int) -> Table:
    for name, dtype in rows.schema.items():
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            raise origin.error(f"column '{name}' holds {dtype}, where text or numbers are expected")
    rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
    return Table(rows.with_row_index(LINE, first_row), origin, header)
