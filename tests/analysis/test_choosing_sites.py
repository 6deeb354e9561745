"""The manual's recipe for choosing k of n sites: its gradient at a weight of zero, and the set that it finds."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxtdoa as jt

SITES, CHOSEN, SIGMA = 16, 5, 0.1
TARGETS = np.stack(np.meshgrid(*[np.linspace(20, 80, 4)] * 2), axis=-1).reshape(-1, 2)


def scatter(seed):
    return np.random.default_rng(seed).uniform(0, 100, (SITES, 2))


@jax.jit
@jax.value_and_grad
def cost_and_gradient(weights, sites):
    model = jt.Model(jt.Stations(sites), [jt.Range(SIGMA / jnp.sqrt(weights + 1e-9))])
    return jnp.log(jnp.trace(jt.crlb(model, jt.State(TARGETS)).position, axis1=-2, axis2=-1).mean())


def mean_trace(weights, sites):
    """The mean trace of the position's bound for ranges with a bias, from the unit vectors and with no floor."""
    lines = TARGETS[:, None] - sites
    rows = np.insert(lines / np.linalg.norm(lines, axis=-1, keepdims=True), 2, 1.0, axis=-1)
    information = np.tensordot(weights, rows[..., :, None] * rows[..., None, :], (-1, 1)) / SIGMA**2
    return np.trace(np.linalg.inv(information)[..., :2, :2], axis1=-2, axis2=-1).mean(axis=-1)


def test_the_gradient_at_a_weight_of_zero_is_the_one_sided_difference():
    sites, step = scatter(0), 1e-7
    weights = np.where(np.arange(SITES) < CHOSEN, 1.0, 0.0)
    value, gradient = cost_and_gradient(weights, sites)
    here = np.log(mean_trace(weights, sites))
    above = np.log(mean_trace(weights + step * np.eye(SITES), sites))
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(value, here, atol=1e-6)
    np.testing.assert_allclose(gradient, (above - here) / step, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_heaviest_sites_are_nearly_as_good_as_the_best_of_all_sets(seed):
    sites, start = scatter(seed), np.full(SITES, CHOSEN / SITES)
    budget = {"type": "eq", "fun": lambda weights: weights.sum() - CHOSEN}
    relaxed = minimize(cost_and_gradient, start, (sites,), jac=True, bounds=[(0, 1)] * SITES, constraints=budget)
    rounded = np.eye(SITES)[np.argsort(relaxed.x)[-CHOSEN:]].sum(axis=0)
    every_set = np.eye(SITES)[np.array(list(combinations(range(SITES), CHOSEN)))].sum(axis=1)
    best = mean_trace(every_set, sites).min()
    assert relaxed.success
    assert relaxed.x.min() < 1e-9  # The descent does reach a weight of zero.
    assert np.exp(relaxed.fun) <= best
    assert mean_trace(rounded, sites) <= 1.02 * best
