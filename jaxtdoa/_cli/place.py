"""`jaxtdoa place`: a stations table in, and out again with the stations moved."""

import math
from typing import Annotated, Any

import numpy as np
import typer

import jaxtdoa as jt
from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.target_table import read_targets
from jaxtdoa.tables._jobs.area import Area
from jaxtdoa.tables._jobs.packing.network import read_network
from jaxtdoa.tables._jobs.placement import held_stations, moved_table, place_stations, targets_over
from jaxtdoa.tables._option_values import parse_bounds
from jaxtdoa.tables._options import Options

from . import options, pictures
from .output import Output
from .terminal import say, say_each, working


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
    worst: Annotated[bool, typer.Option("--worst", help="Serve the worst target, and not the average one.")] = False,
    targets: options.TargetsFile = None,
    output: options.OutputFile = None,
    plot: options.PlotFile = None,
    **keywords: Any,
) -> None:
    """Move the stations to where they locate the targets best, and write the new stations table.

    The targets are those of --targets, or else a grid over --area, by default the box of the stations.
    Unless --allow says otherwise, the stations stay in the box around both, and within their present heights.
    Each kind that has a sigma is measured, and ranges are if no other is.

    Example: jaxtdoa place anchors.csv --area x=0:40 --area y=0:25 --hold A1 -o better.csv
    """
    settings = Options(**keywords)
    served, walls = parse_bounds(area, "--area"), parse_bounds(allow, "--allow")
    if targets is not None and served:
        raise TableError("--area lays out targets, so it cannot go with --targets")
    if separation is not None and not 0 < separation < math.inf:
        raise TableError(f"--separation must be a number above 0, not {separation}")
    files = Output.checked(output, plot, [stations, targets])
    notes: list[str] = []
    with working("Placing"):
        network = read_network(stations, settings, notes)
        if targets is None:
            box = Area.around(network).with_bounds(served, "--area")
            states, source = targets_over(box), f"over {box}"
            reach = box.position(box.grid([np.array([0, 1])] * len(box.names)))
        else:
            known = read_targets(targets, network.stations, settings, notes).state
            states, source, reach = jt.State(known.position, known.velocity), f"in {targets}", known.position
        allowed = Area.around(network, np.asarray(reach)).with_bounds(walls, "--allow")
        held, criterion = held_stations(network, hold or []), "worst" if worst else "trace"
        after = place_stations(
            network, states, allowed, held, separation=separation, criterion=criterion, progress=False
        )
    files.write(moved_table(network, after), lambda ax: pictures.placement(ax, network, after, states))
    say_each("note", notes)
    say(f"stations within {allowed}, for targets {source}")
    say(f"position bound before: {_score(network.model, states)}")
    say(f"position bound after:  {_score(after, states)}")


def _score(model: jt.Model, targets: jt.State) -> str:
    variance = np.trace(np.asarray(jt.crlb(model, targets).position), axis1=-2, axis2=-1)
    if lost := np.isnan(variance).sum():
        return f"undetermined for {lost:,} of {len(variance):,} targets"
    return f"RMS {np.sqrt(variance.mean()):.3g} m, worst {np.sqrt(variance.max()):.3g} m"
