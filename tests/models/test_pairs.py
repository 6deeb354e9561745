"""Differences between changing pairs."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxtdoa as jt
from tests import reference
from tests.models import oracle

STATIONS = np.array([(0, 0), (90, 5), (100, 70), (45, 110), (-10, 80), (40, 30)], float)
SIGMA = np.array([0.1, 0.2, 0.05, 0.1, 0.3, 0.15])
TARGETS, PAIRS = 600, 8


def differences(values, pairs):
    first, second = np.moveaxis(np.nan_to_num(pairs).astype(int), -1, 0)
    return np.take_along_axis(values, first, -1) - np.take_along_axis(values, second, -1)


def scene(seed):
    """Each target has eight of the fifteen pairs, in either order."""
    rng = np.random.default_rng(seed)
    every = np.transpose(np.triu_indices(6, 1))
    pairs = rng.permuted(np.stack([rng.permutation(every)[:PAIRS] for _ in range(TARGETS)]), axis=-1).astype(float)
    return rng, pairs, rng.uniform(-10, 110, (TARGETS, 2))


def solve(rng, pairs, truth):
    spread = np.sqrt((SIGMA[np.nan_to_num(pairs).astype(int)] ** 2).sum(-1))
    observed = differences(reference.ranges(STATIONS, truth), pairs) + spread * rng.normal(size=spread.shape)
    model = jt.Model(jt.Stations(STATIONS), [jt.RangeDifference(SIGMA, pairs=pairs)])
    return jax.device_get(jt.solve(model, [observed])), observed, spread


def test_each_pair_is_independent_with_the_variance_of_its_two_stations():
    rng, pairs, truth = scene(1)
    fix, observed, spread = solve(rng, pairs, truth)
    oracle.assert_honest(fix.position - truth, fix.covariance.position, fix.ok)
    assert (fix.dof == PAIRS - 2).all()
    for k in range(5):
        gap = lambda x, k=k: observed[k] - differences(reference.ranges(STATIONS, x), pairs[k])  # noqa: E731
        expected = oracle.fit(lambda x, k=k, gap=gap: gap(x) / spread[k], truth[k])
        oracle.assert_same_fit(expected, fix.position[k], fix.covariance.matrix[k], fix.chi2[k])
        np.testing.assert_allclose(fix.residuals[0][k], gap(fix.position[k]), atol=1e-9)


def test_pairs_that_share_no_station_still_give_a_fix_and_nan_pads_them():
    rng, pairs, truth = scene(2)
    pairs[:, :3], pairs[:, 3:] = [(0, 2), (1, 4), (3, 5)], np.nan
    fix = solve(rng, pairs, truth)[0]
    oracle.assert_honest(fix.position - truth, fix.covariance.position, fix.ok, share=0.9)
    assert (fix.used[0].sum(-1) == 3).all() and np.isnan(fix.residuals[0][:, 3:]).all()


def test_two_hyperbolas_that_cross_twice_are_ambiguous():
    rng, pairs, _ = scene(3)
    pairs[:, :2], pairs[:, 2:] = [(0, 1), (1, 2)], np.nan
    truth = rng.normal((110, -15), 1, (TARGETS, 2))  # Behind a station.
    fix, observed, _ = solve(rng, pairs, truth)
    assert (fix.status == jt.Status.AMBIGUOUS).all()
    rival = differences(reference.ranges(STATIONS, fix.alternate.position), pairs)
    np.testing.assert_allclose(rival[:, :2], observed[:, :2], atol=1e-2)


class TestWithRatesAndUncertainStations:
    """A station's error is common to all of its pairs, of both kinds."""

    velocity = np.array([(3, -2), (-3, 1), (1, -2), (1, 2), (-2, 1), (0, 3)], float)
    ring = np.array([(1, 0), (2, 1), (3, 2), (4, 3), (5, 4), (0, 5), (2, 0)])
    star = np.array([(0, 5), (1, 5), (2, 5), (3, 4)])
    state = jt.State(np.tile([55.0, 60.0], (TARGETS, 1)), [4.0, -1.0])

    def model(self, stations=STATIONS, sigma=SIGMA):
        kinds = [jt.RangeDifference(sigma, pairs=self.ring), jt.RangeRateDifference(0.02, pairs=self.star)]
        return jt.Model(jt.Stations(stations, self.velocity, position_sigma=0.2), kinds)

    def exact(self, x, stations=STATIONS):
        ranges, rates = reference.ranges(stations, x[:2]), reference.rates(stations, self.velocity, x[:2], x[2:])
        return np.concatenate([differences(ranges, self.ring), differences(rates, self.star)])

    def noise(self, x):
        moved = 0.2 * reference.slopes(lambda stations: self.exact(x, stations.reshape(6, 2)), STATIONS.ravel())
        return linalg.block_diag(np.diag((SIGMA[self.ring] ** 2).sum(-1)), 2 * 0.02**2 * np.eye(4)) + moved @ moved.T

    def test_the_forward_model_and_the_bound(self):
        x, model = np.array([55.0, 60.0, 4.0, -1.0]), self.model()
        a = reference.slopes(self.exact, x)
        np.testing.assert_allclose(np.concatenate(jt.predict(model, self.state), -1)[0], self.exact(x), atol=1e-12)
        np.testing.assert_allclose(jt.jacobian(model, self.state)[0], a, atol=1e-8)
        np.testing.assert_allclose(jt.crlb(model, self.state).matrix[0], reference.bound(a, self.noise(x)), rtol=1e-6)

    def test_simulated_data_meet_the_bound_and_a_faulty_pair_is_excluded(self):
        x, model = np.array([55.0, 60.0, 4.0, -1.0]), self.model()
        ranges, rates = map(np.array, jt.simulate(jax.random.key(0), model, self.state))
        noise = np.concatenate([ranges, rates], -1) - self.exact(x)
        oracle.assert_honest(noise, np.tile(self.noise(x), (TARGETS, 1, 1)), np.ones(TARGETS, bool))
        ranges[:100, 3] += 20
        fix = jax.device_get(jt.solve(model, [ranges, rates], exclude=1))
        assert not fix.used[0][:100, 3].any()
        oracle.assert_honest(np.hstack([fix.position, fix.velocity]) - x, fix.covariance.matrix, fix.ok)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pairs": [0, 1]}, r"needs \(..., m, 2\)"),
        ({"pairs": [(0, 6)]}, r"has \(0, 6\), but needs two stations from 0 to 5"),
        ({"pairs": [(2, 2)]}, r"has \(2, 2\)"),
        ({"pairs": [(0, 1)], "reference": 1}, "leave `reference` out"),
        ({"pairs": [(0, 1), (1, 2)], "sigma": [1.0, 1.0]}, r"sigma has shape \(2,\), but needs \(..., 6\)"),
    ],
)
def test_mistaken_pairs_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jt.Model(jt.Stations(STATIONS), [jt.RangeDifference(**options)])


def test_a_fit_that_runs_off_as_a_plane_wave_is_degenerate():
    """So far out, the difference of two slopes is rounding, which must not pass for information."""
    rng, pairs, _ = scene(4)
    turn = rng.uniform(0, 2 * np.pi, TARGETS)
    fix = solve(rng, pairs, 1e5 * np.stack([np.cos(turn), np.sin(turn)], -1))[0]
    gone = np.linalg.norm(fix.position, axis=-1) > 1e9  # A wave's front is there within 0.01 mm of a plane.
    assert gone.sum() > TARGETS / 10
    assert (fix.status[gone] == jt.Status.DEGENERATE).all()
