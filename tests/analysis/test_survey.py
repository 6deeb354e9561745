"""`survey` against SciPy, finite differences and Monte Carlo, and its verdicts on networks that flex or fold."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxtdoa as jt
from benchmarks.survey import FAMILIES, WRONG, errors, network

PLACES = np.array([[0.0, 0], [30, 0], [28, 21], [-3, 18], [14, 8], [12, 30]])
PAIRS = np.array(list(itertools.combinations(range(6), 2)))
SIGMA = 0.05


def measure(places, pairs, seed=0):
    first, second = np.asarray(places, float)[np.asarray(pairs).T]
    return np.linalg.norm(first - second, axis=1) + np.random.default_rng(seed).normal(0, SIGMA, len(pairs))


def statuses(found):
    return [jt.Status(each).name for each in found.status.tolist()]


def partly_known():
    """One station is exact, two are rough, one has an x alone, and two are unknown."""
    known = PLACES + np.array([[0, 0], [0.3, -0.2], [-1, 0.5], [0.1, np.nan], [np.nan] * 2, [np.nan] * 2])
    return known, np.array([0, 0.3, 1, 0.2, 0, 0])


def test_the_fit_and_its_covariance_are_scipys_with_repeats_and_rough_positions():
    pairs = np.concatenate([PAIRS[1:], PAIRS[3:9, ::-1]])
    ranges, sigma, (known, spread) = measure(PLACES, pairs), np.linspace(0.04, 0.08, len(pairs)), partly_known()

    def residuals(free):
        places = np.concatenate([[0, 0], free]).reshape(6, 2)
        rough = ((places - known)[1:4] / spread[1:4, None]).ravel()[:5]
        return np.concatenate([(np.linalg.norm(np.subtract(*places[pairs.T]), axis=1) - ranges) / sigma, rough])

    best = least_squares(residuals, PLACES[1:].ravel(), "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    found = jt.survey(pairs, ranges, sigma, known=known, known_sigma=spread)
    np.testing.assert_allclose(np.ravel(found.position)[2:], best.x, atol=1e-6)
    covariance = np.asarray(found.covariance).reshape(12, 12)[2:, 2:]
    np.testing.assert_allclose(covariance, np.linalg.inv(best.jac.T @ best.jac), atol=1e-7)
    assert (float(found.chi2), int(found.dof)) == (pytest.approx(2 * best.cost), len(best.fun) - 10)


def test_gradients_match_finite_differences_under_jit():
    ranges = measure(PLACES, PAIRS) + 4 * (np.arange(15) == 7)
    ranges[2] = np.nan
    random, inputs = np.random.default_rng(1), [ranges, np.linspace(0.04, 0.08, 15), *partly_known()]
    weights = random.normal(size=(6, 2))

    def score(ranges, sigma, known, known_sigma):
        return (jt.survey(PAIRS, ranges, sigma, known=known, known_sigma=known_sigma).position * weights).sum()

    for index, slope in enumerate(jax.jit(jax.grad(score, (0, 1, 2, 3)))(*inputs)):
        step = 1e-4 * random.normal(size=slope.shape) * (inputs[index] != 0 if index == 3 else 1)
        up, down = (score(*inputs[:index], inputs[index] + each, *inputs[index + 1 :]) for each in (step, -step))
        assert (np.asarray(slope) * step).sum() == pytest.approx(float(up - down) / 2, rel=2e-3)


def test_vmap_gives_each_survey_its_own_result_and_a_bad_value_a_status():
    ranges = np.stack([measure(PLACES, PAIRS), np.full(15, np.inf)])
    status = jax.jit(jax.vmap(lambda each: jt.survey(PAIRS, each, SIGMA).status))(ranges)
    assert status.tolist() == [[jt.Status.OK] * 6, [jt.Status.BAD_INPUT] * 6]


def test_the_sigmas_match_the_scatter():
    squares, dof = zip(*(errors(PLACES, jt.survey(PAIRS, measure(PLACES, PAIRS, seed), SIGMA)) for seed in range(30)))
    assert np.concatenate(squares).sum() / np.concatenate(dof).sum() == pytest.approx(1, abs=0.3)


# In the first two, stations swing on arcs. In the third a reflection fits a folded layout better than the true one.
HARD = [("corridor", 36), ("ceiling", 26), ("reflected", 15)]


@pytest.mark.parametrize(("family", "seed"), [*HARD, *((family, 0) for family in FAMILIES)])
def test_no_wrong_station_is_ok_in_random_networks(family, seed):
    truth, arguments = network(FAMILIES[family], seed, None if seed else 12)
    assert (errors(truth, jt.survey(**arguments))[0] < WRONG**2).all()


def test_ranges_in_float32_do_not_round_positions_on_a_map_grid():
    places = PLACES + np.array([500_000.1, 6_000_000.1])
    ranges = np.linalg.norm(PLACES[PAIRS[:, 0]] - PLACES[PAIRS[:, 1]], axis=1).astype(np.float32)
    found = jt.survey(PAIRS, ranges, SIGMA, known=np.where(np.arange(6)[:, None] < 3, places, np.nan))
    np.testing.assert_allclose(found.position, places, rtol=0, atol=1e-4)


def test_stations_in_one_line_can_flex():
    places, pairs = [[0, 0], [5, 0], [9, 0], [20, 0]], list(itertools.combinations(range(4), 2))
    assert set(statuses(jt.survey(pairs, measure(places, pairs), SIGMA))) == {"DEGENERATE"}


def test_a_known_position_that_its_ranges_contradict_is_a_poor_fit():
    known = PLACES + np.array([[0, 0], [0, 0], [0, 0], [0, 0], [0, 0], [3, 2]])
    assert statuses(jt.survey(PAIRS, measure(PLACES, PAIRS), SIGMA, known=known)) == ["OK"] * 5 + ["POOR_FIT"]


def test_reflections_are_left_out_of_single_and_repeated_ranges():
    truth, arguments = network(FAMILIES["dense"], 0, 30)
    pairs = np.concatenate([arguments["pairs"], arguments["pairs"][:10]])
    long = np.isin(np.arange(len(pairs)), [3, 40, 77, 101, len(pairs) - 1])
    found = jt.survey(pairs, measure(truth, pairs) + 2.5 * long, SIGMA)
    assert found.used.tolist() == (~long).tolist() and set(statuses(found)) == {"OK"}
    assert errors(truth, found)[0].max() < WRONG**2


def test_a_station_whose_neighbours_are_nearly_in_line_can_fold():
    places = [*PLACES, [15, 0.03], [10, -12]]
    pairs = [*PAIRS, [6, 2], [6, 3], [6, 4], [6, 0], [7, 0], [7, 1], [7, 6]]
    found = jt.survey(pairs, measure(places, pairs), SIGMA)
    assert statuses(found) == ["OK"] * 7 + ["AMBIGUOUS"]
    assert sorted([found.position[7, 1], found.alternate[7, 1]]) == pytest.approx([-12, 12], abs=0.5)
    assert found.position_sigma[7] > 24 and np.isnan(found.covariance[7]).all()


@pytest.mark.parametrize(("hinge", "status"), [([1, 2], "AMBIGUOUS"), ([1], "DEGENERATE")])
def test_a_part_folds_about_two_stations_and_turns_about_one(hinge, status):
    places, pairs = [*PLACES, [45, 2], [50, 19], [41, 11]], [*PAIRS, *itertools.combinations([*hinge, 6, 7, 8], 2)]
    assert statuses(jt.survey(pairs, measure(places, pairs), SIGMA)) == ["OK"] * 6 + [status] * 3


def test_the_frame_passes_over_a_loose_station_and_one_in_line():
    places = [[5, -9], [0, 0], [30, 0], [15, 0], *PLACES[2:]]
    pairs = [[0, 1], [0, 2], *itertools.combinations(range(1, 8), 2)]
    found = jt.survey(pairs, measure(places, pairs), SIGMA)
    assert found.frame.tolist() == [1, 2, 4] and statuses(found) == ["AMBIGUOUS"] + ["OK"] * 7
    np.testing.assert_allclose(found.position[1:], places[1:], atol=0.3)


def test_known_stations_in_a_plane_leave_the_mirror_image_open():
    places = np.column_stack([PLACES, [0, 0, 0, 0, 9, 14]])
    known = np.where(np.arange(6)[:, None] < 4, places, np.nan)
    assert statuses(jt.survey(PAIRS, measure(places, PAIRS), SIGMA, known=known)) == ["OK"] * 4 + ["AMBIGUOUS"] * 2
    known[5, 2] = 14
    assert set(statuses(jt.survey(PAIRS, measure(places, PAIRS), SIGMA, known=known))) == {"OK"}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"pairs": [[0.0, 1.0]]}, TypeError, "numbers of stations"),
        ({"pairs": [0, 1]}, ValueError, "pairs has shape"),
        ({"pairs": [[1, 1]]}, ValueError, "to itself"),
        ({"pairs": [[0, 500]]}, ValueError, "at most 500"),
        ({"ranges": [1.0, 2.0]}, ValueError, "ranges has shape"),
        ({"sigma": 0.0}, ValueError, "sigma must be above 0"),
        ({"known": [[0.0, 0.0]]}, ValueError, "from 0 to 0"),
        ({"known_sigma": 1.0}, ValueError, "needs known"),
    ],
)
def test_a_mistake_names_its_argument(change, error, message):
    with pytest.raises(error, match=message):
        jt.survey(**{"pairs": [[0, 1]], "ranges": [1.0]} | change)


def test_calibrate_fits_positions_and_leaves_the_offsets_as_they_are():
    random, offsets = np.random.default_rng(2), np.linspace(0, 1, 6)
    targets = random.uniform(0, 25, (20, 2))
    ranges = np.linalg.norm(targets[:, None] - PLACES, axis=-1) + offsets + random.normal(0, SIGMA, (20, 6))
    model = jt.Model(jt.Stations(PLACES + 0.5), [jt.Range(SIGMA, bias=False, offset=offsets)])
    found = jt.calibrate(model, [ranges], known=jt.State(targets), positions=True, offsets=False)

    def residuals(flat):
        return (np.linalg.norm(targets[:, None] - flat.reshape(6, 2), axis=-1) + offsets - ranges).ravel()

    best = least_squares(residuals, PLACES.ravel(), xtol=1e-12, ftol=1e-12).x
    np.testing.assert_allclose(np.ravel(found.model.stations.position), best, atol=1e-4)
    np.testing.assert_array_equal(found.model.kinds[0].offset, offsets)
    assert found.uncertainty.offset == [None]
