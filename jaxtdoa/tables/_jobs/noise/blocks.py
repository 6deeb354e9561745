"""Gathering linearised rows into the blocks that the levels are fitted to: single fixes, or windows of a track.

Within a window, the target follows a parabola plus a white acceleration. The level of that acceleration is fitted along
with the noise, whatever motion model was asked for, so that too stiff a model is not mistaken for noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

import jaxtdoa as jt

from ...._equations.structure import Structure
from .linearised import LinearisedRows
from .reml import GIVEN, Blocks, Matrices

# The work on a block grows with the cube of its rows. Leaving some out loses precision, and biases nothing.
MOST_ROWS = 64
# A window has about `_WINDOW_ROWS` rows and at least `_LEAST_EPOCHS` epochs, so its parabola uses few of its degrees of
# freedom.
_WINDOW_ROWS, _LEAST_EPOCHS = 40, 4
# Singular values of A below this share of the largest, with its columns scaled alike, are rounding error.
_RANK = 1e-10
# The fractional parts of this number's multiples spread evenly, and do not synchronise with any period in the data.
GOLDEN = (5**0.5 - 1) / 2

Slopes = Float[np.ndarray, "blocks rows _"]


class Course(NamedTuple):
    """The times, states and stations that link the epochs of a batch of tracks."""

    time: Float[np.ndarray, "tracks epochs"]
    state: jt.State
    """The states at which the rows were linearised."""
    stations: Int[np.ndarray, "tracks epochs slots"] | None
    """The station in each slot, or None if each station keeps its own slot."""
    places: Float[np.ndarray, "tracks epochs slots axes"]
    clocked: bool
    """Whether a clock model links the bias of each epoch to the next."""


def gather(
    structure: Structure,
    rows: LinearisedRows,
    levels: Sequence[int],
    usable: Bool[np.ndarray, "*fixes"],
    course: Course | None,
) -> tuple[Blocks, Int[np.ndarray, "blocks rows"]]:
    """Return the blocks, and each row's index in the flattened `rows`. `levels` has each kind's level, or `GIVEN`."""
    live = (rows.sigma > 0) & usable[..., None] & np.isfinite(rows.design).all(-1)
    live &= np.isfinite(rows.effect).all((-1, -2))
    width, measured = live.shape[-1], sum(structure.row_counts)
    place, live = _choose(live, rows.slot[..., 0], measured, course is not None)

    def chosen(values: np.ndarray) -> np.ndarray:
        picked = values.reshape(-1, *values.shape[rows.sigma.ndim :])[place]
        return np.where(np.expand_dims(live, tuple(range(2, picked.ndim))), picked, 0)

    sigma, epoch, slot = np.where(live, chosen(rows.sigma), 1), place // width, chosen(rows.slot)
    design = chosen(rows.design) / sigma[..., None]
    level = np.repeat([*levels, GIVEN], [*structure.row_counts, width - measured])[place % width]
    known = _station_errors(chosen(rows.effect) / sigma[..., None, None], slot, epoch, course)
    free, residual, wander = design[..., :-1], design[..., -1], np.zeros((len(place), 0, *known.shape[1:]))
    track = np.zeros(len(place), int)
    if course is not None:
        free, residual, wander = _along(structure, course, design, epoch, live)
        track = np.unique(epoch[:, 0] // course.time.shape[1], return_inverse=True)[1]
    projector = _projector(free, live)
    # Each process noise starts at the level at which it adds as much variance as the measurement noise.
    size = np.einsum("bij,bkij->bk", projector, wander)
    for number in range(track.max(initial=-1) + 1):
        own = track == number
        total = size[own].sum(0) / max(np.einsum("bii", projector[own]).sum(), 1)
        wander[own] /= np.where(total > _RANK * np.abs(wander[own]).max((0, 2, 3)), total, np.inf)[:, None, None]
    residual = np.einsum("bij,bj->bi", projector, residual)
    return Blocks(projector, residual, np.where(live, level, GIVEN), known, wander, track), place


def join(parts: Sequence[Blocks]) -> Blocks:
    """Join the blocks of several batches, and pad the rows of each block at the end."""
    width, padded, tracks = max(part.residual.shape[1] for part in parts), [], 0

    def pad(values: np.ndarray, axes: int, fill: int = 0) -> np.ndarray:
        widths = [(0, 0)] * (values.ndim - axes) + [(0, width - values.shape[-1])] * axes
        return np.pad(values, widths, constant_values=fill)

    for projector, residual, level, known, wander, track in parts:
        arrays = pad(projector, 2), pad(residual, 1), pad(level, 1, GIVEN), pad(known, 2), pad(wander, 2)
        padded.append((*arrays, track + tracks))
        tracks += track.max(initial=-1) + 1
    return Blocks(*map(np.concatenate, zip(*padded)))


def _choose(
    live: Bool[np.ndarray, "*fixes width"], slot: Int[np.ndarray, "*fixes width"], measured: int, windows: bool
) -> tuple[Int[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks rows"]]:
    """Choose each block's rows, and mark those that are not padding. A large block keeps all the rows of some slots."""
    width = live.shape[-1]
    rank = np.where(np.arange(width) < measured, slot * GOLDEN % 1, -1)
    rank, place = np.where(live, rank, np.inf), np.arange(live.size).reshape(live.shape)
    epochs = 1
    if windows:
        each = live.sum() / max(live.any(-1).sum(), 1)
        epochs = min(max(_LEAST_EPOCHS, round(_WINDOW_ROWS / max(each, 1))), live.shape[1])
        more = [(0, 0), (0, -live.shape[1] % epochs), (0, 0)]
        rank, place = np.pad(rank, more, constant_values=np.inf), np.pad(place, more)
    rank, place = rank.reshape(-1, epochs * width), place.reshape(-1, epochs * width)
    counts = np.isfinite(rank).sum(1)
    order = np.argsort(rank, axis=1, kind="stable")[:, : min(max(counts.max(), 1), MOST_ROWS)]
    rank, place = (np.take_along_axis(values, order, 1)[counts > 0] for values in (rank, place))
    return np.where(np.isfinite(rank), place, place[:, :1]), np.isfinite(rank)


def _station_errors(
    effect: Float[np.ndarray, "blocks rows ends errors"],
    slot: Int[np.ndarray, "blocks rows ends"],
    epoch: Int[np.ndarray, "blocks rows"],
    course: Course | None,
) -> Matrices:
    """Return the covariance of rows that share a station's errors.

    A position error lasts while the station stays put.
    """
    station, places = slot, np.zeros((*slot.shape, 0))
    if course is not None:
        places = course.places.reshape(-1, *course.places.shape[2:])[epoch[..., None], slot]
        if course.stations is not None:
            station = course.stations.reshape(course.time.size, -1)[epoch[..., None], slot]
    shared = np.zeros((*epoch.shape, epoch.shape[1]))
    for i, j in np.ndindex(2 * slot.shape[-1:]) if effect.any() else ():
        stays = (places[:, :, None, i] == places[:, None, :, j]).all(-1)
        of_offset = effect[:, :, None, i, 0] * effect[:, None, :, j, 0]
        of_place = effect[:, :, i, 1:] @ effect[:, :, j, 1:].mT
        shared += (station[:, :, None, i] == station[:, None, :, j]) * (of_offset + stays * of_place)
    return shared


def _along(
    structure: Structure,
    course: Course,
    design: Slopes,
    epoch: Int[np.ndarray, "blocks rows"],
    live: Bool[np.ndarray, "blocks rows"],
) -> tuple[Slopes, Float[np.ndarray, "blocks rows"], Float[np.ndarray, "blocks sorts rows rows"]]:
    """Return each window's design matrix A, its residuals, and the covariance that each process noise adds."""
    parts, first = structure.parts, epoch.min(1, keepdims=True)

    def since_first(values: object) -> Slopes:
        by_epoch = np.nan_to_num(np.asarray(values)).reshape(course.time.size, -1)
        return by_epoch[epoch] - by_epoch[first]

    time, by_position = since_first(course.time), design[..., parts["position"]]
    by_velocity = design[..., parts["velocity"]] if parts["velocity"] else 0 * by_position
    # The residuals become those of a target at rest in its first position, so that all its motion is in them.
    residual = design[..., -1] + (by_position * since_first(course.state.position)).sum(-1)
    free, wander, tied = [by_position], [], {*parts["position"], *parts["velocity"]}
    if not structure.static:
        velocity = np.nan_to_num(np.asarray(course.state.velocity)).reshape(course.time.size, -1)
        residual += (by_velocity * velocity[epoch]).sum(-1)
        free += [by_position * time + by_velocity, by_position * time**2 / 2 + by_velocity * time]
        wander.append(_white_acceleration(time, by_position, by_velocity))
    if course.clocked and parts["bias"]:
        by_bias = design[..., parts["bias"]]
        residual += (by_bias * since_first(course.state.bias)).sum(-1)
        free += [by_bias, by_bias * time]
        wander += [_white_acceleration(time, by_bias, 0 * by_bias), np.minimum(time, time.mT) * (by_bias @ by_bias.mT)]
        tied.update(parts["bias"])
    # Every other unknown is new at each epoch.
    is_at = (epoch - first)[..., None] == np.arange((epoch - first).max(initial=0) + 1)
    free += [design[..., column, None] * is_at for column in range(structure.size) if column not in tied]
    stacked = np.stack(wander, 1) if wander else np.zeros((len(live), 0, live.shape[1], live.shape[1]))
    return np.concatenate(free, -1), residual, stacked


def _white_acceleration(time: Slopes, by_position: Slopes, by_velocity: Slopes) -> Matrices:
    """Return the covariance of the rows under a white acceleration of unit density.

    An impulse at time τ moves a later row by a − bτ. The covariance of two rows is the integral of the product of those
    terms, up to the time of the earlier row.
    """
    a, b, earlier = by_position * time + by_velocity, by_position, np.minimum(time, time.mT)
    return (a @ a.mT) * earlier - (a @ b.mT + b @ a.mT) * earlier**2 / 2 + (b @ b.mT) * earlier**3 / 3


def _projector(free: Slopes, live: Bool[np.ndarray, "blocks rows"]) -> Matrices:
    """Return the projector onto the part of the live rows' space that is orthogonal to the columns of `free`."""
    size = np.linalg.norm(free, axis=1, keepdims=True)
    basis, values, _ = np.linalg.svd(free / np.where(size > 0, size, 1), full_matrices=False)
    basis *= values[:, None] > _RANK * values[:, None, :1]
    return live[..., None] * np.eye(live.shape[1]) - basis @ basis.mT
