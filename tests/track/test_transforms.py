"""Gradients, `jit`, `vmap`, several devices and other platforms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close
from tests.track import scenes
from tests.track.scenes import SQUARE

pytestmark = pytest.mark.slow


def test_gradients_match_finite_differences_and_a_bad_track_adds_nothing():
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.uniform(0.05, 0.4, (2, 20)), 1)
    ranges = reference.ranges(SQUARE, scenes.wander(rng, time, 0.3)[0]) + rng.normal(5, 0.3, (2, 20, 4))
    ranges[0, 7, 2] += 3
    ranges[0, 10], ranges[0, 11, 1:], ranges[0, 15, 0], ranges[1] = np.nan, np.nan, np.inf, np.nan
    weights = rng.normal(size=(20, 4))

    def outcome(stations, sigma, ranges, acceleration, time):
        model = jt.Model(jt.Stations(stations), [jt.Range(sigma)])
        track = jt.track(
            model, [ranges], time, acceleration=acceleration, loss=jt.Cauchy(), initial=jt.State([12.0, 9])
        )
        state = jnp.concatenate([track.position[0], track.velocity[0]], 1)
        return jnp.nansum(state * weights) + jnp.nansum(track.covariance.matrix) + jnp.nansum(track.log_likelihood)

    inputs = [SQUARE, np.full(4, 0.3), ranges, np.array([0.3, 0.2]), time]
    for index, gradient in enumerate(jax.grad(outcome, range(5))(*inputs)):
        step = 1e-3 * rng.normal(size=gradient.shape)
        above, below = (
            outcome(*[x + side * step if k == index else x for k, x in enumerate(inputs)]) for side in (1, -1)
        )
        assert_close((np.asarray(gradient) * step).sum(), (above - below) / 2, 2e-5, 1e-3)


def test_the_gradient_in_the_observations_alone_matches_finite_differences():
    time = np.arange(20) / 4
    ranges = scenes.ranging(0, time, acceleration=0.3)[1]

    def outcome(ranges):
        return jt.track(scenes.anchors(), [ranges], time, acceleration=0.3, initial=jt.State([12.0, 9])).position.sum()

    step = 1e-3 * np.random.default_rng(0).normal(size=ranges.shape)
    change = (np.asarray(jax.grad(outcome)(ranges)) * step).sum()
    assert_close(change, (outcome(ranges + step) - outcome(ranges - step)) / 2, rtol=1e-3)


def test_second_derivatives_match_finite_differences_of_the_first():
    time = np.arange(20) / 4
    ranges = scenes.ranging(0, time, acceleration=0.3)[1]

    def outcome(size):
        scaled = [ranges * (1 + size / 100)]
        track = jt.track(scenes.anchors(), scaled, time, acceleration=0.3 + size, initial=jt.State([12.0, 9]))
        return jnp.stack([track.position.sum(), track.covariance.position.sum(), track.log_likelihood])

    def slopes(size):
        return jax.jvp(lambda size: jax.jvp(outcome, [size], [1.0])[1], [size], [1.0])

    assert_close(slopes(0.0)[1], (slopes(1e-4)[0] - slopes(-1e-4)[0]) / 2e-4, rtol=1e-4)


def test_sharded_tracks_are_those_of_a_plain_call_and_the_program_lowers_for_cuda(python):
    python(Path(__file__).with_name("sharded.py"), PYTHONPATH=Path(__file__).parents[2])
