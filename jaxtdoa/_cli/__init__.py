"""The `jaxtdoa` command. It imports neither JAX nor Polars until a subcommand runs."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxtdoa import __version__
from jaxtdoa.tables import TableError

from .subcommands import bound_map, calibrate, delays, demo, inspect, place, simulate, solve, survey, sync, track
from .terminal import Terminal

_BAD_INPUT = 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(solve)
app.command()(track)
app.command()(inspect)
app.command()(calibrate)
app.command()(delays)
app.command()(sync)
app.command()(survey)
app.command()(simulate)
app.command("map")(bound_map)
app.command()(place)
app.command()(demo)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxtdoa {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Positions and velocities from times of arrival, Doppler, bearings and altitude.

    Example: jaxtdoa solve ranges.csv --stations anchors.csv -o fixes.csv
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit. A `TableError` from any subcommand is one message and exit status 2."""
    atexit.register(gc.freeze)  # Collecting JAX's objects at exit takes a tenth of a run, and no output waits on it.
    if "jax" not in sys.modules:
        gc.disable()  # `start` enables it again after the imports, which make no garbage and run a fifth faster.
    sys.stderr = sys.stderr or io.StringIO()  # With no standard error, `print` would put the notes into the table.
    try:
        app(arguments, prog_name="jaxtdoa")
    except TableError as error:
        Terminal().say("error", error.for_command(["jaxtdoa", *(sys.argv[1:] if arguments is None else arguments)]))
        raise SystemExit(_BAD_INPUT) from None
