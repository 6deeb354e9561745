"""Cubic splines over time, each with a value and a rate at every knot.

The rate is a random walk, and the value is its integral: the two-state model of a clock. A curve's *wander* is the
standard deviation by which its rate changes in one second, and a *cell* is the interval between two knots. Given the
states at two knots, the most probable curve between them is Hermite's cubic, so a curve's value at any time is linear
in four unknowns.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

PerCurve = Float[np.ndarray, " curves"]
PerSample = Float[np.ndarray, " samples"]
Indices = Int[np.ndarray, " samples"]

# The prior's variance between neighbouring knots is at least this fraction of the variance that the measurements
# between them give. Under a stiffer prior, the measurements would be lost in rounding.
STIFFEST = 1e-5
# A block has at least this many unknowns, so that the loop over the blocks costs less than their arithmetic.
_LEAST_BLOCK = 64
# The Cholesky factor of the normal equations holds at most this many numbers, which is half a GiB.
_MOST_ENTRIES = 2**26
_MOST_CELLS = 50_000


class Samples(NamedTuple):
    """Linear functions of the unknowns. Each depends only on the values and rates at the two ends of one cell."""

    columns: Int[np.ndarray, "samples 4"]
    weights: Float[np.ndarray, "samples 4"]

    def of(self, unknowns: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " samples"]:
        return np.einsum("sk,sk->s", self.weights, unknowns[self.columns])

    def matrix(self, size: int) -> sparse.csr_array:
        starts = np.arange(0, self.columns.size + 1, 4, dtype=self.columns.dtype)
        return sparse.csr_array((self.weights.ravel(), self.columns.ravel(), starts), (len(self.columns), size))


def most_cells(curves: int, statics: int) -> int:
    """How many cells fit in memory, for this many curves and this many unknowns that are constant in time."""
    block = max(2 * curves, _LEAST_BLOCK)
    return int(np.clip(_MOST_ENTRIES // (4 * curves * (block + statics)), 1, _MOST_CELLS))


def knots_among(time: PerSample, cells: int) -> Float[np.ndarray, " knots"]:
    """Choose knots among the sorted times, so that each cell holds about equally many of them."""
    knots = np.unique(time[np.linspace(0, len(time) - 1, cells + 1).round().astype(int)])
    if len(knots) < 2:
        return np.array([knots[0], knots[0] + 1])
    # A cell that is far shorter than the usual one adds only stiffness.
    apart = np.diff(knots) > 1e-3 * np.median(np.diff(knots))
    return knots[np.append(apart, True)]


class Curves:
    """Several curves on one set of knots. The unknowns are in order of knot, so the normal equations are banded.

    Args:
        knots: The times of the knots, in seconds.
        begin: The first time that each curve must cover. A curve has unknowns only for the knots around its span.
        end: The last time that each curve must cover.
    """

    def __init__(self, knots: Float[np.ndarray, " knots"], begin: PerCurve, end: PerCurve) -> None:
        self.knots = knots
        self.first = np.clip(np.searchsorted(knots, begin) - 2, 0, len(knots) - 2)
        self.last = np.clip(np.searchsorted(knots, end) + 1, self.first + 1, len(knots) - 1)
        counts = self.last - self.first + 1
        # The index that each curve's knot 0 would have in `_knot` and `_column`.
        self._zero = np.cumsum(counts) - counts - self.first
        self._curve = np.repeat(np.arange(len(counts)), counts)
        self._knot = np.arange(counts.sum()) - self._zero[self._curve]
        self._column = np.empty(len(self._knot), np.int32)
        self._column[np.argsort(self._knot, kind="stable")] = 2 * np.arange(len(self._knot))
        self.size = 2 * len(self._knot)
        self.spacing = float(np.median(np.diff(knots)))

    @property
    def block_edges(self) -> Int[np.ndarray, " edges"]:
        """The edges of blocks of whole knots. A sample depends on at most two blocks, which are neighbours."""
        edges = [0]
        for end in 2 * np.cumsum(np.bincount(self._knot)):
            if end - edges[-1] >= _LEAST_BLOCK or end == self.size > edges[-1]:
                edges.append(end)
        return np.array(edges)

    def _ends(self, curve: Indices, cell: Indices) -> Int[np.ndarray, "samples 4"]:
        """The columns of the value and the rate at each end of a cell."""
        place = self._zero[curve] + cell
        before, after = self._column[place], self._column[place + 1]
        return np.stack([before, before + 1, after, after + 1], axis=-1)

    def _place(self, curve: Indices, time: PerSample) -> tuple[Indices, PerSample, PerSample, PerSample]:
        """Each time's cell, the cell's length, the fraction of it that has passed, and the seconds outside it."""
        cell = np.searchsorted(self.knots, time, "right") - 1
        cell = np.clip(cell, self.first[curve], self.last[curve] - 1)
        length, past = np.diff(self.knots)[cell], time - self.knots[cell]
        inside = np.clip(past, 0, length)
        return cell, length, inside / length, past - inside

    def sample(self, curve: Indices, time: PerSample) -> Samples:
        """The values of some curves at some times. Outside its knots, a curve is extrapolated along a straight line."""
        cell, length, past, outside = self._place(curve, time)
        left, later = 1 - past, past**2 * (3 - 2 * past)
        rates = length * past * left**2 + np.minimum(outside, 0), np.maximum(outside, 0) - length * past**2 * left
        return Samples(self._ends(curve, cell), np.stack([1 - later, rates[0], later, rates[1]], axis=-1))

    def unresolved(self, curve: Indices, time: PerSample) -> PerSample:
        """The variance of a curve between its knots, given the states at the knots, for a wander of 1."""
        _, length, past, outside = self._place(curve, time)
        return ((length * past * (1 - past)) ** 3 + np.abs(outside) ** 3) / 3

    def least_wander(self, precision: PerCurve) -> PerCurve:
        """The wander below which `STIFFEST` takes over. `precision` is the information on a value from one cell."""
        return np.sqrt(STIFFEST / precision / self.spacing**3)

    def transitions(self, wander: PerCurve, precision: PerCurve) -> tuple[Samples, Indices]:
        """The prior, as two whitened rows for each cell of each curve, and the curve of each row."""
        inner = self._knot < self.last[self._curve]
        curve, cell = self._curve[inner], self._knot[inner]
        step, power, floor = np.diff(self.knots)[cell], wander[curve] ** 2, STIFFEST / precision[curve]
        of_rate, both = power * step + floor / self.spacing**2, power * step**2 / 2
        gain = both / of_rate
        of_value = power * step**3 / 3 + floor - gain * both  # The variance of the value, given the change of the rate.
        zero, one = np.zeros_like(step), np.ones_like(step)
        rate = np.stack([zero, -one, zero, one], axis=-1) / np.sqrt(of_rate)[:, None]
        value = np.stack([-one, gain - step, one, -gain], axis=-1) / np.sqrt(of_value)[:, None]
        return Samples(np.tile(self._ends(curve, cell), (2, 1)), np.concatenate([rate, value])), np.tile(curve, 2)

    @property
    def first_columns(self) -> Int[np.ndarray, "curves 2"]:
        """The columns of each curve's value and rate at its first knot."""
        return self._ends(np.arange(len(self.first)), self.first)[:, :2]
