"""The job `solve`, which computes a fix for each epoch of a table of measurements."""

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
    """Compute a position fix for each epoch of a table of measurements, as `jaxtdoa solve` does.

    Each epoch is solved on its own, by multilateration. The work is done in float64 whatever JAX is set to, and that
    setting is left as it was.

    Args:
        measurements: A table with one row for each epoch and station, such as `epoch`, `station` and `range` in metres.
            A table is a Polars or pandas frame, or the path of a CSV, TSV, JSON, Parquet, Excel or GNSS file. A list
            of tables is read as one.
        stations: A table of `station` and its position: `x`, `y` and optionally `z` in metres, or `latitude` and
            `longitude` in degrees and `height` in metres. It is not needed if the measurements hold the positions.
        output: A file for the fixes: `.csv`, `.tsv` or `.parquet`, or for positions on the Earth also `.geojson`,
            `.kml` or `.gpx`.
        residuals: A file for each measurement's residual, or `True` to return the residuals as a second frame.
        plot: A file for a picture of the stations, fixes and error ellipses: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units. Examples are
            `range_sigma=0.1`, `bias=False` and `loss="cauchy"`.

    Returns:
        One row for each fix, with its labels, `status`, position and standard deviations. Check `status` before
        trusting a fix. It is a pandas frame if `measurements` is one, and otherwise a Polars frame. With
        `residuals=True` the result is the pair `(fixes, residuals)`.

    Raises:
        TableError: If a table cannot be read or written, or an option has an invalid value.
        TypeError: If a table is neither a path nor a frame, or an option's name is unknown.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import solve_table
        >>> anchors = pl.DataFrame({"station": list("ABCD"), "x": [0, 30, 30, 0], "y": [0, 0, 20, 20]})
        >>> ranges = pl.DataFrame({"epoch": 1, "station": list("ABCD"), "range": [13.0, 18.68, 23.43, 19.21]})
        >>> fix = solve_table(ranges, anchors, range_sigma=0.1, bias=False).row(0, named=True)
        >>> fix["status"], round(fix["x"], 1), round(fix["y"], 1)
        ('ok', 12.0, 5.0)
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
