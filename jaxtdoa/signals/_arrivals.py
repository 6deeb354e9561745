"""Times of arrival and frequency shifts, from the correlations of all pairs of stations."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._record import Record


class Arrivals(Record):
    """Each station's time in seconds and shift in Hz, (..., n). NaN if unheard."""

    time: Array
    time_sigma: Array
    shift: Array
    shift_sigma: Array


class Correlations(Record):
    """Each pair's correlation envelope over the lags, and the peak that was used."""

    pairs: Array
    lag: Array
    envelope: Array
    threshold: Array
    peak: Array


def arrivals(samples, rate, max_delay, band=None, max_shift=None) -> Arrivals:
    """Each station's time of arrival, and with `max_shift` its frequency shift, from samples (..., n, N)."""
    return _run(samples, rate, max_delay, band, max_shift)[0]


def correlations(samples, rate, max_delay, band=None, max_shift=None) -> Correlations:
    """The correlations that `arrivals` works from."""
    return _run(samples, rate, max_delay, band, max_shift)[1]


def _run(samples, rate, max_delay, band, max_shift):
    samples = jnp.asarray(samples)
    samples = samples if jnp.issubdtype(samples.dtype, jnp.inexact) else samples.astype(float)
    *batch, n, length = samples.shape
    real = samples.real.dtype
    limit = np.broadcast_to(np.asarray(max_delay) * rate, (n, n))
    band = (-np.inf, np.inf) if band is None else band
    edges = band if isinstance(band, tuple | list) else (band[..., 0], band[..., 1])
    low, high = (jnp.broadcast_to(jnp.asarray(edge, real) / rate, batch).ravel() for edge in edges)
    reach = min(math.ceil(limit.max()) + 1, length)
    turns = None if max_shift is None else math.ceil(max_shift / rate * (length + reach))
    found = _events(samples.reshape(-1, n, length), low, high, jnp.asarray(limit, real), reach, turns)
    time, time_sigma, shift, shift_sigma, envelope, threshold, peak = (a.reshape(*batch, *a.shape[1:]) for a in found)
    pairs, lag = jnp.stack(np.triu_indices(n, 1), 1), jnp.arange(-2 * reach, 2 * reach + 1) / (2 * rate)
    heard = Arrivals(time / rate, time_sigma / rate, shift * rate, shift_sigma * rate)
    return heard, Correlations(pairs, lag, envelope, threshold, peak / rate)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _events(samples, low, high, limit, reach, turns):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.lax.map(lambda event: _event(*event, limit, reach, turns), (samples, low, high))


def _event(samples, low, high, limit, reach, turns):
    n, size = len(samples), samples.shape[1] + reach
    first, second = np.triu_indices(n, 1)
    samples = jnp.where(jnp.isfinite(samples).all(1, keepdims=True), samples, 0)
    frequency = jnp.fft.fftfreq(size)
    inside = (frequency >= low) & (frequency <= high) & (jnp.iscomplexobj(samples) | (frequency > 0))
    spectra = jnp.fft.fft(samples, size)
    spectra = inside * spectra / (jnp.abs(spectra) + 1e-30)
    lags = jnp.arange(-2 * reach, 2 * reach + 1)
    shifts = jnp.arange(-(turns or 0), (turns or 0) + 1)

    def correlate(pair):
        def at(shift):
            cross = jnp.fft.fftshift(spectra[pair[0]] * jnp.roll(spectra[pair[1]], shift).conj())
            return jnp.abs(jnp.fft.ifft(cross, 2 * size)[lags]) * 2 * size / inside.sum()

        surface = jax.lax.map(at, shifts)
        return surface.max(0), shifts[surface.argmax(0)]

    envelope, best_shift = jax.lax.map(correlate, (first, second))
    allowed = jnp.abs(lags) <= 2 * limit[first, second][:, None] + 2
    rows = jnp.arange(len(first))
    index = jnp.where(allowed, envelope, 0).argmax(1).clip(1, len(lags) - 2)
    before, top, after = (envelope[rows, index + step] for step in (-1, 0, 1))
    lag = (lags[index] + 0.5 * (before - after) / jnp.minimum(before - 2 * top + after, -1e-12)) / 2
    threshold = jnp.sqrt(jnp.log(1000 * allowed.sum(1) * len(shifts)) / inside.sum())
    used = top > threshold
    incidence = np.eye(n)[first] - np.eye(n)[second]
    heard = used @ np.abs(incidence) > 0
    weight = jnp.where(used, top**2, 0)
    inverse = jnp.linalg.pinv((incidence.T * weight) @ incidence) @ (incidence.T * weight)
    time = inverse @ jnp.where(used, lag, 0)
    spread = jnp.sqrt((weight * (incidence @ time - lag) ** 2).sum() / weight.sum() + 0.1)
    blank = jnp.where(heard, 0, jnp.nan)
    unsought = blank + (jnp.nan if turns is None else 0)
    shift = inverse @ best_shift[rows, index] / size
    shown = jnp.where(allowed, envelope, jnp.nan), threshold, jnp.where(used, lag, jnp.nan)
    return time + blank, spread + blank, shift + unsought, 0.3 / size + unsought, *shown
