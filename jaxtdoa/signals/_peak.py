"""The top of one correlation peak, found from the slope of the phase across cells.

The cells are those of a cross-spectrum for a lag, and those of a product of two signals over time for a shift. Either
way the peak is the `offset` that makes |Σ weight × cell × exp(2πj position × offset)| greatest. The weights are those
of maximum likelihood, γ / (1 − γ²) for a coherence γ (Hannan and Thomson), so cells that hold only noise add none.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ._complex import phasor, power, ratio, root, run_sums, scaled

# A group of cells gets a coherence of its own if its squared sum is this many times what noise gives. Noise does that
# in one group of 3,000. The other groups are tried again POOL at a time, and then all together.
OWN_COHERENCE, POOL = 8.0, 6
# Coherence is measured too roughly near 1 to set one weight far above another.
MOST_COHERENCE = 0.95
# The phase counts as nonlinear in frequency if the chi-square about a line is this many sigmas too great.
MISFIT_SIGMAS = 3.0
# No step turns the phase by more than this, in radians rms, so that none leaves the peak.
LONGEST_STEP = 0.7
# A peak has fallen to two thirds of its height where the phase has turned by this, in radians rms.
LOBE = 1.5
# The variance that the coherence predicts counts as much as the scatter of this many cells.
PRIOR_CELLS = 4.0


class CellSums(NamedTuple):
    """Sums over short runs of the products of two stations' values."""

    cross: Complex[Array, " Q"]
    position: Float[Array, " Q"]
    full: Float[Array, " Q"]
    """The magnitude that `cross` would have if the two stations were perfectly coherent."""
    noise: Float[Array, " Q"]
    """The variance that `cross` would have if the two stations were independent."""


class Peak(NamedTuple):
    """The top of a correlation's envelope."""

    offset: Float[Array, ""]
    variance: Float[Array, ""]
    """The variance of `offset`. It is zero if there is no peak."""
    height: Float[Array, ""]
    """The squared magnitude of the plain sum of the cells."""
    scatter: Float[Array, ""]
    """The variance of that sum, estimated from the cells' components in quadrature to it."""
    phase: Float[Array, ""]
    """The phase of the weighted sum, in cycles."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    """The weighted variance of the cells' positions. `centre` is their weighted mean."""
    coherence: Float[Array, ""]
    lobe: Float[Array, ""]
    """The peak's half width."""
    weight: Float[Array, " Q"] | None


def climb(cells: CellSums, start: Float[Array, ""], independent: Float[Array, ""]) -> Peak:
    """Go from `start` to the top of its peak in two Newton steps. A peak is symmetric, so each step cubes the error.

    `independent` is the number of independent values in a cell.
    """
    # The size and the number of the groups both grow with the event.
    group = max(2, round(math.sqrt(len(cells.cross)) / 2))
    turned = cells.cross * phasor(cells.position * start)
    sums = CellSums(*(run_sums(values, group) for values in cells._replace(cross=turned)))
    coherence = _coherence(sums)
    weight = coherence / (1 - jnp.minimum(coherence, MOST_COHERENCE) ** 2)

    def by_cell(values: Float[Array, " G"]) -> Float[Array, " Q"]:
        return jnp.repeat(values, group)[: len(turned)]

    expected = by_cell(coherence) * cells.full
    first = _newton(turned, cells.position, by_cell(weight), expected)
    precision = 2 * weight * coherence * ratio(sums.full**2, sums.noise)
    misfit = _misfit(first, precision, coherence * sums.full, group)
    weight = weight / (1 + misfit * precision)
    weights = by_cell(weight)
    last = _newton(turned * phasor(cells.position * first.step), cells.position, weights, expected)

    # The scatter of the cells holds what echoes and transients add, but with few cells it is known only roughly.
    influence = weights * last.lever
    predicted = influence**2 * cells.noise * by_cell(1 - coherence**2) / 2
    count = ratio(predicted.sum() ** 2, (predicted**2).sum())
    overlap = jnp.sqrt(1 + independent**-2)  # In an event that is mostly padding, neighbouring cells are alike.
    observed = ((influence * last.aligned.imag) ** 2).sum() * overlap
    slope_variance = (count * observed + PRIOR_CELLS * predicted.sum()) / (jnp.maximum(count - 2, 0) + PRIOR_CELLS)
    slope_variance += misfit * (run_sums(influence * expected, group) ** 2).sum()

    mass = weight * coherence * sums.full
    return Peak(
        offset=start + first.step + last.step,
        variance=ratio(ratio(slope_variance, last.curvature), last.curvature),
        height=jnp.maximum(power(sums.cross.sum()), power(last.aligned.sum())),
        scatter=2 * (last.aligned.imag**2).sum(),
        phase=jnp.angle(last.direction * phasor(last.centre * last.step)) / (2 * math.pi),
        centre=last.centre,
        spread=last.spread,
        coherence=ratio((mass * coherence).sum(), mass.sum()),
        lobe=ratio(jnp.full_like(start, LOBE), 2 * math.pi * root(_moments(cells.position, expected)[1])),
        weight=weights,
    )


class _NewtonStep(NamedTuple):
    step: Float[Array, ""]
    curvature: Float[Array, ""]
    direction: Complex[Array, ""]
    """The unit phasor of the weighted sum of the cells, before the step."""
    aligned: Complex[Array, " Q"]
    """The cells, rotated so that this sum is real."""
    lever: Float[Array, " Q"]
    """The derivative of each cell's phase, relative to the sum's, with respect to the offset, in radians."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]


def _newton(
    cross: Complex[Array, " Q"], position: Float[Array, " Q"], weight: Float[Array, " Q"], expected: Float[Array, " Q"]
) -> _NewtonStep:
    """One step towards the top. `expected` is the magnitude that the coherence predicts for each cell."""
    centre, spread = _moments(position, weight * expected)
    lever = 2 * math.pi * (position - centre)
    total = scaled(cross, weight).sum()
    total = jnp.where(power(total) > 1e-18, total, 1)
    direction = scaled(total, power(total) ** -0.5)
    aligned = cross * direction.conj()
    curvature = (weight * lever**2 * aligned.real).sum()
    safe_curvature = jnp.maximum(curvature, (weight * lever**2 * expected).sum() / 4)
    longest = ratio(jnp.full_like(spread, LONGEST_STEP), 2 * math.pi * root(spread))
    step = jnp.clip(-ratio((weight * lever * aligned.imag).sum(), safe_curvature), -longest, longest)
    return _NewtonStep(step, curvature, direction, aligned, lever, centre, spread)


def _misfit(
    step: _NewtonStep, precision: Float[Array, " G"], expected: Float[Array, " G"], group: int
) -> Float[Array, ""]:
    """The variance of the groups' phases about a line, beyond what their noise explains (DerSimonian and Laird).

    Echoes and the receivers' filters bend the phase. No length of recording averages that out, so a strong narrow part
    of the band must not outweigh the rest as it would in noise alone.
    """
    residual = ratio(run_sums(step.aligned.imag + step.aligned.real * step.lever * step.step, group), expected)
    count = (precision > 0).astype(precision.dtype).sum()
    excess = (precision * residual**2).sum() - count - MISFIT_SIGMAS * root(2 * count)
    return ratio(jnp.maximum(excess, 0), precision.sum())


def _coherence(groups: CellSums) -> Float[Array, " G"]:
    """The coherence of each group of cells. Groups that are too faint to show their own are pooled with each other."""
    count = len(groups.cross)
    coherence = jnp.zeros_like(groups.full)
    for pool in (1, POOL, count):
        faint = coherence == 0
        cross, _, full, noise = (run_sums(jnp.where(faint, values, 0), pool) for values in groups)
        # If nothing has shown a coherence so far, the last pool is all that there is to go by.
        clear = (power(cross) > OWN_COHERENCE * noise) | (faint.all() & (pool == count))
        found = jnp.where(clear, jnp.minimum(ratio(root(power(cross) - noise), full), 1), 0)
        coherence = jnp.where(faint, jnp.repeat(found, pool)[:count], coherence)
    return coherence


def _moments(position: Float[Array, " Q"], mass: Float[Array, " Q"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    centre = ratio((mass * position).sum(), mass.sum())
    return centre, ratio((mass * (position - centre) ** 2).sum(), mass.sum())
