"""TDOA and FDOA are ranges with a free bias and rates with a free drift."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

STATIONS, RANGE_REFERENCE, RATE_REFERENCE = 7, 2, -1
SHARED = np.ix_(*[[0, 1, 2, 4, 5, 6]] * 2)  # Position and velocity, among position, bias, velocity and drift.


def less(values, index):
    return np.delete(values - values[..., [index]], index, -1)


def solve_differences(scene, observed, sigma):
    (ranges, rates), (range_sigma, rate_sigma) = np.split(observed, 2, -1), np.split(sigma, 2, -1)
    kinds = [jt.RangeDifference(range_sigma, RANGE_REFERENCE), jt.RangeRateDifference(rate_sigma, RATE_REFERENCE)]
    model = jt.Model(jt.Stations(scene.stations, scene.station_velocity), kinds)
    return jt.solve(model, [less(ranges, RANGE_REFERENCE), less(rates, RATE_REFERENCE)])


def solve_with_clock(scene, observed, sigma):
    range_sigma, rate_sigma = np.split(sigma, 2, -1)
    kinds = [jt.Range(range_sigma), jt.RangeRate(rate_sigma, drift=True)]
    return jt.solve(jt.Model(jt.Stations(scene.stations, scene.station_velocity), kinds), np.split(observed, 2, -1))


def noisy(make, count):
    """A scene whose clock drifts by 40 m/s."""
    rng = np.random.default_rng(0)
    scene = make(rng, count, STATIONS)
    sigma = np.repeat([1, 0.1], STATIONS) * rng.uniform(0.3, 2, (count, 2 * STATIONS))
    return scene, scene.observe() + np.repeat([0, 40], STATIONS) + sigma * rng.normal(size=sigma.shape), sigma


@pytest.mark.parametrize("missing", [[], [0], [3, 7], [1, 8, 11], [4, 5, 7, 8]], ids=str)
@pytest.mark.parametrize("make", [reference.surrounded_scene, reference.box_scene])
def test_differences_give_the_fix_of_a_free_bias_and_drift(make, missing):
    scene, observed, sigma = noisy(make, 500)
    observed[:, missing] = np.nan
    differenced, clocked = solve_differences(scene, observed, sigma), solve_with_clock(scene, observed, sigma)
    np.testing.assert_array_equal(differenced.status, clocked.status)
    np.testing.assert_array_equal(differenced.dof, clocked.dof)
    ok = np.asarray(clocked.ok)
    assert ok.mean() > 0.7
    assert differenced.bias is None and differenced.drift is None
    expected = np.asarray(clocked.covariance.matrix)[ok][:, *SHARED]
    error = reference.unknowns(differenced) - np.hstack([clocked.position, clocked.velocity])
    assert reference.mahalanobis(error[ok], expected).max() < 1e-3**2
    reference.assert_same_covariance(differenced.covariance.matrix[ok], expected, 1e-3)
    assert_close(differenced.chi2[ok], clocked.chi2[ok], 1e-5)
    for k, index in enumerate((RANGE_REFERENCE, RATE_REFERENCE)):
        expected = less(np.asarray(clocked.residuals[k]), index)
        np.testing.assert_allclose(differenced.residuals[k][ok], expected[ok], atol=1e-3)
        np.testing.assert_array_equal(differenced.used[k][ok], ~np.isnan(expected[ok]))


def test_the_covariance_of_differences_and_of_a_drifting_clock_is_honest():
    scene, observed, sigma = noisy(reference.surrounded_scene, 20_000)
    fix = solve_differences(scene, observed, sigma)
    reference.assert_honest(reference.unknowns(fix) - np.delete(scene.truth, 3, 1), fix.covariance.matrix)
    fix = solve_with_clock(scene, observed, sigma)
    reference.assert_honest(reference.unknowns(fix) - np.insert(scene.truth, 7, 40, 1), fix.covariance.matrix)


@pytest.mark.parametrize("solve", [solve_differences, solve_with_clock])
@pytest.mark.parametrize(
    ("position", "noise", "bounds"),
    [((300, 325, 275), 1, (2.822361, 1.161597)), ((2000, 2500, 3000), 0.01, (820.3403, 688.4872))],
    ids=["near", "far"],
)
def test_monte_carlo_reaches_the_bounds_of_ho_and_xu(solve, position, noise, bounds):
    """The far target's bound is a fifth of its range, so the noise is scaled down until the problem is near linear."""
    draws, rng = 5000, np.random.default_rng(1)
    stations = (np.insert(part, [3, 3], np.nan, 0) for part in reference.HO_AND_XU)
    scene = reference.Scene(*(np.stack([part] * draws) for part in (*stations, position, (-20, 15, 40), 0.0)))
    sigma = np.tile(noise * np.sqrt(np.repeat([0.5, 0.05], STATIONS)), (draws, 1))
    fix = solve(scene, scene.observe() + sigma * rng.normal(size=sigma.shape), sigma)
    errors = np.subtract(fix.position, scene.position), np.subtract(fix.velocity, scene.velocity)
    assert_close([np.sqrt(np.sum(np.square(error)) / draws) for error in errors], noise * np.array(bounds), rtol=0.04)


def test_three_rates_and_a_drift_leave_velocity_and_drift_undetermined():
    scene, observed, sigma = noisy(reference.surrounded_scene, 50)
    observed[:, 7:11] = np.nan
    differenced, clocked = solve_differences(scene, observed, sigma), solve_with_clock(scene, observed, sigma)
    for fix in (differenced, clocked):
        assert_status(fix, Status.OK)
        assert_close(fix.position, scene.position, 10)
        assert np.isnan(fix.velocity).all()
    assert np.isnan(clocked.drift).all() and np.isfinite(clocked.bias).all()


def test_a_reference_without_a_position_leaves_the_differences_among_the_rest():
    scene, observed, sigma = noisy(reference.surrounded_scene, 50)
    scene.stations[:, RANGE_REFERENCE], observed[:, STATIONS:] = np.nan, np.nan
    fix = solve_differences(scene, observed, sigma)
    clocked = solve_with_clock(scene, observed, sigma)
    assert_close(fix.position, clocked.position, 1e-4)


def test_a_full_v_over_differences_is_used_as_given():
    rng = np.random.default_rng(2)
    scene = reference.surrounded_scene(rng, 6, 6, dimension=2)
    covariance = reference.random_covariance(rng, rng.uniform(0.5, 3, (6, 5)))
    observed = less(scene.observe()[:, :6], 1) + reference.draw(rng, covariance)
    observed[3:, 2] = np.nan
    fix = jt.solve(jt.Model(jt.Stations(scene.stations), [jt.RangeDifference(reference=1)], covariance), [observed])
    for k, kept in enumerate(~np.isnan(observed)):
        v = covariance[k][np.ix_(kept, kept)]

        def residuals(x, k=k, kept=kept):
            return (observed[k] - less(reference.ranges(scene.stations[k], x), 1))[kept]

        fit = reference.scipy_fit(lambda x, v=v: np.linalg.solve(np.linalg.cholesky(v), residuals(x)), np.zeros(2))
        assert_close(fix.position[k], fit, 1e-5)
        assert_close(fix.chi2[k], reference.mahalanobis(residuals(fit), v), 1e-6)
        assert int(fix.dof[k]) == kept.sum() - 2
        reference.assert_same_covariance(fix.covariance.matrix[k], reference.bound(reference.slopes(residuals, fit), v))


@pytest.mark.parametrize("solve", [solve_differences, solve_with_clock])
def test_a_velocity_that_runs_off_with_the_position_makes_no_good_fix(solve):
    """Far from a small array, noise can fit best at infinity. The search stalls on the way, kilometres out."""
    rng = np.random.default_rng(1)
    stations, moving = rng.uniform(-20, 20, (500, STATIONS, 3)), rng.normal(size=(500, STATIONS, 3))
    position, velocity = rng.normal(0, 200, (500, 3)), rng.normal(0, 2, (500, 3))
    scene = reference.Scene(stations, moving, position, velocity, np.zeros(500))
    sigma = np.tile(np.repeat([0.5, 0.05], STATIONS), (500, 1))
    fix = solve(scene, rng.normal(scene.observe(), sigma), sigma)
    stalled = np.isnan(fix.velocity[:, 0]) & (np.linalg.norm(fix.position - position, axis=-1) > 1000)
    assert stalled.sum() > 20 and fix.ok.sum() > 200
    assert (fix.status[stalled] == Status.DEGENERATE).all()
