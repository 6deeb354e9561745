"""The top of one correlation peak, found from the slope of the phase across cells.

The cells are those of a cross-spectrum for a lag, and those of a product of two signals over time for a shift. Either
way the peak is the `offset` that makes |Σ weight × cell × exp(2πj position × offset)| greatest. The weights are those of
maximum likelihood, γ / (1 − γ²) for a coherence γ (Hannan and Thomson), so cells that hold only noise add none.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ._complex import phasor, power, ratio, root, run_sums, scaled

# A group of cells has a coherence of its own if its squared sum is this many times what noise gives. Noise does that in
# one group of 3,000. The other groups share one coherence.
OWN_COHERENCE = 8.0
# Coherence is measured too roughly near 1 to set one weight far above another.
MOST_COHERENCE = 0.95
# Newton's steps. The search starts within a quarter of a tick, and the last step is far below the noise.
STEPS = 3
# No step turns the phase by more than this, in radians rms, so that none leaves the peak.
LONGEST_STEP = 0.7
# A peak has fallen to two thirds of its height where the phase has turned by this, in radians rms.
LOBE = 1.5
# The variance that the coherence predicts counts as much as the scatter of this many cells.
PRIOR_CELLS = 4.0


class Cells(NamedTuple):
    """Sums over short runs of the products of two stations' values."""

    cross: Complex[Array, " Q"]
    position: Float[Array, " Q"]
    full: Float[Array, " Q"]
    """What `cross` would be in magnitude, were the stations' values in proportion."""
    noise: Float[Array, " Q"]
    """The variance of `cross`, were they independent."""


class Peak(NamedTuple):
    """The top of a correlation's envelope."""

    offset: Float[Array, ""]
    variance: Float[Array, ""]
    """Zero if there is no peak."""
    height: Float[Array, ""]
    """The squared magnitude of the plain sum of the cells."""
    scatter: Float[Array, ""]
    """The variance of that sum, as the cells' parts in quadrature to it show."""
    phase: Float[Array, ""]
    """Of the weighted sum, in turns."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    """The weighted mean of the positions, and their variance."""
    coherence: Float[Array, ""]
    lobe: Float[Array, ""]
    """The peak's half width."""
    weight: Float[Array, " Q"]


def climb(cells: Cells, start: Float[Array, ""], independent: Float[Array, ""]) -> Peak:
    """Go from `start` to the top of its peak. A cell holds `independent` values that are independent."""
    turned = cells.cross * phasor(cells.position * start)
    coherence = _coherence(turned, cells)
    weight = coherence / (1 - jnp.minimum(coherence, MOST_COHERENCE) ** 2)
    mass = weight * coherence * cells.full
    centre, spread = _moments(cells.position, mass)
    lever = 2 * math.pi * (cells.position - centre)
    longest = ratio(jnp.full_like(spread, LONGEST_STEP), 2 * math.pi * root(spread))
    expected_curvature = (mass * lever**2).sum()

    moved = jnp.zeros_like(start)
    curvature, aligned, total = expected_curvature, turned, turned.sum()
    for _ in range(STEPS):
        aligned = turned * phasor((cells.position - centre) * moved)
        total = scaled(aligned, weight).sum()
        aligned = aligned * scaled(total.conj(), ratio(jnp.ones_like(moved), root(power(total))))
        curvature = (weight * lever**2 * aligned.real).sum()
        step = -ratio((weight * lever * aligned.imag).sum(), jnp.maximum(curvature, expected_curvature / 4))
        moved = moved + jnp.clip(step, -longest, longest)

    # The scatter of the cells holds what echoes and transients add, but with few cells it is known only roughly.
    influence = (weight * lever) ** 2
    predicted = influence * cells.noise * (1 - coherence**2) / 2
    count = ratio(predicted.sum() ** 2, (predicted**2).sum())
    overlap = jnp.sqrt(1 + independent**-2)  # In an event that is mostly padding, neighbouring cells are alike.
    observed = (influence * aligned.imag**2).sum() * overlap
    slope_variance = (count * observed + PRIOR_CELLS * predicted.sum()) / (jnp.maximum(count - 2, 0) + PRIOR_CELLS)

    plain_spread = _moments(cells.position, coherence * cells.full)[1]
    total = jnp.where(power(total) > 0, total, 1)
    return Peak(
        offset=start + moved,
        variance=ratio(ratio(slope_variance, curvature), curvature),
        height=jnp.maximum(power(turned.sum()), power(aligned.sum())),
        scatter=2 * (aligned.imag**2).sum(),
        phase=jnp.angle(total * phasor(centre * moved)) / (2 * math.pi),
        centre=centre,
        spread=spread,
        coherence=ratio((mass * coherence).sum(), mass.sum()),
        lobe=ratio(jnp.full_like(spread, LOBE), 2 * math.pi * root(plain_spread)),
        weight=weight,
    )


def _coherence(turned: Complex[Array, " Q"], cells: Cells) -> Float[Array, " Q"]:
    """The coherence at each cell. It is measured over groups, whose size and number both grow with the event."""
    group = max(2, round(math.sqrt(len(turned)) / 2))
    cross, full, noise = (run_sums(values, group) for values in (turned, cells.full, cells.noise))
    clear = power(cross) > OWN_COHERENCE * noise
    own = ratio(root(power(cross) - noise), full)
    rest_cross, rest_full, rest_noise = (jnp.where(clear, 0, values).sum() for values in (cross, full, noise))
    doubt = jnp.where(clear.any(), OWN_COHERENCE * rest_noise, 0)
    shared = ratio(root(power(rest_cross) - doubt), rest_full)
    return jnp.repeat(jnp.minimum(jnp.where(clear, own, shared), 1), group)[: len(turned)]


def _moments(position: Float[Array, " Q"], mass: Float[Array, " Q"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    centre = ratio((mass * position).sum(), mass.sum())
    return centre, ratio((mass * (position - centre) ** 2).sum(), mass.sum())
