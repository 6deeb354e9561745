"""A GNSS receiver: Earth rotation, a bias for each clock group, and one drift."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

GROUPS = np.array([0, 1, 0, 1, 0, 2, 1, 0, 1, 0])
SIGMA = np.repeat([3.0, 0.05], 10)


def predict(scene, x):
    position, bias, velocity, drift = np.split(x, [3, 6, 9], -1)
    stations, motion = reference.at_reception(scene.stations, scene.station_velocity, position)
    ranges, rates = reference.ranges(stations, position), reference.rates(stations, motion, position, velocity)
    return np.concatenate([ranges + bias[..., GROUPS], rates + drift], -1)


def receivers(count, noise=1.0):
    """The groups' clocks are up to milliseconds apart."""
    rng = np.random.default_rng(0)
    scene = reference.sky_scene(rng, count, 10)
    truth = np.column_stack([scene.position, rng.normal(0, 3e5, (count, 3)), scene.velocity, rng.normal(0, 200, count)])
    return scene, truth, predict(scene, truth) + noise * SIGMA * rng.normal(size=(count, 20))


def solve(scene, observed):
    stations = jt.Stations(scene.stations, scene.station_velocity, frame="ecef")
    kinds = [jt.Range(3.0, groups=GROUPS), jt.RangeRate(0.05, drift=True)]
    return jt.solve(jt.Model(stations, kinds, earth_rotation=True), np.split(observed, 2, -1))


def test_exact_measurements_give_the_truth_whatever_the_bias():
    scene, truth, observed = receivers(500, noise=0)
    fix = solve(scene, observed)
    assert_status(fix, Status.OK)
    assert fix.bias.shape == (500, 3) and fix.drift.shape == (500,)
    assert_close(reference.unknowns(fix), truth, 1e-4)
    assert_close(fix.dof, 10)


def test_the_fix_is_scipys_and_its_covariance_is_honest():
    scene, truth, observed = receivers(10_000)
    fix = solve(scene, observed)
    for k in range(3):
        one = scene.pick(k)
        fit = reference.scipy_fit(lambda x, k=k, one=one: (predict(one, x) - observed[k]) / SIGMA, truth[k])
        assert_close(reference.unknowns(fix)[k], fit, 1e-3)
        a = reference.slopes(lambda x, one=one: predict(one, x), fit, 1.0)
        reference.assert_same_covariance(fix.covariance.matrix[k], reference.bound(a, reference.diagonal(SIGMA)))
    reference.assert_honest(reference.unknowns(fix) - truth, fix.covariance.matrix)
    assert np.mean(fix.ok) > 0.997


@pytest.mark.parametrize("group", range(3))
def test_an_empty_clock_group_makes_only_its_own_bias_nan(group):
    scene, truth, observed = receivers(500, noise=0)
    observed[:, np.flatnonzero(group == GROUPS)] = np.nan
    fix = solve(scene, observed)
    assert_status(fix, Status.OK)
    lost = np.arange(10) == 3 + group
    assert_close(reference.unknowns(fix)[:, ~lost], truth[:, ~lost], 0.01)
    assert np.isnan(fix.bias[:, group]).all()
    assert_close(np.isnan(fix.covariance.matrix), lost | lost[:, None])
    assert_close(fix.dof, 11 - np.sum(group == GROUPS))


def test_groups_too_small_for_the_closed_form_are_solved_together():
    scene, truth, observed = receivers(2000, noise=0)
    observed[:, [4, 8, 9]] = observed[:, 10:] = np.nan
    fix = solve(scene, observed)
    assert_close(fix.dof, 1)
    assert fix.chi2.max() < 1e-3
    assert np.mean(fix.ok) > 0.99
    assert_close(fix.position[fix.ok], truth[fix.ok, :3], 0.05)


def test_each_clock_group_takes_up_one_range():
    scene, _, observed = receivers(50)
    observed[:, [4, 6, 7, 8, 9]] = observed[:, 10:] = np.nan
    assert_status(solve(scene, observed), Status.TOO_FEW)


def test_four_satellites_give_the_fix_on_the_ground_or_name_it_as_the_rival():
    scene, truth, observed = receivers(2000, noise=0)
    observed[:, [1, 3, 5, 6, 8, 9]] = observed[:, 10:] = np.nan
    fix = solve(scene, observed)
    found, rival = (np.linalg.norm(state.position - truth[:, :3], axis=-1) < 1 for state in (fix, fix.alternate))
    assert found[fix.ok].all()
    assert np.mean(fix.ok) > 0.9 and np.mean(found | rival) > 0.998
