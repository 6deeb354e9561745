"""The coarse search: each pair's correlation over the lags, or its cross-ambiguity function over lags and shifts.

Both take short cuts that raise the noise a little. They only propose peaks, which `_pairs` then measures in full.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._complex import phasor, power, run_sums
from ._grid import BLOCK, SearchGrid, fast_size, in_blocks, pairs_of

# A shift may turn the phase by this many cycles within one frame. At a quarter, a peak loses a tenth of its height
# against the noise.
TURN_IN_FRAME = 0.25


def squared_envelopes(spectra: Complex[Array, "n bins"], grid: SearchGrid) -> Float[Array, "P L"]:
    """The squared magnitude of each pair's correlation at `grid.lags`. With shifts, it is the greatest over them."""
    first, second = pairs_of(len(spectra))
    if grid.max_shift is None:
        return in_blocks(lambda i, j: _over_lags(spectra[i], spectra[j], grid), first, second, size=2 * grid.bins)
    signals = jnp.fft.ifft(spectra)
    return jax.lax.map(lambda pair: _over_shifts(signals[pair[0]], signals[pair[1]], grid), (first, second))


def _over_lags(one: Complex[Array, " bins"], other: Complex[Array, " bins"], grid: SearchGrid) -> Float[Array, " L"]:
    """One pair's squared envelope. Few lags need few frequencies, so neighbouring bins are summed before the IFFT."""
    cross = run_sums(one * other.conj(), grid.pooled)
    size = 2 * len(cross)
    circular = jnp.fft.ifft(cross, size)
    wanted = jnp.concatenate([circular[size - 2 * grid.reach :], circular[: 2 * grid.reach + 1]])
    droop = np.sinc(grid.lags * grid.pooled / grid.bins) / np.sinc(grid.lags / grid.bins)
    return power(wanted) * jnp.asarray((size / droop) ** 2, wanted.real.dtype)


def _over_shifts(one: Complex[Array, " bins"], other: Complex[Array, " bins"], grid: SearchGrid) -> Float[Array, " L"]:
    """One pair's squared cross-ambiguity function at each lag, at the shift where it is greatest.

    It correlates frames that are so short that no shift turns the phase far in one, and then transforms across the
    frames. Where that surface would be too large to hold, the shifts are searched in several passes.
    """
    assert grid.max_shift is not None
    real = one.real.dtype
    most_frames = min(max(BLOCK // len(grid.lags), 16), grid.bins)
    passes = max(1, math.ceil(grid.max_shift * grid.bins / TURN_IN_FRAME / most_frames))
    span = max(grid.max_shift / passes, 2 / grid.bins)
    frame = max(1, math.floor(TURN_IN_FRAME / span))
    frames = math.ceil(grid.bins / frame)
    width, across = fast_size(frame + 2 * grid.reach + 1), fast_size(2 * frames)

    turns = np.fft.fftfreq(across)
    searched = np.flatnonzero(np.abs(turns) <= span * frame + 1 / across)
    gain = jnp.asarray((2 * grid.bins / np.sinc(turns[searched])) ** 2, real)
    around = (frame * jnp.arange(frames)[:, None] + jnp.arange(width)[None, :] - grid.reach) % grid.bins
    surroundings = jnp.fft.fft(one[around])

    def search(best: Array, centre: Array) -> tuple[Array, None]:
        shifted = other * phasor(centre * jnp.arange(grid.bins, dtype=real))
        pieces = jnp.pad(shifted, (0, frames * frame - grid.bins)).reshape(frames, frame)
        by_frame = jnp.fft.ifft(surroundings * jnp.fft.fft(pieces, width).conj(), 2 * width)[:, : len(grid.lags)]
        surface = power(jnp.fft.fft(by_frame.T, across)[:, searched]) * gain[None, :]
        return jnp.maximum(best, surface.max(1)), None

    centres = jnp.asarray((2 * np.arange(passes) + 1 - passes) * span, real)
    return jax.lax.scan(search, jnp.zeros(len(grid.lags), real), centres)[0]
