"""`jaxtdoa map`: a stations table in, the bound over an area out."""

from typing import Annotated, Any

import numpy as np
import polars as pl
import typer

from jaxtdoa.tables._jobs.area import Area
from jaxtdoa.tables._jobs.bounds import bound_table
from jaxtdoa.tables._jobs.packing.network import read_network
from jaxtdoa.tables._limits import MAX_GRID
from jaxtdoa.tables._option_values import parse_bounds
from jaxtdoa.tables._options import Options

from . import options, pictures
from .output import Output
from .terminal import say, say_each, working

# The share of the stations' span that is shown around them, where the bound falls off.
_MARGIN = 0.25


@options.shared("map")
def bound_map(
    stations: options.StationsArgument,
    area: options.Area = None,
    grid: Annotated[int, typer.Option(min=2, max=MAX_GRID, metavar="N", help="The table's points on each side.")] = 50,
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
    settings, bounds = Options(**keywords), parse_bounds(area, "--area")
    files = Output.checked(output, plot, [stations])
    notes: list[str] = []
    with working("Mapping"):
        network = read_network(stations, settings, notes)
        box = Area.around(network).level(_MARGIN).with_bounds(bounds, "--area")
        rows = bound_table(network, box, grid)
    files.write(None if plot and not output else rows, lambda ax: pictures.bound_map(ax, network, box))
    say_each("note", notes)
    say(f"horizontal bound over {box}: {_summary(rows['sigma_horizontal'])}")
    if 2 * rows["sigma_horizontal"].null_count() > rows.height:
        hint = "add stations, or give --no-bias if the ranges have no clock bias"
        if len(box.names) == 3:
            hint += f"; level with the stations, give another height (--area {box.names[2]}=...) or --altitude-sigma"
        say(f"hint: {hint}")


def _summary(bounds: pl.Series) -> str:
    if bounds.is_null().all():
        return "undetermined everywhere"
    best, median, worst = np.percentile(bounds.drop_nulls().to_numpy(), [0, 50, 100])
    rest = f"; undetermined at {bounds.null_count():,} of {len(bounds):,} points" if bounds.has_nulls() else ""
    return f"best {best:.3g} m, median {median:.3g} m, worst {worst:.3g} m{rest}"
