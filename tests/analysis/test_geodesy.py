"""Coordinate conversions against pyproj, and Doppler shifts as range rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pyproj
import pytest

import jaxtdoa as jt

TO_ECEF = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")
LATITUDE, LONGITUDE, HEIGHT = np.meshgrid(
    [-90, -89.99999, -33.9, 0, 1e-9, 45, 52.5, 89.9, 90], [-179.999, -70, 0, 13.4, 180], [-1e4, 0, 8848, 5e5, 3.6e7]
)
ECEF = np.stack(TO_ECEF.transform(LATITUDE, LONGITUDE, HEIGHT), axis=-1)


def test_geodetic_to_ecef_matches_pyproj():
    np.testing.assert_allclose(jt.geodetic_to_ecef(LATITUDE, LONGITUDE, HEIGHT), ECEF, rtol=0, atol=1e-7)


def test_ecef_to_geodetic_undoes_pyproj_from_pole_to_pole_and_out_to_geostationary_height():
    latitude, longitude, height = jt.ecef_to_geodetic(ECEF)
    np.testing.assert_allclose(latitude, LATITUDE, rtol=0, atol=1e-12)
    np.testing.assert_allclose(height, HEIGHT, rtol=0, atol=1e-7)
    turn = (np.asarray(longitude) - LONGITUDE + 180) % 360 - 180
    np.testing.assert_allclose(turn[abs(LATITUDE) < 90], 0, atol=1e-12)


@pytest.mark.parametrize("place", [(52.5, 13.4, 80.0), (-33.9, -70.0, 5e5), (90.0, 0.0, 0.0), (-90.0, 0.0, 2835.0)])
def test_east_north_up_matches_pyproj(place):
    local = pyproj.Transformer.from_pipeline(
        "+proj=topocentric +ellps=WGS84 +lat_0={} +lon_0={} +h_0={}".format(*place)
    )
    origin, expected = np.array(TO_ECEF.transform(*place)), np.stack(local.transform(*np.unstack(ECEF, axis=-1)), -1)
    np.testing.assert_allclose(jt.ecef_to_enu(ECEF, origin), expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose(jt.enu_to_ecef(expected, origin), ECEF, rtol=0, atol=1e-7)
    np.testing.assert_allclose((ECEF - origin) @ np.asarray(jt.enu_rotation(origin)).T, expected, rtol=0, atol=1e-7)


def test_the_two_conversions_have_inverse_jacobians_which_match_pyproj():
    place, steps = np.array([52.5, 13.4, 80.0]), np.diag([1e-4, 1e-4, 10])
    forward = jax.jit(jax.jacfwd(lambda place: jt.geodetic_to_ecef(*place)))(place)
    backward = jax.jit(jax.jacrev(lambda x: jnp.stack(jt.ecef_to_geodetic(x))))(jt.geodetic_to_ecef(*place))
    above, below = (np.array(TO_ECEF.transform(*(place + sign * steps).T)) for sign in (1, -1))
    np.testing.assert_allclose(forward, (above - below) / (2 * steps.diagonal()), rtol=1e-8)
    np.testing.assert_allclose(forward @ backward, np.eye(3), atol=1e-12)


def test_east_north_up_has_two_derivatives_in_its_origin(check_two_derivatives):
    origin = np.array(TO_ECEF.transform(52.5, 13.4, 80.0))
    check_two_derivatives(lambda origin: jt.ecef_to_enu([1e7, 2e7, 3e6], origin).sum(), origin, step=100.0)


def test_on_the_earths_axis_gradients_are_finite_and_height_grows_upwards():
    def everything(position):
        latitude, longitude, height = jt.ecef_to_geodetic(position)
        return jnp.stack([height, latitude, longitude, jt.enu_rotation(position).sum()])

    slopes = jax.jit(jax.vmap(jax.jacrev(everything)))(np.array([[0, 0, 6.36e6], [0, 0, -6.36e6]]))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[:, 0], [[0, 0, 1], [0, 0, -1]], atol=1e-12)


def test_a_point_needs_three_coordinates():
    with pytest.raises(ValueError, match=r"origin has shape \(2,\)"):
        jt.ecef_to_enu(ECEF, [52.5, 13.4])


def test_a_raised_frequency_is_an_approach():
    assert jt.doppler_to_range_rate(525.50, 1575.42e6) == pytest.approx(-100.0, abs=0.005)


def test_doppler_broadcasts_at_any_speed_and_keeps_gaps():
    rates = jt.doppler_to_range_rate([[-10], [np.nan]], [1000, 2000], speed=1500)
    np.testing.assert_allclose(rates, [[15, 7.5], [np.nan, np.nan]])
