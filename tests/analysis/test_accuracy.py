"""`dop`, `cep` and `error_ellipse`, against closed forms, NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxtdoa as jt

TURNS = np.radians([0, 120, 240])
SKY = np.array([[0, 0, 1], *np.stack([np.cos(TURNS), np.sin(TURNS), np.zeros(3)], axis=1)]) * 2e7
SKY_DOP = {"geometric": 1.7321, "position": 1.6330, "horizontal": 1.1547, "vertical": 1.1547, "time": 0.5774}


def turned(major, minor, angle):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return axes @ np.diag([major**2, minor**2]) @ axes.T


def reference_radius(ratio, probability):
    """For deviations 1 and `ratio`: the major axis by the error function, and the minor by adaptive quadrature."""

    def inside(radius):
        def strip(angle):
            y, half = radius * np.sin(angle), radius * np.cos(angle)
            return 2 * stats.norm.pdf(y, scale=ratio) * special.erf(half / 2**0.5) * half

        return integrate.quad(strip, 0, np.arcsin(min(1, 12 * ratio / radius)), epsabs=0, epsrel=1e-13)[0]

    return np.exp(optimize.brentq(lambda x: inside(np.exp(x)) - probability, -20, 3, xtol=1e-13))


def test_dop_of_one_satellite_overhead_and_three_on_the_horizon():
    dop = jt.dop(jt.Stations(SKY), [0, 0, 0])
    assert {name: float(getattr(dop, name)) for name in SKY_DOP} == pytest.approx(SKY_DOP, abs=5e-5)


def test_dop_is_local_on_the_earth_and_ignores_the_survey():
    user = jt.geodetic_to_ecef(-33.9, 151.2, 40.0)
    sky = SKY + np.random.default_rng(0).normal(0, 4e6, SKY.shape)
    dop = jt.dop(jt.Stations(jt.enu_to_ecef(sky, user), position_sigma=5.0, frame="ecef"), user)
    np.testing.assert_allclose(jax.tree.leaves(dop), jax.tree.leaves(jt.dop(jt.Stations(sky), [0, 0, 0])), rtol=1e-9)


def test_dop_in_2d_over_a_grid_matches_numpy():
    rng = np.random.default_rng(1)
    stations, grid = rng.normal(size=(5, 2)), rng.normal(size=(3, 4, 2))
    lines = grid[..., None, :] - stations
    a = np.concatenate([lines / np.linalg.norm(lines, axis=-1, keepdims=True), np.ones((3, 4, 5, 1))], axis=-1)
    variances = np.linalg.inv(a.mT @ a).diagonal(axis1=-2, axis2=-1)
    dop = jt.dop(jt.Stations(stations), grid)
    np.testing.assert_allclose(dop.geometric**2, variances.sum(-1))
    np.testing.assert_allclose(dop.horizontal**2, variances[..., :2].sum(-1))
    np.testing.assert_allclose(dop.time**2, variances[..., 2])
    np.testing.assert_array_equal(dop.position, dop.horizontal)
    assert dop.vertical is None


def test_dop_has_two_derivatives_and_a_lost_target_leaves_them_alone(check_two_derivatives):
    stations = np.array([[1.0, 0.2], [-1.0, 0.0], [0.1, 1.0], [0.0, -2.0]])

    def total(stations):
        return jnp.nansum(jt.dop(jt.Stations(stations), [[0.2, 0.1], [np.nan, np.nan]]).geometric)

    check_two_derivatives(total, stations)


def test_cep_of_a_unit_circle():
    assert jt.cep(np.eye(2)) == pytest.approx(1.17741, abs=5e-6)


def test_cep_is_exact_at_any_eccentricity_and_probability():
    ratios, chances = [1, 0.999, 0.5, 0.1, 1e-2, 1e-4, 1e-7], [1e-6, 0.01, 0.49, 0.5, 0.95, 0.9999]
    expected = np.array([[reference_radius(ratio, chance) for chance in chances] for ratio in ratios])
    covariances = np.array([turned(3, 3 * ratio, 0.7 * (ratio > 1e-4)) for ratio in ratios])
    np.testing.assert_allclose(jt.cep(covariances[:, None], chances), 3 * expected, rtol=1e-9)


def test_cep_of_a_line_is_the_normal_quantile():
    chances = np.array([1e-7, 0.5, 0.95, 1 - 1e-12])
    np.testing.assert_allclose(jt.cep(np.diag([0.0, 4.0]), chances), 2 * 2**0.5 * special.erfinv(chances), rtol=1e-9)


def test_cep_has_two_derivatives_even_at_a_circle(check_two_derivatives):
    points = [np.append(covariance, 0.9) for covariance in (np.eye(2), turned(2, 0.3, 1.0))]
    check_two_derivatives(lambda x: jt.cep(x[:4].reshape(2, 2), x[4]), *points)


def test_the_ellipse_has_the_covariances_axes_and_holds_its_share(check_two_derivatives):
    covariance = turned(3, 0.5, -1.1)
    ellipse = jt.error_ellipse(covariance, 0.9)
    size = stats.chi2.ppf(0.9, 2) ** 0.5
    np.testing.assert_allclose([ellipse.major, ellipse.minor, ellipse.angle], [3 * size, 0.5 * size, -1.1])
    check_two_derivatives(lambda x: sum(jax.tree.leaves(jt.error_ellipse(x, 0.9))), covariance)


def test_awkward_covariances_give_finite_derivatives_even_in_float32():
    sound = [np.eye(2), np.diag([1.0, 0.0]), np.zeros((2, 2)), [[1e-6, 1e-30], [1e-30, 1e-6]]]
    unsound = [np.full((2, 2), np.nan), np.diag([np.inf, 1.0]), [[1.0, 2.0], [2.0, 1.0]], -np.eye(2)]
    covariances = np.array(sound + unsound, np.float32)

    def summaries(covariance):
        values = jnp.stack([jt.cep(covariance), *jax.tree.leaves(jt.error_ellipse(covariance, 0.5))])
        return jnp.nansum(values), values

    curvatures, values = jax.jit(jax.vmap(jax.hessian(summaries, has_aux=True)))(covariances)
    circle, line = (2 * np.log(2)) ** 0.5, stats.norm.ppf(0.75)
    expected = [[circle] * 3 + [0], [line, circle, 0, 0], [0] * 4, [circle / 1e3] * 3 + [0]] + [[np.nan] * 4] * 4
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, expected, rtol=1e-5)
    assert np.isfinite(curvatures).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.cep(np.eye(3)), r"covariance has shape \(3, 3\)"),
        (lambda: jt.cep(np.eye(2), 95), "probability must be"),
        (lambda: jt.error_ellipse(np.ones((3, 2, 2)), [0.5, 0.9]), r"probability has shape \(2,\)"),
        (lambda: jt.dop(jt.Stations(SKY), [0, 0]), r"position has shape \(2,\)"),
        (lambda: jt.dop(SKY, [0, 0, 0]), "stations must be a Stations"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
