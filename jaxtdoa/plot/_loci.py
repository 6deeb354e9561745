"""The curves on which each measurement puts the target: circles, hyperbolas and the like."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._analysis.forward import predict
from .._arrays import Numbers
from .._problem.kinds import Range, describe
from .._problem.model import Model
from .._problem.state import State
from ._canvas import axes, legend
from ._plan import grid, open_view
from ._stations import Labels, draw_stations, require_one_scene, station_spots, transmitter_spots

NODES = 401  # The grid has this many nodes along each side, so a curve's error is far less than its line's width.
STYLES = (("#009e73", "solid"), ("#cc79a7", "dashed"), ("#e69f00", "dashdot"), ("#56b4e9", "dotted"))


def loci(
    model: Model,
    observed: Sequence[Numbers],
    state: State | None = None,
    *,
    extent: Sequence[float] | None = None,
    labels: Labels = None,
    origin: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the lines of position of one target: a circle for each range, a hyperbola for each TDOA, and so on.

    Each curve is where one measurement is met exactly. Every kind but `Altitude` has such curves, and a missing
    measurement has none. They are traced on a grid of 400 cells a side, so a circle that is smaller than a cell is
    lost. Give `extent` to look closer.

    Args:
        model: One model, with no batch axes.
        observed: One target's observations, as for `solve`: one array for each kind, (n,) for most kinds.
        state: One target's state, usually `fix.state`. The curves hold for its bias, velocity and drift, so it is
            needed if the model has any of those. In 3D the curves are the slice at its height, or without it at a
            height of zero.
        extent: (left, right, bottom, top), in metres on the map. By default the map surrounds the stations and the
            target.
        labels: A name for each of the n stations. By default they are numbered.
        origin: (3,), for an Earth-fixed model: the Earth-fixed point at the map's zero, in metres. By default it is
            under the target, or else amid the stations.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If an argument has batch axes, `state` lacks a part that the curves depend on, or `extent`, `labels`
            or `origin` is not valid.

    Example:
        >>> from jaxtdoa import plot
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> ax = plot.loci(model, [[5.0, 27.3, 31.4, 16.3]])
        >>> len(ax.collections)  # There is one circle for each range.
        4
    """
    ax, dimension = axes(ax), model.stations.position.shape[-1]
    state = State(np.full(dimension, np.nan)) if state is None else state
    values = _checked(model, observed, state)
    position = np.asarray(state.position, float)
    view = open_view(ax, model, origin, position)
    height = float(np.nan_to_num(view.height(position)))
    stations = station_spots(view, model)[0]
    scene = [stations, transmitter_spots(view, model), view.project(position)[None]]
    if np.isnan(position).any():  # With no target to look at, show whole circles.
        unbiased = [
            isinstance(kind, Range) and not kind.bias and not describe(kind)[0].in_seconds for kind in model.kinds
        ]
        radii = list(itertools.compress(values, unbiased))
        scene += [stations + sign * radius[:, None] for radius in radii for sign in (-1, 1)]
    nodes = grid(ax, extent, np.concatenate(scene), NODES)
    expected = predict(
        model, State(view.lift(nodes, height), state.velocity, state.bias, state.drift, state.speed_error)
    )
    for kind, value, field, (colour, dashes) in zip(model.kinds, values, expected, itertools.cycle(STYLES)):
        if (channel := describe(kind)[0]).per_station or channel.pairs:
            ax.plot([], [], color=colour, linestyle=dashes, linewidth=1, label=type(kind).__name__)
            for residual in np.moveaxis(_unwrapped(value - np.asarray(field), channel.period), -1, 0):
                if (residual < 0).any() and (residual > 0).any():
                    x, y = nodes[..., 0], nodes[..., 1]
                    ax.contour(x, y, residual, [0.0], colors=colour, linestyles=dashes, linewidths=1, zorder=1.5)
    draw_stations(ax, view, model, labels)
    if dimension == 3:
        ax.set_title(f"Slice{view.caption(height)}", fontsize="medium")
    legend(ax, below=True)
    return ax


def _checked(model: Model, observed: Sequence[Numbers], state: State) -> list[Float[np.ndarray, " observations"]]:
    require_one_scene(model)
    count, dimension = model.stations.position.shape
    if state.position.shape != (dimension,):
        raise ValueError(f"state.position has shape {state.position.shape}, but needs ({dimension},): one target")
    channels, values = [describe(kind)[0] for kind in model.kinds], [np.asarray(value, float) for value in observed]
    shapes = [(channel.rows(count) - (channel.reference is not None),) for channel in channels]
    if (given := [value.shape for value in values]) != shapes:
        raise ValueError(f"observed has shapes {given}, but needs {shapes}: one target's array for each kind")
    for unknown in (unknown for channel in channels for unknown in channel.uses):
        if getattr(state, unknown) is None and not (unknown == "velocity" and model.static):
            raise ValueError(f"the curves depend on the target's {unknown}, so give a state with one, as fix.state is")
    return values


def _unwrapped(residual: Float[np.ndarray, "*nodes"], period: float | None) -> Float[np.ndarray, "*nodes"]:
    """Blank an angle's residual near where it wraps, because it changes sign there without passing through zero."""
    if period is None:
        return residual
    residual = (residual + period / 2) % period - period / 2
    return np.where(np.abs(residual) < period / 4, residual, np.nan)
