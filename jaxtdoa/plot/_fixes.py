"""Stations, fixes and their error ellipses."""

import itertools

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from .._analysis.accuracy import error_ellipse
from .._arrays import Numbers
from .._problem.model import Model
from .._problem.state import State
from .._solver.fix import Fix, Status
from ._canvas import BAD, GOOD, INK, MOST_POINTS, axes, counted, legend, sample
from ._plan import Plan, Spots, finite, include, open_plan
from ._stations import Labels, draw_stations, station_spots

MOST_ELLIPSES = 50
REACH = 3  # In widths of the scene. A failed fix can be anywhere, and one further out would shrink the rest to a dot.
MARKERS = dict(zip(sorted(set(Status) - {Status.OK}, reverse=True), itertools.cycle("Dx*+s")))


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
    ax, dimension = axes(ax), fix.position.shape[-1]
    position, status = np.asarray(fix.position).reshape(-1, dimension), np.asarray(fix.status).ravel()
    ok = np.flatnonzero(status == Status.OK)
    plan = open_plan(ax, model, origin, position[sample(ok)], sample(position))
    draw_stations(ax, plan, model, labels)
    spots = plan.project(position)
    scene = [station_spots(plan, model), spots[ok]]
    if len(ok):
        drawn = sample(ok)
        name = counted("ok", len(ok), (len(drawn) * (len(drawn) < len(ok)), "drawn"))
        size, alpha = (5, 1.0) if len(ok) <= MOST_ELLIPSES else (2.5, 0.5)
        ax.plot(*spots[drawn].T, "o", color=GOOD, markersize=size, mew=0, alpha=alpha, zorder=2.2, label=name)
        if probability is not None:
            scene.append(_draw_ellipses(ax, plan, fix, spots, ok, probability))
    if truth is not None:
        scene.append(true := sample(finite(plan.project(truth.position))))
        size, width = (7, 1.0) if len(true) <= MOST_ELLIPSES else (2, 0.4)
        ax.plot(*true.T, "+", color=INK, markersize=size, mew=width, zorder=2.3, label="truth")
    rivals = plan.project(fix.alternate.position).reshape(-1, 2)
    known = finite(*scene)
    include(ax, finite(known, *_draw_failures(ax, spots, rivals, status, known)))
    legend(ax)
    return ax


def _draw_ellipses(
    ax: Axes, plan: Plan, fix: Fix, spots: Spots, ok: Int[np.ndarray, " ok"], probability: float
) -> Float[np.ndarray, "corners 2"]:
    """Gives corners that enclose the ellipses."""
    chosen, matrix = sample(sample(ok), MOST_ELLIPSES), np.asarray(fix.covariance.matrix)
    dimension = len(plan.rotation)
    covariance = plan.turn(matrix.reshape(-1, *matrix.shape[-2:])[chosen, :dimension, :dimension])[:, :2, :2]
    shape = error_ellipse(covariance, probability)
    major, minor, angle = (np.asarray(part) for part in (shape.major, shape.minor, shape.angle))
    name = f"{100 * probability:g}% ellipse" + (f" ({len(chosen)} drawn)" if len(chosen) < len(ok) else "")
    for centre, long, short, degrees in zip(spots[chosen], major, minor, np.degrees(angle)):
        outline = Ellipse(tuple(centre), 2 * long, 2 * short, angle=degrees, fill=False, label=name)
        ax.add_patch(outline).set(color=GOOD, linewidth=0.8, alpha=0.7, zorder=2.1)
    cos, sin = np.cos(angle), np.sin(angle)
    half = np.stack([np.hypot(major * cos, minor * sin), np.hypot(major * sin, minor * cos)], axis=-1)
    return np.concatenate([spots[chosen] - half, spots[chosen] + half])


def _draw_failures(
    ax: Axes, spots: Spots, rivals: Spots, status: Int[np.ndarray, " fixes"], scene: Spots
) -> list[Spots]:
    """Gives the spots that were drawn."""
    width = np.ptp(scene, axis=0).max() if len(scene) else 0
    low, high = (scene.min(0) - REACH * width, scene.max(0) + REACH * width) if width else (-np.inf, np.inf)
    groups = [(code.name.lower().replace("_", " "), spots[status == code], MARKERS[code], BAD) for code in MARKERS]
    groups.insert(1, ("its rival", rivals[status == Status.AMBIGUOUS], MARKERS[Status.AMBIGUOUS], "none"))
    shown = []
    for name, group, marker, face in groups:
        if len(group):
            placed = finite(group)
            near = placed[((placed >= low) & (placed <= high)).all(-1)]
            notes = (len(group) - len(placed), "with no position"), (len(placed) - len(near), "off the map")
            name = counted(name, len(group), *notes, (MOST_POINTS * (len(near) > MOST_POINTS), "drawn"))
            shown.append(drawn := sample(near))
            size = 6 if len(drawn) <= MOST_ELLIPSES else 3
            ax.plot(*drawn.T, marker if len(drawn) else " ", color=BAD, mfc=face, ms=size, zorder=3, label=name)
    return shown
