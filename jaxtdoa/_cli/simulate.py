"""`jaxtdoa simulate`: stations and targets in, a table of measurements out."""

from typing import Annotated, Any

import typer

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.target_table import read_targets
from jaxtdoa.tables._files import check_table_output, write_table
from jaxtdoa.tables._jobs.area import Area
from jaxtdoa.tables._jobs.packing.network import read_network
from jaxtdoa.tables._jobs.simulation import simulate_area, simulate_targets
from jaxtdoa.tables._option_values import parse_bounds
from jaxtdoa.tables._options import Options

from . import options
from .terminal import say, say_each, working

_COUNT = 100


@options.shared("simulate")
def simulate(
    stations: options.StationsArgument,
    area: options.Area = None,
    count: Annotated[
        int | None, typer.Option(min=1, metavar="N", show_default=False, help=f"Targets to draw; {_COUNT} by default.")
    ] = None,
    seed: options.Seed = 0,
    targets: options.TargetsFile = None,
    output: options.OutputFile = None,
    **keywords: Any,
) -> None:
    """Simulate a table of measurements, which solve reads back.

    The targets are those of --targets, or else are drawn over --area, by default the box of the stations.
    Each kind that has a sigma is measured, and ranges are if no other is.

    Example: jaxtdoa simulate anchors.csv --count 500 --range-sigma 0.1 -o ranges.csv
    """
    settings, bounds = Options(**keywords), parse_bounds(area, "--area")
    if targets is not None and (bounds or count):
        raise TableError("--area and --count draw targets, so they cannot go with --targets")
    check_table_output(output, [stations, targets])
    notes: list[str] = []
    with working("Simulating"):
        network = read_network(stations, settings, notes)
        if targets is None:
            box = Area.around(network).with_bounds(bounds, "--area")
            rows, source = simulate_area(network, box, count or _COUNT, seed), f"over {box}"
        else:
            rows = simulate_targets(network, read_targets(targets, network.stations, settings, notes), seed, notes)
            source = f"in {targets}"
    write_table(rows, output)
    say_each("note", notes)
    say(f"{rows.height:,} rows of {', '.join(network.kinds)}, for targets {source}")
