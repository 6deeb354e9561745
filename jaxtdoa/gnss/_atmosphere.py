"""The azimuth and elevation of each satellite, and the delays of its signal in the ionosphere and the troposphere."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import get_args

import numpy as np
import polars as pl

from . import _time
from ._extra import sidereon
from ._formats.navigation import Ionosphere, IonosphereModel
from ._rough import Column, Vectors, sight
from ._signals import CARRIERS, L1, SPEED_OF_LIGHT

# With no coefficients, Klobuchar's model keeps its night-time delay of 5 ns.
_NIGHT = Ionosphere("GPS", 0, (0.0,) * 8)
_NIGHT_DELAY = 5e-9

# NeQuick integrates along the ray, in 3 ms. One ray for each satellite and this much time is enough.
_NEQUICK_INTERVAL = 1200 * _time.SECOND

# Niell's mapping function holds down to this elevation, in degrees.
_LOWEST_ELEVATION = 3.0
# The standard atmosphere is taken between these heights. At the top, 1% of the delay remains.
_LOWEST_HEIGHT, _TOP = -500.0, 30_000.0
_TROPOPAUSE, _SCALE_HEIGHT = 11_000.0, 6342.0
_HUMIDITY = 0.5

# A ray is a row that has these columns and `height`, all from `look`, and also the satellite and the time.
_ANGLES = ("latitude", "longitude", "sky_azimuth", "sky_elevation")


def look(satellite: Vectors, receiver: Vectors) -> dict[str, Column]:
    """The receiver's place and the satellite's direction, in degrees and metres. Azimuth is a compass bearing."""
    latitude, longitude, height = _geodetic(receiver)
    (x, y, z), _ = sight(satellite, receiver)
    (sin_lat, sin_lon), (cos_lat, cos_lon) = (f(np.radians([latitude, longitude])) for f in (np.sin, np.cos))
    outward, east = x * cos_lon + y * sin_lon, y * cos_lon - x * sin_lon
    north, up = z * cos_lat - outward * sin_lat, z * sin_lat + outward * cos_lat
    azimuth, elevation = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
    return dict(zip((*_ANGLES, "height"), (latitude, longitude, azimuth % 360, elevation, height)))


def _geodetic(position: Vectors) -> tuple[Column, Column, Column]:
    latitude, longitude, kilometres = sidereon.ecef_to_geodetic(np.ascontiguousarray(position.T / 1000)).T
    return latitude, longitude, 1000 * kilometres


def troposphere(rays: pl.DataFrame) -> Column:
    """Saastamoinen's zenith delay in the standard atmosphere, with Niell's mapping, in metres."""
    latitude, longitude, _, elevation = rays[_ANGLES].to_numpy().T
    time, height = rays["time"].to_numpy(), rays["height"].clip(_LOWEST_HEIGHT, _TOP).to_numpy()
    below = np.minimum(height, _TROPOPAUSE)
    kelvin = 288.15 - 0.0065 * below
    hectopascal = 1013.25 * (kelvin / 288.15) ** 5.2559 * np.exp((below - height) / _SCALE_HEIGHT)
    angles = np.radians([np.maximum(elevation, _LOWEST_ELEVATION), latitude, longitude])
    # Only the season matters, and sidereon 3.0 refuses some times near noon.
    morning = time - time % _time.DAY + _time.DAY // 4
    microseconds = _time.to_dates(morning).astype("datetime64[us]").astype(np.int64)
    return _each(sidereon.tropo_slant_delay, *angles, below, hectopascal, kelvin, _HUMIDITY, microseconds)


def ionosphere(sets: Sequence[Ionosphere], rays: pl.DataFrame) -> Column:
    """The ionospheric delay on L1, in metres. One model serves all systems, since their signals cross the same sky."""
    model = next((model for model in get_args(IonosphereModel) if any(one.model == model for one in sets)), "GPS")
    sets = sorted((one for one in sets if one.model == model), key=lambda one: one.time) or [_NIGHT]
    along = {"BeiDou": _beidou, "Galileo": _nequick}.get(model, _klobuchar)
    nearest = np.rint(np.interp(rays["time"], [one.time for one in sets], np.arange(len(sets)))).astype(int)
    delay = np.zeros(rays.height)
    for place in np.unique(nearest):
        delay[nearest == place] = along(sets[place].coefficients, rays.filter(nearest == place))
    return delay


def _klobuchar(coefficients: tuple[float, ...], rays: pl.DataFrame) -> Column:
    delay = partial(sidereon.klobuchar_native, coefficients[:4], coefficients[4:])
    latitude, longitude, azimuth, elevation = rays[_ANGLES].to_numpy().T
    seconds = rays["time"].to_numpy() % _time.DAY / _time.SECOND
    return _each(delay, latitude, longitude, azimuth, np.maximum(elevation, 0), seconds, L1)


def _beidou(coefficients: tuple[float, ...], rays: pl.DataFrame) -> Column:
    """BeiDou's form of Klobuchar's model, which sidereon lacks: BDS-SIS-ICD-B1I 3.0, 5.2.4.7."""
    latitude, longitude, azimuth, elevation = np.radians(rays[_ANGLES].to_numpy().T)
    arc = np.pi / 2 - elevation - _pierce_angle(rays)
    pierce = np.arcsin(np.sin(latitude) * np.cos(arc) + np.cos(latitude) * np.sin(arc) * np.cos(azimuth))
    longitude = longitude + np.arcsin(np.clip(np.sin(arc) * np.sin(azimuth) / np.cos(pierce), -1, 1))
    seconds = (rays["time"].to_numpy() - _time.BEIDOU_LAG) % _time.DAY / _time.SECOND
    local = (seconds + longitude * 43_200 / np.pi) % 86_400
    amplitude, period = (np.polyval(part[::-1], abs(pierce) / np.pi) for part in (coefficients[:4], coefficients[4:]))
    phase = (local - 50_400) / np.clip(period, 72_000, 172_800)
    zenith = _NIGHT_DELAY + np.where(abs(phase) < 0.25, np.maximum(amplitude, 0) * np.cos(2 * np.pi * phase), 0)
    return SPEED_OF_LIGHT * zenith / np.cos(_pierce_angle(rays)) * (CARRIERS["B1I"] / L1) ** 2


def _nequick(coefficients: tuple[float, ...], rays: pl.DataFrame) -> Column:
    """Galileo's NeQuick G, evaluated on the first ray of each interval and scaled to the others by their obliquity."""
    keys = rays.select(pl.struct("satellite", pl.col("time") // _NEQUICK_INTERVAL).rank("dense")).to_series()
    _, places, interval = np.unique(keys, return_index=True, return_inverse=True)
    first = rays[places]
    time = first["time"].to_numpy()
    month = _time.to_dates(time).astype("datetime64[M]").astype(np.int64) % 12 + 1
    hours = time % _time.DAY / (3600 * _time.SECOND)
    receiver = first.select("longitude", "latitude", pl.col("height").clip(0)).to_numpy().T
    latitude, longitude, height = _geodetic(first["x", "y", "z"].to_numpy().T)
    model = partial(sidereon.nequick_g_delay_m, *coefficients)
    delay = _each(model, month, hours, *receiver, longitude, latitude, height, L1)
    return (delay * np.cos(_pierce_angle(first)))[interval] / np.cos(_pierce_angle(rays))


def _pierce_angle(rays: pl.DataFrame) -> Column:
    """The zenith angle where the ray crosses a shell 375 km up."""
    return np.arcsin(6378 / (6378 + 375) * np.cos(np.radians(rays["sky_elevation"].to_numpy())))


def _each(model: Callable[..., float], *arguments: np.ndarray | float) -> Column:
    """Apply one of sidereon's models to each ray. They take one ray at a time, in under a microsecond."""
    return np.fromiter(map(model, *(column.copy().data for column in np.broadcast_arrays(*arguments))), float)
