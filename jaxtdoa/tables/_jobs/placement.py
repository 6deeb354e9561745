"""Moving a network's stations, and writing them back as a table."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._columns import GEODETIC, SIGMAS, VELOCITY
from .._errors import TableError, listed, quoted
from .._limits import MAX_PLACED_STATIONS, MAX_PLACEMENT_PAIRS
from .area import Area, Points
from .packing.network import Network

# Targets along each side of an area. The bound is smooth, so a finer grid gives the same placement later.
_CELLS = (16, 16, 4)
# A micrometre, in metres and in degrees. It takes the rounding of a change of coordinates off a box's sides.
_DECIMALS = {"latitude": 11, "longitude": 11, "height": 6}


def targets_over(area: Area) -> jt.State:
    """At the cells' centres, since a station is often put on a corner, and a target on a station has no direction."""
    return jt.State(area.position(area.grid([(np.arange(cells) + 0.5) / cells for cells in _CELLS])))


def held_stations(network: Network, labels: list[str]) -> list[int]:
    stations = network.stations
    places = stations.places(pl.Series(labels, dtype=pl.String)).to_list()
    if None in places:
        known = f"{stations.table.origin.name} has {listed(stations.labels)}"
        raise TableError(f"--hold names the unknown station {quoted(labels[places.index(None)])}: {known}")
    return places


def place_stations(network: Network, targets: jt.State, allowed: Area, held: list[int], **search: Any) -> jt.Model:
    """`search` has the keywords of `optimize_placement`."""
    origin, stations, count = network.stations.table.origin, len(network.position), len(targets.position)
    if stations > MAX_PLACED_STATIONS:
        raise origin.error(f"more than {MAX_PLACED_STATIONS} stations to place")
    if count * stations > MAX_PLACEMENT_PAIRS:
        most = MAX_PLACEMENT_PAIRS // stations
        raise TableError(f"{stations} stations can be placed for at most {most:,} targets, not {count:,}; use a sample")
    try:
        model = jt.optimize_placement(network.model, targets, project=allowed, fixed=held, **search).model
    except ValueError as error:
        cause = f"{error} (--allow is {allowed})"
        if len(allowed.names) == 3 and allowed.lower[2] == allowed.upper[2] and not network.model.surface:
            cause += f"; for targets level with the stations, give --area {allowed.names[2]}=... or --altitude-sigma"
        raise origin.error(cause) from None
    position = _shortest_moves(network, np.array(model.stations.position), held)
    return eqx.tree_at(lambda model: model.stations.position, model, jnp.asarray(position))


def _shortest_moves(network: Network, new: Points, held: list[int]) -> Points:
    """The search deals out the places at random. Stations that are alike swap theirs, so as to move the least."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only placement needs it.

    old, rows = network.position, network.stations.table.rows
    alike: dict[tuple[object, ...], list[int]] = {}
    for index, row in enumerate(rows.iter_rows(named=True)):
        if index not in held and np.isfinite(old[index]).all():
            alike.setdefault(tuple(row.get(name) for name in (*SIGMAS, *VELOCITY, "clock")), []).append(index)
    for group in alike.values():
        new[group] = new[group][linear_sum_assignment(((old[group, None] - new[None, group]) ** 2).sum(-1))[1]]
    return new


def moved_table(network: Network, model: jt.Model) -> pl.DataFrame:
    """The stations table in its own coordinates. A station that did not move keeps its cells."""
    stations, position = network.stations, np.asarray(model.stations.position)
    columns = dict(zip(stations.axes, position.T))
    if stations.geodetic:
        columns = {
            name: np.asarray(part).round(_DECIMALS[name]) for name, part in zip(GEODETIC, jt.ecef_to_geodetic(position))
        }
    moved = pl.Series(np.abs(position - network.position).sum(-1) > 0)
    # Geodetic columns beside x and y would still tell of the old places.
    given = stations.given if stations.geodetic else stations.given.drop(GEODETIC, strict=False)
    return given.with_columns(
        pl.Series(name, np.asarray(values)).zip_with(moved, given[name])
        for name, values in columns.items()
        if name in given
    )
