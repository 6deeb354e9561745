"""The public functions, which run `listen` over a batch of events."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, exact_products
from .._batch.xla.rows import each_row
from ._arguments import Events, checked
from ._event import listen
from ._grid import SearchGrid, pairs_of
from ._results import Arrivals, Correlations


def arrivals(
    samples: Numbers, rate: float, max_delay: Numbers, band: Numbers | None = None, max_shift: float | None = None
) -> Arrivals:
    """Measure when each station heard an event, and at what frequency shift, from synchronised recordings.

    Every pair of stations is correlated, by generalised cross-correlation (GCC) or, with `max_shift`, by the
    cross-ambiguity function. All pairs together choose one time for each station, which is then refined to a fraction
    of a sample. Where another peak fits nearly as well, as with a repeating signal, the sigma is widened to reach it.

    It works under `jit`, `vmap` and `grad`, in the precision of the samples. `samples` and `band` may be traced.
    Gradients follow the chosen peak, and are zero for a row that is silent.

    Args:
        samples: (..., n, N), the N samples of each of n stations, for any batch of events. There must be at least 2
            stations and 16 samples. They are real for sound and complex for IQ. Zeros that begin or end all rows of an
            event are padding, and long runs of zeros within all rows are gaps. A row that is all zeros, or has a NaN,
            is a station that did not hear.
        rate: The sample rate, in Hz.
        max_delay: The greatest difference between two times, in seconds: a baseline divided by the signal's speed. It
            is one number, or (n, n) with one for each pair.
        band: The frequencies to use, in Hz. It is `(low, high)`, each a number or (...) with one for each event, or it
            is one array (..., 2). For IQ they count from the centre frequency, and may be negative. By default all
            frequencies are used.
        max_shift: The greatest difference between two frequency shifts, in Hz. It is at most half of `rate` for IQ, and
            a quarter of it for real samples. By default shifts are not searched, and come back as NaN.

    Returns:
        Each station's `time` and `time_sigma` in seconds, and its `shift` and `shift_sigma` in Hz, all (..., n). They
        are NaN for a station that did not hear the event. Only the differences between stations have a meaning, so fit
        the common parts with `Range(bias=True)` and `RangeRate(drift=True)`.

    Raises:
        TypeError: If an argument does not hold numbers, or `rate`, `max_delay` or `max_shift` is traced.
        ValueError: If an argument has the wrong shape or is out of range, or the band is outside the recording.

    Example:
        >>> from jaxtdoa import signals
        >>> sound = np.random.default_rng(0).normal(size=4200)
        >>> samples = np.stack([sound[100 - delay : 4100 - delay] for delay in (0, 16, 40)])
        >>> heard = signals.arrivals(samples, rate=8000, max_delay=0.01)
        >>> [round(1000 * float(time - heard.time[0]), 2) for time in heard.time]
        [0.0, 2.0, 5.0]
    """
    events = checked(samples, rate, max_delay, band, max_shift)
    return Arrivals(*_run(events, ("time", "time_sigma", "shift", "shift_sigma")))


def correlations(
    samples: Numbers, rate: float, max_delay: Numbers, band: Numbers | None = None, max_shift: float | None = None
) -> Correlations:
    """Compute the cross-correlations from which `arrivals` chooses, and the peaks that it uses, for inspection.

    Args:
        samples: (..., n, N), the N real or complex samples of each of n stations, as for `arrivals`.
        rate: The sample rate, in Hz.
        max_delay: The greatest difference between two times, in seconds: one number, or (n, n) with one for each pair.
        band: The frequencies to use, `(low, high)` in Hz, as for `arrivals`. By default all frequencies are used.
        max_shift: The greatest difference between two frequency shifts, in Hz. By default shifts are not searched.

    Returns:
        For each of the P = n (n − 1) / 2 `pairs`, its `envelope` (..., P, L) at each `lag` (L,) in seconds, the
        `threshold` (..., P) of detection, and the lag of the `peak` (..., P) that was used.

    Raises:
        TypeError: If an argument does not hold numbers, or `rate`, `max_delay` or `max_shift` is traced.
        ValueError: If an argument has the wrong shape or is out of range, or the band is outside the recording.

    Example:
        >>> from jaxtdoa import signals
        >>> sound = np.random.default_rng(0).normal(size=4200)
        >>> found = signals.correlations(np.stack([sound[:4000], sound[16:4016]]), rate=8000, max_delay=0.01)
        >>> round(1000 * float(found.lag[np.nanargmax(found.envelope[0])]), 2)
        2.0
    """
    events = checked(samples, rate, max_delay, band, max_shift)
    pairs = np.stack(pairs_of(events.samples.shape[1]), 1)
    lag = (events.grid.lags / events.tick_rate).astype(events.limits.dtype)
    return Correlations(jnp.asarray(pairs), jnp.asarray(lag), *_run(events, ("envelope", "threshold", "peak")))


def _run(events: Events, fields: tuple[str, ...]) -> list[Array]:
    """Compute the named fields of `Heard` for every event, in seconds and Hz, and in the shape of the batch."""
    tick_rate = events.limits.dtype.type(events.tick_rate)
    found = each_row(_fields, (events.grid, fields), (events.samples, events.bands), (events.limits, tick_rate))
    return [values.reshape((*events.batch, *values.shape[1:])) for values in found]


def _fields(
    wanted: tuple[SearchGrid, tuple[str, ...]], samples: Array, band: Array, limits: Array, tick_rate: Array
) -> list[Array]:
    grid, fields = wanted
    with exact_products():
        heard = listen(samples, band, limits, grid)
    seconds = {name: getattr(heard, name) / tick_rate for name in ("time", "time_sigma", "peak")}
    hertz = {name: getattr(heard, name) * tick_rate for name in ("shift", "shift_sigma")}
    heard = heard._replace(**seconds, **hertz)
    return [getattr(heard, name) for name in fields]
