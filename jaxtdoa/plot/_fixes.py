"""Stations, fixes and their error ellipses."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from .._analysis.accuracy import error_ellipse
from .._arrays import Numbers, expect
from .._problem.model import Model
from .._problem.state import State
from .._solver.fix import Fix, Status
from ._canvas import BAD, GOOD, INK, axes, counted, legend, sample
from ._plan import PlanView, Spots, finite, include, open_view
from ._stations import Labels, draw_stations, station_spots

Bounds = Float[np.ndarray, "2 #axes"]

FEW = 50  # Up to this many fixes get large markers, and an ellipse each.
STRAYS = 1  # This percentage of the good fixes, on each side, is ignored in measuring the scene.
REACH = 3  # Fixes are drawn up to this many widths beyond the scene. One further out would shrink the rest to a dot.
MARKERS = dict(zip(sorted(set(Status) - {Status.OK}, reverse=True), itertools.cycle("Dx*vs")))


def fixes(
    model: Model,
    fix: Fix,
    *,
    truth: State | None = None,
    probability: float | None = 0.95,
    labels: Labels = None,
    origin: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a map of the stations, the fixes and their error ellipses.

    `OK` fixes are blue and have ellipses. The others are orange, with a marker for each status. The legend counts every
    status, and says how many fixes have no position or lie too far out to be shown.

    Args:
        model: The model that was solved.
        fix: One fix, or a batch of any shape. Of a large batch, a random sample is drawn: at most 5,000 fixes of each
            status, and 50 ellipses. The counts are those of the whole batch.
        truth: The true states, if they are known. They are drawn as crosses.
        probability: The probability that each horizontal error ellipse holds, or `None` for no ellipses.
        labels: A name for each of the n stations, drawn as typed and never as mathtext. By default they are numbered,
            if there are at most 30.
        origin: (3,), for an Earth-fixed model: the Earth-fixed point at the map's zero, in metres. By default it is
            amid the fixes.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the fixes and the stations differ in dimension, or `probability`, `labels` or `origin` is not
            valid.

    Example:
        >>> from jaxtdoa import plot
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> fix = jt.solve(model, [[5.0, 27.3, 31.4, 16.3]])
        >>> ax = plot.fixes(model, fix, labels=["A", "B", "C", "D"])
        >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
        ['stations', 'ok: 1', '95% ellipse']
    """
    dimension = model.stations.position.shape[-1]
    expect("fix.position", fix.position.shape, (dimension,), f"the stations have {dimension} axes")
    ax = axes(ax)
    position, status = np.asarray(fix.position).reshape(-1, dimension), np.asarray(fix.status).ravel()
    ok = np.flatnonzero(status == Status.OK)
    view = open_view(ax, model, origin, position[sample(ok)], sample(position))
    draw_stations(ax, view, model, labels)
    spots, rivals = view.project(position), view.project(fix.alternate.position).reshape(-1, 2)
    true = np.empty((0, 2)) if truth is None else sample(finite(view.project(truth.position)))
    scene = finite(station_spots(view, model), true)
    bounds = _bounds(scene, spots[ok])

    shown = [scene, _draw_group(ax, "ok", spots[ok], bounds, marker="o", color=GOOD, mew=0, zorder=2.2)]
    if probability is not None and len(near := ok[_inside(spots[ok], bounds)]):
        corners = _draw_ellipses(ax, view, fix, spots, near, probability)
        shown.append(corners[_inside(corners, bounds)])
    if len(true):
        size, width = (5, 0.8) if len(true) <= FEW else (2, 0.4)
        ax.plot(*true.T, "+", color=INK, markersize=size, mew=width, zorder=2.3, label="truth")
    for code, marker in MARKERS.items():
        name, style = code.name.lower().replace("_", " "), {"marker": marker, "color": BAD, "zorder": 3}
        shown.append(_draw_group(ax, name, spots[status == code], bounds, **style))
        if code == Status.AMBIGUOUS:
            shown.append(_draw_group(ax, "their rivals", rivals[status == code], bounds, mfc="none", **style))
    include(ax, finite(*shown))
    legend(ax, below=True)
    return ax


def _bounds(scene: Spots, good: Spots) -> Bounds:
    """The corners of the largest view, which reaches some way past the scene and the bulk of the good fixes."""
    if len(good):
        scene = finite(scene, np.percentile(good, (STRAYS, 100 - STRAYS), axis=0, method="nearest"))
    if not len(scene) or not (width := np.ptp(scene, axis=0).max()):
        return np.array([[-np.inf], [np.inf]])
    return np.stack([scene.min(0) - REACH * width, scene.max(0) + REACH * width])


def _inside(spots: Spots, bounds: Bounds) -> Bool[np.ndarray, " points"]:
    return ((spots >= bounds[0]) & (spots <= bounds[1])).all(-1)


def _draw_group(ax: Axes, name: str, group: Spots, bounds: Bounds, **style: Any) -> Spots:
    """Draw one group of fixes with its entry in the legend, and return the points that were drawn."""
    placed = finite(group)
    near = placed[_inside(placed, bounds)]
    drawn = sample(near)
    if len(group):
        notes = (len(group) - len(placed), "with no position"), (len(placed) - len(near), "off the map")
        name = counted(name, len(group), *notes, (len(drawn) if len(drawn) < len(near) else 0, "drawn"))
        size, alpha = (5, 1.0) if len(drawn) <= FEW else (2.5, 0.5)
        style = style if len(drawn) else {"color": BAD}  # A group that is only counted gets no marker.
        ax.plot(*drawn.T, linestyle="none", markersize=size, alpha=alpha, label=name, **style)
    return drawn


def ellipses(
    view: PlanView, fix: Fix, chosen: Int[np.ndarray, " chosen"], probability: float
) -> Float[np.ndarray, "3 chosen"]:
    """The semi-axes and the angle on the map, for fixes that are `chosen` by their place in the flattened batch."""
    matrix, dimension = np.asarray(fix.covariance.matrix), len(view.rotation)
    covariance = matrix.reshape(-1, *matrix.shape[-2:])[chosen, :dimension, :dimension]
    shape = error_ellipse(view.rotation[:2] @ covariance @ view.rotation[:2].T, probability)
    return np.array([shape.major, shape.minor, shape.angle])


def _draw_ellipses(
    ax: Axes, view: PlanView, fix: Fix, spots: Spots, ok: Int[np.ndarray, " ok"], probability: float
) -> Float[np.ndarray, "corners 2"]:
    """Draw the ellipses of a sample of the `ok` fixes, and return the corners of their bounding boxes."""
    chosen = sample(sample(ok), FEW)
    major, minor, angle = ellipses(view, fix, chosen, probability)
    for centre, long, short, degrees in zip(spots[chosen], major, minor, np.degrees(angle)):
        outline = Ellipse(tuple(centre), 2 * long, 2 * short, angle=degrees, fill=False)
        ax.add_artist(outline).set(color=GOOD, linewidth=0.8, alpha=0.7, zorder=2.1, in_layout=False)
    name = f"{100 * probability:g}% ellipse" + (f" ({len(chosen)} drawn)" if len(chosen) < len(ok) else "")
    ax.plot([], [], "o", color=GOOD, mfc="none", markersize=9, mew=0.8, label=name)
    cos, sin = np.cos(angle), np.sin(angle)
    half = np.stack([np.hypot(major * cos, minor * sin), np.hypot(major * sin, minor * cos)], axis=-1)
    return np.concatenate([spots[chosen] - half, spots[chosen] + half])
