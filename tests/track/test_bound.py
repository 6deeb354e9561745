"""The Cramér-Rao bound on a track."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests.reference import assert_close, assert_same_covariance
from tests.track import dense
from tests.track.scenes import SIGMA, SQUARE, anchors

TIME = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 20))
POSITION = np.array([8.0, 5]) + TIME[:, None] * np.array([1.5, 0.7])


def test_it_is_the_inverse_of_the_dense_information_and_is_nan_for_what_is_not_determined():
    sigma = np.full((2, 20, 4), SIGMA)
    sigma[0, 5:9], sigma[0, 12:, 2:], sigma[1, :, 1:] = np.inf, np.inf, np.inf
    model = jt.Model(jt.Stations(SQUARE), [jt.Range(sigma)])
    bound = jt.crlb(
        model, jt.State(POSITION), time=TIME, motion=jt.ConstantAcceleration(0.2), clock=jt.Clock(0.1, 0.02)
    )

    truth = np.pad(np.hstack([POSITION, np.tile([1.5, 0.7], (20, 1))]), ((0, 0), (0, 4)))
    exact = np.where(sigma[0] < np.inf, dense.pseudoranges(SQUARE, truth, True), np.nan)
    steps = dense.steps(dense.with_clock(dense.chain([0.2] * 2, 3), 0.1, 0.02), TIME)
    expected, order = dense.fit(SQUARE, exact, SIGMA, steps, truth, clock=True)[1], [0, 1, 6, 2, 3, 7]
    assert_same_covariance(bound.matrix[0], expected[:, order][..., order], 1e-6)
    assert np.isnan(bound.matrix[1]).all()


def test_for_a_target_at_rest_it_pools_the_epochs_and_counts_its_prior_once():
    stations = SQUARE + TIME[:, None, None] * np.array([1, 0.2])
    prior = jt.Prior(jt.State([9.0, 7]), sigma=jt.State([0.05, 0.05]))
    model = jt.Model(jt.Stations(stations), [jt.Range(SIGMA, bias=False)], static=True, prior=prior)
    lines = np.array([9.0, 7]) - stations
    rows = (lines / np.linalg.norm(lines, axis=-1, keepdims=True)).reshape(-1, 2) / SIGMA
    expected = np.linalg.inv(rows.T @ rows + np.eye(2) / 0.05**2)
    assert_same_covariance(jt.crlb(model, jt.State([9.0, 7]), time=TIME).position, np.tile(expected, (20, 1, 1)), 1e-8)


def test_it_does_not_depend_on_how_far_the_states_lie_from_a_priors_mean():
    def bound(speed):
        prior = jt.Prior(jt.State([0.0, 0], [speed, 0]), sigma=jt.State([np.inf] * 2, [0.01] * 2))
        model = jt.Model(jt.Stations(SQUARE), [jt.Range(SIGMA, bias=False)], prior=prior)
        return jt.crlb(model, jt.State(POSITION), time=TIME, acceleration=0.1).matrix

    assert_close(bound(50.0), bound(0.0), 1e-15)


@pytest.mark.slow
def test_its_gradients_match_finite_differences():
    def size(stations, position, acceleration, time):
        return jt.crlb(anchors(stations), jt.State(position), time=time, acceleration=acceleration).matrix.sum()

    inputs, rng = [SQUARE, POSITION, np.array([0.3, 0.2]), TIME], np.random.default_rng(1)
    for index, gradient in enumerate(jax.grad(size, range(4))(*inputs)):
        step = 1e-4 * rng.normal(size=gradient.shape)
        above, below = (size(*[x + side * step if k == index else x for k, x in enumerate(inputs)]) for side in (1, -1))
        assert_close((np.asarray(gradient) * step).sum(), (above - below) / 2, 1e-11, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": TIME}, "needs a number for acceleration"),
        ({"time": TIME, "acceleration": 1, "clock": jt.Clock(1)}, "needs a number for clock_drift"),
        ({"acceleration": 1}, "needs a time too"),
    ],
)
def test_what_is_missing_is_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        jt.crlb(jt.Model(jt.Stations(SQUARE), [jt.Range(SIGMA)]), jt.State(POSITION), **arguments)
