"""Times in seconds, a speed for each station, and a speed that is fitted."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests import reference
from tests.models import oracle

STATIONS = np.array([(0, 0), (90, 5), (100, 70), (45, 110), (-10, 80), (40, 30)], float)
TARGETS = 600


def test_times_and_their_differences_are_ranges_over_the_speed():
    kinds = [jt.TimeOfArrival(1e-4, offset=0.5), jt.TimeDifference(1e-4, 2), jt.TimeDifference(1e-4, pairs=[(4, 1)])]
    kinds += [jt.Range(), jt.RangeRate(drift=True)]
    speed, position = np.array([343, 1480, 343, 343, 700, 1480.0]), np.array([20.0, 50.0])
    model = jt.Model(jt.Stations(STATIONS), kinds, speed=speed, speed_sigma=10.0)
    state = jt.State(position, [1.0, 2.0], bias=1480 * 7.0, drift=1.48, speed_error=14.8)
    flight = reference.ranges(STATIONS, position) / (1.01 * speed)
    rates = reference.rates(STATIONS, 0, position, np.array([1.0, 2.0])) / 1.01 + 1e-3 * speed
    expected = [7.5 + flight, np.delete(flight - flight[2], 2), flight[[4]] - flight[[1]], (7 + flight) * speed, rates]
    for found, wanted in zip(jt.predict(model, state), expected):
        np.testing.assert_allclose(
            found, wanted, rtol=1e-12, atol=1e-15
        )  # One rate is a difference of two terms near 1.


@pytest.mark.parametrize("speeds", [[343, 1480] * 3, [343] * 6, [330, 335, 340, 345, 350, 355]])
def test_signals_of_several_speeds_share_one_time_of_emission(speeds):
    rng, speed = np.random.default_rng(1), np.array(speeds, float)
    truth, sent = rng.uniform(-10, 110, (TARGETS, 2)), rng.uniform(0, 100, (TARGETS, 1))
    times = sent + reference.ranges(STATIONS, truth) / speed + rng.normal(0, 1e-4, (TARGETS, 6))
    fix = jax.device_get(jt.solve(jt.Model(jt.Stations(STATIONS), [jt.TimeOfArrival(1e-4)], speed=speed), [times]))
    estimate, truth = np.c_[fix.position, fix.bias], np.c_[truth, sent * speed.max()]
    oracle.assert_honest(estimate - truth, fix.covariance.matrix, fix.ok)
    for k in range(3):

        def whitened(x, k=k):
            return (times[k] - x[2] / speed.max() - reference.ranges(STATIONS, x[:2]) / speed) / 1e-4

        oracle.assert_same_fit(oracle.fit(whitened, truth[k]), estimate[k], fix.covariance.matrix[k], fix.chi2[k])


def test_a_bad_speed_spoils_only_a_fix_that_needs_it():
    speed, truth = np.array([343, 343, np.nan, 343, 343, 343]), np.tile([30.0, 40.0], (TARGETS, 1))
    times = reference.ranges(STATIONS, truth) / 343
    times[1:, 2] = np.nan
    fix = jt.solve(jt.Model(jt.Stations(STATIONS), [jt.TimeOfArrival(1e-4)], speed=speed), [times])
    assert fix.status[0] == jt.Status.BAD_INPUT and fix.ok[1:].all() and fix.signal_speed is None


class TestFittedSpeed:
    def model(self, speed=343.0, speed_sigma=10.0, stations=STATIONS, prior=None):
        return jt.Model(jt.Stations(stations), [jt.Range(0.05)], speed=speed, speed_sigma=speed_sigma, prior=prior)

    def scene(self, seed):
        rng = np.random.default_rng(seed)
        truth = np.c_[rng.uniform(0, 100, (TARGETS, 2)), rng.normal(0, 500, TARGETS), rng.normal(0, 10, TARGETS)]
        return truth, self.exact(truth) + rng.normal(0, 0.05, (TARGETS, 6))

    def exact(self, x):
        return 343 * reference.ranges(STATIONS, x[..., :2]) / (343 + x[..., 3:]) + x[..., 2:3]

    def test_it_is_given_back_and_allowed_for(self):
        truth, ranges = self.scene(2)
        fix = jax.device_get(jt.solve(self.model(), [ranges]))
        estimate = np.c_[fix.position, fix.bias, fix.signal_speed - 343]
        oracle.assert_honest(estimate - truth, fix.covariance.matrix, fix.ok)
        assert (fix.dof == 3).all()
        bound = jt.crlb(self.model(), fix.state).matrix
        for k in range(4):
            expected = oracle.fit(lambda x, k=k: np.r_[(ranges[k] - self.exact(x)) / 0.05, x[3] / 10], truth[k])
            oracle.assert_same_fit(expected, estimate[k], fix.covariance.matrix[k], fix.chi2[k])
            oracle.assert_same_fit(expected, estimate[k], bound[k], fix.chi2[k])

    def test_with_no_measurement_to_spare_it_stays_as_stated_and_widens_the_covariance(self):
        _, ranges = self.scene(3)
        ranges[:, [1, 3, 5]] = np.nan
        fix = jax.device_get(jt.solve(self.model(), [ranges]))
        assert fix.ok.mean() > 0.5
        np.testing.assert_allclose(fix.signal_speed[fix.ok], 343, atol=0.2)
        np.testing.assert_allclose(fix.covariance.matrix[fix.ok, 3, 3], 100, rtol=1e-3)
        assert (jt.solve(self.model(speed_sigma=-1.0), [ranges]).status == jt.Status.BAD_INPUT).all()

    def test_simulate_draws_it(self):
        position = np.tile([30.0, 40.0], (TARGETS, 1))
        (ranges,) = jt.simulate(jax.random.key(1), self.model(), jt.State(position))
        speed = 343 * reference.ranges(STATIONS, position).sum(-1) / np.sum(ranges, -1)
        oracle.assert_honest((speed - 343)[:, None], np.full((TARGETS, 1, 1), 100.0), np.ones(TARGETS, bool))

    def test_a_prior_on_it_takes_the_place_of_its_sigma(self):
        state = jt.State([30.0, 40.0], bias=0.0, speed_error=0.0)
        once = np.asarray(jt.crlb(self.model(), state).matrix)
        twice = jt.crlb(self.model(prior=jt.Prior(state, covariance=once)), state).matrix
        np.testing.assert_allclose(np.linalg.inv(twice), 2 * np.linalg.inv(once) - np.diag([0, 0, 0, 0.01]), atol=1e-7)


def test_a_sigma_needs_its_speed():
    with pytest.raises(ValueError, match="needs a speed"):
        jt.Model(jt.Stations(STATIONS), [jt.Range()], speed_sigma=1.0)
    with pytest.raises(ValueError, match=r"Model.speed has shape \(2,\)"):
        jt.Model(jt.Stations(STATIONS), [jt.Range()], speed=[343.0, 1480.0])
