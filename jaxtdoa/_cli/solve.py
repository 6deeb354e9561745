"""`jaxtdoa solve`: a table of measurements in, a table of fixes out."""

import polars as pl
import typer

import jaxtdoa as jt
from jaxtdoa.tables._checked.measurement_table import read_measurements
from jaxtdoa.tables._jobs.fixes import solve_measurements
from jaxtdoa.tables._jobs.hints import hints

from . import options, pictures
from .output import Output
from .terminal import progress_bar, say, say_each


def solve(
    context: typer.Context,
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    output: options.OutputFile = None,
    plot: options.PlotFile = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    no_bias: options.NoBias = False,
    drift: options.Drift = False,
    static: options.Static = False,
    earth_rotation: options.EarthRotation = False,
    frame: options.Frame = None,
    speed: options.Speed = jt.SPEED_OF_LIGHT,
    prior: options.Prior = None,
    range_sigma: options.RangeSigma = None,
    range_rate_sigma: options.RangeRateSigma = None,
    range_difference_sigma: options.RangeDifferenceSigma = None,
    range_rate_difference_sigma: options.RangeRateDifferenceSigma = None,
    altitude_sigma: options.AltitudeSigma = None,
    azimuth_sigma: options.AzimuthSigma = None,
    elevation_sigma: options.ElevationSigma = None,
    position_sigma: options.PositionSigma = None,
    loss: options.Loss = None,
    loss_scale: options.LossScale = None,
    exclude: options.Exclude = 0,
    within: options.Within = None,
    max_steps: options.MaxSteps = None,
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
    settings = options.table_options(context)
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
