"""The whole way from a table of measurements to a table of fixes, for Python."""

import warnings
from typing import TYPE_CHECKING, Any, overload

import jax
import polars as pl

from .._checked.measurement_table import read_measurements
from .._files import Source, is_pandas, to_pandas
from .._files.table import LINE
from .._options import Options
from .fixes import solve_measurements
from .hints import hints

if TYPE_CHECKING:
    import os

    import pandas as pd


@overload
def solve_table(
    measurements: "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame",
    stations: "Source | None" = None,
    **options: Any,
) -> pl.DataFrame: ...
@overload
def solve_table(measurements: "pd.DataFrame", stations: "Source | None" = None, **options: Any) -> "pd.DataFrame": ...
def solve_table(measurements: Source, stations: "Source | None" = None, **options: Any) -> Any:
    """Solve a table that has one row for each epoch and station, as `jaxtdoa solve` does.

    It works in float64 whatever JAX is set to, and leaves that setting alone. What the command prints as a note or
    a hint is a `UserWarning` here.

    Args:
        measurements: A Polars or pandas frame, or the path of a CSV, TSV, Parquet or Excel file.
        stations: The same, with `station` and its position, if the measurements do not hold the positions.
        **options: The command's options as keywords, such as `range_sigma=0.1`, `drift=True` or `loss="cauchy"`.
            `--no-bias` is `bias=False`, `within` is `(lower, upper)`, and `prior` is as `{"z": (mean, sigma)}`.

    Returns:
        One row for each fix: a pandas frame if `measurements` is one, and otherwise a Polars frame.

    Raises:
        TableError: A table cannot be read, or an option's value is wrong.
    """
    settings = Options(**options)
    notes: list[str] = []
    with jax.enable_x64(True):
        table = read_measurements(measurements, stations, settings, notes)
        fixes = solve_measurements(table, settings)
    for note in (*notes, *hints(table, fixes, settings)):
        warnings.warn(note, stacklevel=2)
    return to_pandas(fixes, measurements, table.label_columns, table.labels[LINE]) if is_pandas(measurements) else fixes
