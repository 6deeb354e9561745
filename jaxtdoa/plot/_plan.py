"""The plan view: the projection from a model's coordinates to a map's, and back. A *spot* is a point on the map."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._arrays import Numbers
from .._problem import earth
from .._problem.geodesy import ecef_to_geodetic, enu_rotation, geodetic_to_ecef
from .._problem.model import Model

Points = Float[np.ndarray, "*points axes"]
Spots = Float[np.ndarray, "*points 2"]
Extent = tuple[float, float, float, float]

# A station above this height, in metres, is a satellite. Drawing it would shrink the rest of a map to a dot.
SPACE = 100e3
# The least ratio of a map's shorter side to its longer, so that stations in a line still get a picture.
NARROWEST = 0.6

_ORIGINS: weakref.WeakKeyDictionary[Axes, Points] = weakref.WeakKeyDictionary()


class PlanView(NamedTuple):
    """A projection along the vertical onto a map. `origin` is None in a local frame."""

    origin: Float[np.ndarray, "3"] | None
    rotation: Float[np.ndarray, "axes axes"]

    def project(self, position: Numbers) -> Spots:
        points = np.asarray(position, float)
        return points[..., :2] if self.origin is None else (points - self.origin) @ self.rotation[:2].T

    def height(self, position: Points) -> Float[np.ndarray, "*points"]:
        if self.origin is not None:
            return np.asarray(ecef_to_geodetic(position)[2])
        return position[..., 2] if len(self.rotation) == 3 else np.zeros(position.shape[:-1])

    def grounded(self, position: Points) -> Spots:
        """Project positions as `project` does, but give NaN for satellites."""
        spots = self.project(position)
        return spots if self.origin is None else np.where((self.height(position) > SPACE)[..., None], np.nan, spots)

    def lift(self, spots: Spots, height: float) -> Points:
        """The points at `height` that project to `spots`. They follow the Earth's curve, and are NaN past its edge."""
        if self.origin is None:
            return np.concatenate([spots, np.full((*spots.shape[:-1], len(self.rotation) - 2), height)], axis=-1)
        # An ellipsoid with both radii longer by h is at the height h to within 2 mm a kilometre.
        radii = earth.EQUATORIAL_RADIUS * np.sqrt([1, 1, 1 - earth.ECCENTRICITY_SQUARED]) + height
        flat = self.origin + spots @ self.rotation[:2]
        start, up = flat / radii, self.rotation[2] / radii
        square = (start @ up) ** 2 - (up @ up) * ((start**2).sum(-1) - 1)
        rise = (np.sqrt(np.where(square >= 0, square, np.nan)) - start @ up) / (up @ up)
        return flat + rise[..., None] * self.rotation[2]

    def caption(self, height: float) -> str:
        """Which slice of space a map shows."""
        if len(self.rotation) == 2:
            return ""
        return f" at z = {height:.4g} m" if self.origin is None else f" at a height of {height:,.0f} m"


def open_view(ax: Axes, model: Model, origin: Numbers | None, *subjects: Numbers) -> PlanView:
    """Set up `ax` as a map. If no origin is given or remembered, it lies under the first subject with a position."""
    ax.set_aspect("equal", adjustable="box")
    if model.stations.frame == "local":
        if origin is not None:
            raise ValueError("origin is for Earth-fixed models, but the stations' frame is 'local'")
        ax.set(xlabel="x (m)", ylabel="y (m)")
        return PlanView(None, np.eye(model.stations.position.shape[-1]))
    if origin is None:
        origin = _ORIGINS[ax] if ax in _ORIGINS else _under(*subjects, model.stations.position)
    point = np.asarray(origin, float)
    if point.shape != (3,) or not np.linalg.norm(point) > earth.EQUATORIAL_RADIUS / 2:
        raise ValueError(f"origin must be one Earth-fixed point in metres, as geodetic_to_ecef gives, not {origin!r}")
    _ORIGINS[ax] = point
    latitude, longitude, _ = map(float, ecef_to_geodetic(point))
    ax.set_xlabel(f"east of {abs(longitude):.5f}° {'W' if longitude < 0 else 'E'} (m)")
    ax.set_ylabel(f"north of {abs(latitude):.5f}° {'S' if latitude < 0 else 'N'} (m)")
    return PlanView(point, np.asarray(enu_rotation(point), float))


def _under(*subjects: Numbers) -> Points:
    for subject in subjects:
        if len(points := finite(np.asarray(subject, float))):
            latitude, longitude, _ = ecef_to_geodetic(np.median(points, axis=0))
            return np.asarray(geodetic_to_ecef(latitude, longitude, 0.0))
    raise ValueError("nothing has a position, so the map needs an origin")


def finite(*batches: Points) -> Float[np.ndarray, "points axes"]:
    """The points that have a position, in one list."""
    points = np.concatenate([batch.reshape(-1, batch.shape[-1]) for batch in batches])
    return points[np.isfinite(points).all(-1)]


def around(spots: Float[np.ndarray, "points 2"], margin: float) -> Extent:
    """A box that holds `spots`, with a share of its longer side added all round."""
    low, high = spots.min(0), spots.max(0)
    span = (high - low).max() or 1.0
    half = np.maximum(high - low, NARROWEST * span) / 2 + margin * span
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    return left, right, bottom, top


def include(ax: Axes, spots: Float[np.ndarray, "points 2"]) -> None:
    """Widen the view to hold `spots`, unless its limits have been set."""
    if len(spots):
        ax.update_datalim(np.reshape(around(spots, 0.03), (2, 2)).T)
        ax.autoscale_view()


def grid(ax: Axes, extent: Sequence[float] | None, spots: Spots, nodes: int) -> Float[np.ndarray, "nodes nodes 2"]:
    """A grid of nodes over `extent`, or else around `spots`. The limits of the axes are set to it."""
    if extent is None:
        if len(np.unique(spots := finite(spots), axis=0)) < 2:
            raise ValueError("the stations span no area on the ground, so give extent=(left, right, bottom, top)")
        extent = around(spots, 0.35)
    box = np.asarray(extent, float)
    if box.shape != (4,) or not (np.isfinite(box).all() and box[0] < box[1] and box[2] < box[3]):
        raise ValueError(f"extent must be (left, right, bottom, top) in metres, each pair rising, not {extent!r}")
    ax.set(xlim=box[:2], ylim=box[2:])
    return np.stack(np.meshgrid(np.linspace(box[0], box[1], nodes), np.linspace(box[2], box[3], nodes)), axis=-1)
