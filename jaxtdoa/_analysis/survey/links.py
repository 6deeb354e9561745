"""A survey's data in NumPy, and the cost of a layout.

A link is one distance between two stations: the mean of those repeats of a range that agree. A layout is a position
for every station.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "stations axes"]
PerLink = Float[np.ndarray, "*tries links"]
LinkMask = Bool[np.ndarray, " links"]
StationMask = Bool[np.ndarray, " stations"]
CoordinateMask = Bool[np.ndarray, "stations axes"]

# Leaving out a link that is too long costs this much chi2, which is four sigmas. That is its cost in likelihood if a
# few ranges in a hundred are reflected, by up to some hundred sigmas.
LONG_PRICE = 16.0
# No reflection shortens a range, so a link that is too short is left out only as a blunder, at six sigmas.
SHORT_PRICE = 36.0
# A repeat this many sigmas from its pair's median measures another path. Both are noisy, hence √2 times four.
_OTHER_PATH = 4 * np.sqrt(2)
# A pair has a direct path and a few reflected ones. Repeats that fit none of this many paths are left out.
_MOST_PATHS = 8


class Mesh(NamedTuple):
    """The links, and what is known of the stations beforehand."""

    first: Int[np.ndarray, " links"]
    second: Int[np.ndarray, " links"]
    length: PerLink
    sigma: PerLink
    credit: PerLink
    """A factor on the price of leaving the link out, which grows with its repeats."""
    known: Points
    """The known or rough coordinates, with zero where nothing is known."""
    known_sigma: Points
    """The sigmas of those coordinates. Zero holds a coordinate, and infinity means that it is not known."""

    @property
    def held(self) -> CoordinateMask:
        return self.known_sigma == 0

    @property
    def given(self) -> CoordinateMask:
        return np.isfinite(self.known_sigma)

    @property
    def prior_weight(self) -> Points:
        """The inverse variance of each rough coordinate, and zero for the others."""
        return 1 / np.where(self.held, np.inf, self.known_sigma) ** 2

    def lines(self, layout: Points) -> tuple[PerLink, Float[np.ndarray, "links axes"]]:
        """Each link's length in a layout, and its direction from the second station to the first."""
        line = layout[self.first] - layout[self.second]
        length = np.maximum(np.sqrt(np.einsum("la,la->l", line, line)), 1e-9 * self.sigma)
        return length, line / length[:, None]

    def misfit(self, layout: Points) -> PerLink:
        """Each link's residual in sigmas. It is positive if the measured length is longer than the layout's."""
        return (self.length - self.lines(layout)[0]) / self.sigma

    def prior_cost(self, layout: Points) -> float:
        return float((self.prior_weight * (layout - self.known) ** 2).sum())

    def cost(self, layout: Points) -> float:
        """The chi2 of the links that fit and of the rough positions, and the price of each link that does not fit."""
        return float(capped(self.misfit(layout), self.credit).sum()) + self.prior_cost(layout)

    def fitting(self, layout: Points) -> LinkMask:
        """The links that are cheaper to keep than to leave out."""
        misfit = self.misfit(layout)
        return misfit**2 < price(misfit, self.credit)

    def pairs(self, used: LinkMask | slice = slice(None)) -> Int[np.ndarray, "2 pairs"]:
        """The two stations of these links, each pair once."""
        return np.unique(np.sort([self.first[used], self.second[used]], axis=0), axis=1)

    def degree(self, used: LinkMask) -> Int[np.ndarray, " stations"]:
        return np.bincount(np.concatenate([self.first[used], self.second[used]]), minlength=len(self.known))


def price(misfit: PerLink, credit: PerLink) -> PerLink:
    """The chi2 that it costs to leave each link out."""
    return credit * np.where(misfit > 0, LONG_PRICE, SHORT_PRICE)


def capped(misfit: PerLink, credit: PerLink) -> PerLink:
    """Each link's cost: its squared residual, or the price of leaving it out if that is less."""
    return np.minimum(misfit**2, price(misfit, credit))


def merge_repeats(
    pairs: Int[np.ndarray, "ranges 2"],
    ranges: Float[np.ndarray, " ranges"],
    sigma: Float[np.ndarray, " ranges"],
    known: Points,
    known_sigma: Points,
) -> tuple[Mesh, Int[np.ndarray, " ranges"]]:
    """The mesh, and the link that each range went into, or -1. Repeats that disagree become links of their own."""
    pair = pairs.min(1) * len(known) + pairs.max(1)
    link, waiting = np.full(len(ranges), -1), np.lexsort((ranges, pair))
    for _ in range(_MOST_PATHS):
        _, start, group, count = np.unique(pair[waiting], return_index=True, return_inverse=True, return_counts=True)
        median = waiting[start + (count - 1) // 2][group]
        agrees = np.abs(ranges[waiting] - ranges[median]) <= _OTHER_PATH * np.maximum(sigma[waiting], sigma[median])
        link[waiting[agrees]] = link.max(initial=-1) + 1 + group[agrees]
        waiting = waiting[~agrees]
    rows = np.flatnonzero(link >= 0)
    _, example, repeats = np.unique(link[rows], return_index=True, return_counts=True)
    weight = np.bincount(link[rows], sigma[rows] ** -2)
    length = np.bincount(link[rows], ranges[rows] / sigma[rows] ** 2) / weight
    first, second = pairs[rows[example]].T
    return Mesh(first, second, length, weight**-0.5, 1 + np.log(repeats) / 2, known, known_sigma), link
