"""Checking the arguments of `arrivals`, and converting them to ticks, the unit of time that `_grid` defines."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._arrays import Shape, floats_in_place, is_traced
from ._grid import SearchGrid, grid_for, pairs_of

# With fewer samples than this, not even two equal recordings could pass the test against noise.
FEWEST_SAMPLES = 16


class Events(NamedTuple):
    """Checked arguments, with the events on one axis."""

    samples: Inexact[Array | np.ndarray, "events n N"]
    bands: Float[Array | np.ndarray, "events 2"]
    limits: Float[np.ndarray, " P"]
    tick_rate: float
    """The number of ticks in a second."""
    grid: SearchGrid
    batch: Shape
    """The shape in which the events were given."""


def checked(samples: Any, rate: Any, max_delay: Any, band: Any, max_shift: Any) -> Events:
    """Check the arguments of `arrivals`, and raise an error that names any that is at fault."""
    samples = _samples(samples)
    *batch, stations, length = samples.shape
    real = np.finfo(samples.dtype).dtype
    tick = 1 if np.issubdtype(samples.dtype, np.complexfloating) else 2
    rate = _known("rate", rate)
    if rate.ndim or not 0 < rate < np.inf:
        raise ValueError(f"rate must be one positive number of samples per second, but it is {rate}")
    tick_rate = float(rate) / tick

    limits = np.minimum(_limits(max_delay, stations) * tick_rate, length)
    if max_shift is not None:
        max_shift = _known("max_shift", max_shift)
        if max_shift.ndim or not 0 <= max_shift <= tick_rate / 2:
            raise ValueError(f"max_shift must be one number from 0 to {tick_rate / 2:g} Hz, but it is {max_shift}")
        max_shift = float(max_shift) / tick_rate
    bands = _bands(band, tuple(batch), lowest=-tick_rate / 2 if tick == 1 else 0, highest=float(rate) / 2)
    return Events(
        samples.reshape(math.prod(batch), stations, length),
        (bands.reshape(-1, 2) / tick_rate).astype(real),
        limits.astype(real),
        tick_rate,
        grid_for(length, tick, limits.max(), max_shift),
        tuple(batch),
    )


def _samples(samples: Any) -> Inexact[Array | np.ndarray, "*events n N"]:
    if not isinstance(samples, jax.Array):
        try:
            samples = jnp.asarray(samples) if is_traced(samples) else np.asarray(samples)
        except ValueError as error:
            raise ValueError("samples must have rows of one length; pad them with zeros at the end") from error
    if not jnp.issubdtype(samples.dtype, jnp.number):
        raise TypeError(f"samples must hold real or complex numbers, but its type is {samples.dtype}")
    if samples.ndim < 2 or samples.shape[-2] < 2 or samples.shape[-1] < FEWEST_SAMPLES:
        raise ValueError(
            f"samples has shape {samples.shape}, but needs (..., n, N): a row for each of at least 2 stations, "
            f"with at least {FEWEST_SAMPLES} samples. Transpose what has a column for each channel"
        )
    if not jnp.issubdtype(samples.dtype, jnp.inexact) or samples.dtype.itemsize < 4:
        return samples.astype(np.float32)
    wanted = jax.dtypes.canonicalize_dtype(samples.dtype)
    return samples if samples.dtype == wanted else samples.astype(wanted)


def _known(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} sets the size of the search, so it cannot be traced; close over it or make it static")
    return np.asarray(floats_in_place(name, value), float)


def _limits(max_delay: Any, stations: int) -> Float[np.ndarray, " P"]:
    """Each pair's greatest delay, in seconds."""
    delays = _known("max_delay", max_delay)
    if delays.shape not in ((), (stations, stations)):
        raise ValueError(
            f"max_delay has shape {delays.shape}, but needs () or ({stations}, {stations}): one for each pair"
        )
    if not (delays >= 0).all():
        raise ValueError(f"max_delay must be zero or more seconds, but it has {delays.min():g}")
    return np.broadcast_to(np.maximum(delays, delays.T), (stations, stations))[pairs_of(stations)]


def _bands(band: Any, batch: Shape, lowest: float, highest: float) -> Float[Array | np.ndarray, "*events 2"]:
    """Each event's band, in Hz. The samples hold the frequencies from `lowest` to `highest`."""
    band = (-np.inf, np.inf) if band is None else band
    if isinstance(band, list) and batch[-1:] == (2,) and all(isinstance(each, tuple | list) for each in band):
        raise ValueError(
            "with two events, a list of two pairs could be each event's band, or the lows and the highs; "
            "give an array (..., 2) for the first, or a tuple (low, high) for the second"
        )
    xp: Any = jnp if is_traced(band) else np
    try:
        edges = band if isinstance(band, tuple | list) else xp.moveaxis(xp.asarray(band), -1, 0)
        low, high = (xp.broadcast_to(xp.asarray(edge, float), batch) for edge in edges)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"band must be (low, high) in Hz, each a number or an array of the events' shape {batch}, "
            "or one array (..., 2)"
        ) from error
    if xp is np and (wrong := ~((low < high) & (low < highest) & (high > lowest))).any():
        raise ValueError(
            f"band must run from low to high and overlap the {lowest:g} to {highest:g} Hz that the samples hold, "
            f"but it is {low[wrong][0]:g} to {high[wrong][0]:g} Hz"
        )
    return xp.stack([low, high], -1)
