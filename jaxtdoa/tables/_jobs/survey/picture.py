"""A plan view of a survey: its stations by status, its ranges, and the stations' positions in any second solution."""

from typing import TYPE_CHECKING

import numpy as np

import jaxtdoa as jt

from ..._checked.station_ranges import StationRanges
from ..pictures import _names
from .places import Surveyed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_survey(ax: "Axes", data: StationRanges, surveyed: Surveyed) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Ellipse

    from jaxtdoa.plot._canvas import BAD, FAINT, GOOD, legend

    found = surveyed.found
    place, other = np.asarray(found.position)[:, :2], np.asarray(found.alternate)[:, :2]
    used, status, placed = np.asarray(found.used), np.asarray(found.status), np.isfinite(place[:, 0])
    for rows, name, colour, style in ((used, "range", FAINT, "-"), (~used, "range left out", BAD, "--")):
        pairs = np.unique(np.sort(data.pairs[rows & placed[data.pairs].all(1)]), axis=0)
        if len(pairs):
            ax.add_collection(LineCollection(list(place[pairs]), colors=colour, linestyles=style, lw=0.7, label=name))
    for each, marker in zip(np.unique(status[placed]), "^sDvP"):
        members, colour = placed & (status == each), GOOD if each == jt.Status.OK else BAD
        name = f"{jt.Status(each).name.lower().replace('_', ' ')}: {members.sum()}"
        ax.scatter(*place[members].T, color=colour, marker=marker, zorder=3, label=name)
    if (rivalled := np.isfinite(other).all(1)).any():
        ax.scatter(*other[rivalled].T, facecolors="none", edgecolors=BAD, zorder=3, label="in a rival layout")
        ax.add_collection(LineCollection(list(np.stack([place, other], 1)[rivalled]), colors=BAD, linestyles=":"))

    sound = status == jt.Status.OK
    regions = jt.error_ellipse(np.einsum("iaib->iab", np.asarray(found.covariance))[sound, :2, :2], 0.95)
    for centre, major, minor, angle in zip(
        place[sound], *map(np.asarray, (regions.major, regions.minor, regions.angle))
    ):
        ax.add_patch(Ellipse(centre, 2 * major, 2 * minor, angle=np.degrees(angle), color=GOOD, alpha=0.25))
    for name, centre, shown in zip(_names(data.labels) or (), place, placed):
        if shown:
            ax.annotate(name, centre, xytext=(5, 5), textcoords="offset points", fontsize="small", parse_math=False)
    ax.set(xlabel=f"{surveyed.axes[0]} (m)", ylabel=f"{surveyed.axes[1]} (m)")
    ax.set_aspect("equal", adjustable="datalim")
    legend(ax)
