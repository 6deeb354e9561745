"""`jaxtdoa solve`: a table of measurements in, a table of fixes out."""

from typing import Any

import polars as pl

import jaxtdoa as jt
from jaxtdoa.tables._checked.measurement_table import read_measurements
from jaxtdoa.tables._jobs.fixes import solve_measurements
from jaxtdoa.tables._jobs.hints import hints
from jaxtdoa.tables._options import Options

from . import options, pictures
from .output import Output
from .terminal import progress_bar, say, say_each


@options.shared("solve")
def solve(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    output: options.OutputFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Solve a table of measurements, and write one row for each fix.

    The table has one row for each epoch and station, in metres, seconds and radians:

    \b
      labels        epoch, target, station, clock
      the station   x y z, or latitude longitude height; vx vy vz
      measurements  range, toa or toa_ns; range_rate, or doppler_hz and
                    carrier_hz; range_difference or range_rate_difference, and
                    reference; altitude, azimuth, elevation
      noise         range_sigma, range_rate_sigma, ...

    Example: jaxtdoa solve ranges.csv --stations anchors.csv --range-sigma 0.1
    """
    settings = Options(**keywords)
    files = Output.checked(output, plot, [measurements, stations])
    notes: list[str] = []
    drawn: list[jt.Fix] = []
    with progress_bar() as bar:
        task = bar.add_task("Reading", total=None)
        table = read_measurements(measurements, stations, settings, notes)
        bar.update(task, description="Solving", total=table.labels.height)

        def watch(fix: jt.Fix) -> None:
            bar.advance(task, fix.ok.size)
            if plot is not None:
                drawn.append(pictures.positions_only(fix))

        fixes = solve_measurements(table, settings, watch)
    files.write(fixes, lambda ax: pictures.fixes(ax, table, drawn))
    say_each("note", notes)
    say(_count_statuses(fixes))
    say_each("hint", hints(table, fixes, settings))


def _count_statuses(fixes: pl.DataFrame) -> str:
    counts = fixes["status"].value_counts().sort("count", "status", descending=[True, False])
    each = ", ".join(f"{count:,} {status}" for status, count in counts.iter_rows())
    return f"{fixes.height:,} {'fix' if fixes.height == 1 else 'fixes'}: {each}"
