"""Reshaping a wide table, which has a column for each station, to one row for each epoch and station."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from .._files.labels import as_type
from .._plan import Pair


def melt(
    shared: pl.DataFrame, pairs: Sequence[Pair], columns: Mapping[str, Mapping[Pair, pl.Series]], decimal: str | None
) -> pl.DataFrame:
    """Return one row for each line and each of `pairs`. `shared` has the columns that apply to a whole line."""
    height, width = shared.height, len(pairs)
    row, pair = np.divmod(np.arange(height * width, dtype=np.uint32), np.uint32(width))
    long = [] if "station" in columns else [pl.Series("station", [station for station, _ in pairs]).gather(pair)]
    if any(reference for _, reference in pairs):
        long.append(pl.Series("reference", [reference for _, reference in pairs]).gather(pair))
    cell = pair * np.uint32(height) + row
    for name, each in columns.items():
        dtype = common_type([column.dtype for column in each.values()])
        empty = pl.repeat(None, height, dtype=dtype, eager=True)
        stacked = pl.concat([as_type(each.get(key, empty), dtype, decimal) for key in pairs], rechunk=True)
        long.append(stacked.gather(cell).alias(name))
    return shared[row].with_columns(long)


def common_type(dtypes: Sequence[pl.DataType]) -> pl.DataType:
    """Return a type that holds all of `dtypes`. Floats stay floats, since their rounding has yet to be checked."""
    if all(dtype == dtypes[0] for dtype in dtypes):
        return dtypes[0]
    if all(dtype.is_numeric() for dtype in dtypes) and any(dtype.is_float() for dtype in dtypes):
        return pl.Float64()
    return pl.Int128() if all(dtype.is_integer() for dtype in dtypes) else pl.String()
