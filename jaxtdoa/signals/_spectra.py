"""From an event's samples to whitened spectra.

The phase transform (PHAT) gives every bin the same magnitude. That is robust, but it lifts the bins that happen to be
weak, and its errors are 1.4 times the bound. Here a spectrum is divided by its smooth level, and only the bins that
stand far above that level, such as hum or a carrier, are limited as PHAT would limit them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ._complex import power, ratio, run_sums, scaled
from ._grid import SearchGrid, in_blocks

# The share of the event over which each end is faded. More would cost accuracy, most of all in the shifts.
TAPER = 1 / 24
# No whitened bin has more than this many times the power of the level around it.
CEILING = 4.0
# The mean power of white noise under that ceiling: c (1 − c exp(c) E₁(c)).
WHITE_POWER = 0.6985
# A strong line's spectral leakage comes from the window's ends, which all stations share, so it correlates at a lag of
# zero. The level is held this many times above the leakage, so that whitening does not lift it.
LEAKAGE_MARGIN = 30.0
# Leakage is followed for this many cells to each side. Nearer than LEAKAGE_CORE resolution cells it counts as constant.
LEAKAGE_CELLS, LEAKAGE_CORE = 12, 8.0
# Beyond those cells, and for rounding in float32, the level is held at this share of the spectrum's total power.
DYNAMIC_RANGE = 1e-11
# Zeros in all rows are a gap if they outlast this many ticks and the greatest lag. Fewer may lie within one sound.
SHORTEST_GAP = 64
# Gaps are measured in blocks of this many ticks.
GAP_BLOCK = 16


class Spectra(NamedTuple):
    """An event, ready to be correlated."""

    values: Complex[Array, "n bins"]
    """The whitened spectra. White noise has a mean power of 1 in the band. The bins outside the band are zero, and so
    is a station with no usable samples.
    """
    frequency: Float[Array, " bins"]
    inside: Bool[Array, " bins"]
    """Which bins are in the band."""
    fill: Float[Array, ""]
    """The fraction of the transform that the event fills, which is the number of independent values in one bin."""
    duty: Float[Array, ""]
    """The share of the event that is outside its gaps."""


def whitened(samples: Inexact[Array, "n N"], band: Float[Array, " 2"], grid: SearchGrid) -> Spectra:
    """Taper, transform and whiten each station's samples, and keep the band."""
    size = jnp.maximum(jnp.abs(samples.real), jnp.abs(samples.imag))
    size = jax.lax.stop_gradient(jnp.where(jnp.isnan(size), jnp.inf, size))
    largest = size.max(1)
    usable = jnp.isfinite(largest) & (largest > 0)
    sounding = jnp.where(usable[:, None], size, 0).max(0) > 0
    taper, duration = _taper(sounding, band.dtype)
    fill = duration / (grid.bins * grid.tick)

    lowest = 0 if grid.tick == 2 else -(grid.bins // 2)
    frequency = (jnp.arange(grid.bins, dtype=band.dtype) + lowest) / grid.bins
    inside = (frequency >= band[0]) & (frequency <= band[1])

    def station(row: Array, usable: Array, largest: Array) -> Array:
        row = scaled(jnp.where(usable, row, 0), 1 / jnp.where(usable, largest, 1))
        offset = scaled(scaled(row, taper).sum(), ratio(jnp.ones_like(fill), taper.sum()))
        row = scaled(row - offset, taper)
        if grid.tick == 2:
            spectrum = jnp.fft.rfft(row, 2 * grid.bins)[:-1]
        else:
            spectrum = jnp.fft.fftshift(jnp.fft.fft(row, grid.bins))
        bin_power = power(spectrum)
        level = jnp.repeat(_level(bin_power, fill, grid.cell), grid.cell)
        gain = jax.lax.rsqrt(WHITE_POWER * (level + bin_power / CEILING))
        return scaled(spectrum, jnp.where(inside, gain, 0))

    values = in_blocks(station, samples, usable, largest, size=grid.bins)
    return Spectra(values, frequency, inside, fill * (1 - TAPER), _duty(sounding, taper, grid))


def _duty(sounding: Bool[Array, " N"], taper: Float[Array, " N"], grid: SearchGrid) -> Float[Array, ""]:
    """The share of the window that is outside gaps, such as a squelch or lost samples leave in all rows at once."""
    block = GAP_BLOCK * grid.tick
    window, has_sound = run_sums(taper, block), run_sums(sounding.astype(taper.dtype), block) > 0
    index = jnp.arange(len(window), dtype=jnp.int32)
    before = jax.lax.cummax(jnp.where(has_sound, index, 0))
    after = jax.lax.cummin(jnp.where(has_sound, index, len(window)), reverse=True)
    is_gap = (after - before - 1) * GAP_BLOCK > max(grid.reach, SHORTEST_GAP)
    return jnp.where(sounding.any(), ratio(jnp.where(is_gap, 0, window).sum(), window.sum()), 1)


def _taper(sounding: Bool[Array, " N"], dtype: np.dtype) -> tuple[Float[Array, " N"], Float[Array, ""]]:
    """A flat window with smooth ends, and its length. It leaves out the zeros with which all rows begin or end."""
    index = jnp.arange(len(sounding), dtype=jnp.int32)
    start = jnp.where(sounding, index, len(sounding)).min()
    end = jnp.where(sounding, index, -1).max()
    duration = jnp.maximum(end - start + 1, 1).astype(dtype)
    from_edge = jnp.minimum(index - start, end - index).astype(dtype) + 0.5
    rise = jnp.clip(from_edge / (TAPER * duration), 0, 1)
    return rise**2 * (3 - 2 * rise), duration


def _level(bin_power: Float[Array, " bins"], fill: Float[Array, ""], cell: int) -> Float[Array, " cells"]:
    """The smooth level of a power spectrum. It is a geometric mean, which a line hardly moves."""
    cell_power = run_sums(bin_power, cell)
    floor = DYNAMIC_RANGE * cell_power.sum() + 1e-12  # The samples were scaled to 1, so this matters only for silence.
    logs = jnp.pad(run_sums(jnp.log(bin_power + floor), cell) / cell, 1, mode="edge")
    level = jnp.exp((logs[:-2] + logs[1:-1] + logs[2:]) / 3 + np.euler_gamma)

    steps = np.arange(LEAKAGE_CELLS + 1)
    distance = jnp.maximum(jnp.asarray((steps - 0.5) * cell, fill.dtype) * fill, LEAKAGE_CORE)
    roll_off = jnp.maximum((2 * TAPER * distance) ** 2 - 1, 1) ** -2
    share = fill * roll_off / (2 * math.pi**2 * distance**2)
    around = jnp.pad(cell_power, LEAKAGE_CELLS, mode="wrap")
    leakage = sum(
        share[abs(start - LEAKAGE_CELLS)] * around[start : start + len(cell_power)]
        for start in range(2 * LEAKAGE_CELLS + 1)
    )
    return jnp.maximum(level, LEAKAGE_MARGIN * leakage)
