"""Where each satellite stands, as the receiver sees it."""

from dataclasses import dataclass, fields

import numpy as np

from ._rough import Column, Vectors, sight

_EQUATORIAL_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3


@dataclass(frozen=True)
class Sky:
    """The receiver's place and the satellite's direction, in degrees and metres. Azimuth is a compass bearing."""

    latitude: Column
    longitude: Column
    height: Column
    azimuth: Column
    elevation: Column

    def __getitem__(self, rows: np.ndarray) -> "Sky":
        return Sky(*(getattr(self, field.name)[rows] for field in fields(self)))


def look(satellite: Vectors, receiver: Vectors) -> Sky:
    latitude, longitude, height = geodetic(receiver)
    (x, y, z), _ = sight(satellite, receiver)
    (sin_lat, sin_lon), (cos_lat, cos_lon) = (f(np.radians([latitude, longitude])) for f in (np.sin, np.cos))
    outward, east = x * cos_lon + y * sin_lon, y * cos_lon - x * sin_lon
    north, up = z * cos_lat - outward * sin_lat, z * sin_lat + outward * cos_lat
    azimuth, elevation = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
    return Sky(latitude, longitude, height, azimuth % 360, elevation)


def geodetic(position: Vectors) -> tuple[Column, Column, Column]:
    """`ecef_to_geodetic` to a metre or so, with no need of JAX's float64 or of a compilation."""
    x, y, z = position
    axial = np.hypot(x, y)
    latitude = np.arctan2(z, axial * (1 - _ECCENTRICITY_SQUARED))
    for _ in range(2):
        sin = np.sin(latitude)
        normal = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sin**2)
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * normal * sin, axial)
    sin = np.sin(latitude)
    height = axial * np.cos(latitude) + z * sin - _EQUATORIAL_RADIUS * np.sqrt(1 - _ECCENTRICITY_SQUARED * sin**2)
    return np.degrees(latitude), np.degrees(np.arctan2(y, x)), height
