"""JAX's default float32 works where it can resolve the noise, and says so where it cannot."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

COUNT, STATIONS = 3000, 6


def solve(stations, ranges, sigma):
    with jax.enable_x64(False):
        fix = jt.solve(jt.Model(jt.Stations(stations), [jt.Range(sigma)]), [ranges])
    assert fix.position.dtype == fix.covariance.matrix.dtype == fix.chi2.dtype == np.float32
    return jax.tree.map(np.asarray, fix)


def noisy(scene, sigma):
    return scene.observe()[:, :STATIONS] + sigma * np.random.default_rng(1).normal(size=(COUNT, STATIONS))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_local_coordinates_are_solved_honestly_at_any_scale(scale):
    scene = reference.surrounded_scene(np.random.default_rng(0), COUNT, STATIONS)
    fix = solve(scale * scene.stations, scale * noisy(scene, 0.1), 0.1 * scale)
    assert np.mean(fix.ok) > 0.995
    reference.assert_honest(reference.unknowns(fix) / scale - scene.truth[:, :4], fix.covariance.matrix / scale**2)


def test_cold_starts_find_the_best_fit_outside_a_flat_array():
    scene = reference.box_scene(np.random.default_rng(0), COUNT)
    ranges = noisy(scene, 1.0)
    fix = solve(scene.stations, ranges, 1.0)
    _, best = reference.descend(
        lambda x: reference.ranges(scene.stations, x[:, :3]) + x[:, 3:] - ranges, scene.truth[:, :4]
    )
    assert np.mean(fix.chi2[fix.ok] > best[fix.ok] + 0.1) <= 1e-3
    assert np.mean(fix.ok) > 0.8


@pytest.mark.parametrize("sigma", [0.01, 0.3, 1, 3, 10, 100])
@pytest.mark.parametrize("place", ["under satellites", "on the ground", "late clock"])
def test_large_numbers_never_give_a_fix_that_is_ok_and_wrong(place, sigma):
    rng = np.random.default_rng(0)
    scene = (reference.sky_scene if place == "under satellites" else reference.surrounded_scene)(rng, COUNT, STATIONS)
    if place == "on the ground":
        site = reference.earth_fixed(*reference.anywhere_on_earth(rng, COUNT), 0)
        scene = scene._replace(stations=10 * scene.stations + site[:, None], position=10 * scene.position + site)
    if place == "late clock":
        scene = scene._replace(stations=10 * scene.stations, bias=scene.bias + 1e7)
    fix = solve(scene.stations, noisy(scene, sigma), sigma)
    distance = reference.mahalanobis((fix.position - scene.position)[fix.ok], fix.covariance.position[fix.ok])
    assert (distance < 6**2).all()
    assert np.isnan(fix.position[fix.status == Status.LOW_PRECISION]).all()
    assert np.mean(fix.status == Status.POOR_FIT) < 0.005
    if sigma == 0.01:
        assert_status(fix, Status.LOW_PRECISION)
    if sigma == 100:
        assert np.mean(fix.ok) > 0.9


def test_mirror_images_and_flat_geometry_are_told_in_float32_too():
    rng = np.random.default_rng(2)
    scene, rotation = reference.surrounded_scene(rng, 200, STATIONS), reference.rotations(rng, 200, 3)
    flat = scene.stations * (1, 1, 0)
    for height, status in ((500, Status.AMBIGUOUS), (0, Status.DEGENERATE)):
        position = scene.position * (1, 1, 0) + (0, 0, height)
        fix = solve(flat @ rotation, reference.ranges(flat, position), 1.0)
        assert_status(fix, status)
        assert_close(np.matvec(rotation, fix.position)[:, :2], position[:, :2], 0.2)
