"""Where each satellite stands in the sky, and how much the ionosphere and the troposphere delay its signal."""

from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np

from . import _time
from ._extra import sidereon
from ._formats.navigation import Ionosphere, IonosphereModel
from ._rough import Column, Labels, Vectors
from ._signals import CARRIERS, L1, SPEED_OF_LIGHT
from ._sky import Sky, geodetic

# With no coefficients, Klobuchar's model keeps its night-time delay of 5 ns.
_NIGHT = Ionosphere("GPS", 0, (0.0,) * 8)
_NIGHT_DELAY = 5e-9

# NeQuick integrates along the ray, in 3 ms. One ray for each satellite and this much time is enough.
_NEQUICK_INTERVAL = 1200 * _time.SECOND

# Niell's mapping holds down to here, in degrees.
_LOWEST_ELEVATION = 3.0
# The standard atmosphere is taken between these heights. At the top, 1% of the delay remains.
_LOWEST_HEIGHT, _TOP = -500.0, 30_000.0
_TROPOPAUSE, _SCALE_HEIGHT = 11_000.0, 6342.0
_HUMIDITY = 0.5


def troposphere(sky: Sky, time: _time.Times) -> Column:
    """Saastamoinen's zenith delay in the standard atmosphere, with Niell's mapping, in metres."""
    height = np.clip(sky.height, _LOWEST_HEIGHT, _TOP)
    below = np.minimum(height, _TROPOPAUSE)
    kelvin = 288.15 - 0.0065 * below
    hectopascal = 1013.25 * (kelvin / 288.15) ** 5.2559 * np.exp((below - height) / _SCALE_HEIGHT)
    angles = np.radians([np.maximum(sky.elevation, _LOWEST_ELEVATION), sky.latitude, sky.longitude])
    # Only the season matters, and sidereon 3.0 refuses some times near noon.
    morning = time - time % _time.DAY + _time.DAY // 4
    microseconds = _time.to_dates(morning).astype("datetime64[us]").astype(np.int64)
    humidity = np.full(len(time), _HUMIDITY)
    return _each(sidereon.tropo_slant_delay, *angles, below, hectopascal, kelvin, humidity, microseconds)


def ionosphere(sets: list[Ionosphere], sky: Sky, time: _time.Times, satellite: Vectors, names: Labels) -> Column:
    """The delay on L1, in metres. One model serves all systems, since they look through one sky."""
    model = next((model for model in get_args(IonosphereModel) if any(one.model == model for one in sets)), None)
    sets = sorted((one for one in sets if one.model == model), key=lambda one: one.time) or [_NIGHT]
    nearest = np.rint(np.interp(time, [one.time for one in sets], np.arange(len(sets)))).astype(int)
    delay = np.zeros(len(time))
    for place in np.unique(nearest):
        own, coefficients = nearest == place, sets[place].coefficients
        if model == "Galileo":
            delay[own] = _nequick(coefficients, sky[own], time[own], satellite[:, own], names[own])
        else:
            delay[own] = (_beidou if model == "BeiDou" else _klobuchar)(coefficients, sky[own], time[own])
    return delay


def _klobuchar(coefficients: tuple[float, ...], sky: Sky, time: _time.Times) -> Column:
    delay = partial(sidereon.klobuchar_native, coefficients[:4], coefficients[4:])
    seconds = time % _time.DAY / _time.SECOND
    elevation = np.maximum(sky.elevation, 0)
    return _each(delay, sky.latitude, sky.longitude, sky.azimuth, elevation, seconds, np.full(len(time), L1))


def _beidou(coefficients: tuple[float, ...], sky: Sky, time: _time.Times) -> Column:
    """BeiDou's form of Klobuchar's model, which sidereon lacks: BDS-SIS-ICD-B1I 3.0, 5.2.4.7."""
    latitude, longitude, azimuth, elevation = np.radians([sky.latitude, sky.longitude, sky.azimuth, sky.elevation])
    arc = np.pi / 2 - elevation - np.arcsin(_pierce_sine(sky))
    pierce = np.arcsin(np.sin(latitude) * np.cos(arc) + np.cos(latitude) * np.sin(arc) * np.cos(azimuth))
    longitude = longitude + np.arcsin(np.clip(np.sin(arc) * np.sin(azimuth) / np.cos(pierce), -1, 1))
    local = ((time - _time.BEIDOU_LAG) % _time.DAY / _time.SECOND + longitude * 43_200 / np.pi) % 86_400
    amplitude, period = (np.polyval(part[::-1], abs(pierce) / np.pi) for part in (coefficients[:4], coefficients[4:]))
    phase = (local - 50_400) / np.clip(period, 72_000, 172_800)
    zenith = _NIGHT_DELAY + np.where(abs(phase) < 0.25, np.maximum(amplitude, 0) * np.cos(2 * np.pi * phase), 0)
    return SPEED_OF_LIGHT * zenith * _obliquity(sky) * (CARRIERS["B1I"] / L1) ** 2


def _nequick(coefficients: tuple[float, ...], sky: Sky, time: _time.Times, satellite: Vectors, names: Labels) -> Column:
    """Galileo's model along the first ray of each interval, and along the others in proportion to their slant."""
    _, first, interval = np.unique(
        time // _NEQUICK_INTERVAL * (names.max() + 1) + names, return_index=True, return_inverse=True
    )
    month = _time.to_dates(time[first]).astype("datetime64[M]").astype(np.int64) % 12 + 1
    hours = time[first] % _time.DAY / (3600 * _time.SECOND)
    latitude, longitude, height = geodetic(satellite[:, first])
    ray = sky[first]
    ends = ray.longitude, ray.latitude, np.maximum(ray.height, 0), longitude, latitude, height
    delay = _each(partial(sidereon.nequick_g_delay_m, *coefficients), month, hours, *ends, np.full(len(first), L1))
    return (delay / _obliquity(ray))[interval] * _obliquity(sky)


def _pierce_sine(sky: Sky) -> Column:
    """The sine of the zenith angle where the ray crosses a shell 375 km up."""
    return 6378 / (6378 + 375) * np.cos(np.radians(sky.elevation))


def _obliquity(sky: Sky) -> Column:
    return 1 / np.sqrt(1 - _pierce_sine(sky) ** 2)


def _each(model: Callable[..., float], *columns: np.ndarray) -> Column:
    """sidereon's models take one ray at a time, in under a microsecond."""
    return np.fromiter(map(model, *(np.ascontiguousarray(column).data for column in columns)), float, len(columns[0]))
