"""The steps for one event: whiten, correlate, choose the peaks, refine them, test them, and combine the pairs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ._choice import chosen_times, nearest_tops, rival_distances
from ._complex import power, ratio, root
from ._envelopes import squared_envelopes
from ._grid import SearchGrid, pairs_of
from ._pairs import measured
from ._spectra import Spectra, whitened
from ._stations import at_crests, grown, joined, per_station, worst_by_station

# The chance that a station with nothing but noise is taken to have heard the event. A fix needs three or more.
FALSE_ALARM = 1e-3
# A peak can lie between the independent lags, or shifts, so each of them counts as this many trials.
TRIALS_PER_CELL = 3.0
# The pair of two stations that other pairs have joined is not searched, so it needs only this score to be used.
CONFIRMATION = math.log(100)
# A peak may lie this far beyond its pair's limit, in ticks, so that a source on the line of two stations is kept.
SLACK = 1.0


class Heard(NamedTuple):
    """The fields of `Arrivals`, and those of `Correlations` that vary by event, in ticks and cycles per tick."""

    time: Float[Array, " n"]
    time_sigma: Float[Array, " n"]
    shift: Float[Array, " n"]
    shift_sigma: Float[Array, " n"]
    envelope: Float[Array, "P L"]
    threshold: Float[Array, " P"]
    peak: Float[Array, " P"]


def listen(
    samples: Inexact[Array, "n N"], band: Float[Array, " 2"], limits: Float[Array, " P"], grid: SearchGrid
) -> Heard:
    """Find one event's arrivals. `limits` has the greatest lag of each pair."""
    stations, real = len(samples), band.dtype
    first, second = pairs_of(stations)
    spectra = whitened(samples, band, grid)
    fixed = jax.lax.stop_gradient(spectra)  # Which peak is chosen has no gradient.

    noise, full_height = _scales(fixed)
    allowed = jnp.abs(jnp.asarray(grid.lags, real))[None, :] <= limits[:, None] + SLACK
    squares = squared_envelopes(fixed.values, grid)
    scores = jnp.where(allowed, squares * (1 / noise)[:, None], 0)
    steps = chosen_times(scores, stations)
    lags, shifts, shift_rivals = measured(spectra, steps.astype(real) / 2, nearest_tops(scores, steps) / 2, noise, grid)

    # Transients and echoes make a correlation rougher than steady noise would, which the cells' scatter shows.
    roughness = jnp.maximum(noise, lags.scatter)
    score = lags.height / roughness
    needed = _threshold(fixed, limits, grid)
    valid = (lags.variance > 0) & (jnp.abs(lags.offset) <= limits + SLACK + 3 * root(lags.variance))
    if shifts is not None:
        valid &= shifts.variance > 0
    heard = joined(valid & (score > needed), score, stations)
    if shifts is None:  # Otherwise each pair has searched the shifts for itself, and must pass alone.
        heard = grown(heard, jnp.where(valid, score, 0), needed, ratio(root(lags.height), full_height))
    used = valid & heard[first] & heard[second] & (score > (CONFIRMATION if shifts is None else needed))
    heard = joined(used, score, stations)

    if grid.tick == 2 and shifts is None:
        lags = at_crests(lags, used)
    time, time_variance = per_station(lags, used, heard)
    lobes = jnp.where(used, lags.lobe, jnp.where(used, lags.lobe, 0).max())
    rival = rival_distances(scores, steps, heard, 2 * lobes, 2 * grid.bins * fixed.fill) / 2
    time_sigma = root(time_variance + rival**2)

    shift = shift_sigma = jnp.full(stations, jnp.nan, real)
    if shifts is not None and shift_rivals is not None and grid.max_shift is not None:
        shift, shift_variance = per_station(shifts, used, heard)
        # At a rival lag the shift may be any other.
        shift_rival = jnp.where(rival > 0, grid.max_shift, worst_by_station(shift_rivals, used, stations))
        shift_sigma = root(shift_variance + shift_rival**2)

    return Heard(
        *(jnp.where(heard, values, jnp.nan) for values in (time, time_sigma, shift, shift_sigma)),
        envelope=jnp.where(allowed, ratio(root(squares), full_height[:, None]), jnp.nan),
        threshold=ratio(root(needed * roughness), full_height),
        peak=jnp.where(used, lags.offset, jnp.nan),
    )


def _scales(spectra: Spectra) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """For each pair's correlation: its variance if the stations are independent, and its height if they are alike."""
    first, second = pairs_of(len(spectra.values))
    powers = power(spectra.values)
    totals = powers.sum(1)
    # Bins that whitening held down count as noise would, or the leakage of a lone tone could pass for a signal.
    white = jnp.maximum(spectra.inside.astype(powers.dtype).sum(), 1)
    noise = jnp.maximum((powers @ powers.T)[first, second], white) / (spectra.fill * spectra.duty)
    return noise, root(totals[first] * totals[second])


def _threshold(spectra: Spectra, limits: Float[Array, " P"], grid: SearchGrid) -> Float[Array, " P"]:
    """The score that noise exceeds with the probability `FALSE_ALARM`. At one lag it exceeds x with exp(−x)."""
    bandwidth = spectra.inside.astype(limits.dtype).mean()
    trials = 1 + TRIALS_PER_CELL * 2 * (jnp.minimum(limits, grid.reach) + SLACK) * bandwidth
    if grid.max_shift is not None:
        trials *= 1 + TRIALS_PER_CELL * 2 * grid.max_shift * grid.bins * spectra.fill
    return jnp.log(trials * (len(spectra.values) - 1) / FALSE_ALARM)
