"""The job `place`, which moves the stations to where they give the best bound."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.projected_columns import as_written
from .._columns import AXES, GEODETIC, SIGMAS, VELOCITY
from .._errors import TableError, listed, quoted
from .._files import Source
from .._files.write import Destination
from .._limits import MAX_PLACED_STATIONS, MAX_PLACEMENT_PAIRS
from .._option_values import Sides, parse_bounds, parse_words
from .._reading import read_targets
from .._report import Report
from . import pictures
from .area import Area, Points
from .job import Job, like, source_name
from .packing.network import Network, read_network
from .projected_box import ProjectedBox

# The number of targets along each side of an area. The bound is smooth, so a finer grid only takes longer.
_CELLS = (16, 16, 4)
# These decimals are a micrometre, in degrees and in metres. Rounding to them removes the error of converting
# coordinates.
_DECIMALS = {"latitude": 11, "longitude": 11, "height": 6}


def place_table(
    stations: Source,
    targets: "Source | None" = None,
    *,
    area: Sides = None,
    allow: Sides = None,
    hold: Sequence[object] | None = None,
    separation: float | None = None,
    worst: bool = False,
    output: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Move the stations to where they locate the targets best, as `jaxtdoa place` does.

    It minimises the Cramér-Rao bound on the targets' positions from several starts, so the placement is good but is not
    proven to be the best. The stations measure the same kinds as in `simulate_table`.

    Args:
        stations: A table of `station` and its position, as for `solve_table`.
        targets: A table of the targets' positions, and optionally their velocities. Without it, the targets are a grid
            over `area`.
        area: Where the targets are, in the form that `simulate_table` takes. The default is the stations' bounding box.
        allow: Where the stations may go, in the same form. The default is the box around stations and targets, within
            the stations' present range of heights.
        hold: The labels of the stations that must stay where they are.
        separation: The least distance between two stations, in metres.
        worst: Whether to minimise the bound of the worst target, rather than the mean square over all targets.
        output: A file for the new stations table, in any format of `solve_table`.
        plot: A file for a picture of the placement before and after: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units.

    Returns:
        The stations table with the new positions. It is a pandas frame if `stations` is one.

    Raises:
        TableError: If a table cannot be read or written, an option has an invalid value, both `targets` and `area` are
            given, no acceptable placement is found, or there are more than 200 stations or 500,000 pairs of a station
            and a target.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import place_table
        >>> cramped = pl.DataFrame({"station": list("ABCD"), "x": [0, 3, 3, 0], "y": [0, 0, 2, 2]})
        >>> room = {"x": (0, 30), "y": (0, 20)}
        >>> placed = place_table(cramped, area=room, hold=["A"], range_sigma=0.1, bias=False)
        >>> placed.row(0), placed["x"].max() > 20
        (('A', 0.0, 0.0), True)
    """
    job = Job("place", options, report, [stations, targets], output, plot)
    served, walls = parse_bounds(area, "--area"), parse_bounds(allow, "--allow")
    if targets is not None and served:
        raise TableError("--area lays out targets, so it cannot go with --targets")
    if separation is not None and not 0 < separation < math.inf:
        raise TableError(f"--separation must be a number above 0, not {separation}")
    with job.stage("Placing"):
        network = read_network(stations, job.options, job.notes)
        job.files.check_frame(network.model.stations.frame)
        if targets is None:
            box = Area.around(network).with_bounds(served, "--area")
            # Targets go at the cells' centres, as stations often end up on corners and a target at a station has no
            # direction.
            centres = box.grid([(np.arange(cells) + 0.5) / cells for cells in _CELLS])
            states, source = jt.State(box.position(centres)), f"over {box}"
            reach = box.position(box.grid([np.array([0, 1])] * len(box.names)))
        else:
            known = read_targets(targets, network.stations, job.options, job.notes).state
            states, source, reach = jt.State(known.position, known.velocity), source_name(targets), known.position
        allowed = Area.around(network, np.asarray(reach)).with_bounds(walls, "--allow")
        held = [] if hold is None else _held(network, parse_words(hold))
        after = _place(network, states, allowed, held, separation=separation, criterion="worst" if worst else "trace")
        rows = as_written(_moved_table(network, after, job.options.station_height), job.options)
        summary = [
            f"stations within {allowed}, for targets {source}",
            f"position bound before: {_score(network.model, states)}",
            f"position bound after:  {_score(after, states)}",
        ]
    job.write_stations(rows, network.stations.geodetic, lambda ax: pictures.placement(ax, network, after, states))
    job.finish(summary=summary)
    return like(stations, rows)


def _held(network: Network, labels: Sequence[str]) -> list[int]:
    stations = network.stations
    places = stations.places(pl.Series(labels, dtype=pl.String)).to_list()
    if None in places:
        known = f"{stations.table.origin.name} has {listed(stations.labels)}"
        raise TableError(f"--hold names the unknown station {quoted(labels[places.index(None)])}: {known}")
    return places


def _place(network: Network, targets: jt.State, allowed: Area, held: list[int], **goal: Any) -> jt.Model:
    """Optimise the placement. `goal` holds further keywords of `optimize_placement`."""
    origin, stations, count = network.stations.table.origin, len(network.position), len(targets.position)
    if stations > MAX_PLACED_STATIONS:
        raise origin.error(f"more than {MAX_PLACED_STATIONS} stations to place")
    if count * stations > MAX_PLACEMENT_PAIRS:
        most = MAX_PLACEMENT_PAIRS // stations
        raise TableError(f"{stations} stations can be placed for at most {most:,} targets, not {count:,}; use a sample")
    inside = allowed if allowed.projection is None else ProjectedBox.of(allowed)
    try:
        model = jt.optimize_placement(network.model, targets, project=inside, fixed=held, progress=False, **goal).model
    except ValueError as error:
        cause = f"{error} (--allow is {allowed})"
        if len(allowed.names) == 3 and allowed.lower[2] == allowed.upper[2] and not network.model.surface:
            cause += f"; for targets level with the stations, give --area {allowed.names[2]}=... or --altitude-sigma"
        raise origin.error(cause) from None
    position = _shortest_moves(network, np.array(model.stations.position), held)
    return eqx.tree_at(lambda model: model.stations.position, model, jnp.asarray(position))


def _shortest_moves(network: Network, new: Points, held: list[int]) -> Points:
    """Swap the new positions of interchangeable stations so that they move least. The search assigns them at random."""
    from scipy.optimize import linear_sum_assignment  # SciPy is slow to import, and only placement needs this.

    old, rows = network.position, network.stations.table.rows
    alike: dict[tuple[object, ...], list[int]] = {}
    for index, row in enumerate(rows.iter_rows(named=True)):
        if index not in held and np.isfinite(old[index]).all():
            alike.setdefault(tuple(row.get(name) for name in (*SIGMAS, *VELOCITY, "clock")), []).append(index)
    for group in alike.values():
        new[group] = new[group][linear_sum_assignment(((old[group, None] - new[None, group]) ** 2).sum(-1))[1]]
    return new


def _moved_table(network: Network, model: jt.Model, station_height: float | None) -> pl.DataFrame:
    """Return the new stations table in the coordinates of the old one. A station that did not move keeps its cells."""
    stations, position = network.stations, np.asarray(model.stations.position)
    moved = pl.Series(np.abs(position - network.position).sum(-1) > 0)
    if network.projection is not None and stations.projected:
        # All stations are written on the grid, including those that were given in degrees.
        grid = network.projection.system.grid(position).round(_DECIMALS["height"])
        if model.surface:  # Heights played no part.
            grid, given = grid[:, :2], stations.given.drop(GEODETIC[:2], strict=False)
        else:
            given = stations.given.drop(GEODETIC, strict=False)
        found = [pl.Series(name, values, nan_to_null=True) for name, values in zip(AXES, grid.T)]
        return given.with_columns(
            new.zip_with(moved | given[new.name].is_null(), given[new.name]) if new.name in given else new
            for new in found
        )
    if stations.geodetic:
        given, parts = stations.given, zip(GEODETIC, jt.ecef_to_geodetic(position))
        columns = {name: np.asarray(part).round(_DECIMALS[name]) for name, part in parts}
        if model.surface:
            del columns["height"]  # Heights played no part, and a table that has none must still imply the surface.
        elif "height" not in given:
            given = given.with_columns(height=pl.lit(station_height, pl.Float64))
    else:  # Geodetic columns beside x and y would still hold the old positions.
        given, columns = stations.given.drop(GEODETIC, strict=False), dict(zip(stations.axes, position.T))
    return given.with_columns(pl.Series(name, values).zip_with(moved, given[name]) for name, values in columns.items())


def _score(model: jt.Model, targets: jt.State) -> str:
    variance = np.trace(np.asarray(jt.crlb(model, targets).position), axis1=-2, axis2=-1)
    if lost := np.isnan(variance).sum():
        return f"undetermined for {lost:,} of {len(variance):,} targets"
    return f"RMS {np.sqrt(variance.mean()):.3g} m, worst {np.sqrt(variance.max()):.3g} m"
