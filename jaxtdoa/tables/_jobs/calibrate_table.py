"""The job `calibrate`, which fits the stations' range offsets to a table of measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._errors import TableError
from .._files import Source
from .._files.write import Destination
from .._reading import read_targets
from .._report import Report
from . import pictures
from .advice.units import unit_hints
from .job import Job, like
from .offsets import fit_offsets

# Residuals this many times larger or smaller than their sigmas make the stated uncertainty misleading.
_MISJUDGED = 1.5
# With fewer degrees of freedom than this, chance alone can give such residuals.
_LEAST_DOF = 30


def calibrate_table(
    measurements: "Source | Sequence[Source]",
    stations: "Source | None",
    targets: "Source | None" = None,
    *,
    output: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Fit a constant range offset, such as an antenna delay, for each station, as `jaxtdoa calibrate` does.

    If the ranges have a clock bias, or are differences, an offset that is common to all stations cannot be seen. The
    changes to the offsets are then given zero mean.

    Args:
        measurements: A table or a list of tables, as for `solve_table`, with ranges, times of arrival or their
            differences.
        stations: A table of `station` and its position. Any `range_offset` in it is the starting value.
        targets: A table of the targets' true positions, which is joined to the fixes by `epoch`, `target` or both. A
            single row with no label applies to all fixes. Positions that it lacks are fitted along with the offsets.
        output: A file for the new stations table, in any format of `solve_table`.
        plot: A file for a picture of the offsets and their 95% intervals: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units.

    Returns:
        The stations table with `range_offset` and its standard deviation `sigma_range_offset`, in metres. An offset
        that the data do not determine keeps its old value, and has an empty sigma. It is a pandas frame if
        `measurements` is one.

    Raises:
        TableError: If a table cannot be read or written, `stations` is `None` or lacks a station, an option has an
            invalid value, or the problem is too large.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import calibrate_table
        >>> anchors = pl.DataFrame({"station": list("ABCD"), "x": [0, 30, 30, 0], "y": [0, 0, 20, 20]})
        >>> ranges = pl.DataFrame({"epoch": 1, "station": list("ABCD"), "range": [13.5, 18.68, 23.43, 18.91]})
        >>> truth = pl.DataFrame({"x": [12], "y": [5]})
        >>> calibrated = calibrate_table(ranges, anchors, truth, range_sigma=0.1, bias=False)
        >>> calibrated["range_offset"].round(1)[[0, 3]].to_list()
        [0.5, -0.3]
    """
    job = Job("calibrate", options, report, [measurements, stations, targets], output, plot)
    if stations is None:
        raise TableError("calibrate writes a new stations table, so it needs --stations")
    with job.stage("Calibrating"):
        table = job.read(measurements, stations, before_targets=targets is not None)
        known = table.stations_table
        assert known is not None
        truth = None if targets is None else read_targets(targets, known, job.options, job.notes, labelled=True)
        rows, fit = fit_offsets(table, known, truth, job.notes)
    job.write_stations(rows, known.geodetic, lambda ax: pictures.offsets(ax, rows))
    job.finish(**_remarks(fit, table))
    return like(measurements, rows)


def _remarks(fit: jt.Calibration, table: Measurements) -> dict[str, list[str]]:
    used, dof = np.count_nonzero(fit.used), int(fit.dof)
    summary = f"{used:,} of {fit.used.size:,} fixes used: chi2 {float(fit.chi2):,.1f} on {dof:,} degrees of freedom"
    misfit = math.sqrt(float(fit.chi2) / dof) if dof >= _LEAST_DOF else 1
    warnings, hints = [], unit_hints(table, failed=not fit.converged or misfit > _MISJUDGED)
    if not used:
        hints.append("no fix could be used: jaxtdoa solve gives each one's status")
    elif not fit.converged:
        warnings.append("the fit did not converge, so do not rely on these offsets")
    # A loose prior adds degrees of freedom and no misfit, so small residuals then say nothing.
    elif misfit >= _MISJUDGED or (misfit <= 1 / _MISJUDGED and not table.options.prior):
        hints.append(f"the residuals are {misfit:.2g} times their sigmas, so scale sigma_range_offset by as much")
    return {"undetermined": list(fit.undetermined), "summary": [summary], "warning": warnings, "hint": hints}
