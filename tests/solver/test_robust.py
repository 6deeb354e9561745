"""Robust losses and fault exclusion."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

STATIONS = 10
LOSSES = {"huber": jt.Huber, "cauchy": jt.Cauchy}
COSTS = {"huber": lambda r: np.where(np.abs(r) < 1, r**2, 2 * np.abs(r) - 1), "cauchy": lambda r: np.log1p(r**2)}
WEIGHTS = {"huber": lambda r: 1 / np.maximum(np.abs(r), 1), "cauchy": lambda r: 1 / (1 + r**2)}


def ranging(count, seed=0, stations=STATIONS):
    rng = np.random.default_rng(seed)
    scene, sigma = reference.surrounded_scene(rng, count, stations), rng.uniform(0.7, 1.4, (count, stations))
    return scene, scene.observe()[:, :stations] + sigma * rng.normal(size=sigma.shape), sigma


def whitened(stations, ranges, sigma):
    return lambda x: (ranges - reference.ranges(stations, x[..., :3]) - x[..., 3:]) / sigma


def solve(stations, ranges, sigma, **options):
    model = jt.Model(
        jt.Stations(reference.padded(stations, STATIONS, -2)), [jt.Range(reference.padded(sigma, STATIONS))]
    )
    return jt.solve(model, [reference.padded(ranges, STATIONS)], **options)


def test_the_default_scales_are_the_customary_ones():
    assert (jt.Huber().scale, jt.Cauchy().scale) == (1.345, 2.385)


@pytest.mark.parametrize("name", LOSSES)
def test_a_robust_fix_is_scipys_with_the_final_weights_and_a_plain_chi2(name):
    scene, ranges, sigma = ranging(8)
    ranges[:, 3] += np.geomspace(3, 100, 8)
    scale = np.linspace(1.3, 3, 8)
    fix = solve(scene.stations, ranges, sigma, loss=LOSSES[name](scale))
    found = reference.unknowns(fix)
    for k in range(8):
        own = whitened(scene.stations[k], ranges[k], sigma[k])
        assert_close(found[k], reference.scipy_fit(own, scene.truth[k, :4], loss=name, f_scale=scale[k]), 2e-3)
    residuals = whitened(scene.stations, ranges, sigma)(found)
    a = np.dstack([reference.directions(scene.stations, found[:, :3]), np.ones_like(sigma)])
    variance = reference.diagonal(sigma / np.sqrt(WEIGHTS[name](residuals / scale[:, None])))
    reference.assert_same_covariance(fix.covariance.matrix, reference.bound(a, variance), 1e-3)
    assert_close(fix.chi2, np.sum(residuals**2, -1), rtol=1e-3)
    assert fix.used[0].all()


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("error", [0, 30, 300, 3000])
def test_an_outlier_of_any_size_leaves_a_robust_fix_near_the_truth(name, error):
    scene, ranges, sigma = ranging(2000)
    ranges[np.arange(2000), np.arange(2000) % STATIONS] += error
    fix = solve(scene.stations, ranges, sigma, loss=LOSSES[name](np.full(2000, LOSSES[name]().scale)))
    assert np.mean(np.linalg.norm(fix.position - scene.position, axis=-1) > 6) < 0.005
    assert np.mean(fix.status == (Status.POOR_FIT if error else Status.OK)) > 0.99


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("error", [50, 500, 5000])
def test_an_outlier_seldom_leads_a_robust_fit_into_a_false_minimum_outside_a_flat_array(name, error):
    rng, scale = np.random.default_rng(4), float(LOSSES[name]().scale)
    scene, sigma = reference.box_scene(rng, 2000, STATIONS), np.ones((2000, STATIONS))
    ranges = scene.observe()[:, :STATIONS] + rng.normal(size=sigma.shape) + error * np.eye(STATIONS)[0]
    fix = solve(scene.stations, ranges, sigma, loss=LOSSES[name](np.full(2000, scale)))
    residuals = whitened(scene.stations, ranges, sigma)(np.stack([reference.unknowns(fix), scene.truth[:, :4]]))
    found, true = COSTS[name](residuals / scale).sum(-1)
    assert np.mean(~(found < true + 0.01)) <= 0.05


@pytest.mark.parametrize("name", LOSSES)
def test_a_scale_that_is_not_positive_is_bad_input_and_a_huge_one_is_least_squares(name):
    scene, ranges, sigma = ranging(5)
    fix = solve(scene.stations, ranges, sigma, loss=LOSSES[name]([0, -1, np.nan, 1e6, np.inf]))
    assert fix.status.tolist() == [Status.BAD_INPUT] * 3 + [Status.OK] * 2
    for k in (3, 4):
        plain = reference.scipy_fit(whitened(scene.stations[k], ranges[k], sigma[k]), scene.truth[k, :4])
        assert_close(reference.unknowns(fix)[k], plain, 1e-4)


@pytest.mark.parametrize("name", LOSSES)
def test_a_mirror_image_is_ambiguous_under_a_robust_loss_too(name):
    scene, _, sigma = ranging(50)
    stations, position = scene.stations * (1, 1, 0), scene.position * (1, 1, 0) + (0, 0, 600)
    fix = solve(stations, reference.ranges(stations, position), sigma, loss=LOSSES[name](np.full(50, 2)))
    assert_status(fix, Status.AMBIGUOUS)
    assert_close(np.abs(fix.position), np.abs(position), 1e-2)
    assert_close(fix.alternate.position, np.asarray(fix.position) * (1, 1, -1), 1e-2)


def test_derivatives_under_a_cauchy_loss_and_a_full_v_agree_with_finite_differences():
    rng = np.random.default_rng(1)
    scene = reference.surrounded_scene(rng, 4, 8, dimension=2)
    covariance = reference.random_covariance(rng, np.full((4, 8), 15.0)) + 200 * np.eye(8)
    ranges = scene.observe()[:, :8] + reference.draw(rng, covariance) + 150 * np.eye(8)[1]

    def outputs(x):
        model = jt.Model(jt.Stations(x["stations"]), [jt.Range()], x["covariance"])
        fix = jt.solve(model, [x["ranges"]], loss=jt.Cauchy(x["scale"]), initial=jt.State(scene.position))
        return fix.position, fix.covariance.matrix, fix.chi2

    inputs = dict(ranges=ranges, stations=scene.stations, covariance=covariance, scale=2.385)
    reference.check_derivatives(outputs, inputs, dict(ranges=0.3, stations=0.3, covariance=3, scale=0.05), 5e-3)


def test_derivatives_under_a_huber_loss_agree_with_finite_differences():
    scene, ranges, sigma = ranging(3, seed=2)
    ranges = ranges + 20 * (ranges - scene.observe()[:, :STATIONS]) + 300 * np.eye(STATIONS)[1]

    def outputs(x):
        model = jt.Model(jt.Stations(x["stations"]), [jt.Range(x["sigma"])])
        fix = jt.solve(model, [x["ranges"]], loss=jt.Huber(x["scale"]), initial=jt.State(scene.position))
        return fix.position, fix.covariance.matrix, fix.chi2

    inputs = dict(ranges=ranges, stations=scene.stations, sigma=20 * sigma, scale=np.full(3, 1.345))
    steps = dict(ranges=0.3, stations=0.3, sigma=0.3, scale=0.02)
    reference.check_derivatives(outputs, inputs, steps, 1e-2, reverse=False)


def excluding(stations, ranges, sigma):
    return solve(stations, ranges, sigma, exclude=2)


@pytest.mark.parametrize(("scale", "away"), [(1, 0), (1e-5, 0), (1e4, 0), (1, 1e7)])
@pytest.mark.parametrize("error", [50, -50, 3000])
def test_exclusion_names_the_one_culprit_among_eight(error, scale, away):
    scene, _, sigma = ranging(400, stations=8)
    culprit = np.arange(400)[:, None] % 8 == np.arange(8)
    ranges = scene.observe()[:, :8] + error * sigma * culprit
    fix = excluding(scale * scene.stations + away, scale * ranges, scale * sigma)
    assert_status(fix, Status.OK)
    np.testing.assert_array_equal(fix.used[0][:, :8], ~culprit)
    assert_close((fix.position - away) / scale, scene.position, 1e-3)
    assert_close(fix.residuals[0][:, :8] / scale, error * sigma * culprit, 1e-3)
    assert_close(fix.dof, 3)


def test_the_culprit_has_the_largest_residual_for_its_leverage_not_the_largest_residual():
    scene, _, sigma = ranging(200)
    sigma[:, 0] = 0.1  # The fit follows this range, so its error shows in the others.
    ranges = scene.observe()[:, :STATIONS] + 15 * np.eye(STATIONS)[0]
    weighted = scene.design()[:, :STATIONS, :4] / sigma[..., None]
    residuals = np.matvec(np.eye(STATIONS) - weighted @ np.linalg.pinv(weighted), 15 * np.eye(STATIONS)[0] / sigma)
    assert (np.abs(residuals).argmax(-1) != 0).all()
    fix = excluding(scene.stations, ranges, sigma)
    assert_close(fix.used[0], np.arange(STATIONS) != 0)


def test_exclusion_stops_when_the_fit_is_sound_at_its_limit_and_at_one_degree_of_freedom():
    scene, _, sigma = ranging(5)
    ranges = scene.observe()[:, :STATIONS] + np.tri(5, STATIONS, -1) * ([300, 100, 30] + [0] * 7)
    ranges[4, 6:] = np.nan
    fix = excluding(scene.stations, ranges, sigma)
    assert fix.status.tolist() == [Status.OK] * 3 + [Status.POOR_FIT] * 2
    assert fix.used[0].sum(-1).tolist() == [10, 9, 8, 8, 5]
    assert fix.dof.tolist() == [6, 5, 4, 4, 1]
    assert_close(fix.position[:3], scene.position[:3], 1e-3)


def test_the_covariance_after_exclusion_is_honest():
    scene, ranges, sigma = ranging(10_000)
    ranges[:, 4] += 50
    fix = excluding(scene.stations, ranges, sigma)
    assert not fix.used[0][:, 4].any()
    reference.assert_honest(reference.unknowns(fix) - scene.truth[:, :4], fix.covariance.matrix)


def test_exclusion_finds_a_bad_rate_or_range_under_a_full_v():
    rng = np.random.default_rng(3)
    scene = reference.surrounded_scene(rng, 240, 6, dimension=2)
    sigma = np.tile(np.repeat([1, 0.1], 6), (240, 1))
    covariance, culprit = reference.random_covariance(rng, sigma), np.arange(240)[:, None] % 12 == np.arange(12)
    observed = scene.observe() + 50 * sigma * culprit
    model = jt.Model(jt.Stations(scene.stations, scene.station_velocity), [jt.Range(), jt.RangeRate()], covariance)
    fix = jt.solve(model, np.split(observed, 2, -1), exclude=1, initial=scene.state)
    assert_status(fix, Status.OK)
    np.testing.assert_array_equal(np.hstack(fix.used), ~culprit)
    assert_close(reference.unknowns(fix), scene.truth, 1e-3)
    kept = ~culprit[0]
    expected = reference.bound(scene.design()[0, kept], covariance[0][np.ix_(kept, kept)])
    reference.assert_same_covariance(fix.covariance.matrix[0], expected, 1e-4)
    assert_close(fix.chi2, 0, 1e-6)
