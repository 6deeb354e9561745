"""The stations' fitted offsets, as a `Track` gives them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..flow import namespace
from ..series import places
from .errors import Labels, in_slots, offset_channels, over_labels
from .fit import Joint


class Offsets(NamedTuple):
    """The fitted offsets of the first kind that has uncertain ones.

    They are by epoch and place, or by station, with NaN where there is no station.
    """

    value: Float[Array, "tracks *epochs stations"]
    sigma: Float[Array, "tracks *epochs stations"]


def offsets_by_epoch(joint: Joint) -> Offsets | None:
    """The offset of the station in each place at each epoch."""
    (_, problem, *_), lasting, xp = joint.tracks.epochs, joint.tracks.lasting, namespace(joint.errors)
    if lasting is None or not (channels := offset_channels(problem)):
        return None
    placed = joint.tracks.epochs.present[..., None] & xp.isfinite(problem.position).all(-1)
    sigma = (lasting.scale * xp.sqrt(in_slots(lasting, joint.variances)))[..., 0]
    return Offsets(*(xp.where(placed, part, xp.nan) for part in (problem.offsets[channels[0]], sigma)))


def latest_offsets(offsets: Offsets, labels: Labels, count: int) -> Offsets:
    """The offset of each of `count` stations, from its last epoch with a positive sigma, or else its last epoch."""
    xp, epochs = namespace(offsets.value), offsets.value.shape[1]
    rank = (places(offsets.value)[:, None] + epochs * (offsets.sigma > 0)).astype(offsets.value.dtype)
    rank = xp.where(xp.isfinite(offsets.value), rank, -1)
    last = over_labels(labels, rank[..., None], count, "maximum", -1)[..., 0]
    chosen = (rank >= 0) & (rank == xp.take_along_axis(last[:, None], labels, 2))
    values = xp.where(chosen[..., None], xp.stack(offsets, -1), -xp.inf)
    values = xp.where(last[..., None] >= 0, over_labels(labels, values, count, "maximum", -np.inf), xp.nan)
    return Offsets(values[..., 0], values[..., 1])
