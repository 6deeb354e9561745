"""The options that subcommands share, as annotations for their parameters."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxtdoa.tables import TableError
from jaxtdoa.tables._columns import AXES
from jaxtdoa.tables._errors import listed, quoted
from jaxtdoa.tables._jobs.area import Bounds
from jaxtdoa.tables._options import Options


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False, readable=False)


def _sigma(text: str, metavar: str) -> Any:
    return _option("Standard deviations, where the table has none", text, metavar=metavar)


MeasurementsFile = Annotated[
    Path,
    typer.Argument(
        metavar="MEASUREMENTS", readable=False, help="CSV, TSV, Parquet or Excel file, or - for standard input."
    ),
]
StationsArgument = Annotated[
    Path,
    typer.Argument(
        metavar="STATIONS", readable=False, help="Table of station and x y z, or latitude longitude height."
    ),
]
StationsFile = Annotated[
    Path | None, _option("Files", "Table of station and x y z, or latitude longitude height.", metavar="FILE")
]
TargetsFile = Annotated[
    Path | None, _option("Files", "Table of epoch or target, and x y z or latitude longitude height.", metavar="FILE")
]
PlotFile = Annotated[Path | None, _option("Files", "Also draw a picture: .png, .svg or .pdf.", metavar="FILE")]
OutputFile = Annotated[
    Path | None,
    _option("Files", "A .csv, .tsv or .parquet file; otherwise standard output.", "--output", "-o", metavar="FILE"),
]
Encoding = Annotated[str | None, _option("Files", "Code page of text that is not Unicode, as cp1251.", metavar="NAME")]
Decimal = Annotated[Literal["point", "comma"] | None, _option("Files", "Decimal mark, if the cells leave it open.")]

NoBias = Annotated[bool, _option("Model", "Ranges have no clock bias, and times are flight times.", "--no-bias")]
Drift = Annotated[bool, _option("Model", "Range rates share an unknown clock drift.", "--drift")]
Static = Annotated[bool, _option("Model", "The target is at rest.", "--static")]
EarthRotation = Annotated[bool, _option("Model", "Allow for the Earth's turn during the flight.", "--earth-rotation")]
Frame = Annotated[Literal["local", "ecef"] | None, _option("Model", "Whether z is up, or x y z are Earth-fixed.")]
Speed = Annotated[float, _option("Model", "Speed of the signal; that of light by default.", metavar="M_PER_S")]
Prior = Annotated[
    list[str] | None,
    _option("Model", "A Gaussian prior on x, y, z, vx, vy or vz, as z=1.5:0.2. Repeatable.", metavar="AXIS=MEAN:SIGMA"),
]

RangeSigma = Annotated[float | None, _sigma("Of a range, also when given as a time; 1 by default.", "M")]
RangeRateSigma = Annotated[float | None, _sigma("Of a range rate, also when given in Hz; 1 by default.", "M_PER_S")]
PlannedRateSigma = Annotated[float | None, _sigma("Makes the stations measure range rates.", "M_PER_S")]
RangeDifferenceSigma = Annotated[float | None, _sigma("One station's; --range-sigma by default.", "M")]
RangeRateDifferenceSigma = Annotated[float | None, _sigma("One station's; --range-rate-sigma by default.", "M_PER_S")]
AltitudeSigma = Annotated[float | None, _sigma("Makes altitude count.", "M")]
AzimuthSigma = Annotated[float | None, _sigma("Makes azimuth count.", "RADIANS")]
ElevationSigma = Annotated[float | None, _sigma("Makes elevation count.", "RADIANS")]
PositionSigma = Annotated[float | None, _sigma("Of a station's position, on each axis.", "M")]

Loss = Annotated[Literal["huber", "cauchy"] | None, _option("Solving", "Give outliers less weight.")]
LossScale = Annotated[float | None, _option("Solving", "Where the loss sets in.", metavar="SIGMAS")]
Exclude = Annotated[int, _option("Solving", "Drop up to K measurements from a poor fit.", metavar="K")]
MaxSteps = Annotated[int | None, _option("Solving", "Most iterations for one fix.", metavar="N")]
Within = Annotated[
    list[str] | None,
    _option("Solving", "Where the target can be, as z=0: or x=-50:50. Repeat for more axes.", metavar="AXIS=LOW:HIGH"),
]

Area = Annotated[
    list[str] | None,
    typer.Option(
        metavar="AXIS=LOW:HIGH",
        show_default=False,
        help="Where the targets are, as x=0:50, z=1.5 or latitude=47:48. Repeat for more axes.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Seed of the targets and their noise.")]


def table_options(context: typer.Context) -> Options:
    """Gather those of a subcommand's parameters that are named after a field of `Options`, and `no_bias`."""
    given = {field.name: context.params[field.name] for field in fields(Options) if field.name in context.params}
    given["bias"] = not context.params.get("no_bias")
    given["within"] = _parse_within(given["within"]) if given.get("within") else None
    given["prior"] = dict(map(_parse_prior, given.get("prior") or ()))
    return Options(**given)


def _parse_prior(text: str) -> tuple[str, tuple[float, float]]:
    try:
        name, numbers = text.split("=")
        mean, sigma = map(float, numbers.split(":"))
    except ValueError:
        raise TableError(f"--prior takes AXIS=MEAN:SIGMA, such as z=1.5:0.2, not {quoted(text)}") from None
    return name.strip().lower(), (mean, sigma)


def parse_bounds(texts: list[str] | None, option: str) -> Bounds:
    """The ends of each axis, from such as `x=0:50`, `z=1.5` or `z=0:`. An end that is not given is None."""
    bounds: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        try:
            axis, interval = text.split("=")
            low, high = interval.split(":") if ":" in interval or not interval else (interval, interval)
            before = bounds.get(name := axis.strip().lower(), (None, None))
            bounds[name] = float(low) if low else before[0], float(high) if high else before[1]
        except ValueError:
            raise TableError(f"{option} takes AXIS=LOW:HIGH, such as z=0: or x=-50:50, not {quoted(text)}") from None
    return bounds


def _parse_within(texts: list[str]) -> tuple[list[float], list[float]]:
    """The lower and upper corner, in x, y and z. What is not given is infinite."""
    lower, upper = [-math.inf] * len(AXES), [math.inf] * len(AXES)
    for name, (low, high) in parse_bounds(texts, "--within").items():
        if name not in AXES:
            raise TableError(f"--within names {quoted(name)}, but can name only {listed(AXES)}")
        if low is not None and low == high:
            raise TableError(f"--within takes a range of {name}; for a known value, give --prior {name}=MEAN:SIGMA")
        axis = AXES.index(name)
        lower[axis], upper[axis] = -math.inf if low is None else low, math.inf if high is None else high
    return lower, upper
