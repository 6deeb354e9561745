"""How much each clock wanders, by marginal likelihood."""

import numpy as np
from jaxtyping import Float, Int

from .curves import Curves, PerCurve

PerClock = Float[np.ndarray, " clocks"]

# Each clock is taken to have shown the median wander over this many degrees of freedom. That steadies a clock with few
# measurements, and leaves room for a disciplined one among cheap ones.
_BORROWED = 0.5
# Knots are close enough when the wander that they leave open is under this share of the noise, as a standard deviation.
_RESOLVED = 0.1


def better_wander(
    wander: PerClock, roughness: tuple[PerCurve, PerCurve], clock: Int[np.ndarray, " curves"], alike: slice
) -> PerClock:
    """One step of MacKay's iteration: the prior's chi2 should equal the number of unknowns that the data decide.

    `clock` says whose each curve is. The clocks in `alike` borrow from each other.
    """
    chi2, decided = (np.bincount(clock, each, len(wander)) for each in roughness)
    own = wander**2 * (chi2 + 1e-9) / (decided + 1e-9)
    typical = own.copy()
    if (heard := decided[alike] > 1e-6).any():
        typical[alike] = np.median(own[alike][heard])
    return np.sqrt((own * decided + typical * _BORROWED) / (decided + _BORROWED))


def longest_cell(wander: PerClock, noise: PerClock) -> float:
    """The most seconds between knots at which a cubic follows every clock.

    In the middle of a cell of length G, a wander q leaves a variance of q² G³ / 192 open.
    """
    with np.errstate(divide="ignore"):
        return float(np.min(192 * (_RESOLVED * noise / wander) ** 2, initial=np.inf) ** (1 / 3))


def free_wander(curves: Curves, noise: PerClock) -> PerClock:
    """A wander that hardly restrains the curves, from which the iteration starts."""
    return 10 * noise / curves.spacing**1.5
