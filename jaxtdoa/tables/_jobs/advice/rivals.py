"""Suggesting a `--within` that separates ambiguous fixes from their second solutions, in the table's coordinates."""

import math

import numpy as np
import polars as pl
from jaxtyping import Float

from ..._columns import AXES, GEODETIC

# This is accurate enough to compare a gap in degrees with a gap in metres.
_METRES_PER_DEGREE = 111e3
# A bound may be rounded by this share of the gap.
_ROUNDING = 0.1


def rival_hint(fixes: pl.DataFrame) -> str:
    text = f"{'the fix has' if fixes.height == 1 else 'most fixes have'} a rival that fits as well"
    names = [name for name in (GEODETIC if "latitude" in fixes.columns else AXES) if name in fixes.columns]
    pairs = (
        fixes.filter(pl.col("status").is_in(["ambiguous", "poor_fit"]))
        .select(*names, *(f"alternate_{name}" for name in names))
        .drop_nulls()
    )
    if pairs.is_empty():
        return f"{text}: say where the target can be, with --within"
    ends = np.sort(pairs.to_numpy().reshape(pairs.height, 2, -1), axis=1)
    metres = np.ones(len(names))
    if "latitude" in names:
        metres[:2] = _METRES_PER_DEGREE * np.array([1, math.cos(math.radians(np.median(ends[..., 0])))])
        # Across the date line, no one-sided bound on the longitude separates the two solutions.
        metres[1] *= np.ptp(ends[..., 1]) < 180
    bounds = np.array([_between(ends[:, 0, axis], ends[:, 1, axis]) for axis in range(len(names))])
    margins = np.minimum(bounds - ends[:, 0], ends[:, 1] - bounds) * metres
    # Choose the axis whose bound separates the most pairs, and then the one that separates them by the most metres.
    axis = max(range(len(names)), key=lambda axis: ((margins[:, axis] > 0).sum(), np.median(margins[:, axis])))
    name, bound, (low, high) = names[axis], f"{bounds[axis]:.12g}", np.median(ends[..., axis], axis=0)
    digits = 4 if metres[axis] != 1 else 2
    return (
        f"{text} (alternate_{names[0]}, ...), at {name} {high:.{digits}f} or {low:.{digits}f}: say where the target "
        f"can be, with --within {name}={bound}: for the first or --within {name}=:{bound} for the second"
    )


def _between(low: Float[np.ndarray, " fixes"], high: Float[np.ndarray, " fixes"]) -> float:
    """Return a round number about midway between `low` and `high`."""
    middle, gap = float(np.median((low + high) / 2)), float(np.median(high - low))
    return (round(middle, -math.floor(math.log10(2 * _ROUNDING * gap))) if gap > 0 else middle) + 0.0
