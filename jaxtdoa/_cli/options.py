"""The parameters that subcommands share: their files, and the options that `jaxtdoa.tables` lists."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtdoa.tables import TableError, list_options

from .device import Device
from .terminal import start


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, readable=False, **more)


MeasurementsFile = Annotated[
    list[Path],
    typer.Argument(
        metavar="MEASUREMENTS...",
        readable=False,
        help="CSV, TSV, Parquet, Excel or GNSS files, read as one table; - is standard input.",
    ),
]
DetectionsFile = Annotated[
    list[Path],
    typer.Argument(
        metavar="DETECTIONS...", readable=False, help="Tables of target, station and toa; - is standard input."
    ),
]
BeaconsFile = Annotated[
    Path | None, _option("Files", "Table of target, and the station that it hangs at or a position.", metavar="FILE")
]
MeasurementsOutput = Annotated[
    Path | None,
    _option("Files", "A .csv, .tsv or .parquet file; otherwise standard output.", "--output", "-o", metavar="FILE"),
]
ClocksFile = Annotated[
    Path | None, _option("Files", "Also write each station's offset, drift, jumps and residual.", metavar="FILE")
]
Recordings = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="RECORDINGS",
        readable=False,
        show_default=False,
        help="WAV, FLAC, MP3 or SigMF files that each hold all the stations' channels.",
    ),
]
RecordersFile = Annotated[
    Path | None, _option("Files", "Table of station, its position, and its file or channel.", metavar="FILE")
]
EventsFile = Annotated[
    Path | None, _option("Files", "Table of epoch, start and end in seconds, and low and high in Hz.", metavar="FILE")
]
RangesFile = Annotated[
    list[Path],
    typer.Argument(
        metavar="RANGES...", readable=False, help="Tables of station, reference and range; - is standard input."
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
    _option(
        "Files",
        "A .csv, .tsv or .parquet file, or on the Earth .geojson, .kml or .gpx; otherwise standard output.",
        "--output",
        "-o",
        metavar="FILE",
    ),
]
ResidualsFile = Annotated[
    Path | None, _option("Files", "Also write each measurement's residual: .csv, .tsv or .parquet.", metavar="FILE")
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
DeviceOption = Annotated[
    Device | None,
    typer.Option(show_default=False, help="Where to compute. The default is the CPU, unless JAX_PLATFORMS is set."),
]


def shared(job: str, **helps: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a decorator that gives a subcommand `--device` and every option of `jaxtdoa.tables`.

    The subcommand's `**keywords` receive `report`, and the options that were given, under their Python names. An option
    that `job` does not use is hidden from its help but is still accepted, so that the job can say why it ignores it.
    `helps` replaces the help of the options that have another meaning in this job.
    """
    options = [replace(each, help=helps.get(each.keyword, each.help)) for each in list_options(job)]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            _check_texts(given)
            keywords = {each.keyword: _value(each, given.pop(each.keyword)) for each in options}
            report = start(given.pop("device"))
            command(**given, report=report, **{name: value for name, value in keywords.items() if value is not None})

        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        device = inspect.Parameter("device", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=DeviceOption)
        parameters = [*own, device, *map(_parameter, options)]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        run.__dict__["__signature__"] = inspect.Signature(parameters)
        return run

    return decorate


def _check_texts(given: dict[str, Any]) -> None:
    """Refuse bytes that the locale cannot decode. Python passes them as surrogates, which only a path may hold."""
    for name, value in given.items():
        for text in value if isinstance(value, list) else [value]:
            if name != "nav" and isinstance(text, str) and re.search("[\ud800-\udfff]", text):
                raise TableError(f"--{name.replace('_', '-')} has bytes that are not text in this locale: {text!a}")


def _parameter(option: Any) -> inspect.Parameter:
    kind: Any = list[str] if option.parse else option.type
    offered = _option(option.group, option.help, option.flag, metavar=option.metavar, hidden=not option.used)
    annotation: Any = Annotated[kind, offered]
    default = False if kind is bool else None
    return inspect.Parameter(option.keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _value(option: Any, given: Any) -> Any:
    """Return the option's value as the Python function takes it, or None if the option was not given."""
    if option.type is bool:
        return not option.default if given else None
    if option.parse:
        return option.parse(given) if given else None
    return given
