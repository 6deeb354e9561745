"""Gauss-Newton in NumPy, with hand-derived Jacobians, on blocks of targets that fit in cache."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import LAST_STEP, MAX_STEPS, Solver

BLOCK = 2**15  # A block holds this many observations.


def linearise(scene: Scene, state: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened Jacobians, (targets, unknowns, observations), and residuals."""
    stations = len(scene.position)
    jacobian = np.zeros((*state.shape, seen.shape[1]), state.dtype)
    offset = state[:, :3, None] - scene.position.T
    distance = np.sqrt(np.einsum("tkn,tkn->tn", offset, offset))
    unit = offset / distance[:, None]
    jacobian[:, :3, :stations], jacobian[:, 3, :stations] = unit / RANGE_SIGMA, 1 / RANGE_SIGMA
    residual = (seen[:, :stations] - distance - state[:, 3:4]) / RANGE_SIGMA
    if not scene.rates:
        return jacobian, residual
    motion = state[:, 4:, None] - scene.velocity.T
    rate = np.einsum("tkn,tkn->tn", unit, motion)
    jacobian[:, :3, stations:] = (motion - rate[:, None] * unit) / (distance[:, None] * RATE_SIGMA)
    jacobian[:, 4:, stations:] = unit / RATE_SIGMA
    return jacobian, np.hstack([residual, (seen[:, stations:] - rate) / RATE_SIGMA])


def refine(scene: Scene, state: np.ndarray, seen: np.ndarray, last_step: float) -> tuple[np.ndarray, ...]:
    """Return the states, their covariances and the numbers of iterations."""
    steps, length = 0, np.inf
    while steps < MAX_STEPS and length >= last_step**2:
        jacobian, residual = linearise(scene, state, seen)
        normal, slope = jacobian @ jacobian.mT, jacobian @ residual[..., None]
        step = np.linalg.solve(normal, slope)
        state, steps, length = state + step[..., 0], steps + 1, (step * slope).sum(axis=1).max()
    return state, np.linalg.inv(normal), np.full(len(state), steps)


def prepare(scene: Scene) -> Solver:
    start, seen = scene.with_bias()
    size, pool = max(1, BLOCK // seen.shape[1]), ThreadPoolExecutor(os.cpu_count())

    def block(first: int) -> tuple[np.ndarray, ...]:
        return refine(scene, start[first : first + size], seen[first : first + size], LAST_STEP)

    def run() -> tuple[np.ndarray, ...]:
        if len(start) <= size:
            return block(0)
        return tuple(map(np.concatenate, zip(*pool.map(block, range(0, len(start), size)))))

    return Solver(run)
