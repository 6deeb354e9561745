"""A loop over `gnss_lib_py`'s array-level least squares, with no tables and no Earth rotation."""

import numpy as np
from gnss_lib_py.algorithms.snapshot import wls

from ..scene import RANGE_SIGMA, Scene
from .contract import LAST_STEP, Solver, from_loop


def prepare(scene: Scene) -> Solver:
    starts, observed = (array[..., None] for array in scene.with_bias())

    def one(start: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray]:
        return (wls(start, scene.position, seen, tol=LAST_STEP * RANGE_SIGMA, sv_rx_time=True)[:, 0],)

    return Solver(lambda: list(map(one, starts, observed)), from_loop)
