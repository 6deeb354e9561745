"""Optimistix's Gauss-Newton on the normal equations, under `jit(vmap(...))`."""

import jax
import lineax
import optimistix

from ..scene import Scene
from .contract import MAX_STEPS, Solver
from .with_jax import batched, covariance, whitened


def prepare(scene: Scene) -> Solver:
    predict, observed = whitened(scene)
    method = optimistix.GaussNewton(rtol=0.0, atol=1.0, linear_solver=lineax.Normal(lineax.Cholesky()))

    def residual(state: jax.Array, seen: jax.Array) -> jax.Array:
        return predict(state) - seen

    def one(start: jax.Array, seen: jax.Array) -> tuple[jax.Array, ...]:
        solution = optimistix.least_squares(residual, method, start, seen, max_steps=MAX_STEPS, throw=False)
        return solution.value, covariance(predict, solution.value), solution.stats["num_steps"]

    return batched(one, scene, observed)
