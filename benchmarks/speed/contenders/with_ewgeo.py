"""A loop over `ewgeo`'s least-squares TDOA solver."""

import numpy as np
from ewgeo.tdoa import TDOAPassiveSurveillanceSystem
from ewgeo.utils.covariance import CovarianceMatrix

from ..scene import RANGE_SIGMA, Scene
from .contract import LAST_STEP, MAX_STEPS, Fixes, Solver


def prepare(scene: Scene) -> Solver:
    noise = CovarianceMatrix(RANGE_SIGMA**2 * np.eye(len(scene.position)))
    system = TDOAPassiveSurveillanceSystem(x=scene.position.T, cov=noise, variance_is_toa=False, ref_idx=0)

    def one(start: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return system.least_square(seen, x_init=start, epsilon=LAST_STEP * RANGE_SIGMA, max_num_iterations=MAX_STEPS)

    def read(result: list[tuple[np.ndarray, np.ndarray]]) -> Fixes:
        position, path = map(np.array, zip(*result))
        return Fixes(position, steps=np.diff(path).any(axis=1).sum(axis=1))

    return Solver(lambda: list(map(one, scene.start, scene.observed[0])), read)
