"""A rough fix at each epoch, which the corrections and the sigmas need before the real one can be made.

It is plain least squares in NumPy, so that reading a file compiles nothing. None of it reaches the result: a
kilometre's error here changes a correction by centimetres, or in height by a few decimetres.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ._signals import SPEED_OF_LIGHT

Column = Float[np.ndarray, " rows"]
Vectors = Float[np.ndarray, "3 rows"]
Labels = Int[np.ndarray, " rows"]

_ROTATION_RATE = 7.2921151467e-5  # rad/s

# From the Earth's centre, five steps come within a metre.
_STEPS = 6

# No reflection is this long. A range that is so far off has slipped by a code period, or has a wrong ephemeris.
BLUNDER = 3000.0  # m
_MOST_BLUNDERS = 4

# A normal matrix is singular if its determinant is below this fraction of its trace cubed.
_SINGULAR = 1e-9


@dataclass(frozen=True)
class RoughFit:
    """A linear fit of three unknowns at each epoch, and one offset for each group of its rows."""

    solution: Float[np.ndarray, "3 epochs"]  # 0 where it is undetermined
    determined: Bool[np.ndarray, " epochs"]
    dof: Float[np.ndarray, " epochs"]
    # Each residual, scaled to have its measurement's variance. NaN where it has no weight, or no other checks it.
    residual: Column


def fit(design: Vectors, values: Column, weight: Column, epoch: Labels, group: Labels) -> RoughFit:
    """Weighted least squares for all epochs at once. Taking out each group's mean eliminates its offset."""
    total = np.maximum(np.bincount(group, weight), np.finfo(float).tiny)
    *design_rows, values = (row - (np.bincount(group, weight * row) / total)[group] for row in (*design, values))
    design = np.array(design_rows)
    normal = np.array([[np.bincount(epoch, weight * a * b) for a in design] for b in design]).T
    determined = np.linalg.det(normal) > _SINGULAR * np.trace(normal, axis1=1, axis2=2) ** 3
    inverse = np.linalg.inv(np.where(determined[:, None, None], normal, np.eye(3))) * determined[:, None, None]
    solution = np.einsum("eij,je->ie", inverse, np.array([np.bincount(epoch, weight * a * values) for a in design]))

    leverage = weight * (1 / total[group] + np.einsum("ir,rij,jr->r", design, inverse[epoch], design))
    redundancy = np.where(determined[epoch] & (weight > 0), 1 - leverage, 0)
    residual = values - (design * solution[:, epoch]).sum(axis=0)
    scaled = residual / np.sqrt(np.where(redundancy > 1e-3, redundancy, np.nan))
    return RoughFit(solution, determined, np.rint(np.bincount(epoch, redundancy)), scaled)


def sight(satellite: Vectors, receiver: Vectors) -> tuple[Vectors, Column]:
    """The direction to each satellite, and its distance corrected for the Earth's rotation (the Sagnac effect)."""
    offset = satellite - receiver
    distance = np.sqrt((offset * offset).sum(axis=0))
    turn = (satellite[0] * receiver[1] - satellite[1] * receiver[0]) * (_ROTATION_RATE / SPEED_OF_LIGHT)
    return offset / distance, distance + turn


def locate(
    satellite: Vectors, ranges: Column, epoch: Labels, clock: Labels
) -> tuple[Vectors | None, Bool[np.ndarray, " rows"]]:
    """The receiver's position at each row, and which ranges are not blunders.

    An epoch that has no fix borrows that of the nearest epoch that has one. If no epoch has a fix, the positions are
    None.
    """
    position = np.zeros((3, epoch.max() + 1))
    found, sound = np.zeros(position.shape[1], bool), np.ones(len(epoch), bool)
    pending = np.arange(len(epoch))
    for _ in range(_MOST_BLUNDERS + 1):
        epochs, own = np.unique(epoch[pending], return_inverse=True)
        position[:, epochs], last = _iterate(satellite[:, pending], ranges[pending], own, clock[pending])
        size = np.nan_to_num(abs(last.residual))
        worst = np.zeros(len(epochs))
        np.maximum.at(worst, own, size)
        found[epochs] = last.determined & (worst <= BLUNDER) & (abs(last.solution).max(axis=0) < BLUNDER)
        # With one degree of freedom all residuals are alike, and none can be blamed.
        again = ((worst > BLUNDER) & (last.dof >= 2))[own]
        sound[pending[again & (size == worst[own])]] = False
        pending = pending[again & (size < worst[own])]
        if not len(pending):
            break
    # Where leaving some out led to no agreement, all stay, and the fix's status will say so.
    sound |= ~found[epoch]
    if not found.any():
        return None, sound
    known = np.flatnonzero(found)
    nearest = known[np.rint(np.interp(epoch, known, np.arange(len(known)))).astype(int)]
    return position[:, nearest], sound


def _iterate(
    satellite: Vectors, ranges: Column, epoch: Labels, clock: Labels
) -> tuple[Float[np.ndarray, "3 epochs"], RoughFit]:
    position, weight = np.zeros((3, epoch.max() + 1)), np.ones(len(epoch))
    steps = 0
    while True:
        direction, distance = sight(satellite, position[:, epoch])
        step = fit(-direction, ranges - distance, weight, epoch, clock)
        position, steps = position + step.solution, steps + 1
        if steps == _STEPS:
            return position, step
