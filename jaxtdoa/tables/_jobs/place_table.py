"""A stations table in, and out again with the stations moved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxtdoa as jt

from .._checked.target_table import read_targets
from .._errors import TableError
from .._files import Source
from .._files.write import Destination
from .._report import Report
from . import pictures
from .area import Area, Sides, as_bounds
from .job import Job, like, source_name
from .outputs import Outputs
from .packing.network import read_network
from .placement import held_stations, moved_table, place_stations, targets_over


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

    The other arguments are those of `solve_table`.

    Args:
        targets: A table of the targets' positions. Without it, they are a grid over `area`.
        area: Where the targets are, as `{"x": (0, 40), "z": 1.5}`; by default the box of the stations.
        allow: Where the stations may go, in the same form; by default the box around stations and targets.
        hold: The labels of the stations that stay where they are.
        separation: The least distance between two stations, in metres.
        worst: Serve the worst target, and not the average one.

    Returns:
        The stations table, with the new positions.
    """
    job, served, walls = Job("place", options, report), as_bounds(area, "--area"), as_bounds(allow, "--allow")
    if targets is not None and served:
        raise TableError("--area lays out targets, so it cannot go with --targets")
    if separation is not None and not 0 < separation < math.inf:
        raise TableError(f"--separation must be a number above 0, not {separation}")
    files = Outputs.checked([stations, targets], output, plot)
    with job.stage("Placing"):
        network = read_network(stations, job.options, job.notes)
        files.check_frame(network.model.stations.frame)
        if targets is None:
            box = Area.around(network).with_bounds(served, "--area")
            states, source = targets_over(box), f"over {box}"
            reach = box.position(box.grid([np.array([0, 1])] * len(box.names)))
        else:
            known = read_targets(targets, network.stations, job.options, job.notes).state
            states, source, reach = jt.State(known.position, known.velocity), source_name(targets), known.position
        allowed = Area.around(network, np.asarray(reach)).with_bounds(walls, "--allow")
        held = held_stations(network, [hold] if isinstance(hold, str) else list(map(str, hold or ())))
        search = {"separation": separation, "criterion": "worst" if worst else "trace", "progress": False}
        after = place_stations(network, states, allowed, held, **search)
        rows = moved_table(network, after)
        summary = [
            f"stations within {allowed}, for targets {source}",
            f"position bound before: {_score(network.model, states)}",
            f"position bound after:  {_score(after, states)}",
        ]
    files.write(rows, lambda ax: pictures.placement(ax, network, after, states))
    job.finish(summary=summary)
    return like(stations, rows)


def _score(model: jt.Model, targets: jt.State) -> str:
    variance = np.trace(np.asarray(jt.crlb(model, targets).position), axis1=-2, axis2=-1)
    if lost := np.isnan(variance).sum():
        return f"undetermined for {lost:,} of {len(variance):,} targets"
    return f"RMS {np.sqrt(variance.mean()):.3g} m, worst {np.sqrt(variance.max()):.3g} m"
