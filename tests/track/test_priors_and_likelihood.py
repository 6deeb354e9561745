"""What a track makes of a prior, of a float type that is too short, and of a loss in its likelihood."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_same_covariance
from tests.track.scenes import SIGMA, SQUARE, anchors, ranging, statuses
from tests.track.stored_scenes import follow

TIME = np.arange(32) / 10
RANGE = jt.Range(SIGMA, bias=False)
VELOCITY_PRIORS = {
    "sigma": {"sigma": jt.State([np.inf] * 2, [0.01] * 2)},
    "covariance": {"covariance": np.diag([1e4, 1e4, 1e-4, 1e-4])},
}


@pytest.mark.parametrize(
    ("form", "causal"),
    [("sigma", False), ("covariance", False), pytest.param("covariance", True, marks=pytest.mark.slow)],
)
def test_a_prior_on_the_velocity_counts_though_no_kind_measures_that(form, causal):
    ranges = ranging(0, TIME, acceleration=0.0, velocity=np.array([2.0, 0]))[1]
    prior = jt.Prior(jt.State([12.0, 9], [2.0, 0]), **VELOCITY_PRIORS[form])
    track = jt.track(
        jt.Model(jt.Stations(SQUARE), [RANGE], prior=prior), [ranges], TIME, acceleration=0.05, causal=causal
    )
    assert statuses(track) == {"OK"}
    assert_close(track.velocity, np.tile([2.0, 0], (32, 1)), 5e-3)
    assert np.sqrt(np.diagonal(track.covariance.velocity, 0, 1, 2)).max() < 0.0101


@pytest.mark.parametrize("way", ["smoothed", pytest.param("filtered", marks=pytest.mark.slow)])
def test_one_prior_on_a_target_at_rest_counts_once(way):
    truth, sigma = np.array([12.0, 9]), 0.02
    ranges, mean = np.tile(reference.ranges(SQUARE, truth), (32, 1)), truth + np.array([0.01, 0])
    rows = (truth - SQUARE) / np.linalg.norm(truth - SQUARE, axis=1, keepdims=True) / SIGMA

    def model(mean):
        return jt.Model(
            jt.Stations(SQUARE), [RANGE], static=True, prior=jt.Prior(jt.State(mean), sigma=jt.State([sigma] * 2))
        )

    if way == "smoothed":
        tracks = {1: jt.track(model(mean), [ranges], TIME), 32: jt.track(model(np.tile(mean, (32, 1))), [ranges], TIME)}
    else:
        tracks = {1: follow(jt.Tracker(0.0), model(mean), ranges, range(32))[1]}
    for count, track in tracks.items():
        covariance = np.linalg.inv(32 * rows.T @ rows + count * np.eye(2) / sigma**2)
        assert_same_covariance(track.covariance.position[-1], covariance, 1e-3)
        assert_close(track.position[-1], truth + covariance @ (mean - truth) * count / sigma**2, 1e-5)


def test_a_prior_that_counts_once_passes_over_a_bad_first_epoch():
    ranges, sigma = np.tile(reference.ranges(SQUARE, np.array([12.0, 9])), (32, 1)), np.full((32, 4), SIGMA)
    sigma[0] = -1
    prior = jt.Prior(jt.State([12.0, 9]), sigma=jt.State([1e-3] * 2))
    model = jt.Model(jt.Stations(SQUARE), [jt.Range(sigma, bias=False)], static=True, prior=prior)
    assert_close(np.diagonal(jt.track(model, [ranges], TIME).covariance.position[-1]), [1e-6] * 2, rtol=0.01)


@pytest.mark.slow
def test_a_tracker_at_rest_counts_a_prior_that_is_new_to_it_once():
    ranges, tracker = np.tile(reference.ranges(SQUARE, np.array([12.0, 9])), (32, 1)), jt.Tracker(0.0)
    for turn, (sigma, expected) in enumerate([(None, None), (1e-3, 1e-6), (1e-3, 1e-6), (2e-3, 0.8e-6)]):
        prior = None if sigma is None else jt.Prior(jt.State([12.0, 9]), sigma=jt.State([sigma] * 2))
        tracker, fix = follow(tracker, jt.Model(jt.Stations(SQUARE), [RANGE], static=True, prior=prior), ranges, [turn])
        assert expected is None or np.allclose(np.diagonal(fix.covariance.position[0]), expected, 0.01, 0)


@pytest.mark.parametrize("heard", ["a vague prior", "one station's range and rate"])
def test_what_a_resting_target_does_unheard_is_not_ok_beside(heard):
    time, away = np.arange(96) / 5, (np.arange(96) > 28) & (np.arange(96) < 68)
    position = np.array([12.0, 9]) + (away * np.sin((np.arange(96) - 28) * np.pi / 40) ** 2)[:, None] * [-3, 4]
    noise = SIGMA * np.random.default_rng(5).normal(size=(2, 96, 4))
    observed = (
        np.stack(
            [
                reference.ranges(SQUARE, position),
                reference.rates(SQUARE, 0 * SQUARE, position, np.gradient(position, time, axis=0)),
            ]
        )
        + noise
    )
    if heard == "a vague prior":
        observed[:, away], prior = np.nan, jt.Prior(jt.State([15.0, 10]), sigma=jt.State([1e3] * 2))
        track = jt.track(jt.Model(jt.Stations(SQUARE), [RANGE], prior=prior), [observed[0]], time)
    else:
        observed[:, away, 1:] = np.nan
        track = jt.track(jt.Model(jt.Stations(SQUARE), [RANGE, jt.RangeRate(SIGMA)]), list(observed), time)
    assert np.array_equal(track.status, np.where(away, Status.DEGENERATE, Status.OK))


def test_fixes_and_tracks_agree_on_when_float32_is_too_short():
    ranges = ranging(1, TIME)[1].astype(np.float32)
    for distance, expected in ((1e3, "OK"), (1e5, "OK"), (7e5, "LOW_PRECISION")):
        with jax.enable_x64(False):
            model = anchors(SQUARE + distance)
            assert statuses(jt.track(model, [ranges], TIME, acceleration=0.05)) == {expected}
            assert statuses(jt.solve(model, [ranges])) == {expected}


def test_a_level_for_each_epoch_gets_a_warning():
    ranges = ranging(2, TIME)[1]
    with pytest.warns(UserWarning, match="one value for each of 32 tracks"):
        jt.track(anchors(), [ranges], TIME, acceleration=np.full((32, 1), 0.05))


@pytest.mark.filterwarnings("error")
def test_a_level_for_each_of_as_many_tracks_as_epochs_gets_none():
    jt.track(anchors(), [ranging(2, np.tile(TIME, (32, 1)))[1]], TIME, acceleration=np.full((32, 1), 0.05))


def test_under_a_loss_no_epoch_that_more_steps_would_move_is_ok():
    time = np.tile(np.arange(96) / 5, (20, 1))
    position, ranges = ranging(3, time, acceleration=0.3)
    rng = np.random.default_rng(3)
    ranges += rng.exponential(1.0, ranges.shape) * (rng.random(ranges.shape) < 0.3)

    def run(steps):
        start = jt.State(position + 0.3)
        return jt.track(anchors(), [ranges], time, acceleration=0.3, loss=jt.Nlos(), initial=start, max_steps=steps)

    final, stopped = run(1000), [run(steps) for steps in (3, 6, 10, 15, 20, 30, 40)]
    assert not (np.asarray(final.status) == Status.NOT_CONVERGED).any()
    assert (np.asarray(stopped[0].status) == Status.NOT_CONVERGED).all()
    for track in stopped:
        moved = np.abs(track.position - final.position) / np.sqrt(np.diagonal(final.covariance.position, 0, -2, -1))
        assert moved[np.asarray(track.ok)].max(initial=0) < 0.1


def costs(residual, scale):
    cauchy = scale**2 * np.log1p((residual / scale) ** 2)

    def huber(scale):
        return np.where(np.abs(residual) < scale, residual**2, 2 * scale * np.abs(residual) - scale**2)

    return {jt.Cauchy: cauchy, jt.Huber: huber(scale), jt.Nlos: np.where(residual > 0, cauchy, huber(1.345))}


@pytest.mark.parametrize("loss", [jt.Cauchy, jt.Huber, jt.Nlos])
@pytest.mark.parametrize("scale", [0.3, 0.99999999, 1.0, 1.0001, 1.5, 2.385, 40.0, 1e20])
def test_a_loss_has_the_area_that_quadrature_gives(loss, scale):
    def density(t):
        return np.exp(-costs(np.sinh(t), scale)[loss] / 2) * np.cosh(t)

    reach = np.arcsinh(1e15)
    area = integrate.quad(density, -reach, reach, points=np.arange(-8, 9), limit=200)[0]
    assert_close(loss(scale)._area(True), area, rtol=1e-6)


def test_the_likelihood_under_a_loss_is_normalised():
    """With exact ranges every weight is one, so only each row's area tells the losses apart."""
    exact = reference.ranges(SQUARE, np.tile([12.0, 9], (32, 1)))
    scales = np.array([[1.5], [2.385], [1e3]])
    areas = [
        integrate.quad(lambda r, s=s: np.exp(-costs(r, s)[jt.Cauchy] / 2), -np.inf, np.inf)[0] for s in scales[:, 0]
    ]

    def log_likelihood(ranges, loss):
        start = jt.State(np.array([12.0, 9]))
        return np.asarray(
            jt.track(anchors(), [ranges], TIME, acceleration=0.05, loss=loss, initial=start).log_likelihood
        )

    expected = log_likelihood(exact, None) - exact.size * np.log(np.array(areas) / np.sqrt(2 * np.pi))
    assert_close(log_likelihood(exact, jt.Cauchy(scales)), expected, 1e-5)
    clean = ranging(4, TIME, acceleration=0.05)[1]
    assert (np.diff(log_likelihood(clean, jt.Cauchy(np.array([[0.01], [0.1], [0.5], [1], [1.2], [3]])))) > 0).all()
