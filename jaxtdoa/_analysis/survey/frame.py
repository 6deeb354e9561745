"""The coordinate frame (the datum) of a survey in which no station has a known x or y."""

import numpy as np
from jaxtyping import Float, Int

from .links import CoordinateMask, LinkMask, Mesh, Points, StationMask

# A station sets an axis only if it lies this many of its sigmas off the earlier ones, so that noise cannot flip it.
_CLEARLY_OFF = 5.0


def open_axes(mesh: Mesh) -> int:
    """How many of the leading axes no known coordinate fixes, so that a convention must: none, x and y, or all."""
    if mesh.given[:, :2].any():
        return 0
    return 2 if mesh.given.any() else mesh.known.shape[1]


def core_stations(mesh: Mesh, layout: Points, used: LinkMask) -> list[int]:
    """Choose the stations of a provisional frame. They are linked to each other and to many more, and far apart."""
    axes, degree = open_axes(mesh), mesh.degree(used)
    linked = np.zeros((len(layout),) * 2, bool)
    linked[mesh.first[used], mesh.second[used]] = linked[mesh.second[used], mesh.first[used]] = True
    chosen = [int(np.argmax(degree + (linked @ degree) / (1 + degree.sum())))] if axes else []
    while 0 < len(chosen) < min(axes + 1, len(layout)):
        ties, off = linked[chosen].sum(0), _offsets(layout[:, :axes], chosen)
        ties[chosen] = -1
        shared = linked[:, linked[chosen].all(0)].sum(1)
        chosen.append(int(np.lexsort((off * degree * (1 + shared), ties))[-1]))
    return chosen


def first_stations(
    layout: Points,
    axes: int,
    sound: StationMask,
    errors: Float[np.ndarray, "draws stations axes"],
    order: Int[np.ndarray, " stations"],
) -> list[int]:
    """The first `sound` stations in `order` that set a frame, or as many as there are.

    `errors` holds random draws of the layout's error.
    """
    chosen = order[sound[order]][:1].tolist()
    while 0 < len(chosen) <= axes:
        sigma = np.std([_offsets((layout + error)[:, :axes], chosen) for error in errors], axis=0)
        clear = sound & (_offsets(layout[:, :axes], chosen) > _CLEARLY_OFF * sigma)
        clear[chosen] = False
        if not clear.any():
            break
        chosen.append(int(order[clear[order]][0]))
    return chosen


def in_frame(layout: Points, axes: int, stations: list[int]) -> Points:
    """Move the layout so that the first of `stations` is at the origin, and the second lies along x.

    Each further station is on the positive side of the next axis.
    """
    if not axes:
        return layout
    corners = layout[stations, :axes]
    turn, sides = np.linalg.qr(np.column_stack([(corners[1:] - corners[0]).T, np.eye(axes)]))
    turn = turn * np.where(np.diag(sides) < 0, -1, 1)
    return np.column_stack([(layout[:, :axes] - corners[0]) @ turn, layout[:, axes:]])


def holding(mesh: Mesh, axes: int, stations: list[int]) -> Mesh:
    """The mesh in which the coordinates that the frame makes zero are held."""
    zero: CoordinateMask = np.zeros(mesh.known.shape, bool)
    for place, station in enumerate(stations):
        zero[station, place:axes] = True
    return mesh._replace(known_sigma=np.where(zero, 0, mesh.known_sigma))


def _offsets(layout: Points, stations: list[int]) -> Float[np.ndarray, " stations"]:
    """Each station's distance from the point, line or plane through `stations`."""
    return np.linalg.norm(in_frame(layout, layout.shape[1], stations)[:, len(stations) - 1 :], axis=1)
