"""The subcommands. Each hands its parameters to a function of `jaxtdoa.tables`, and its docstring is its help."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtdoa import tables

from . import options
from .terminal import show, start

_STANDARD_OUTPUT = Path("-")
# The results for this many targets take about 3 GiB.
_MOST_DEMO_TARGETS = 2_000_000


@options.shared("solve")
def solve(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    residuals: options.ResidualsFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Solve a table of measurements, and write one row for each fix.

    The table has one row for each epoch and station, in metres, seconds and radians.
    --column, --unit and --header read other tables.

    \b
      labels        epoch or time, target, station, clock
      the station   x y z, or latitude longitude height; vx vy vz
      measurements  range, toa or toa_ns; range_rate, or doppler_hz and
                    carrier_hz; tdoa, range_difference or range_rate_difference,
                    and reference; altitude, bearing, azimuth, elevation
      noise         range_sigma, range_rate_sigma, ...

    Example: jaxtdoa solve ranges.csv --stations anchors.csv --range-sigma 0.1
    """
    tables.solve_table(measurements, stations, output=output, residuals=residuals, plot=plot, **keywords)


@options.shared("track")
def track(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    acceleration: Annotated[
        str | None,
        typer.Option(
            metavar="A",
            help="How much the velocity wanders in one second, in m/s. Give one value, or one for each axis: 1,1,0.1.",
        ),
    ] = None,
    jerk: Annotated[
        str | None,
        typer.Option(
            metavar="J",
            help="How much the acceleration wanders in one second, in m/s², or auto. It replaces --acceleration.",
        ),
    ] = None,
    damping: Annotated[
        str | None,
        typer.Option(metavar="SECONDS", help="The time constant with which the velocity decays, or auto to fit it."),
    ] = None,
    clock_noise: Annotated[
        str | None,
        typer.Option(
            metavar="BIAS,DRIFT",
            help="Give the clock a bias and a drift, which wander by this many m and m/s in a second. auto fits both.",
        ),
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="AX,AY,AZ", help="A known acceleration in a local frame, as 0,0,-9.81.")
    ] = None,
    causal: Annotated[
        bool,
        typer.Option(
            "--causal",
            help="Filter instead of smoothing: each epoch uses only itself and earlier ones. A noise level that is not "
            "given, such as --acceleration, is still fitted to the whole recording, with a note.",
        ),
    ] = False,
    no_jackknife: Annotated[
        bool, typer.Option("--no-jackknife", help="Do not widen the sigmas for errors that persist at a station.")
    ] = False,
    output: options.OutputFile = _STANDARD_OUTPUT,
    residuals: options.ResidualsFile = None,
    offsets: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also write the offsets that --offset-sigma fits.")
    ] = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Fix each moving target from all its epochs together, and write one row for each target and time.

    The table is as for solve, but an epoch may have a single measurement.
    The time is the column time, else an epoch's earliest toa, else epoch where that is a number or a date.
    Without --acceleration or --jerk, an acceleration is fitted to each track.

    Example: jaxtdoa track ranges.csv --stations anchors.csv --no-bias --loss nlos -o track.csv
    """
    keywords |= {"acceleration": acceleration, "jerk": jerk, "damping": damping, "clock_noise": clock_noise}
    keywords |= {"control": control, "causal": causal, "jackknife": not no_jackknife, "offsets": offsets}
    tables.track_table(measurements, stations, output=output, residuals=residuals, plot=plot, **keywords)


@options.shared("solve")
def inspect(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    track: Annotated[bool, typer.Option("--track", help="Group the rows into epochs as track does.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", hidden=True)] = None,
    residuals: Annotated[Path | None, typer.Option(hidden=True)] = None,
    plot: Annotated[Path | None, typer.Option(hidden=True)] = None,
    **keywords: Any,
) -> None:
    """Show how solve would read the tables, and solve nothing.

    It takes the options of solve. It gives each header's meaning and unit, or says that the column is ignored.
    It also says which rows form one fix and why, and counts them.

    Example: jaxtdoa inspect ranges.csv --stations anchors.csv --unit range=mm
    """
    keywords |= {"track": track, "output": output, "residuals": residuals, "plot": plot}
    show(str(tables.inspect_table(measurements, stations, **keywords)))


@options.shared("calibrate")
def calibrate(
    measurements: options.MeasurementsFile,
    stations: options.StationsFile = None,
    targets: options.TargetsFile = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Fit each station's delay, and write the stations table with range_offset, which solve subtracts.

    The measurements are as for solve, and --stations is needed. --targets gives true positions, where they were
    surveyed. Without them, the targets must have moved about among the stations.

    Example: jaxtdoa calibrate ranges.csv --stations anchors.csv --targets truth.csv -o calibrated.csv
    """
    tables.calibrate_table(measurements, stations, targets, output=output, plot=plot, **keywords)


@options.shared("delays")
def delays(
    recordings: options.Recordings = None,
    stations: options.RecordersFile = None,
    events: options.EventsFile = None,
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Cut the recordings into windows of this length, instead of --events."),
    ] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The frequencies to use, in Hz, where the events give none.")
    ] = None,
    max_shift: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Also measure Doppler shifts, up to this difference between two stations."),
    ] = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Find the times of arrival in recordings of sound or IQ, and write a table that solve and track read.

    With a column file in the stations table, each station has its own recording, beside the table: WAV, FLAC, MP3,
    SigMF or a KiwiSDR's IQ. With a column channel, counted from 1, each of RECORDINGS holds every station.
    With neither --events nor --every, a recording is one event. --plot draws the correlations and the chosen peaks.

    Example: jaxtdoa delays --stations recorders.csv --events songs.csv --speed 343 -o arrivals.csv
    """
    keywords |= {"every": every, "band": band, "max_shift": max_shift}
    tables.delays_table(recordings, stations, events, output=output, plot=plot, **keywords)


@options.shared(
    "sync",
    crs="x y z are in this projected system, such as EPSG:32617. The stations are written in degrees.",
    speed_sigma="The standard deviation of --speed. The speed is then fitted, as a curve over time.",
    range_sigma="The standard deviation of one time in the output, in metres. By default it is fitted.",
    position_sigma="The standard deviation of a station's position, on each axis. The positions are then fitted.",
)
def sync(
    detections: options.DetectionsFile,
    stations: options.StationsFile = None,
    beacons: options.BeaconsFile = None,
    keeper: Annotated[
        str | None,
        typer.Option(
            metavar="STATION", help="The station whose clock is the reference. The default is the median clock."
        ),
    ] = None,
    output: options.MeasurementsOutput = _STANDARD_OUTPUT,
    clocks: options.ClocksFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Put the detections of stations with drifting clocks on one clock, and write a table that solve and track read.

    The detections have target, station and toa, each timed by its station's own clock. A column epoch, if there is one,
    says which detections are one ping. The clocks are fitted to beacons at known places. A beacon that moves needs a
    position for each epoch.
    --position-sigma also fits the stations' positions, and --speed-sigma the speed over time. --plot draws the clocks.

    Example: jaxtdoa sync export.csv --stations receivers.csv --beacons beacons.csv --speed 1500 -o synced.csv
    """
    tables.sync_table(detections, stations, beacons, keeper=keeper, output=output, clocks=clocks, plot=plot, **keywords)


@options.shared("survey")
def survey(
    ranges: options.RangesFile,
    stations: options.StationsFile = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    residuals: options.ResidualsFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Find the stations' positions from the ranges between them, and write a stations table.

    The ranges have the columns station, reference and range. Any may be missing or repeated.
    --stations gives known or rough positions, or heights alone, with position_sigma. Without it the stations lie in a
    plane: the first at the origin, the second along x, and the third on the side of y.
    The report names reflected ranges, and stations whose positions the ranges leave free or ambiguous.

    Example: jaxtdoa survey ranges.csv --range-sigma 0.1 -o stations.csv
    """
    tables.survey_table(ranges, stations, output=output, residuals=residuals, plot=plot, **keywords)


@options.shared("simulate")
def simulate(
    stations: options.StationsArgument,
    area: options.Area = None,
    count: Annotated[int | None, typer.Option(metavar="N", help="Targets to draw; 100 by default.")] = None,
    seed: options.Seed = 0,
    targets: options.TargetsFile = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    **keywords: Any,
) -> None:
    """Simulate a table of measurements, which solve reads back.

    The targets are those of --targets, or else are drawn over --area, by default the box of the stations.
    Each kind that has a sigma is measured, and ranges are if no other is.

    Example: jaxtdoa simulate anchors.csv --count 500 --range-sigma 0.1 -o ranges.csv
    """
    tables.simulate_table(stations, targets, area=area, count=count, seed=seed, output=output, **keywords)


@options.shared("map")
def bound_map(
    stations: options.StationsArgument,
    area: options.Area = None,
    grid: Annotated[int, typer.Option(metavar="N", help="The number of points on each side of the table's grid.")] = 50,
    output: options.OutputFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Map how well a target could be found: the Cramer-Rao bound over an area.

    By default the area lies around the stations, at the height of the lowest. With a range sigma of 1, the bound is
    the dilution of precision. With --plot and no -o, only the picture is written.
    Each kind that has a sigma is measured, and ranges are if no other is.

    Example: jaxtdoa map anchors.csv --range-sigma 0.1 --area x=0:40 --plot map.png
    """
    output = output or (None if plot else _STANDARD_OUTPUT)
    tables.map_table(stations, area=area, grid=grid, output=output, plot=plot, **keywords)


@options.shared("place")
def place(
    stations: options.StationsArgument,
    area: options.Area = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=LOW:HIGH", help="Where the stations may go, in the form of --area."),
    ] = None,
    hold: Annotated[
        list[str] | None, typer.Option(metavar="STATION", help="A station that stays where it is. Repeatable.")
    ] = None,
    separation: Annotated[float | None, typer.Option(metavar="M", help="Least distance between two stations.")] = None,
    worst: Annotated[
        bool, typer.Option("--worst", help="Minimise the worst target's error instead of the average.")
    ] = False,
    targets: options.TargetsFile = None,
    output: options.OutputFile = _STANDARD_OUTPUT,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Move the stations to where they locate the targets best, and write the new stations table.

    The targets are those of --targets, or else a grid over --area, by default the box of the stations.
    Unless --allow says otherwise, the stations stay in the box around both, and within their present heights.
    Each kind that has a sigma is measured, and ranges are if no other is.

    Example: jaxtdoa place anchors.csv --area x=0:40 --area y=0:25 --hold A1 -o better.csv
    """
    keywords |= {"area": area, "allow": allow, "hold": hold, "separation": separation, "worst": worst}
    tables.place_table(stations, targets, output=output, plot=plot, **keywords)


def demo(
    targets: Annotated[
        int, typer.Option(min=1, max=_MOST_DEMO_TARGETS, metavar="N", help="Targets to simulate.")
    ] = 100_000,
    seed: options.Seed = 0,
    device: options.DeviceOption = None,
) -> None:
    """Solve simulated moving targets with and without Doppler, and show each error beside its bound.

    Example: jaxtdoa demo --targets 1000000
    """
    terminal = start(device)
    from .demo import compare

    compare(targets, seed, terminal)
