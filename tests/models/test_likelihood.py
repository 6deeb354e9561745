"""`log_likelihood`: against SciPy's densities, and by integrating it."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close

STATIONS = np.array([[0.0, 0], [30, 2], [28, 21], [-3, 17]])
SIGMA = np.array([0.3, 0.5, 0.2, 0.4])
POSITION, VELOCITY = np.array([11.0, 6]), np.array([2.0, -1])
LINES = POSITION - STATIONS
DISTANCES = np.linalg.norm(LINES, axis=1)
UNIT = LINES / DISTANCES[:, None]
NOISE = np.array([0.4, -0.9, 0.1, 0.7])
DIFFERENCING = np.eye(4)[1:] - np.eye(4)[0]


def test_it_is_the_gaussian_density_with_all_the_stations_errors_and_without_the_prior():
    stations = jt.Stations(STATIONS, position_sigma=0.25, velocity_sigma=[0.1, 0.2, 0, 0.3])
    kinds = [jt.Range(SIGMA, offset=1.0, offset_sigma=0.6), jt.RangeRate(0.1, offset=[0, 0.5, 0, 0])]
    model = jt.Model(stations, kinds, prior=jt.Prior(jt.State([0, 0]), sigma=jt.State([1, 1])))
    rates = UNIT @ VELOCITY
    mean = np.r_[DISTANCES + 1 + 3, rates + np.array([0, 0.5, 0, 0])]
    slopes = np.r_[UNIT, (VELOCITY - rates[:, None] * UNIT) / DISTANCES[:, None]]
    own = np.r_[SIGMA**2 + 0.6**2, 0.1**2 + np.array([0.1, 0.2, 0, 0.3]) ** 2]
    covariance = np.diag(own) + 0.25**2 * (slopes @ slopes.T) * np.tile(np.eye(4), (2, 2))
    values = mean + np.r_[NOISE, NOISE / 3]
    observed = np.stack([values, np.where(np.arange(8) == 2, np.nan, values), values * np.nan])
    kept = np.arange(8) != 2
    expected = [
        stats.multivariate_normal(mean, covariance).logpdf(values),
        stats.multivariate_normal(mean[kept], covariance[kept][:, kept]).logpdf(values[kept]),
        0,
    ]
    found = jt.log_likelihood(model, [observed[:, :4], observed[:, 4:]], jt.State(POSITION, VELOCITY, 3.0))
    assert_close(found, np.array(expected), 1e-10)


@pytest.mark.parametrize("way", ["sigmas", "covariance", "seconds", "pairs"])
def test_differences_have_their_own_density(way):
    covariance, scale = DIFFERENCING @ np.diag(SIGMA**2) @ DIFFERENCING.T, 343 if way == "seconds" else 1
    model = {
        "sigmas": jt.Model(jt.Stations(STATIONS), [jt.RangeDifference(SIGMA)]),
        "covariance": jt.Model(jt.Stations(STATIONS), [jt.RangeDifference()], covariance),
        "seconds": jt.Model(jt.Stations(STATIONS), [jt.TimeDifference(SIGMA / 343)], speed=343),
        "pairs": jt.Model(jt.Stations(STATIONS), [jt.RangeDifference(SIGMA, pairs=[[1, 0], [2, 0], [3, 0]])]),
    }[way]
    covariance = np.diag(np.diag(covariance)) if way == "pairs" else covariance
    values = DIFFERENCING @ (DISTANCES + NOISE) / scale
    expected = stats.multivariate_normal(DIFFERENCING @ DISTANCES / scale, covariance / scale**2).logpdf(values)
    assert_close(jt.log_likelihood(model, [values], jt.State(POSITION)), expected, 1e-9)


def test_a_cauchy_loss_gives_students_density():
    model, scale = jt.Model(jt.Stations(STATIONS), [jt.Range(SIGMA, bias=False)]), 2.0
    freedom = scale**2 - 1
    expected = stats.t(freedom, DISTANCES, SIGMA * scale / np.sqrt(freedom)).logpdf(DISTANCES + 5 * NOISE).sum()
    found = jt.log_likelihood(model, [DISTANCES + 5 * NOISE], jt.State(POSITION), loss=jt.Cauchy(scale))
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("loss", [jt.Huber(), jt.Cauchy(), jt.Nlos(2.0)], ids=["Huber", "Cauchy", "Nlos"])
@pytest.mark.parametrize(
    "kind", [jt.Range(0.5, bias=False), jt.RangeDifference(SIGMA[:2])], ids=["range", "difference"]
)
def test_the_density_of_one_measurement_integrates_to_one(loss, kind):
    model = jt.Model(jt.Stations(STATIONS[: 1 + isinstance(kind, jt.RangeDifference)]), [kind])
    turn = np.linspace(-9, 9, 3001)
    values = np.asarray(jt.predict(model, jt.State(POSITION))[0]) + np.sinh(turn)[:, None]
    density = np.exp(jt.log_likelihood(model, [values], jt.State(POSITION), loss=loss))
    assert_close(integrate.trapezoid(density * np.cosh(turn), turn), 1, 1e-3)


def test_differences_under_a_loss_are_the_integral_over_what_they_took_off():
    model, errors = jt.Model(jt.Stations(STATIONS), [jt.RangeDifference(SIGMA)]), NOISE + np.array([0, 0, 9, 9.5])
    student = stats.t(3, 0, SIGMA * 2 / np.sqrt(3))
    area = integrate.quad(lambda common: student.pdf(errors - common).prod(), -200, 200, points=errors, epsabs=0)[0]
    found = jt.log_likelihood(model, [DIFFERENCING @ (DISTANCES + errors)], jt.State(POSITION), loss=jt.Cauchy(2.0))
    assert_close(found, np.log(area), 1e-3)


@pytest.mark.parametrize("loss", [None, jt.Cauchy()], ids=["plain", "Cauchy"])
def test_its_gradients_are_those_of_finite_differences(loss):
    def value(numbers):
        stations = jt.Stations(STATIONS * numbers[2], position_sigma=numbers[3])
        model = jt.Model(stations, [jt.RangeDifference(SIGMA * numbers[4]), jt.Bearing(2.0)])
        observed = [DIFFERENCING @ (DISTANCES + NOISE * numbers[5]), np.array([60, 281, np.nan, 130])]
        return jt.log_likelihood(model, observed, jt.State(numbers[:2]), loss=loss)[None]

    numbers = np.r_[POSITION, 1, 0.2, 1, 1]
    assert_close(jax.jacrev(value)(numbers), reference.slopes(value, numbers, 1e-5), 1e-3, 1e-3)


def test_what_cannot_be_judged_is_nan_and_spoils_no_other_gradient():
    def values(offset):
        sigma = np.array([[0.3], [-1], [0.3], [0.3]])
        state = jt.State([POSITION, POSITION, [np.nan, 0], POSITION], [VELOCITY] * 3 + [[np.nan] * 2])
        model = jt.Model(jt.Stations(STATIONS), [jt.Range(sigma, bias=False, offset=offset), jt.RangeRate()])
        return jt.log_likelihood(model, [DISTANCES + NOISE, np.full(4, np.nan)], state)

    assert np.array_equal(np.isnan(values(0.0)), [False, True, True, False])
    assert_close(jax.grad(lambda offset: jax.numpy.nansum(values(offset)))(0.0), 2 * NOISE.sum() / 0.3**2, 1e-9)
