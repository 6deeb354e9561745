"""Combining the pieces of a long event into one time for each station.

The times of each piece share an arbitrary constant. Some pieces hear nothing and some hear another source, so the
result comes from the largest group of pieces that agree.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .measure import Delays

Values = Float[np.ndarray, "pieces n"]
Mask = Bool[np.ndarray, "pieces n"]

# Two pieces agree on a station's time if they differ by less than this many sigmas plus the width of a correlation
# peak.
_SIGMAS = 4
# This many pieces, from among those that the most stations heard, are tried as the core of the group.
_CANDIDATES = 64
# A sigma is not taken to be below this, in seconds or Hz, which keeps the weights finite.
LEAST_SIGMA = 1e-12


class Combined(NamedTuple):
    found: Float[np.ndarray, "4 n"]
    """The fields of `Delays`."""
    used: Bool[np.ndarray, " pieces"]
    best: int
    """The piece at the core of the group."""


def combine(pieces: Delays, bandwidth: float, duration: float, wander: float) -> Combined:
    """Combine one event's pieces.

    `duration` is the length of a piece, and `wander` is how far a delay may move and still be the same one, both in
    seconds.
    """
    width = 1 / bandwidth + wander
    time, sigma = pieces.time, np.maximum(pieces.time_sigma, LEAST_SIGMA)
    counts = np.isfinite(time).sum(-1)
    if len(time) == 1 or not counts.any():
        return Combined(np.array(pieces)[:, 0], counts > 0, 0)
    # Among equals, the candidates are spread over the whole event.
    order = np.lexsort((np.arange(len(time)) % max(len(time) // _CANDIDATES, 1), -counts))
    candidates = order[: min(_CANDIDATES, np.count_nonzero(counts))]
    groups = [_agreeing(time - time[each], _SIGMAS * np.hypot(sigma, sigma[each]) + width) for each in candidates]
    place = max(range(len(groups)), key=lambda each: groups[each].sum() - groups[each].any(-1).sum())
    best, kept = int(candidates[place]), groups[place]

    # A station that the core piece missed counts where two of the group's pieces agree on it.
    aligned = time - _median(np.where(kept, time - time[best], np.nan), -1)
    others = (np.abs(aligned - _median(aligned, 0)) < _SIGMAS * sigma + width) & np.isnan(time[best])
    kept = kept | (others & (others.sum(0) > 1))
    times = _mean(time, sigma, kept, 1 / bandwidth)
    shift_sigma = np.maximum(pieces.shift_sigma, LEAST_SIGMA)
    shifts = _mean(pieces.shift, shift_sigma, kept & np.isfinite(pieces.shift), 1 / duration)
    return Combined(np.array([*times, *shifts]), kept.any(-1), best)


def _agreeing(differences: Values, tolerance: Values) -> Mask:
    """Mark the times that agree with a candidate's up to a constant, in the pieces in which most times do."""
    close = np.abs(differences - _median(differences, -1)) < tolerance
    shared, agreed = np.isfinite(differences).sum(-1, keepdims=True), close.sum(-1, keepdims=True)
    return close & (agreed > 1) & (3 * agreed > 2 * shared)


def _median(values: Values, axis: int) -> Values:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        return np.nanmedian(values, axis, keepdims=True)


def _mean(
    values: Values, sigma: Values, kept: Mask, peak_width: float
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Fit each station's value by least squares, with a free constant in each piece. Scatter widens the sigmas.

    A sigma that is wider than a correlation peak was widened to cover a second peak. That ambiguity is the same in
    every piece, so averaging does not reduce it.
    """
    if not kept.any():
        return np.full(values.shape[1], np.nan), np.full(values.shape[1], np.nan)
    rows, heard = kept.any(-1), kept.any(0)
    scale = np.median(sigma[kept])
    weight, values = np.where(kept, (scale / sigma) ** 2, 0)[rows], np.where(kept, values, 0)[rows]
    share = weight / weight.sum(-1, keepdims=True)

    def centred(array: Values) -> Values:
        return array - (share * array).sum(-1, keepdims=True)

    normal = np.diag(weight.sum(0)) - weight.T @ share
    mean = np.linalg.lstsq(normal, (weight * centred(values)).sum(0), rcond=1e-12)[0]
    spare = kept.sum() - rows.sum() - heard.sum() + 1
    scatter = np.sqrt((weight * centred(values - mean) ** 2).sum() / spare) if spare > 0 else 0.0
    total = np.where(heard, weight.sum(0), np.nan)
    usual = _median(np.where(kept, sigma, np.nan), 0)[0]
    mean_sigma = np.maximum(max(scale, scatter) / np.sqrt(total), np.where(usual > peak_width, usual, 0))
    return np.where(heard, mean - mean[heard].mean(), np.nan), mean_sigma
