"""A placement of stations, before and after it was moved."""

import numpy as np
from matplotlib.axes import Axes

from .._analysis.forward import crlb
from .._arrays import Numbers
from .._problem.model import Model
from .._problem.state import State
from ._canvas import FAINT, GOOD, axes, legend, sample
from ._plan import finite, include, open_view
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
    """Draw two placements of the stations, with an arrow for each station that moved.

    The legend gives the RMS Cramér-Rao bound on the position over the targets, for each placement.

    Args:
        before: The model that was given to `optimize_placement`, with no batch axes.
        after: The `model` of the `Placement` that it returned, or any model with as many stations.
        targets: The states that the placement serves, with positions of shape (..., d) in metres.
        labels: A name for each of the n stations. By default they are numbered.
        origin: (3,), for an Earth-fixed model: the Earth-fixed point at the map's zero, in metres. By default it is
            amid the targets.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `before` has batch axes, the two models' stations differ in shape, or `labels` or `origin` is not
            valid.

    Example:
        >>> from jaxtdoa import plot
        >>> before = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> after = jt.Model(jt.Stations([[5.0, 0], [25, 0], [25, 20], [5, 20]]), before.kinds)
        >>> ax = plot.placement(before, after, jt.State([15.0, 10]))
        >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
        ['targets', 'before: bound 0.108 m', 'after: bound 0.1 m']
    """
    require_one_scene(before)
    if (shape := after.stations.position.shape) != before.stations.position.shape:
        raise ValueError(f"the stations have shape {before.stations.position.shape} before, but {shape} after")
    ax = axes(ax)
    view = open_view(ax, before, origin, targets.position)
    served = sample(finite(view.project(targets.position)))
    old, new = station_spots(view, before)[0], station_spots(view, after)[0]
    ax.plot(*served.T, "o", color=GOOD, markersize=3, mew=0, alpha=0.6, label="targets")
    ax.plot(*old.T, "^", color=FAINT, mfc="white", markersize=8, zorder=3, label=f"before: {_score(before, targets)}")
    arrow = {"arrowstyle": "->", "color": FAINT, "shrinkA": 5, "shrinkB": 6}
    for start, end in zip(old, new):
        if np.linalg.norm(end - start) > 0:
            ax.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=2.5)
    draw_stations(ax, view, after, labels, f"after: {_score(after, targets)}")
    include(ax, finite(served, old, new))
    legend(ax, below=True)
    return ax


def _score(model: Model, targets: State) -> str:
    trace = np.trace(np.asarray(crlb(model, targets).position), axis1=-2, axis2=-1)
    trace = trace[np.broadcast_to(np.isfinite(np.asarray(targets.position)).all(-1), trace.shape)]
    if not trace.size or np.isnan(trace).any():
        return f"no bound for {np.isnan(trace).sum():,} of {trace.size:,} targets"
    return f"bound {np.sqrt(trace.mean()):.3g} m"
