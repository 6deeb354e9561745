"""Estimating noise levels from linear equations, by restricted maximum likelihood (REML) that allows for outliers.

The rows come in independent blocks, y = A x + e. The covariance of e is V = V₀ + Σ θₖ Cₖ, and each θ is a squared
level. With the unknowns x eliminated, the information in y is

    P = V⁻¹ − V⁻¹A (AᵀV⁻¹A)⁻¹ AᵀV⁻¹.

Row i has the redundancy rᵢ = θ Cᵢᵢ Pᵢᵢ and Baarda's test wᵢ = (Py)ᵢ / √Pᵢᵢ, which is standard normal at the right
levels whatever the geometry. For the noise of a kind, the equation of REML says that the mean of w², weighted by r, is
one. Two things make that robust:

- An outlier spoils all the tests of its block. So the worst row is set aside, repeatedly, for as long as its test
  fails. That test still enters the mean, weighted by the redundancy that was removed with the row.
- Where a row has little redundancy, an outlier can pass its test. So the tests are taken as a mixture of a normal
  distribution and a uniform one, and each is weighted by its probability of being normal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Matrices = Float[np.ndarray, "blocks rows rows"]
PerRow = Float[np.ndarray, "blocks rows"]
Tests = Float[np.ndarray, " tests"]

GIVEN = -1
"""The level number of a row whose sigma is not fitted."""

# One good row in 2,000 fails a test at this many sigmas.
_FAILS = 3.5
# The uniform distribution reaches this many sigmas either way, which is far enough to tell it from the normal tail.
_REACH = 5.5
# The share of outliers is fitted as if there were this many more good tests, so that a handful of tests invents none.
_SOUND_TESTS = 10.0
_MEDIAN_SQUARE = 0.4549  # The median square of a standard normal variable.
# A row with less redundancy than this is checked by nothing, and its test is rounding.
_LEAST_REDUNDANCY = 1e-7
# The limits on one step in log θ, and on log θ itself. A step may be long, but V must stay well conditioned in float64.
_LONGEST_STEP, _FARTHEST = math.log(100), math.log(1e6)
# The two stages stop once the squared step, in units of the levels' standard errors, is below about these values.
_ROUGHLY, _CLOSELY = 4.0, 0.1
_MOST_STEPS, _MIXTURE_STEPS = 25, 50


class Blocks(NamedTuple):
    """Equations that are padded to one size. Each row is divided by its present sigma, so every θ starts at one."""

    projector: Matrices
    """The projector that removes from y the padding, and whatever the unknowns can explain."""
    residual: PerRow
    level: Int[np.ndarray, "blocks rows"]
    """Which level a row's own noise has, or `GIVEN`."""
    known: Matrices
    """The covariance from the errors of the stations."""
    wander: Float[np.ndarray, "blocks sorts rows rows"]
    """The covariance from each process noise of a track or its clock. These levels are fitted but not reported."""
    track: Int[np.ndarray, " blocks"]
    """Each block's track, numbered from 0. Each track has its own levels of process noise."""


class LevelEstimate(NamedTuple):
    factor: Float[np.ndarray, " levels"]
    """What the present sigmas are to be multiplied by."""
    error: Float[np.ndarray, " levels"]
    """The standard error of the factor's logarithm, which is very large if the rows do not determine it."""
    outlier: Bool[np.ndarray, "blocks rows"]


class _Tested(NamedTuple):
    information: Matrices
    """The matrix P, without the outliers."""
    pull: PerRow
    """The vector Py, without the outliers."""
    outlier: Bool[np.ndarray, "blocks rows"]
    square: Tests
    """The squared tests w², of the rows that were set aside and then of the rest."""
    redundancy: Float[np.ndarray, "tests levels"]


def estimate(blocks: Blocks, count: int) -> LevelEstimate:
    """Fit `count` levels: first by the median of the tests, which converges from far away, and then by the mixture."""
    sorts = blocks.wander.shape[1]
    logs = np.zeros(count + sorts * (blocks.track.max() + 1))
    logs, _, _ = _descend(blocks, count, logs, _by_median, _ROUGHLY)
    logs, fisher, outlier = _descend(blocks, count, logs, _by_mixture, _CLOSELY)
    # The information in the logarithms of the variances is half of `fisher`, and a sigma is their square root.
    error = np.sqrt(np.abs(np.linalg.inv(fisher + _LEAST_REDUNDANCY * np.eye(len(logs))).diagonal()) / 2)
    return LevelEstimate(np.exp(logs[:count] / 2), error[:count], outlier)


def _descend(
    blocks: Blocks, count: int, logs: np.ndarray, mean_square: Callable[[Tests, Tests], float], tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run Fisher scoring in log θ. Return log θ, twice its Fisher information, and the outliers."""
    sorts, steps = blocks.wander.shape[1], 0
    # For each block, the places in `logs` of the kinds' levels and of its own track's.
    places = np.tile(np.arange(count + sorts), (len(blocks.track), 1))
    places[:, count:] += sorts * blocks.track[:, None]
    member = blocks.level[..., None] == np.arange(count)
    longest, before = np.full(len(logs), _LONGEST_STEP), np.zeros(len(logs))
    while True:
        variances = np.exp(logs)[places]
        own = member * variances[:, None, :count]
        wander = blocks.wander * variances[:, count:, None, None]
        tested = _test(blocks, own, wander)
        # Each level's misfit is 1 at the solution, and its weight is its share of the degrees of freedom.
        weight, misfit, fisher = np.zeros(len(logs)), np.zeros(len(logs)), np.zeros((len(logs), len(logs)))
        parts = [tested.information * own[:, None, :, k] for k in range(count)]
        parts += [tested.information @ wander[:, k] for k in range(sorts)]
        for k, part in enumerate(parts):
            np.add.at(weight, places[:, k], np.einsum("bii->b", part))
            for j, other in enumerate(parts):
                np.add.at(fisher, (places[:, k], places[:, j]), np.einsum("bij,bji->b", part, other))
        np.add.at(misfit, places[:, count:], np.einsum("bi,bkij,bj->bk", tested.pull, wander, tested.pull))
        misfit /= np.maximum(weight, _LEAST_REDUNDANCY)
        weight[:count] = tested.redundancy.sum(0)
        misfit[:count] = [mean_square(tested.square[each > 0], each[each > 0]) for each in tested.redundancy.T]

        score = weight * np.log(np.maximum(misfit, math.exp(-_FARTHEST)))
        score[(np.abs(logs) >= _FARTHEST) & (score * logs > 0)] = 0
        # A level that has overshot gets a smaller limit on its step, and the damping keeps each step near its own
        # limit.
        longest, before = np.where(score * before < 0, longest / 2, longest), score
        step = np.linalg.solve(fisher + np.diag(np.abs(score) / longest + _LEAST_REDUNDANCY), score)
        step, steps = np.clip(step, -longest, longest), steps + 1
        logs = np.clip(logs + step, -_FARTHEST, _FARTHEST)
        # With few tests, a long step can be within the standard error although the fit has not converged.
        gain = np.abs(step * score)
        if steps == _MOST_STEPS or (gain < tolerance * np.clip(weight / 100, 0.01, 1)).all():
            return logs, fisher, tested.outlier


def _test(
    blocks: Blocks, own: Float[np.ndarray, "blocks rows levels"], wander: Float[np.ndarray, "blocks sorts rows rows"]
) -> _Tested:
    """Test every row, and set the outliers aside. `own` is the variance that each row has from each level."""
    projector, identity = blocks.projector, np.eye(own.shape[1])
    variance = own.sum(-1) + (blocks.level == GIVEN)
    covariance = blocks.known + wander.sum(1) + variance[..., None] * identity
    # The directions that the projector takes out get a variance of their own, so that there is an inverse.
    filler = variance.min() * (identity - projector)
    information = projector @ np.linalg.solve(projector @ covariance @ projector + filler, projector)
    pull = np.einsum("bij,bj->bi", information, blocks.residual)
    least = _LEAST_REDUNDANCY * np.abs(np.einsum("bii->bi", information)).max(1, keepdims=True) + np.finfo(float).tiny
    outlier, squares, redundancies = np.zeros(pull.shape, bool), [], []
    while True:
        diagonal = np.einsum("bii->bi", information)
        checked = (diagonal > least) & (np.einsum("bii->bi", projector) > _LEAST_REDUNDANCY) & ~outlier
        square = np.divide(pull**2, diagonal, out=np.zeros_like(pull), where=checked)
        # With one degree of freedom all tests are equal, so the row with the most redundancy is the one set aside.
        worst = np.argmax(square * (1 + 1e-6 * diagonal * variance), axis=1)
        (block,) = np.nonzero(square.max(1) > _FAILS**2)
        if not len(block):
            squares.append(square[checked])
            redundancies.append((own * diagonal[..., None])[checked])
            return _Tested(information, pull, outlier, np.concatenate(squares), np.concatenate(redundancies))
        # Giving a row an infinite variance is a rank-one update of P.
        row = worst[block]
        root = np.sqrt(diagonal[block, row])[:, None]
        column = information[block, row] / root
        squares.append(square[block, row])
        redundancies.append(np.einsum("bi,bik->bk", column**2, own[block]))
        pull[block] -= column * pull[block, row][:, None] / root
        information[block] -= column[:, :, None] * column[:, None, :]
        outlier[block, row] = True


def _by_median(square: Tests, redundancy: Tests) -> float:
    """The variance of the tests, from their median."""
    if not len(square):
        return 1.0
    order = np.argsort(square)
    below = np.cumsum(redundancy[order]) - redundancy[order] / 2
    return float(np.interp(redundancy.sum() / 2, below, square[order])) / _MEDIAN_SQUARE


def _by_mixture(square: Tests, redundancy: Tests) -> float:
    """The variance of the normal part of the tests, by expectation-maximisation."""
    near = square < _REACH**2
    if not near.any():
        return _by_median(square, redundancy)
    square, redundancy, variance, share = square[near], redundancy[near], 1.0, 0.1
    for _ in range(_MIXTURE_STEPS):
        normal = (1 - share) * np.exp(-square / variance / 2) / math.sqrt(2 * math.pi * variance)
        sound = redundancy * normal / (normal + share / (2 * _REACH) + np.finfo(float).tiny)
        share = max(redundancy.sum() - sound.sum(), 0) / (redundancy.sum() + _SOUND_TESTS)
        variance = max(float(sound @ square / sound.sum()), math.exp(-_FARTHEST))
    return variance
