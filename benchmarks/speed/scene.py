"""Moving stations on a sphere of 5 km, and moving targets with a clock bias near its middle."""

from typing import NamedTuple

import numpy as np

from .case import RANGES, RATES, TDOA, Case

RANGE_SIGMA, RATE_SIGMA = 3.0, 0.1
RADIUS, STATION_SPEED = 5000.0, 50.0
# A state is position, bias, velocity.
SPREAD = np.array([800, 800, 800, 100, 30, 30, 30])
START_ERROR = np.array([100, 100, 100, 50, 10, 10, 10])
UNKNOWNS = {RATES: 7, RANGES: 4, TDOA: 3}
DISTINCT = 2**16  # A larger batch repeats these targets.
TROUBLES = ("NaN", "garbage", "very far")


class Scene(NamedTuple):
    problem: str
    position: np.ndarray
    velocity: np.ndarray
    observed: list[np.ndarray]
    """The observations, (targets, n) for each kind. Differences are from the first station."""
    start: np.ndarray
    """A start near the truth, (targets, unknowns)."""
    sound: np.ndarray
    """Which targets have no trouble."""

    @property
    def rates(self) -> bool:
        return self.problem == RATES

    def select(self, rows: np.ndarray) -> "Scene":
        """Select some of the targets, in float64."""
        observed = [array[rows].astype(float) for array in self.observed]
        stations = self.position.astype(float), self.velocity.astype(float)
        return Scene(self.problem, *stations, observed, self.start[rows].astype(float), self.sound[rows])

    def with_bias(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and all observations side by side, with differences restated as ranges that share a bias.

        That has the same solution and the same position covariance, and needs no correlated noise.
        """
        if self.problem != TDOA:
            return self.start, np.hstack(self.observed)
        bias = -np.linalg.norm(self.start - self.position[0], axis=1, keepdims=True)
        return np.hstack([self.start, bias]), np.pad(self.observed[0], [(0, 0), (1, 0)])


def build(case: Case) -> Scene:
    random = np.random.default_rng(0)
    position = random.normal(size=(case.stations, 3))
    position *= RADIUS / np.linalg.norm(position, axis=1, keepdims=True)
    velocity = random.normal(0, STATION_SPEED, position.shape)

    count = min(case.targets, DISTINCT)
    truth = random.normal(0, SPREAD, (count, len(SPREAD)))
    start = random.normal(truth, START_ERROR)
    troubled = np.random.default_rng(1).permutation(count)[: round(count / 100) if case.trouble else 0]
    if case.trouble == "very far":  # The start stays among the stations.
        truth[troubled, :3] *= 200 * RADIUS / np.linalg.norm(truth[troubled, :3], axis=1, keepdims=True)

    offset = truth[:, None, :3] - position
    distance = np.linalg.norm(offset, axis=2)
    ranges = random.normal(distance + truth[:, 3:4], RANGE_SIGMA)
    rates = random.normal(np.einsum("tnk,tnk->tn", offset, truth[:, None, 4:] - velocity) / distance, RATE_SIGMA)
    if case.trouble == "NaN":
        ranges[troubled] = rates[troubled] = np.nan
    elif case.trouble == "garbage":
        ranges[troubled] = random.uniform(0, 2 * RADIUS, ranges[troubled].shape)
        rates[troubled] = random.normal(0, 2 * STATION_SPEED, rates[troubled].shape)
    observed = {RATES: [ranges, rates], RANGES: [ranges], TDOA: [ranges[:, 1:] - ranges[:, :1]]}[case.problem]

    def batch(array: np.ndarray) -> np.ndarray:
        return np.resize(array.astype(case.precision), (case.targets, array.shape[1]))

    return Scene(
        case.problem,
        position.astype(case.precision),
        velocity.astype(case.precision),
        [batch(array) for array in observed],
        batch(start[:, : UNKNOWNS[case.problem]]),
        np.resize(~np.isin(np.arange(count), troubled), case.targets),
    )
