"""Tracks, each in the band of its uncertainty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgb

from .._arrays import Numbers
from .._problem.model import Model
from .._problem.state import State
from .._solver.fix import Fix
from ._canvas import GOOD, legend, sample
from ._fixes import ellipses, fixes
from ._plan import open_view
from ._stations import Labels

# The band is opaque, so that it is no darker where its ellipses overlap.
PALE = tuple(0.8 + 0.2 * np.array(to_rgb(GOOD)))


def track(
    model: Model,
    track: Fix,
    *,
    truth: State | None = None,
    probability: float | None = 0.95,
    target: Numbers | None = None,
    labels: Labels = None,
    origin: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each track as a line through its epochs, in a band that is the union of their error ellipses.

    The epochs are marked by status, as in `fixes`.

    Args:
        model: The model that was tracked.
        track: One `Track` or a batch of them, or any fixes whose last target axis is time: (..., T).
        truth: The true states, if they are known. They are drawn as crosses.
        probability: The probability that each epoch's horizontal error ellipse holds, or `None` for no band.
        target: (..., T), the target of each epoch, for when the epochs of several targets lie along one axis.
        labels: A name for each of the n stations. By default they are numbered.
        origin: (3,), for an Earth-fixed model: the Earth-fixed point at the map's zero, in metres. By default it is
            amid the fixes.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `track` has no time axis, `target` has another shape, or `probability`, `labels` or `origin` is
            not valid.

    Example:
        >>> from jaxtdoa import plot
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> time = np.arange(20.0)
        >>> ranges = jt.predict(model, jt.State(np.stack([5 + time, 4 + time / 2], 1)))
        >>> ax = plot.track(model, jt.track(model, ranges, time, acceleration=0.1))
        >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
        ['stations', 'ok: 20', 'track', '95% band']
    """
    shape = track.status.shape
    if not shape:
        raise ValueError("track needs a time axis, but is a single fix")
    owner = np.arange(track.status.size).reshape(shape) // shape[-1] if target is None else np.asarray(target)
    if owner.shape != shape:
        raise ValueError(f"target has shape {owner.shape}, but needs {shape}: one for each epoch")
    ax = fixes(model, track, truth=truth, probability=None, labels=labels, origin=origin, ax=ax)
    view = open_view(ax, model, origin)
    spots = view.project(track.position).reshape(-1, 2)
    owner = np.unique(owner.ravel(), return_inverse=True)[1]
    placed = np.flatnonzero(np.isfinite(spots).all(-1))
    order = placed[np.argsort(owner[placed], kind="stable")]
    lines = np.split(spots[order], np.flatnonzero(np.diff(owner[order])) + 1)
    ax.add_collection(LineCollection(lines, color=GOOD, linewidth=0.8, zorder=2.15, label="track"), autolim=False)

    known = np.isfinite(np.asarray(track.covariance.position)).all((-2, -1)).ravel()
    if probability is not None and len(chosen := sample(placed[known[placed]])):
        major, minor, angle = ellipses(view, track, chosen, probability)
        sizes = 2 * major, 2 * minor, np.degrees(angle)
        band = EllipseCollection(*sizes, units="xy", offsets=spots[chosen], offset_transform=ax.transData)
        ax.add_collection(band, autolim=False).set(color=PALE, linewidth=0, zorder=0.5, in_layout=False)
        ax.plot([], [], color=PALE, linewidth=8, label=f"{100 * probability:g}% band")
    legend(ax, below=True)
    return ax
