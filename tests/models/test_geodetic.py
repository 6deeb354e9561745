"""Regions and priors in latitude, longitude and height."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._problem import region
from tests import reference
from tests.models import oracle

INF = np.inf


@pytest.mark.parametrize(
    ("bounds", "held"),
    [
        ((170, -170), [175, 180, -175]),
        ((170, 190), [175, 180, -175]),
        ((-170, 170), [-100, 0, 100]),
        ((90, None), [100, 175, 180]),
        ((None, 10), [-175, -100, 0]),
        ((200, None), [-100]),
        ((None, None), [-175, -100, 0, 100, 175, 180]),
        ((0, 360), [-175, -100, 0, 100, 175, 180]),
    ],
)
def test_longitudes_run_eastwards(bounds, held):
    longitudes = np.array([-175, -100, 0.5, 100, 175, 179.9])
    within, points = region.as_region({"longitude": bounds}), oracle.ecef(30, longitudes).T
    assert sorted(np.rint(longitudes[region.inside(within, points)])) == sorted(held)


def test_a_start_is_moved_into_the_region():
    within = region.as_region({"latitude": (10, 20), "longitude": (179, -179), "height": (None, 0)})
    moved = region.moved_inside(within, oracle.ecef([9, 15, 12], [178.5, -178.5, 180], [100, -50, 5]).T)
    latitude, longitude, height = oracle.geodetic(moved.T)
    np.testing.assert_allclose([latitude, longitude % 360], [[11, 15, 12], [179.5, 180.5, 180]], atol=1e-8)
    np.testing.assert_allclose(height, [-100, -50, -5], atol=1e-5)


def test_each_coordinate_chooses_between_mirror_images():
    """The stations' plane is tilted, so that the images differ in all three, and lie either side of the date line."""
    stations = oracle.ecef([10.0, 10.02, 10.01], [179.99, -179.995, -179.98], [1000, 1200, 0])
    truth = oracle.ecef(10.002, 179.995, -1500)
    model = jt.Model(jt.Stations(stations, frame="ecef"), [jt.Range(0.1, bias=False)])
    cases = [
        ((-INF, INF), (-INF, INF), (-INF, INF)),
        ((9.995, INF), (-INF, INF), (-INF, INF)),
        ((-INF, INF), (170, -179.9999), (-INF, INF)),
        ((-INF, INF), (-INF, INF), (-INF, 0)),
        ((-INF, INF), (179.999, -170), (-INF, INF)),
        ((20, INF), (-INF, INF), (-INF, INF)),
    ]
    within = dict(zip(("latitude", "longitude", "height"), np.transpose(cases, (1, 2, 0))))
    fix = jt.solve(model, [np.tile(reference.ranges(stations, truth), (6, 1))], within=within)
    assert list(fix.status) == [jt.Status.AMBIGUOUS, *[jt.Status.OK] * 4, jt.Status.OUTSIDE]
    np.testing.assert_allclose(fix.position[1:4], [truth] * 3, atol=1e-3, rtol=0)
    assert -180 < oracle.geodetic(fix.position[4])[1] < -179.9


SUBSETS = np.array([(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1), (0, 0, 0)], bool)


def scene(place):
    """Stations around a place, a target 40 m from it, and a function from a prior's means to the model."""
    stations = oracle.ecef(*oracle.travel(*place, [0, 100, 190, 280], 3000), [0, 2500, 100, 3000])
    truth = oracle.ecef(*oracle.travel(*place, 70, 40), 620)
    sigma = np.where(SUBSETS, [20.0, 30.0, 10.0], INF).T

    def model(mean, sigma=sigma):
        prior = jt.Prior(latitude=(mean[0], sigma[0]), longitude=(mean[1], sigma[1]), height=(mean[2], sigma[2]))
        return jt.Model(jt.Stations(stations, frame="ecef"), [jt.Range(30.0, bias=False)], prior=prior)

    ranges = reference.ranges(stations, truth) + np.array([20, -10, 5, 25])
    return stations, truth, sigma, model, np.tile(ranges, (len(SUBSETS), 1))


@pytest.mark.parametrize("place", [(46.0, 7.0), (-70.0, 179.9999)])
def test_a_prior_on_any_subset_counts_in_metres(place):
    stations, truth, sigma, model, ranges = scene(place)
    mean = np.array([*place, 600.0])
    fix = jax.device_get(jt.solve(model(mean), [ranges]))
    assert fix.ok.all() and (fix.dof == 1 + SUBSETS.sum(-1)).all()
    for k in range(len(SUBSETS)):

        def whitened(x, k=k):
            latitude, longitude, height = oracle.geodetic(x)
            north = oracle.geodesic((place[0], 0), (latitude, 0))[0] * np.sign(latitude - place[0])
            east = oracle.geodesic((latitude, place[1]), (latitude, longitude))[0]
            east *= np.sign((longitude - place[1] + 180) % 360 - 180)
            return np.r_[(ranges[k] - reference.ranges(stations, x)) / 30, [north, east, height - 600] / sigma[:, k]]

        oracle.assert_same_fit(oracle.fit(whitened, truth), fix.position[k], fix.covariance.matrix[k], fix.chi2[k])


def test_a_prior_at_the_pole_is_a_point_like_any_other():
    stations, truth, _, model, ranges = scene((90.0, 0.0))
    fix = jax.device_get(jt.solve(model(np.array([90, 55, 600.0]), np.full((3, len(SUBSETS)), 20.0)), [ranges]))
    pole = oracle.ecef(90, 0, 600)
    expected = oracle.fit(lambda x: np.r_[(ranges[0] - reference.ranges(stations, x)) / 30, (x - pole) / 20], truth)
    np.testing.assert_allclose(fix.position[0], expected[0], atol=0.02, rtol=0)
    assert (jt.solve(model(np.array([91, 0, 0.0])), [ranges]).status[SUBSETS[:, 0]] == jt.Status.BAD_INPUT).all()


def test_mistakes_are_named():
    local = jt.Model(jt.Stations([(0, 0), (1, 0), (0, 1)]), [jt.Range()])
    for within, cause in (({"latitude": (0, 1)}, "Earth-fixed"), ({"z": (0, 1)}, "2 axes"), ({"lat": (0, 1)}, "'lat'")):
        with pytest.raises(ValueError, match=cause):
            jt.solve(local, [np.ones(3)], within=within)
    with pytest.raises(TypeError, match=r"must be \(least, greatest\)"):
        jt.solve(local, [np.ones(3)], within={"x": 0})
    with pytest.raises(TypeError, match=r"must be \(mean, sigma\)"):
        jt.Prior(height=600)
    with pytest.raises(ValueError, match="Earth-fixed"):
        jt.Model(local.stations, local.kinds, prior=jt.Prior(height=(600, 10)))
