"""What one writes first in JAX: Gauss-Newton for one target, under `jit(vmap(...))`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..case import TDOA
from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import FIXED_STEPS, Solver


def whitened(scene: Scene) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    """Return one target's measurement function and all the observations, scaled to independent unit noise."""
    position, velocity = scene.position.T, scene.velocity.T

    def geometry(state: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        offset = [state[k] - position[k] for k in range(3)]  # XLA fuses best by component.
        return offset, jnp.sqrt(sum(part * part for part in offset))

    def ranges(state: jax.Array) -> jax.Array:
        return (geometry(state)[1] + state[3]) / RANGE_SIGMA

    def ranges_and_rates(state: jax.Array) -> jax.Array:
        offset, distance = geometry(state)
        rate = sum(offset[k] * (state[4 + k] - velocity[k]) for k in range(3)) / distance
        return jnp.concatenate([(distance + state[3]) / RANGE_SIGMA, rate / RATE_SIGMA])

    if scene.problem == TDOA:
        noise = RANGE_SIGMA**2 * (np.eye(len(scene.position) - 1) + 1)
        whiten = np.linalg.inv(np.linalg.cholesky(noise)).astype(position.dtype)

        def differences(state: jax.Array) -> jax.Array:
            distance = geometry(state)[1]
            return whiten @ (distance[1:] - distance[0])

        return differences, scene.observed[0] @ whiten.T
    seen = np.hstack([array / sigma for array, sigma in zip(scene.observed, (RANGE_SIGMA, RATE_SIGMA))])
    return ranges_and_rates if scene.rates else ranges, seen


def covariance(predict: Callable[[jax.Array], jax.Array], state: jax.Array) -> jax.Array:
    jacobian = jax.jacfwd(predict)(state)
    return jnp.linalg.inv(jacobian.T @ jacobian)


def batched(one: Callable[[jax.Array, jax.Array], tuple[jax.Array, ...]], scene: Scene, seen: np.ndarray) -> Solver:
    arguments = jax.device_put((scene.start, seen))
    with jax.default_matmul_precision("highest"):  # A GPU's default rounds float32 products to ten bits.
        program = jax.jit(jax.vmap(one)).lower(*arguments).compile()
    return Solver(lambda: jax.block_until_ready(program(*arguments)))


def prepare(scene: Scene) -> Solver:
    predict, observed = whitened(scene)

    def one(start: jax.Array, seen: jax.Array) -> tuple[jax.Array, ...]:
        def step(_: int, state: jax.Array) -> jax.Array:
            jacobian = jax.jacfwd(predict)(state)
            return state + jnp.linalg.solve(jacobian.T @ jacobian, jacobian.T @ (seen - predict(state)))

        state = jax.lax.fori_loop(0, FIXED_STEPS, step, start)
        return state, covariance(predict, state), jnp.int32(FIXED_STEPS)

    return batched(one, scene, observed)
