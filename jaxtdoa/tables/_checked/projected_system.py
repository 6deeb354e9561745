"""Conversions between the Earth and the projected system that `--crs` names. Only this module uses pyproj.

Grid coordinates here are easting, northing and height, all in metres, whatever the system's own unit and axis order.
They only identify positions, and every distance is measured between Earth-fixed positions.
"""

import functools
import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from .._errors import TableError, inert, quoted

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

Points = Float[np.ndarray, "points 3"]
Numbers = Float[np.ndarray, " points"]

# This is accurate enough to tell how far a position is from the system's area.
METRES_PER_DEGREE = 111.2e3
# The step of the finite differences, in metres. Curvature and rounding each change a derivative by less than 1e-7.
_STEP = 1.0
# A valid grid point returns to within this many metres when it is converted to the Earth and back.
_ROUND_TRIP = 1.0


@dataclass(frozen=True)
class ProjectedSystem:
    """A projected coordinate system. Coordinates that it cannot convert come out as NaN."""

    name: str
    """The name that messages use, such as `WGS 84 / UTM zone 17N`."""
    unit: str
    unit_metres: tuple[float, float, float]
    """The metres in its own unit of x, y and z. Unless it has a vertical part, z has the unit of the others."""
    area: tuple[float, float, float, float] | None
    """The area of use: west, south, east and north, in degrees."""
    datum_shift: str | None
    """A phrase that gives the accuracy of the shift to WGS84, or None if the datum is WGS84."""
    to_wgs84: "Transformer"
    to_earth_fixed: "Transformer"
    northing_first: bool
    """Whether `to_wgs84` takes the northing first."""

    def geodetic(self, grid: Points) -> Points:
        """Convert grid coordinates to longitude, latitude and height on WGS84. The height is not changed."""
        plane = grid[:, :2] / self.unit_metres[0]
        return _with_heights(_apply(self.to_wgs84, plane[:, ::-1] if self.northing_first else plane), grid)

    def is_sound(self, grid: Points) -> Bool[np.ndarray, " points"]:
        """Mark the grid points that are valid, and do not lie where the projection folds, repeats or ends."""
        return np.abs(self.from_geodetic(self.geodetic(grid)) - grid).max(-1) < _ROUND_TRIP

    def from_geodetic(self, places: Points) -> Points:
        """Convert longitude, latitude and height to grid coordinates."""
        first = self._projected(places)
        # A datum shift and its published inverse differ by millimetres, which one more iteration removes.
        return first if self.datum_shift is None else 2 * first - self._projected(self.geodetic(first))

    def position(self, grid: Points) -> Points:
        """Convert grid coordinates to Earth-fixed positions."""
        return _apply(self.to_earth_fixed, self.geodetic(grid))

    def grid(self, position: Points) -> Points:
        """The inverse of `position`."""
        return self.from_geodetic(self.places(position))

    def places(self, position: Points) -> Points:
        """The longitude, latitude and height of Earth-fixed positions."""
        return _apply(self.to_earth_fixed, position, "INVERSE")

    def slopes(self, grid: Points) -> Float[np.ndarray, "points 3 3"]:
        """Return the Jacobian of the Earth-fixed position with respect to the grid coordinates."""
        here = self.position(grid)
        return np.stack([self.position(grid + step) - here for step in _STEP * np.eye(3)], axis=-1) / _STEP

    def ground_slopes(self, grid: Points) -> Float[np.ndarray, "points 2 2"]:
        """Return the Jacobian of true metres east and north with respect to the grid's x and y."""
        longitude, latitude = np.radians(self.geodetic(grid)[:, :2]).T
        east = [-np.sin(longitude), np.cos(longitude), 0 * longitude]
        north = [-np.sin(latitude) * np.cos(longitude), -np.sin(latitude) * np.sin(longitude), np.cos(latitude)]
        return np.moveaxis(np.array([east, north]), -1, 0) @ self.slopes(grid)[..., :2]

    def beyond_area(self, longitude: Numbers, latitude: Numbers) -> Numbers:
        """About how many metres places lie outside the area that the system is meant for."""
        west, south, east, north = self.area or (-180, -90, 180, 90)
        width = east - west if east > west else east - west + 360
        across = np.abs((longitude - west - width / 2 + 180) % 360 - 180) - width / 2
        along = np.maximum(south - latitude, latitude - north)
        return METRES_PER_DEGREE * np.hypot(np.maximum(across, 0) * np.cos(np.radians(latitude)), np.maximum(along, 0))

    def _projected(self, places: Points) -> Points:
        plane = _apply(self.to_wgs84, places[:, :2], "INVERSE") * self.unit_metres[0]
        return _with_heights(plane[:, ::-1] if self.northing_first else plane, places)


@contextmanager
def _offline() -> Iterator[None]:
    """Stop PROJ from downloading grids for the duration, since a fix must not depend on the user's network setting."""
    network: Any = importlib.import_module("pyproj.network")
    was_online = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(was_online)


def _apply(
    transformer: "Transformer", points: Float[np.ndarray, "points axes"], direction: str = "FORWARD"
) -> Float[np.ndarray, "points axes"]:
    # pyproj takes an array of one element for a scalar, which NumPy warns of or refuses.
    columns = points.T.tolist() if len(points) == 1 else points.T
    with _offline():
        found = np.stack(transformer.transform(*columns, direction=direction), axis=-1)
    return np.where(np.isfinite(found), found, np.nan)


def _with_heights(plane: Float[np.ndarray, "points 2"], others: Points) -> Points:
    return np.column_stack([plane, others[:, 2]])


@functools.lru_cache(maxsize=8)
def open_system(text: str) -> ProjectedSystem:
    """The system with this code, PROJ string or WKT. Raises `TableError` unless it is a projected one."""
    from pyproj import CRS  # Imported here, as only --crs needs pyproj.
    from pyproj.exceptions import ProjError

    try:
        with _offline(), warnings.catch_warnings():
            # pyproj warns of more accurate datum shifts that it could download. A note gives the accuracy of the one in
            # use.
            warnings.simplefilter("ignore")
            return _system(CRS.from_user_input(text), text)
    except ProjError:
        raise TableError(f"--crs {quoted(text)} is not a known system; give its code, such as EPSG:32617") from None


def _system(whole: "CRS", text: str) -> ProjectedSystem:
    from pyproj.transformer import Transformer, TransformerGroup

    name = inert(text if whole.name == "unknown" else whole.name)
    if not whole.is_projected:
        remedy = "give one that is, such as EPSG:32617"
        if whole.is_geographic:
            remedy = "name columns of degrees latitude and longitude, which need no --crs"
        elif whole.is_geocentric:
            remedy = "for Earth-fixed x, y and z, give --frame ecef in its place"
        raise TableError(f"--crs {quoted(text)} is {name}, which is not a projected system; {remedy}")
    flat = whole.to_2d()
    # One shift of datum serves all points. If each took the best for its place, distances would jump where two meet.
    if not (shifts := TransformerGroup(flat, "EPSG:4326", always_xy=True).transformers):
        raise TableError(f"--crs {quoted(text)} is {name}, which cannot be tied to WGS84")
    shift, axes = shifts[0], whole.axis_info
    accuracy = "by an unknown amount" if shift.accuracy < 0 else f"by about {shift.accuracy:g} m"
    on_wgs84 = flat.datum is not None and flat.datum.name.startswith("World Geodetic System 1984")
    # `always_xy` puts an easting first, but not a westing.
    directions = [axis.direction for axis in (shift.source_crs or flat).axis_info]
    horizontal, vertical = axes[0].unit_conversion_factor, axes[-1].unit_conversion_factor
    return ProjectedSystem(
        name=name,
        unit=axes[0].unit_name,
        unit_metres=(horizontal, horizontal, vertical),
        area=None if flat.area_of_use is None else flat.area_of_use.bounds,
        datum_shift=None if on_wgs84 else accuracy,
        to_wgs84=shift,
        to_earth_fixed=Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True),
        northing_first=directions[0] in ("north", "south") and directions[1] in ("east", "west"),
    )
