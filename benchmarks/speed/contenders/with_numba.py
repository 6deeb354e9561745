"""Gauss-Newton in Numba, with hand-derived Jacobians, sizes known when compiling, and work arrays on the stack.

Each innermost loop runs over the `lanes` targets of a tile. One lane gives the usual loop over targets.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import LAST_STEP, MAX_STEPS, Solver

OPTIONS = {"fastmath": True, "error_model": "numpy"}


def _on_stack(dtype: np.dtype, *shape: int) -> Callable[[], np.ndarray]:
    """A function that allocates an array in its caller's frame, where the compiler sees that nothing aliases it."""
    element, size = numba.from_dtype(dtype), int(np.prod(shape))

    @intrinsic
    def allocate(typing_context: Any) -> tuple[Any, Callable[..., Any]]:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_data_type(element), size)

        return types.CPointer(element)(), generate

    return numba.njit(inline="always")(lambda: numba.carray(allocate(), shape))


@functools.cache
def _kernel(dtype: np.dtype, stations: int, rates: bool, lanes: int) -> Callable[..., None]:
    unknowns, observations = (7, 2 * stations) if rates else (4, stations)
    zero, one, range_weight, rate_weight = map(dtype.type, (0, 1, 1 / RANGE_SIGMA, 1 / RATE_SIGMA))
    vector, matrix = _on_stack(dtype, unknowns, lanes), _on_stack(dtype, unknowns, unknowns, lanes)
    table = _on_stack(dtype, observations, lanes)

    @numba.njit(inline="always")
    def accumulate(normal: np.ndarray, slope: np.ndarray, lane: int, row: tuple, residual: float) -> None:
        for i in range(len(row)):
            slope[i, lane] += row[i] * residual
            for j in range(len(row)):
                if j <= i:
                    normal[i, j, lane] += row[i] * row[j]

    @numba.njit(**OPTIONS)
    def tile(first: int, arrays: tuple[np.ndarray, ...]) -> None:
        position, velocity, start, seen, states, covariances, counts = arrays
        state, slope, normal, root, observed = vector(), vector(), matrix(), matrix(), table()
        for lane in range(lanes):
            target = min(first + lane, len(start) - 1)
            for i in range(unknowns):
                state[i, lane] = start[target, i]
            for i in range(observations):
                observed[i, lane] = seen[target, i]

        steps, moving = 0, True
        while moving and steps < MAX_STEPS:
            steps += 1
            for i in range(unknowns):
                for lane in range(lanes):
                    slope[i, lane] = zero
                for j in range(unknowns):
                    for lane in range(lanes):
                        normal[i, j, lane] = zero
            for n in range(stations):
                px, py, pz = position[n, 0], position[n, 1], position[n, 2]
                vx, vy, vz = velocity[n, 0], velocity[n, 1], velocity[n, 2]
                for lane in range(lanes):
                    x, y, z = state[0, lane] - px, state[1, lane] - py, state[2, lane] - pz
                    distance = np.sqrt(x * x + y * y + z * z)
                    inverse = one / distance
                    x, y, z, w = x * inverse, y * inverse, z * inverse, range_weight
                    residual = (observed[n, lane] - distance - state[3, lane]) * w
                    accumulate(normal, slope, lane, (x * w, y * w, z * w, w), residual)
                    if rates:
                        a, b, c, w = state[4, lane] - vx, state[5, lane] - vy, state[6, lane] - vz, rate_weight
                        rate, k = x * a + y * b + z * c, inverse * w
                        row = (a - rate * x) * k, (b - rate * y) * k, (c - rate * z) * k, zero, x * w, y * w, z * w
                        accumulate(normal, slope, lane, row, (observed[stations + n, lane] - rate) * w)

            # Cholesky in place, with reciprocals on the diagonal, and forward substitution.
            for j in range(unknowns):
                for lane in range(lanes):
                    normal[j, j, lane] = one / np.sqrt(normal[j, j, lane])
                    slope[j, lane] *= normal[j, j, lane]
                for i in range(unknowns):
                    if i > j:
                        for lane in range(lanes):
                            normal[i, j, lane] *= normal[j, j, lane]
                            slope[i, lane] -= normal[i, j, lane] * slope[j, lane]
                        for m in range(unknowns):
                            if j < m <= i:
                                for lane in range(lanes):
                                    normal[i, m, lane] -= normal[i, j, lane] * normal[m, j, lane]
            moving = False
            for lane in range(lanes):
                length = zero
                for i in range(unknowns):
                    length += slope[i, lane] * slope[i, lane]
                moving |= length >= LAST_STEP**2
            for back in range(unknowns):
                i = unknowns - 1 - back
                for lane in range(lanes):
                    slope[i, lane] *= normal[i, i, lane]
                    state[i, lane] += slope[i, lane]
                for j in range(unknowns):
                    if j < i:
                        for lane in range(lanes):
                            slope[j, lane] -= normal[i, j, lane] * slope[i, lane]

        # The covariance is rootᵀ root, where root is the factor's inverse.
        for i in range(unknowns):
            for j in range(unknowns):
                for lane in range(lanes):
                    total = one if i == j else zero
                    for m in range(unknowns):
                        if j <= m < i:
                            total -= normal[i, m, lane] * root[m, j, lane]
                    root[i, j, lane] = total * normal[i, i, lane]
        for i in range(unknowns):
            for j in range(unknowns):
                if j <= i:
                    for lane in range(lanes):
                        total = zero
                        for m in range(unknowns):
                            if m >= i:
                                total += root[m, i, lane] * root[m, j, lane]
                        normal[i, j, lane] = total
        for lane in range(min(lanes, len(start) - first)):
            counts[first + lane] = steps
            for i in range(unknowns):
                states[first + lane, i] = state[i, lane]
                for j in range(unknowns):
                    covariances[first + lane, i, j] = normal[max(i, j), min(i, j), lane]

    @numba.njit(parallel=True, **OPTIONS)
    def solve(position: Any, velocity: Any, start: Any, seen: Any, states: Any, covariances: Any, counts: Any) -> None:
        if len(start) <= lanes:  # So few targets are not worth waking the threads.
            tile(np.int64(0), (position, velocity, start, seen, states, covariances, counts))
            return
        for index in numba.prange((len(start) + lanes - 1) // lanes):
            tile(np.int64(index) * lanes, (position, velocity, start, seen, states, covariances, counts))

    return solve


def prepare(scene: Scene, lanes: int) -> Solver:
    start, seen = scene.with_bias()
    solve = _kernel(start.dtype, len(scene.position), scene.rates, lanes)
    targets, unknowns = start.shape

    def run() -> tuple[np.ndarray, ...]:
        results = (
            np.empty_like(start),
            np.empty((targets, unknowns, unknowns), start.dtype),
            np.empty(targets, np.int32),
        )
        solve(scene.position, scene.velocity, start, seen, *results)
        return results

    return Solver(run)
