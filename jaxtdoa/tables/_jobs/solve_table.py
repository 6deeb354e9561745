"""A table of measurements in, a table of fixes out."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import polars as pl

import jaxtdoa as jt

from .._files import Source
from .._files.write import Destination
from .._report import Report
from .advice.hints import hints
from .job import Job
from .noise.fit import with_fitted_sigmas
from .packing.batches import batches
from .packing.settings import solver_arguments
from .results import Results, count_statuses

if TYPE_CHECKING:
    import os
    from collections.abc import Sequence

    import pandas as pd

NotPandas: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | Sequence[Source]"


@overload
def solve_table(
    measurements: NotPandas, stations: "Source | None" = None, *, residuals: Destination = None, **options: Any
) -> pl.DataFrame: ...
@overload
def solve_table(
    measurements: "pd.DataFrame", stations: "Source | None" = None, *, residuals: Destination = None, **options: Any
) -> "pd.DataFrame": ...
@overload
def solve_table(
    measurements: Any, stations: "Source | None" = None, *, residuals: Literal[True], **options: Any
) -> tuple[Any, Any]: ...
def solve_table(
    measurements: Any,
    stations: "Source | None" = None,
    *,
    output: Destination = None,
    residuals: Destination | bool = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Solve each epoch of a table of measurements on its own, as `jaxtdoa solve` does.

    It works in float64 whatever JAX is set to, and leaves that setting alone.

    Args:
        measurements: A Polars or pandas frame, or the path of a CSV, TSV, Parquet or Excel file, or a list of these.
        stations: The same, with `station` and its position, if the measurements do not hold the positions.
        output: A file to write the fixes to: `.csv`, `.tsv`, `.parquet`, or on the Earth `.geojson`, `.kml`, `.gpx`.
        residuals: A file to write each measurement's residual to, or True to be given them as a second frame.
        plot: A file to draw the fixes in: `.png`, `.svg` or `.pdf`.
        report: Is told what the command prints. Without it, each note or hint is a `UserWarning`.
        **options: The command's options as keywords, such as `range_sigma=0.1`, `drift=True` or `loss="cauchy"`.
            `--no-bias` is `bias=False`, `within` is `(lower, upper)`, and `prior` is as `{"z": (mean, sigma)}`.
            The sigma of a measurement may be `"auto"`, which fits its level to the table.

    Returns:
        One row for each fix: a pandas frame if `measurements` is one, and otherwise a Polars frame.

    Raises:
        TableError: A table cannot be read or written, or an option's value is wrong.
    """
    job = Job("solve", options, report, [measurements, stations], output, plot, residuals)
    with job.stage("Reading"):
        table = job.read(measurements, stations)
    table, doubts = with_fitted_sigmas(table, job)
    results = Results(table, job, residuals is True)
    with job.stage("Solving", table.labels.height) as advance:
        for batch in batches(table):
            results.add(batch, jt.solve(batch.model, batch.observed, **solver_arguments(table)))
            advance(len(batch.fixes))
    fixes, given = results.write(measurements)
    job.finish(summary=[count_statuses(fixes)], warning=doubts, hint=hints(table, fixes, results.misfits, job.retry))
    return given
