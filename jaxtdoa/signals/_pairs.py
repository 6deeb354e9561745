"""Each pair's lag and shift, measured at the peak that was chosen for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ._choice import farthest_rival
from ._complex import phasor, power, ratio, root, run_sums, scaled
from ._grid import SearchGrid, in_blocks, pairs_of
from ._peak import CellSums, Peak, climb
from ._spectra import Spectra

# The lag and the shift are refined in turn, this many times each.
ROUNDS = 3
# A peak's side lobes can pass for peaks as far from it as this, in cycles over the event.
SIDE_LOBES = 8.0


class Pairs(NamedTuple):
    """What the pairs measure, with an entry for each."""

    lag: Peak
    """The peak in lag, without its weights."""
    shift: Peak | None
    shift_rival: Float[Array, " P"] | None
    """The distance to the farthest shift that fits nearly as well, or zero if there is none."""


def measured(
    spectra: Spectra, times: Float[Array, " n"], starts: Float[Array, " P"], noise: Float[Array, " P"], grid: SearchGrid
) -> Pairs:
    """Refine each pair from its lag in `starts`, which is within a tick of what the stations' coarse `times` give.

    `noise` is the variance of its correlation.
    """
    first, second = pairs_of(len(times))
    if grid.max_shift is not None:

        def pair(row: tuple[Array, ...]) -> Pairs:
            return _lag_and_shift(spectra.values[row[0]], spectra.values[row[1]], row[2], row[3], spectra, grid)

        return jax.lax.map(jax.checkpoint(pair), (first, second, starts, noise))

    position = _cell_frequencies(spectra, grid)

    def align(values: Array, time: Array) -> tuple[Array, Array]:
        return _aligned_within_cells(values, time, grid), run_sums(power(values), grid.cell)

    aligned, powers = in_blocks(align, spectra.values, times, size=grid.bins)

    def lag(i: Int[Array, ""], j: Int[Array, ""], start: Array) -> Peak:
        cross = run_sums(aligned[i] * aligned[j].conj(), grid.cell)
        return _lag(cross, powers[i] * powers[j], position, start, spectra, grid)._replace(weight=None)

    return Pairs(in_blocks(lag, first, second, starts, size=grid.bins), None, None)


def _cell_frequencies(spectra: Spectra, grid: SearchGrid) -> Float[Array, " Q"]:
    """The mean frequency of the part of each cell that is in the band."""
    inside = spectra.inside.astype(spectra.frequency.dtype)
    return ratio(run_sums(inside * spectra.frequency, grid.cell), run_sums(inside, grid.cell))


def _aligned_within_cells(
    values: Complex[Array, " bins"], time: Float[Array, ""], grid: SearchGrid
) -> Complex[Array, " bins"]:
    """Remove the phase ramp that a delay puts across the bins of each cell, so that they can be summed coherently."""
    from_middle = jnp.asarray((np.arange(grid.cell) - (grid.cell - 1) / 2) / grid.bins, time.dtype)
    return (values.reshape(-1, grid.cell) * phasor(from_middle * time)[None, :]).ravel()


def _lag(
    cross: Complex[Array, " Q"],
    powers: Float[Array, " Q"],
    position: Float[Array, " Q"],
    start: Float[Array, ""],
    spectra: Spectra,
    grid: SearchGrid,
) -> Peak:
    """Refine a lag from cells whose bins were aligned at `start`. `powers` is the product of the stations' powers."""
    middle = spectra.frequency[:: grid.cell] + (grid.cell - 1) / (2 * grid.bins)
    independent = run_sums(spectra.inside.astype(start.dtype), grid.cell) * spectra.fill
    cross = cross * phasor((middle - position) * start)
    return climb(CellSums(cross, position, root(powers), ratio(powers, independent)), start, grid.cell * spectra.fill)


def _lag_and_shift(
    one: Complex[Array, " bins"],
    other: Complex[Array, " bins"],
    start: Float[Array, ""],
    noise: Float[Array, ""],
    spectra: Spectra,
    grid: SearchGrid,
) -> Pairs:
    """Find a pair's best shift at the lag `start`, and then climb the cross-ambiguity function."""
    assert grid.max_shift is not None
    clock = jnp.arange(grid.bins, dtype=start.dtype)
    position = _cell_frequencies(spectra, grid)
    other_signal = jnp.fft.ifft(other)

    shifts = jnp.fft.fftfreq(2 * grid.bins, dtype=start.dtype)
    product = jnp.fft.ifft(one * phasor(spectra.frequency * start)) * other_signal.conj()
    scores = power(jnp.fft.fft(jax.lax.stop_gradient(product), 2 * grid.bins)) * (grid.bins / noise) * grid.bins
    beyond = (jnp.abs(shifts) - grid.max_shift) * grid.bins
    tallest = shifts[jnp.where(beyond * spectra.fill <= SIDE_LOBES, scores, 0).argmax()]
    scores = jnp.where(beyond <= 0.5, scores, 0)
    coarse_shift = shifts[scores.argmax()]

    def refine(estimate: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Peak, Peak]]:
        lag, shift = estimate
        shifted = jnp.fft.fft(other_signal * phasor(shift * clock))
        cross = run_sums(_aligned_within_cells(one * shifted.conj(), lag, grid), grid.cell)
        powers = run_sums(power(one), grid.cell) * run_sums(power(shifted), grid.cell)
        in_lag = _lag(cross, powers, position, lag, spectra, grid)

        assert in_lag.weight is not None
        gain = root(jnp.repeat(in_lag.weight, grid.cell)) * spectra.inside.astype(lag.dtype)
        signals = jnp.fft.ifft(
            scaled(jnp.stack([one * phasor(spectra.frequency * in_lag.offset), shifted]), gain[None])
        )
        in_shift = _shift(signals, ratio((gain**2).sum() ** 2, (gain**4).sum()), grid)
        in_shift = in_shift._replace(offset=shift + in_shift.offset)
        peaks = in_lag._replace(weight=None), in_shift._replace(weight=None)
        return (in_lag.offset, in_shift.offset), peaks

    def last(rounds: Peak) -> Peak:
        """The last round's peak. Its variance grows if it still moved, as when a chirp couples lag and shift."""
        peak = jax.tree.map(lambda values: values[-1], rounds)
        unsettled = (ROUNDS * (rounds.offset[-1] - rounds.offset[-2])) ** 2
        return peak._replace(variance=jnp.where(peak.variance > 0, peak.variance + unsettled, 0))

    lag, shift = map(last, jax.lax.scan(refine, (start, coarse_shift), length=ROUNDS)[1])
    # If a taller peak lies just beyond the search, what was climbed is one of its side lobes.
    is_side_lobe = (tallest != coarse_shift) & (jnp.abs(tallest - shift.offset) > shift.lobe)
    shift = shift._replace(variance=jnp.where(is_side_lobe, 0, shift.variance))
    return Pairs(lag, shift, farthest_rival(scores, jnp.abs(shifts - coarse_shift), scores.max(), shift.lobe))


def _shift(signals: Complex[Array, "2 bins"], bandwidth: Float[Array, ""], grid: SearchGrid) -> Peak:
    """The shift that is left between two aligned signals, whose bandwidth is in bins."""
    run = max(grid.cell, grid.bins // 256)  # The phase turns by less than a cycle in all, so few cells are enough.
    signals = signals * grid.bins**0.5
    cross = run_sums(signals[0] * signals[1].conj(), run)
    powers = run_sums(power(signals[0]), run) * run_sums(power(signals[1]), run)
    independent = jnp.maximum(bandwidth, 1) * run / grid.bins
    position = -(jnp.arange(len(cross), dtype=powers.dtype) + 0.5) * run / grid.bins
    peak = climb(CellSums(cross, position, root(powers), powers / independent), jnp.zeros_like(bandwidth), independent)
    return peak._replace(
        offset=peak.offset / grid.bins, variance=peak.variance / grid.bins / grid.bins, lobe=peak.lobe / grid.bins
    )
