"""The sizes of the transforms and of the search. Each grid compiles once.

After the first transform, real and complex samples are treated alike, as an analytic signal of `bins` points. A *tick*
is the time between two of those points: one complex sample, or two real ones. Inside this package times are in ticks,
and frequencies are in cycles per tick. A *cell* is a run of neighbouring frequency bins that are summed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

# Neighbouring bins are summed into a cell once a pair is aligned. Short events have smaller cells, to have enough.
CELL, FEWEST_CELLS = 16, 64
# The search sums neighbouring bins too, which repeats the correlation with a shorter period. With a period of this
# many times the greatest lag, a peak at that lag loses at most 7% of its height against the noise.
PERIOD_IN_REACHES = 5
# A block of pairs may hold this many numbers in one array, which bounds the working memory.
BLOCK = 2**21


class SearchGrid(NamedTuple):
    """The static shape of the work on one event."""

    tick: int
    """The number of samples in a tick."""
    bins: int
    """The number of frequency bins in a spectrum."""
    cell: int
    """The number of bins in a cell."""
    pooled: int
    """The number of bins that the search over lags sums into one."""
    reach: int
    """The greatest lag that is searched, in ticks."""
    max_shift: float | None
    """The greatest shift that is searched, in cycles per tick."""

    @property
    def lags(self) -> np.ndarray:
        """The lags of the search, half a tick apart."""
        return np.arange(-2 * self.reach, 2 * self.reach + 1) / 2


def grid_for(length: int, tick: int, max_lag: float, max_shift: float | None) -> SearchGrid:
    """The grid for events of `length` samples. The lag is in ticks, and the shift in cycles per tick."""
    ticks = math.ceil(length / tick)
    reach = min(fast_size(math.ceil(min(max_lag, ticks)) + 2), ticks)
    needed = ticks + reach  # No lag of the search may wrap around.
    cell = min(CELL, max(2, _power_of_two_below(needed / FEWEST_CELLS)))
    pooled = _power_of_two_below(needed / max(PERIOD_IN_REACHES * reach, FEWEST_CELLS))
    multiple = max(cell, pooled)
    return SearchGrid(tick, multiple * fast_size(math.ceil(needed / multiple)), cell, pooled, reach, max_shift)


def fast_size(least: int) -> int:
    """The first size from `least` on that has no prime factor above 5."""
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(3))
    return min(odd * 2 ** max(0, math.ceil(math.log2(least / odd))) for odd in odd_parts)


def _power_of_two_below(number: float) -> int:
    return 2 ** max(0, math.floor(math.log2(number)))


def pairs_of(stations: int) -> tuple[Int[np.ndarray, " P"], Int[np.ndarray, " P"]]:
    """The first and the second station of every pair."""
    first, second = np.triu_indices(stations, 1)
    return first.astype(np.int32), second.astype(np.int32)


def in_blocks(function: Callable[..., PyTree], *arguments: Any, size: int) -> PyTree:
    """Map a function over its arguments' rows, as many at a time as `BLOCK` allows. Each works on `size` numbers."""
    count = len(arguments[0])
    if count * size <= BLOCK:
        return jax.vmap(function)(*arguments)
    # A block that divides the count leaves no remainder to compile. A gradient computes each block again.
    block = max(rows for rows in range(1, max(1, BLOCK // size) + 1) if count % rows == 0)
    return jax.lax.map(jax.checkpoint(lambda row: function(*row)), arguments, batch_size=block)
