"""`jaxtdoa calibrate`: a table of measurements in, the stations table with its range offsets out."""

import math
from typing import Any

import numpy as np

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.measurement_table import read_measurements
from jaxtdoa.tables._checked.target_table import read_targets
from jaxtdoa.tables._jobs.hints import unit_hints
from jaxtdoa.tables._jobs.offsets import fit_offsets
from jaxtdoa.tables._options import Options

from . import options, pictures
from .output import Output
from .terminal import say, say_each, working

# Residuals this many times larger or smaller than their sigmas make the stated uncertainty misleading.
_MISJUDGED = 1.5
# With fewer degrees of freedom, chance alone does that.
_LEAST_DOF = 30


@options.shared("calibrate")
def calibrate(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    targets: options.TargetsFile = None,
    output: options.OutputFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Fit each station's delay, and write the stations table with range_offset, which solve takes off.

    The measurements are as for solve, and --stations is needed. --targets gives true positions, where they were
    surveyed. Without them, the targets must have moved about among the stations.

    Example: jaxtdoa calibrate ranges.csv --stations anchors.csv --targets truth.csv -o calibrated.csv
    """
    settings = Options(**keywords)
    files = Output.checked(output, plot, [measurements, stations, targets])
    if stations is None:
        raise TableError("calibrate writes the stations table anew, so it needs --stations")
    notes: list[str] = []
    with working("Calibrating"):
        table = read_measurements(measurements, stations, settings, notes)
        assert table.stations_table is not None
        survey = None if targets is None else read_targets(targets, table.stations_table, settings, notes)
        rows, fit = fit_offsets(table, table.stations_table, survey, settings, notes)
    files.write(rows, lambda ax: pictures.offsets(ax, rows))
    say_each("note", notes)
    say_each("undetermined", fit.undetermined)
    used, dof = np.count_nonzero(fit.used), int(fit.dof)
    say(f"{used:,} of {fit.used.size:,} fixes used: chi2 {float(fit.chi2):,.1f} on {dof:,} degrees of freedom")
    misfit = math.sqrt(float(fit.chi2) / dof) if dof >= _LEAST_DOF else 1
    hints = unit_hints(table, settings, failed=not fit.converged or misfit > _MISJUDGED)
    if not used:
        hints.append("no fix could be used: jaxtdoa solve gives each one's status")
    elif not fit.converged:
        say("warning: the fit did not converge, so do not rely on these offsets")
    elif not 1 / _MISJUDGED < misfit < _MISJUDGED:
        hints.append(f"the residuals are {misfit:.2g} times their sigmas, so scale sigma_range_offset by as much")
    say_each("hint", hints)
