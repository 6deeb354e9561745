"""The job `survey`, which finds the stations' positions from a table of ranges between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .._files import Source
from .._files.write import Destination
from .._reading import read_survey
from .._report import Report
from .job import Job, like
from .survey.picture import draw_survey
from .survey.places import stations_rows, survey_stations
from .survey.remarks import remarks


def survey_table(
    ranges: "Source | Sequence[Source]",
    stations: "Source | None" = None,
    *,
    output: Destination = None,
    residuals: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Find the stations' positions from the ranges between them, as `jaxtdoa survey` does.

    Args:
        ranges: A table or a list of tables, with `station`, `reference`, `range` and optionally `range_sigma`, in
            metres. A table is a path, or a Polars or pandas frame. A pair may be absent, or repeated in either order.
        stations: A table of known or approximate positions, with `position_sigma` in metres. A station may be absent,
            and a coordinate may be empty. If no x or y is given, the first station is put at the origin, the second on
            the x axis, and the third at positive y.
        output: A file for the stations table, in any format of `solve_table`.
        residuals: A file for each range's residual in metres, and whether the range was used.
        plot: A file for a picture of the network: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units. This job uses `range_sigma`,
            `position_sigma`, and those that say how a file and its coordinates are read.

    Returns:
        One row for each station, with its position, `position_sigma`, the sigma on each axis in metres, and `status`.
        A station that is not `ok` has a `position_sigma` of at least the size of the network. It is a pandas frame if
        `ranges` is one.

    Raises:
        TableError: If a table cannot be read or written, an option has an invalid value, or there are more than 500
            stations.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa import tables
        >>> ends = {"station": list("AAABBC"), "reference": list("BCDCDD")}
        >>> ranges = pl.DataFrame(ends | {"range": [4.0, 5, 3, 3, 5, 4]})
        >>> tables.survey_table(ranges, range_sigma=0.01).select("station", "x", "y", "status").row(2)
        ('C', 4.0, 3.0, 'ok')
    """
    job = Job("survey", options, report, [ranges, stations], output, plot, residuals)
    with job.stage("Surveying"):
        data = read_survey(ranges, stations, job.options, job.notes)
        job.files.check_frame("local" if data.stations is None else data.stations.frame(job.options))
        surveyed = survey_stations(data)
        rows, found = stations_rows(data, surveyed, job.options), surveyed.found
    misfits = data.table.rows.select("station", "reference", "range", "range_sigma").with_columns(
        residual=pl.Series(np.asarray(found.residuals), nan_to_null=True), used=np.asarray(found.used)
    )
    job.write_stations(rows, data.geodetic, lambda ax: draw_survey(ax, data, surveyed), misfits)
    job.finish(**remarks(data, found))
    return like(ranges, rows)
