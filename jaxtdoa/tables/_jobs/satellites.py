"""Adding the errors of satellite orbits and clocks, and of the atmosphere, to the covariance of a track.

These errors last for many minutes, so a track cannot average them away, and its covariance cannot fall below what they
cause in one epoch. Fitting them as states would mistake multipath for such errors, and makes tracks in cities worse.
"""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .packing.batches import Batch

LASTING = "lasting_sigma"
# If a table does not say which part of a range's sigma persists, all of it does, up to this many metres.
_MOST_LASTING = 3.0
# Navigation satellites orbit farther than this many metres from the Earth's centre.
_LEAST_ORBIT = 2e7
# A track bridges a short loss of satellites. So an epoch takes the floor of another that is at most `_NEARBY` epochs
# away, if that one's variance is less than `_BETTER` times its own.
_NEARBY, _BETTER = 10, 0.5


def is_gnss(measurements: Measurements) -> bool:
    """Whether the ranges come from navigation satellites."""
    if "range" not in measurements.kinds or not measurements.options.earth_rotation:
        return False
    radius = measurements.rows.select(pl.sum_horizontal(pl.col(measurements.axes) ** 2).sqrt().median()).item()
    return measurements.gps_time or radius > _LEAST_ORBIT


def with_lasting_errors(track: jt.Track, batch: Batch, kind: int, causal: bool) -> jt.Track:
    """Widen the covariance of a track's position and biases. `kind` is the index of the ranges among the kinds."""
    ranges: Any = batch.model.kinds[kind]
    rows, total = batch.rows, pl.col("range_sigma")
    stated = pl.col(LASTING) if LASTING in rows.columns else pl.lit(None, pl.Float64)
    part = pl.min_horizontal(total, stated.fill_null(_MOST_LASTING))
    used, source = np.asarray(track.used[kind]), batch.sources[kind]
    lasting, whole = (rows.select(each).to_series().to_numpy()[source] for each in (part, total))
    share = np.where(used, (lasting / whole) ** 2, 0).sum(-1) / np.maximum(used.sum(-1), 1)

    alone = jt.Range(np.where(used, np.maximum(lasting, whole / 1000), np.inf), ranges.bias, ranges.groups)
    model = jt.Model(jt.Stations(batch.model.stations.position, frame="ecef"), [alone])
    floor = _best_nearby(np.asarray(jt.crlb(model, jt.State(track.position)).matrix), causal)

    # The track's own covariance already includes that share of the errors, though averaged over epochs.
    matrix, size = np.array(track.covariance.matrix), floor.shape[-1]
    lacking = floor - share[..., None, None] * matrix[..., :size, :size]
    values, vectors = np.linalg.eigh(np.nan_to_num(lacking))
    matrix[..., :size, :size] += (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
    return dataclasses.replace(track, covariance=dataclasses.replace(track.covariance, matrix=matrix))


def _best_nearby(covariance: np.ndarray, causal: bool) -> np.ndarray:
    """Choose each epoch's floor from `covariance`, which is (tracks, epochs, ...).

    It is the epoch's own covariance or a much smaller one nearby. If none nearby is finite, the last choice is kept.
    """
    size = np.nan_to_num(np.trace(covariance[..., :3, :3], axis1=-2, axis2=-1), nan=np.inf)
    epochs, reach = np.arange(size.shape[1]), (_NEARBY, 0 if causal else _NEARBY)
    padded = np.pad(size, ((0, 0), reach), constant_values=np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, sum(reach) + 1, axis=1)
    chosen = np.maximum.accumulate(np.where(windows.min(-1) < np.inf, epochs, 0), axis=1)
    if not causal:
        chosen = np.maximum(chosen, (size < np.inf).argmax(1, keepdims=True))
    best = np.where(windows.min(-1) < _BETTER * size, epochs - _NEARBY + windows.argmin(-1), epochs)
    best = np.take_along_axis(best, chosen, 1)
    return np.take_along_axis(covariance, best[..., None, None], 1)
