"""Each system's level of noise, measured from the residuals of a rough fit: a variance component estimate.

With few satellites the residuals cannot say which system the noise comes from, and free levels would be unstable. So
the systems begin with one level, and a system is given its own only when its residuals differ by more than chance.
"""

from collections.abc import Callable

import numpy as np

from ._rough import Column, Labels

# The fewest residuals from which the level of a whole file, and that of one system, is estimated.
_LEAST_SAMPLE, _LEAST_PART = 20, 6

# Each pair is a probability and that quantile of |x|, for a standard normal x. The noise is judged by the first, which
# leaves out reflections. The whole error is judged by the second, since it decides which fixes are good.
MOST, NEARLY_ALL = (0.8, 1.2816), (0.95, 1.96)

# The logarithm of a level from n residuals has a sigma of about 1 / √n. A difference of this many sigmas is
# significant, even though an epoch's residuals are not independent.
_SIGNIFICANT = 3.5

# A noisy system spoils the others' residuals until its weight has fallen. So the fit is repeated, until no level
# changes by this many of its sigmas. Smaller steps would follow chance.
_SETTLED, _MOST_ROUNDS = 2.0, 12


def levels(sample_of: Callable[[Column], Column], system: Labels, least: float) -> Column:
    """The level of each row's system, which is at least `least`.

    `sample_of` fits the rows under the levels that it is given. It returns a value for each row whose standard
    deviation is that row's true level, or NaN. Systems are numbered from 0.
    """
    sample = sample_of(np.full(len(system), least))
    level = np.full(len(system), max(spread(sample, MOST), least))
    apart: list[int] = []
    while (odd := _odd_system(sample, system, apart, least)) is not None:
        apart.append(odd)
        parts = [~np.isin(system, apart), *(system == number for number in apart)]
        counts = np.select(parts, [np.isfinite(sample[rows]).sum() for rows in parts])
        for _ in range(_MOST_ROUNDS):
            before, level = level, np.select(parts, [_part_level(sample[rows], least) for rows in parts])
            sample = sample_of(level)
            if (abs(np.log(level / before)) * np.sqrt(counts) < _SETTLED).all():
                break
    # Levels are rounded up to steps of √2, so that part of a file is weighted as the whole is.
    return least * 2 ** (np.ceil(2 * np.log2(level / least)) / 2)


def _odd_system(sample: Column, system: Labels, apart: list[int], least: float) -> int | None:
    """Of the systems that still share a level, one that differs from the rest by more than chance."""
    shared = np.isfinite(sample) & ~np.isin(system, apart)
    scores = {}
    for number in np.flatnonzero(np.bincount(system[shared])).tolist():
        own, rest = sample[shared & (system == number)], sample[shared & (system != number)]
        if min(len(own), len(rest)) >= _LEAST_PART:
            difference = np.log(_part_level(own, least) / _part_level(rest, least))
            scores[number] = difference / np.sqrt(1 / len(own) + 1 / len(rest))
    odd = [number for number, score in scores.items() if abs(score) > _SIGNIFICANT]
    # The noisiest goes first, since it makes the others look quiet.
    return max(odd, key=scores.__getitem__, default=None)


def _part_level(sample: Column, least: float) -> float:
    return max(spread(sample, MOST, _LEAST_PART), least)


def spread(sample: Column, quantile: tuple[float, float], fewest: int = _LEAST_SAMPLE) -> float:
    """The sigma of a normal distribution that has this quantile of the sample, or 0 if the sample is too small."""
    sizes = abs(sample[np.isfinite(sample)])
    return float(np.quantile(sizes, quantile[0])) / quantile[1] if len(sizes) >= fewest else 0.0
