"""What is known only roughly: the stations' own positions, and a prior on the target."""

import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

STATIONS = 6
SIGMA = np.repeat([1.0, 0.05], STATIONS)


def surveyed(count):
    """The model has the stations where the survey put them; the measurements come from where they are."""
    rng = np.random.default_rng(0)
    scene = reference.surrounded_scene(rng, count, STATIONS, dimension=2)
    spread = rng.uniform(0, 3, (count, STATIONS))
    actual = scene._replace(stations=scene.stations + spread[..., None] * rng.normal(size=scene.stations.shape))
    return scene, actual.observe() + SIGMA * rng.normal(size=(count, 12)), spread


def solve_surveyed(scene, observed, spread):
    stations = jt.Stations(scene.stations, scene.station_velocity, spread)
    return jt.solve(jt.Model(stations, [jt.Range(1.0), jt.RangeRate(0.05)]), np.split(observed, 2, -1))


def test_station_errors_enter_v_at_the_fix():
    scene, observed, spread = surveyed(50)
    fix = solve_surveyed(scene, observed, spread)
    a = reference.design(scene.stations, scene.station_velocity, np.asarray(fix.position), np.asarray(fix.velocity))
    effect = a[..., :2] * np.tile(spread, 2)[..., None]
    covariance = reference.diagonal(SIGMA) + effect @ effect.mT * np.tile(np.eye(STATIONS), (2, 2))
    residuals = observed - scene.observe(reference.unknowns(fix))
    reference.assert_same_covariance(fix.covariance.matrix, reference.bound(a, covariance))
    assert_close(fix.chi2, reference.mahalanobis(residuals, covariance), 1e-4)
    step = np.matvec(reference.bound(a, covariance) @ a.mT @ np.linalg.inv(covariance), residuals)
    assert_close(reference.mahalanobis(step, fix.covariance.matrix), 0, 1e-6)


def test_the_covariance_is_honest_about_station_errors():
    scene, observed, spread = surveyed(20_000)
    fix = solve_surveyed(scene, observed, spread)
    reference.assert_honest(reference.unknowns(fix) - scene.truth, fix.covariance.matrix)
    assert np.mean(fix.ok) > 0.997
    assert np.mean(solve_surveyed(scene, observed, 0 * spread).ok) < 0.7


def test_a_bad_position_sigma_matters_only_at_a_station_in_use():
    scene, observed, spread = surveyed(5)
    spread[:4, 1] = -1, np.nan, np.nan, np.nan
    observed[2, [1, 7]] = scene.stations[3, 1] = np.nan
    assert solve_surveyed(scene, observed, spread).status.tolist() == [Status.BAD_INPUT] * 2 + [Status.OK] * 3


def believed(count):
    rng = np.random.default_rng(1)
    scene = reference.surrounded_scene(rng, count, STATIONS, dimension=2)
    spread = reference.random_covariance(rng, np.tile([1, 2, 3, 0.1, 0.2], (count, 1)))
    observed = scene.observe() + SIGMA * rng.normal(size=(count, 12))
    return scene, observed, scene.truth + reference.draw(rng, spread), spread


def solve_believed(scene, observed, mean, spread):
    prior = jt.Prior(jt.State(mean[:, :2], mean[:, 3:], mean[:, 2]), covariance=spread)
    stations = jt.Stations(scene.stations, scene.station_velocity)
    return jt.solve(jt.Model(stations, [jt.Range(1.0), jt.RangeRate(0.05)], prior=prior), np.split(observed, 2, -1))


def test_a_prior_counts_as_more_measurements():
    scene, observed, mean, spread = believed(5)
    fix = solve_believed(scene, observed, mean, spread)
    assert_close(fix.dof, 12)
    for k, whiten in enumerate(np.linalg.inv(np.linalg.cholesky(spread))):

        def whitened(x, k=k, whiten=whiten):
            return np.append((scene.pick(k).observe(x) - observed[k]) / SIGMA, whiten @ (x - mean[k]))

        fit = reference.scipy_fit(whitened, scene.truth[k])
        assert_close(reference.unknowns(fix)[k], fit, 1e-5)
        assert_close(fix.chi2[k], np.sum(whitened(fit) ** 2), 1e-6)
        expected = reference.bound(reference.slopes(whitened, fit), np.eye(17))
        reference.assert_same_covariance(fix.covariance.matrix[k], expected)


@pytest.mark.parametrize("kept", [[0], [0, 1, 6], range(12)], ids=str)
def test_the_covariance_with_a_prior_is_honest_however_few_the_measurements(kept):
    scene, observed, mean, spread = believed(10_000)
    fix = solve_believed(scene, np.where(np.isin(range(12), kept), observed, np.nan), mean, spread)
    assert np.mean(fix.ok) > 0.997
    reference.assert_honest(reference.unknowns(fix) - scene.truth, fix.covariance.matrix)


def test_with_no_measurement_the_fix_is_the_prior():
    scene, observed, mean, spread = believed(5)
    fix = solve_believed(scene, observed * np.nan, mean, spread)
    assert_status(fix, Status.OK)
    assert_close(reference.unknowns(fix), mean, 1e-6)
    reference.assert_same_covariance(fix.covariance.matrix, spread)


def test_a_fix_as_the_next_prior_gives_the_fix_of_all_the_measurements():
    scene, observed, mean, spread = believed(200)
    silent, ranges = (mean * np.nan, spread * np.nan), np.arange(12) < STATIONS
    first = solve_believed(scene, np.where(ranges, observed, np.nan), *silent)
    assert np.isnan(first.velocity).all()
    second = solve_believed(
        scene, np.where(ranges, np.nan, observed), reference.unknowns(first), first.covariance.matrix
    )
    whole = solve_believed(scene, observed, *silent)
    assert (
        reference.mahalanobis(reference.unknowns(second) - reference.unknowns(whole), whole.covariance.matrix).max()
        < 1e-3
    )
    reference.assert_same_covariance(second.covariance.matrix, whole.covariance.matrix, 0.01)


def test_a_prior_that_is_wrong_or_improper_shows_in_the_status():
    scene, observed, mean, spread = believed(5)
    mean[0, 0] += 100
    mean[1, 0], spread[2, 1, 1] = np.inf, -1
    spread[3, 0, 1] = spread[3, 1, 0] = 100
    fix = solve_believed(scene, observed, mean, spread)
    assert fix.status.tolist() == [Status.POOR_FIT] + [Status.BAD_INPUT] * 3 + [Status.OK]


def test_a_loose_prior_on_one_axis_settles_a_mirror_image():
    stations, target = np.array([(0.0, 0), (100, 0), (250, 0)]), np.array([60.0, 80])
    mean, sigma = np.array([(0, 70), (0, -70), (0, 70)]), np.array([(np.inf, 20), (np.inf, 20), (np.inf, np.inf)])
    model = jt.Model(
        jt.Stations(stations), [jt.Range(0.1, bias=False)], prior=jt.Prior(jt.State(mean), sigma=jt.State(sigma))
    )
    fix = jt.solve(model, [reference.ranges(stations, target)])
    assert fix.status.tolist() == [Status.OK, Status.OK, Status.AMBIGUOUS]
    assert fix.dof.tolist() == [2, 2, 1]
    assert_close(fix.position[:2], [(60, 80), (60, -80)], 1e-3)


def test_derivatives_with_a_prior_uncertain_stations_and_differences_agree_with_finite_differences():
    rng = np.random.default_rng(2)
    scene = reference.surrounded_scene(rng, 3, 5, dimension=2)
    ranges = scene.observe()[:, :5] + rng.normal(0, 50, (3, 5))
    line = reference.directions(scene.stations, scene.position)

    def outputs(x):
        stations = jt.Stations(x["stations"], position_sigma=x["spread"])
        prior = jt.Prior(jt.State(x["mean"]), covariance=x["prior_covariance"])
        model = jt.Model(stations, [jt.RangeDifference(30.0), jt.Azimuth(0.03)], prior=prior)
        fix = jt.solve(model, [x["differences"], x["azimuths"]], initial=jt.State(scene.position))
        return fix.position, fix.covariance.matrix, fix.chi2

    inputs = dict(
        differences=ranges[:, 1:] - ranges[:, :1],
        azimuths=np.arctan2(line[..., 1], line[..., 0]) + rng.normal(0, 0.05, (3, 5)),
        stations=scene.stations,
        spread=rng.uniform(30, 50, (3, 5)),
        mean=scene.position + 40,
        prior_covariance=reference.random_covariance(rng, np.full(2, 50.0)),
    )
    steps = dict(differences=3, azimuths=0.003, stations=3, spread=2, mean=3, prior_covariance=50)
    reference.check_derivatives(outputs, inputs, steps, 2e-3, reverse=False)
