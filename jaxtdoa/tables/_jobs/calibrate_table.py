"""A table of measurements in, the stations table with its range offsets out."""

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
# With fewer degrees of freedom, chance alone does that.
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
    """Fit each station's delay, as `jaxtdoa calibrate` does. The other arguments are those of `solve_table`.

    Args:
        targets: A table of true positions, where they were surveyed.

    Returns:
        The stations table, with `range_offset` and `sigma_range_offset`.
    """
    job = Job("calibrate", options, report, [measurements, stations, targets], output, plot)
    if stations is None:
        raise TableError("calibrate writes the stations table anew, so it needs --stations")
    with job.stage("Calibrating"):
        table = job.read(measurements, stations, before_targets=targets is not None)
        known = table.stations_table
        assert known is not None
        survey = None if targets is None else read_targets(targets, known, job.options, job.notes, survey=True)
        rows, fit = fit_offsets(table, known, survey, job.notes)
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
