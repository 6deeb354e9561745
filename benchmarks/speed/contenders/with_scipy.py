"""A loop over SciPy's `leastsq`: MINPACK's Levenberg-Marquardt without the overhead of `least_squares`."""

import numpy as np
from scipy.optimize import leastsq

from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import Solver, from_loop


def prepare(scene: Scene) -> Solver:
    starts, observed = scene.with_bias()
    position, velocity, stations = scene.position.T.copy(), scene.velocity.T.copy(), len(scene.position)
    weight = np.repeat([1 / RANGE_SIGMA, 1 / RATE_SIGMA], stations)[: observed.shape[1]]
    predicted, slopes = np.empty(len(weight)), np.zeros((starts.shape[1], len(weight)))
    slopes[3, :stations] = 1
    latest: dict[bytes, tuple[np.ndarray, ...]] = {}

    def geometry(state: np.ndarray) -> tuple[np.ndarray, ...]:
        """MINPACK asks for the Jacobian where it last asked for the residual, so the two share this."""
        if (key := state.tobytes()) not in latest:
            latest.clear()
            offset = state[:3, None] - position
            distance = np.sqrt(np.add.reduce(offset * offset))
            latest[key] = distance, (unit := offset / distance)
            if scene.rates:
                motion = state[4:, None] - velocity
                latest[key] += motion, np.add.reduce(unit * motion)
        return latest[key]

    def residual(state: np.ndarray, seen: np.ndarray) -> np.ndarray:
        distance, _, *moving = geometry(state)
        predicted[:stations] = distance + state[3]
        if moving:
            predicted[stations:] = moving[1]
        return (predicted - seen) * weight

    def jacobian(state: np.ndarray, seen: np.ndarray) -> np.ndarray:
        distance, unit, *moving = geometry(state)
        slopes[:3, :stations] = unit
        if moving:
            motion, rate = moving
            slopes[:3, stations:], slopes[4:, stations:] = (motion - rate * unit) / distance, unit
        return slopes * weight

    def one(start: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        state, covariance, counts, *_ = leastsq(
            residual, start, (seen,), jacobian, full_output=True, col_deriv=True, ftol=1e-2
        )
        return state, covariance, counts["njev"]

    return Solver(lambda: list(map(one, starts, observed)), from_loop)
