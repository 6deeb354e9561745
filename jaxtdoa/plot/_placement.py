"""A placement of stations, before and after it was moved."""

import numpy as np
from matplotlib.axes import Axes

from .._analysis.forward import crlb
from .._arrays import Numbers
from .._problem.model import Model
from .._problem.state import State
from ._canvas import FAINT, GOOD, axes, legend, sample
from ._plan import finite, include, open_plan
from ._stations import Labels, draw_stations, require_one_scene, station_spots


def placement(
    before: Model,
    after: Model,
    targets: State,
    *,
    labels: Labels = None,
    origin: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two placements with an arrow for each move. The legend has each one's RMS position bound over the targets.

    Args:
        before: The model given to `optimize_placement`.
        after: The `.model` that it gave back.
        targets: The states that the placement serves.
        labels: A name for each station.
        origin: For an Earth-fixed model, the Earth-fixed point at the map's zero. By default it is amid the targets.
        ax: The axes to draw on.
    """
    require_one_scene(before)
    if (shape := after.stations.position.shape) != before.stations.position.shape:
        raise ValueError(f"the stations have shape {before.stations.position.shape} before, but {shape} after")
    ax = axes(ax)
    plan = open_plan(ax, before, origin, targets.position)
    served = sample(finite(plan.project(targets.position)))
    old, new = station_spots(plan, before)[0], station_spots(plan, after)[0]
    ax.plot(*served.T, "o", color=GOOD, markersize=3, mew=0, alpha=0.6, label="targets")
    ax.plot(*old.T, "^", color=FAINT, mfc="white", markersize=8, zorder=3, label=f"before: {_score(before, targets)}")
    arrow = {"arrowstyle": "->", "color": FAINT, "shrinkA": 5, "shrinkB": 6}
    for start, end in zip(old, new):
        if np.linalg.norm(end - start) > 0:
            ax.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=2.5)
    draw_stations(ax, plan, after, labels, f"after: {_score(after, targets)}")
    include(ax, finite(served, old, new))
    legend(ax, below=True)
    return ax


def _score(model: Model, targets: State) -> str:
    trace = np.trace(np.asarray(crlb(model, targets).position), axis1=-2, axis2=-1)
    trace = trace[np.broadcast_to(np.isfinite(np.asarray(targets.position)).all(-1), trace.shape)]
    if not trace.size or np.isnan(trace).any():
        return f"no bound for {np.isnan(trace).sum():,} of {trace.size:,} targets"
    return f"bound {np.sqrt(trace.mean()):.3g} m"
