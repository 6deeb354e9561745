"""`jaxtdoa.solve`, as a user calls it: directly, under `jit`, and differentiated."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtdoa as jt

from ..case import RANGES, RATES, TDOA
from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import Fixes, Solver


def near(scene: Scene) -> Solver:
    model, observed, initial = _arguments(scene)
    return Solver(lambda: jax.block_until_ready(jt.solve(model, observed, initial=initial)), _read, _host_bytes)


def cold(scene: Scene) -> Solver:
    model, observed, _ = _arguments(scene)
    return Solver(lambda: jax.block_until_ready(jt.solve(model, observed)), _read, _host_bytes)


def jitted(scene: Scene) -> Solver:
    def solve(model: jt.Model, observed: list[jax.Array], initial: jt.State) -> jt.Fix:
        return jt.solve(model, observed, initial=initial)

    return _compiled(solve, _arguments(scene), _read)


def gradient(scene: Scene, max_steps: int) -> Solver:
    model, observed, initial = _arguments(scene)

    def loss(stations: jt.Stations, observed: list[jax.Array], initial: jt.State) -> tuple[jax.Array, jax.Array]:
        fix = jt.solve(jt.Model(stations, model.kinds), observed, initial=initial, max_steps=max_steps)
        return jnp.mean(jnp.where(fix.ok[:, None], fix.position, 0) ** 2), fix.position

    def read(result: Any) -> Fixes:
        (_, position), slopes = result
        if not all(np.isfinite(slope).all() and np.any(slope) for slope in jax.tree.leaves(slopes)):
            raise ArithmeticError("a gradient is zero or not finite")
        return Fixes(np.asarray(position))

    return _compiled(jax.value_and_grad(loss, (0, 1), has_aux=True), (model.stations, observed, initial), read)


def _arguments(scene: Scene) -> tuple[jt.Model, list[jax.Array], jt.State]:
    kinds = {
        RATES: [jt.Range(RANGE_SIGMA), jt.RangeRate(RATE_SIGMA)],
        RANGES: [jt.Range(RANGE_SIGMA)],
        TDOA: [jt.RangeDifference(RANGE_SIGMA)],
    }[scene.problem]
    model = jt.Model(jt.Stations(scene.position, scene.velocity if scene.rates else None), kinds)
    rows = 0 if len(scene.start) == 1 else slice(None)  # A lone target has no batch axis.
    start = scene.start[rows]
    parts = start[..., :3], start[..., 4:] if scene.rates else None, None if scene.problem == TDOA else start[..., 3]
    observed, parts = jax.block_until_ready(jax.device_put(([array[rows] for array in scene.observed], parts)))
    return model, observed, jt.State(*parts)


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...], read: Callable[[Any], Fixes]) -> Solver:
    program = jax.jit(function).lower(*arguments).compile()
    memory = program.memory_analysis()
    scratch = math.nan if memory is None else memory.temp_size_in_bytes
    return Solver(lambda: jax.block_until_ready(program(*arguments)), read, scratch=scratch)


def _read(fix: jt.Fix) -> Fixes:
    fixes = Fixes(fix.position, fix.velocity, fix.covariance.matrix, fix.steps)
    return jax.tree.map(lambda array: np.asarray(array) if fix.ok.ndim else np.asarray(array)[None], fixes)


def _host_bytes(fix: jt.Fix) -> float:
    return sum(array.nbytes for array in jax.tree.leaves(fix)) if jax.default_backend() == "cpu" else math.nan
