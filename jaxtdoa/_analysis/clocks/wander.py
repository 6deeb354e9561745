"""Estimating each clock's wander, the random walk of its rate, by marginal likelihood."""

import numpy as np
from jaxtyping import Float, Int

from .curves import Curves, PerCurve

PerClock = Float[np.ndarray, " clocks"]

# Each clock's estimate is shrunk towards the median wander, which counts for this many degrees of freedom. That
# steadies a clock with few measurements, and still allows a disciplined clock among cheap ones.
_BORROWED = 0.5
# Knots are close enough when the standard deviation of a clock between them is under this fraction of the noise.
_RESOLVED = 0.1


def better_wander(
    wander: PerClock, roughness: tuple[PerCurve, PerCurve], clock: Int[np.ndarray, " curves"], alike: slice
) -> PerClock:
    """One step of MacKay's iteration, which makes the prior's chi2 equal the effective number of unknowns.

    `clock` gives the clock of each curve. The clocks in `alike` are shrunk towards their median.
    """
    chi2, decided = (np.bincount(clock, each, len(wander)) for each in roughness)
    own = wander**2 * (chi2 + 1e-9) / (decided + 1e-9)
    typical = own.copy()
    if (heard := decided[alike] > 1e-6).any():
        typical[alike] = np.median(own[alike][heard])
    return np.sqrt((own * decided + typical * _BORROWED) / (decided + _BORROWED))


def longest_gap(wander: PerClock, sigma: PerClock) -> PerClock:
    """The longest gap, in seconds, across which each clock can be interpolated to a standard deviation of `sigma`.

    In the middle of a gap of length G, a wander q leaves a variance of q² G³ / 192.
    """
    with np.errstate(divide="ignore"):
        return (192 * (sigma / wander) ** 2) ** (1 / 3)


def longest_cell(wander: PerClock, noise: PerClock) -> float:
    """The longest time between knots, in seconds, at which a cubic still follows every clock."""
    return float(np.min(longest_gap(wander, _RESOLVED * noise), initial=np.inf))


def free_wander(curves: Curves, noise: PerClock) -> PerClock:
    """A wander that hardly restrains the curves, from which the iteration starts."""
    return 10 * noise / curves.spacing**1.5
