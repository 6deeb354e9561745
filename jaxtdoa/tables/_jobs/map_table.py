"""The job `map`, which computes the Cramér-Rao bound over an area."""

from typing import Any

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._errors import TableError
from .._files import Source
from .._files.write import Destination
from .._limits import MAX_GRID
from .._option_values import Sides, parse_bounds
from .._report import Report
from . import pictures
from .area import Area
from .job import Job, check_count, like
from .packing.network import Network, read_network

# The map reaches this share of the stations' span beyond them, to show how the bound worsens there.
_MARGIN = 0.25


def map_table(
    stations: Source,
    *,
    area: Sides = None,
    grid: int = 50,
    output: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Compute the Cramér-Rao bound on a grid of target positions, as `jaxtdoa map` does.

    The stations measure every kind that has a sigma, in the stations table or in `options`. If no kind but altitude
    has one, they measure ranges with a sigma of 1 m. The bound is then the dilution of precision (HDOP and VDOP).

    Args:
        stations: A table of `station` and its position, as for `solve_table`.
        area: The region to map, in the form that `simulate_table` takes, and at a single height. By default it reaches
            a quarter of the stations' span beyond them, at the height of the lowest.
        grid: The number of points along each side, from 2 to 1,000.
        output: A file for the grid, in any format of `solve_table`.
        plot: A file for a picture of the horizontal bound: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units.

    Returns:
        One row for each point, with its coordinates and the least possible RMS error for a target at rest there:
        `sigma_horizontal` and, in 3D, `sigma_vertical` in metres, and `sigma_velocity` in m/s if the velocity is an
        unknown. They are empty where the position is undetermined. It is a pandas frame if `stations` is one.

    Raises:
        TableError: If a table cannot be read or written, an option has an invalid value, or the area has no width or
            more than one height.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import map_table
        >>> anchors = pl.DataFrame({"station": list("ABCD"), "x": [0, 30, 30, 0], "y": [0, 0, 20, 20]})
        >>> bound = map_table(anchors, area={"x": (5, 25), "y": (5, 15)}, grid=3, range_sigma=0.1, bias=False)
        >>> bound.select(pl.all().round(2)).row(4, named=True)
        {'x': 15.0, 'y': 10.0, 'sigma_horizontal': 0.11}
    """
    job, bounds = Job("map", options, report, [stations], output, plot), parse_bounds(area, "--area")
    check_count("--grid", grid, 2, MAX_GRID)
    with job.stage("Mapping"):
        network = read_network(stations, job.options, job.notes)
        job.files.check_frame(network.model.stations.frame)
        box = Area.around(network).level(_MARGIN).with_bounds(bounds, "--area")
        rows = _bounds(network, box, grid)
    job.files.write(rows, lambda ax: pictures.bound_map(ax, network, box))
    bound = rows["sigma_horizontal"]
    job.finish(summary=[f"horizontal bound over {box}: {_summary(bound)}"], hint=_hints(bound, box))
    return like(stations, rows)


def _bounds(network: Network, area: Area, nodes: int) -> pl.DataFrame:
    for axis, (name, low, high) in enumerate(zip(area.names, area.lower, area.upper)):
        if axis < 2 and low == high:
            raise TableError(f"a map needs some width: give --area {name}=LOW:HIGH")
        if axis == 2 and low < high:
            raise TableError(f"a map is at one height: give --area {name}=VALUE")
    coordinates = area.grid([np.linspace(0, 1, nodes)] * len(area.names))
    position = area.position(coordinates)
    bound = jt.crlb(network.model, jt.State(position))
    block = np.asarray(bound.position)
    if area.earth_fixed:
        rotation = np.asarray(jt.enu_rotation(position))
        block = rotation @ block @ rotation.swapaxes(-1, -2)
    variances = {"horizontal": block[:, 0, 0] + block[:, 1, 1]}
    if len(area.names) == 3:
        variances["vertical"] = 0 * np.abs(block[:, 2, 2]) if network.model.surface else block[:, 2, 2]
    if bound.velocity is not None:
        variances["velocity"] = np.trace(np.asarray(bound.velocity), axis1=-2, axis2=-1)
    sigmas = {f"sigma_{name}": np.sqrt(variance) for name, variance in variances.items()}
    places = dict(zip(area.names, coordinates.T))
    if area.projection is not None:
        places = {name: values for name, values in places.items() if name != "z" or not area.surface}
        longitude, latitude, height = area.projection.system.geodetic(coordinates * area.projection.units[None]).T
        places |= {"latitude": latitude, "longitude": longitude, "height": height}
    return pl.DataFrame(places | sigmas, nan_to_null=True)


def _summary(bounds: pl.Series) -> str:
    if bounds.is_null().all():
        return "undetermined everywhere"
    best, median, worst = np.percentile(bounds.drop_nulls().to_numpy(), [0, 50, 100])
    rest = f"; undetermined at {bounds.null_count():,} of {len(bounds):,} points" if bounds.has_nulls() else ""
    return f"best {best:.3g} m, median {median:.3g} m, worst {worst:.3g} m{rest}"


def _hints(bounds: pl.Series, area: Area) -> list[str]:
    if 2 * bounds.null_count() <= len(bounds):
        return []
    hint = "add stations, or give --no-bias if the ranges have no clock bias"
    if len(area.names) == 3 and not area.surface:
        hint += (
            f"; if the map is level with the stations, give another height (--area {area.names[2]}=...) "
            "or --altitude-sigma"
        )
    return [hint]
