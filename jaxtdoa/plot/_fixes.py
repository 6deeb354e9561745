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
from ._plan import Plan, Spots, finite, include, open_plan
from ._stations import Labels, draw_stations, station_spots

Bounds = Float[np.ndarray, "2 #axes"]

FEW = 50  # So many fixes get large marks, and an ellipse each.
STRAYS = 1  # The percentage of good fixes, on each side, that has no say in the size of the scene.
REACH = 3  # In widths of the scene. A fix further out would shrink the rest to a dot.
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
    """Draw the stations and the fixes. The legend counts each status, and tells of every fix that is not drawn.

    Args:
        model: The model that was solved.
        fix: One fix or a batch. Of a large batch, a random sample of each status is drawn.
        truth: The true states, if known.
        probability: How much each `OK` fix's horizontal error ellipse holds, or None for no ellipses.
        labels: A name for each station. By default they are numbered.
        origin: For an Earth-fixed model, the Earth-fixed point at the map's zero. By default it is amid the fixes.
        ax: The axes to draw on.
    """
    dimension = model.stations.position.shape[-1]
    expect("fix.position", fix.position.shape, (dimension,), f"the stations have {dimension} axes")
    ax = axes(ax)
    position, status = np.asarray(fix.position).reshape(-1, dimension), np.asarray(fix.status).ravel()
    ok = np.flatnonzero(status == Status.OK)
    plan = open_plan(ax, model, origin, position[sample(ok)], sample(position))
    draw_stations(ax, plan, model, labels)
    spots, rivals = plan.project(position), plan.project(fix.alternate.position).reshape(-1, 2)
    true = np.empty((0, 2)) if truth is None else sample(finite(plan.project(truth.position)))
    scene = finite(station_spots(plan, model), true)
    bounds = _bounds(scene, spots[ok])

    shown = [scene, _draw_group(ax, "ok", spots[ok], bounds, marker="o", color=GOOD, mew=0, zorder=2.2)]
    if probability is not None and len(near := ok[_inside(spots[ok], bounds)]):
        corners = _draw_ellipses(ax, plan, fix, spots, near, probability)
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
    """How far the view may stretch: some way past the scene and the bulk of the good fixes."""
    if len(good):
        scene = finite(scene, np.percentile(good, (STRAYS, 100 - STRAYS), axis=0, method="nearest"))
    if not len(scene) or not (width := np.ptp(scene, axis=0).max()):
        return np.array([[-np.inf], [np.inf]])
    return np.stack([scene.min(0) - REACH * width, scene.max(0) + REACH * width])


def _inside(spots: Spots, bounds: Bounds) -> Bool[np.ndarray, " points"]:
    return ((spots >= bounds[0]) & (spots <= bounds[1])).all(-1)


def _draw_group(ax: Axes, name: str, group: Spots, bounds: Bounds, **style: Any) -> Spots:
    """Gives the spots that were drawn."""
    placed = finite(group)
    near = placed[_inside(placed, bounds)]
    drawn = sample(near)
    if len(group):
        notes = (len(group) - len(placed), "with no position"), (len(placed) - len(near), "off the map")
        name = counted(name, len(group), *notes, (len(drawn) if len(drawn) < len(near) else 0, "drawn"))
        size, alpha = (5, 1.0) if len(drawn) <= FEW else (2.5, 0.5)
        style = style if len(drawn) else {"color": BAD}  # What is only counted has no mark.
        ax.plot(*drawn.T, linestyle="none", markersize=size, alpha=alpha, label=name, **style)
    return drawn


def ellipses(
    plan: Plan, fix: Fix, chosen: Int[np.ndarray, " chosen"], probability: float
) -> Float[np.ndarray, "3 chosen"]:
    """The semi-axes and the angle on the map, for fixes that are `chosen` by their place in the flattened batch."""
    matrix, dimension = np.asarray(fix.covariance.matrix), len(plan.rotation)
    covariance = matrix.reshape(-1, *matrix.shape[-2:])[chosen, :dimension, :dimension]
    shape = error_ellipse(plan.rotation[:2] @ covariance @ plan.rotation[:2].T, probability)
    return np.array([shape.major, shape.minor, shape.angle])


def _draw_ellipses(
    ax: Axes, plan: Plan, fix: Fix, spots: Spots, ok: Int[np.ndarray, " ok"], probability: float
) -> Float[np.ndarray, "corners 2"]:
    """Gives corners that enclose the ellipses."""
    chosen = sample(sample(ok), FEW)
    major, minor, angle = ellipses(plan, fix, chosen, probability)
    for centre, long, short, degrees in zip(spots[chosen], major, minor, np.degrees(angle)):
        outline = Ellipse(tuple(centre), 2 * long, 2 * short, angle=degrees, fill=False)
        ax.add_artist(outline).set(color=GOOD, linewidth=0.8, alpha=0.7, zorder=2.1, in_layout=False)
    name = f"{100 * probability:g}% ellipse" + (f" ({len(chosen)} drawn)" if len(chosen) < len(ok) else "")
    ax.plot([], [], "o", color=GOOD, mfc="none", markersize=9, mew=0.8, label=name)
    cos, sin = np.cos(angle), np.sin(angle)
    half = np.stack([np.hypot(major * cos, minor * sin), np.hypot(major * sin, minor * cos)], axis=-1)
    return np.concatenate([spots[chosen] - half, spots[chosen] + half])
