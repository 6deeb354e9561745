"""The Cramér-Rao bound, or the dilution of precision, over an area."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from .._analysis.accuracy import dop
from .._analysis.forward import crlb
from .._arrays import Numbers
from .._problem.geodesy import enu_rotation
from .._problem.model import Model
from .._problem.state import State
from ._canvas import axes, legend
from ._plan import Points, grid, open_view
from ._stations import Labels, draw_stations, require_one_scene, station_spots

NODES = 200
BOUNDS = {"position": slice(None), "horizontal": slice(2), "vertical": slice(2, 3), "velocity": slice(None)}
DOPS = {"gdop": "geometric", "pdop": "position", "hdop": "horizontal", "vdop": "vertical", "tdop": "time"}
TOP = 98  # The colours end at this percentile, because the bound grows without limit near a singular line.
BLANK = "#dddddd"


def bound_map(
    model: Model,
    quantity: str = "position",
    *,
    extent: Sequence[float] | None = None,
    height: float = 0.0,
    velocity: Numbers | None = None,
    limits: tuple[float, float] | None = None,
    labels: Labels = None,
    origin: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a heat map of the Cramér-Rao bound, or of the dilution of precision (DOP), over an area.

    The colour scale is logarithmic. The map is grey where the geometry leaves the quantity undetermined, as in the
    plane of coplanar stations in 3D.

    Args:
        model: One model, with no batch axes.
        quantity: `"position"`, `"horizontal"`, `"vertical"` or `"velocity"` draws the square root of the trace of that
            part of the model's bound, in metres or m/s. `"gdop"`, `"pdop"`, `"hdop"`, `"vdop"` or `"tdop"` draws the
            DOP for ranges with a bias, which depends on the stations alone.
        extent: (left, right, bottom, top), in metres on the map. By default the map surrounds the stations.
        height: In 3D, the target's z, or its height above the ellipsoid for an Earth-fixed model, in metres.
        velocity: (d,), the target's velocity in m/s, in the model's frame. By default it is zero.
        limits: (low, high), the values at the ends of the colour scale. Give them to put several maps on one scale.
        labels: A name for each of the n stations. By default they are numbered.
        origin: (3,), for an Earth-fixed model: the Earth-fixed point at the map's zero, in metres. By default it is
            amid the stations.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has batch axes or lacks the `quantity`, if `extent`, `limits`, `labels` or `origin` is
            not valid, or if the stations span no area on the ground and there is no `extent`.

    Example:
        >>> from jaxtdoa import plot
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> ax = plot.bound_map(model, "position", extent=(-10, 40, -10, 30))
        >>> ax.figure.savefig("bound.png")
    """
    if quantity not in BOUNDS | DOPS:
        raise ValueError(f"quantity must be one of {', '.join(BOUNDS | DOPS)}, not {quantity!r}")
    if limits is not None and not 0 < limits[0] < limits[1]:
        raise ValueError(f"limits must be above zero and rising, but is {limits}")
    require_one_scene(model)
    if quantity in ("vertical", "vdop") and model.stations.position.shape[-1] == 2:
        raise ValueError(f"quantity is {quantity!r}, but the stations have two axes")
    if quantity == "vertical" and model.surface:
        raise ValueError("quantity is 'vertical', but on the surface a target has no height to find")
    ax = axes(ax)
    view = open_view(ax, model, origin)
    nodes = grid(ax, extent, station_spots(view, model), NODES)
    values = np.ma.masked_invalid(_evaluate(model, quantity, view.lift(nodes, height), velocity))
    unit = "m/s" if quantity == "velocity" else "m"
    name = quantity.upper() if quantity in DOPS else f"{quantity} bound ({unit}, RMS)"
    ax.set_facecolor(BLANK)
    if values.count():
        low, high = limits or (values.min(), max(np.percentile(values.compressed(), TOP), 1.01 * values.min()))
        _paint(ax, nodes, values, low, high, name + view.caption(height))
    else:
        ax.set_title(f"No {name}{view.caption(height)}", fontsize="medium")
    draw_stations(ax, view, model, labels)
    if np.ma.is_masked(values):
        ax.plot([], [], "s", color=BLANK, mec="grey", label="undetermined")
        legend(ax, below=True)
    return ax


def _evaluate(model: Model, quantity: str, points: Points, velocity: Numbers | None) -> Float[np.ndarray, "*points"]:
    if quantity in DOPS:
        return np.asarray(getattr(dop(model.stations, points), DOPS[quantity]))
    bound = crlb(model, State(points, velocity))
    if (block := bound.velocity if quantity == "velocity" else bound.position) is None:
        raise ValueError("quantity is 'velocity', but the model has no such unknown")
    block = np.asarray(block)
    if model.stations.frame == "ecef":
        rotation = np.asarray(enu_rotation(points))
        block = rotation @ block @ rotation.swapaxes(-1, -2)
    return np.sqrt(np.diagonal(block, axis1=-2, axis2=-1)[..., BOUNDS[quantity]].sum(-1))


def _paint(ax: Axes, nodes: Points, values: np.ma.MaskedArray, low: float, high: float, name: str) -> None:
    x, y = nodes[..., 0], nodes[..., 1]
    mesh = ax.pcolormesh(x, y, values, norm=LogNorm(low, high), cmap="viridis_r", rasterized=True, zorder=0)
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    ticks = np.asarray((LogLocator(subs=steps) if high > 4 * low else MaxNLocator(6)).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.contour(x, y, values, ticks, colors="white", linewidths=0.5, alpha=0.6, zorder=1)
    ends = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)]
    # An inset keeps the bar as tall as the map, whatever the map's shape.
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=name, extend=ends)
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
    bar.ax.yaxis.set_minor_locator(NullLocator())
