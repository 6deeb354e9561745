"""Ranges alone: awkward geometries, cold starts, and each status. All share four compiled shapes."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

STATIONS = 8
FLAT = np.array([(0, 0, 0), (100, 0, 0), (0, 100, 0), (100, 100, 0), (30, 60, 0)], float)
CUBE = np.array(list(itertools.product((-100.0, 100.0), repeat=3)))
UNEVEN = CUBE + np.random.default_rng(0).uniform(-30, 30, CUBE.shape)


def solve(stations, ranges, sigma=1.0, *, bias, within=(-np.inf, np.inf)):
    """A batch, with every argument per target and padded to one station count."""
    count, dimension = len(ranges), np.shape(stations)[-1]
    stations = np.broadcast_to(reference.padded(stations, STATIONS, -2), (count, STATIONS, dimension))
    sigma = reference.padded(np.broadcast_to(sigma, np.shape(ranges)), STATIONS)
    within = tuple(np.broadcast_to(np.asarray(corner, float), (count, dimension)) for corner in within)
    model = jt.Model(jt.Stations(stations), [jt.Range(sigma, bias=bias)])
    return jt.solve(model, [reference.padded(ranges, STATIONS)], within=within)


class Seen(NamedTuple):
    """Fixes of one scene in many frames, each brought back to the scene's own frame and unit."""

    status: np.ndarray
    position: np.ndarray
    alternate: np.ndarray
    covariance: np.ndarray
    bias: np.ndarray | None
    chi2: np.ndarray


def in_every_frame(stations, ranges, sigma=1.0, *, bias=False, heights=None):
    """Solve a scene as given, and turned, 10⁷ m away, and at the scale of centimetres and of planets.

    `heights` are the lowest and highest z allowed. The scene is then turned about z only.
    """
    rng, stations = np.random.default_rng(1), np.asarray(stations, float)
    dimension, size = stations.shape[-1], max(np.ptp(stations, axis=0).max(), np.nanmax(ranges, initial=1))
    frames = list(itertools.product((1, 0.05 / size, 2e7 / size), (0, 1e7), range(8)))
    scale, away, turn = np.array(frames).T[..., None]
    rotation = reference.rotations(rng, len(frames), dimension, upright=heights is not None)
    rotation[turn[:, 0] == 0] = np.eye(dimension)
    shift = away * reference.rotations(rng, len(frames), dimension)[:, 0]
    within = np.full((2, len(frames), dimension), np.inf) * [[[-1]], [[1]]]
    if heights is not None:
        within[..., 2] = np.outer(heights, scale) + shift[:, 2]
    moved = scale[..., None] * stations @ rotation + shift[:, None]
    fix = solve(moved, scale * ranges, scale * sigma, bias=bias, within=within)
    return Seen(
        np.asarray(fix.status),
        *(np.matvec(rotation, np.asarray(state.position) - shift) / scale for state in (fix, fix.alternate)),
        rotation @ np.asarray(fix.covariance.position) @ rotation.mT / scale[..., None] ** 2,
        np.asarray(fix.bias) / scale[:, 0] if bias else None,
        np.asarray(fix.chi2),
    )


def exact(stations, position, bias=0.0):
    return reference.ranges(np.asarray(stations, float), np.asarray(position, float)) + bias


def assert_pair(fix, one, other, atol):
    """The fix and its alternate are these two points, in either order."""
    swapped = (np.linalg.norm(fix.position - one, axis=-1) > np.linalg.norm(fix.position - other, axis=-1))[:, None]
    assert_close(fix.position, np.where(swapped, other, one), atol)
    assert_close(fix.alternate, np.where(swapped, one, other), atol)


def regular_polygon(sides):
    angle = 2 * np.pi * np.arange(sides) / sides
    return 50 * np.column_stack([np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize(
    ("stations", "target"),
    [([(0, 0), (10, 0), (-7, -4.2)], (5, 5)), ([(0, 0), (20, 1), (-9, -3)], (4, 12))],
)
def test_a_false_minimum_near_the_centroid_is_avoided(stations, target):
    fix = in_every_frame(stations, exact(stations, target), 0.01)
    assert_status(fix, Status.OK)
    assert_close(fix.position, target, 1e-4)
    assert np.isnan(fix.alternate).all()


def test_noisy_ranges_give_the_known_fix_and_deviations():
    fix = in_every_frame([(5, -6), (13, -15), (21, -3), (12.4, -21.2)], [8.06, 13.97, 23.32, 15.31])
    assert_status(fix, Status.OK)
    assert_close(fix.position, (-0.369596, -12.227744), 2e-5)
    assert_close(np.sqrt(np.diagonal(fix.covariance, axis1=1, axis2=2)), (0.5908, 0.9578), 1e-4)


@pytest.mark.parametrize(
    ("stations", "below", "above"),
    [
        ([(1, 1, 1), (1, -1, 1), (-1, -1, 1)], (0, 0, 0), (0, 0, 2)),
        ([(9, 2, 1), (-3, 7, 1), (0, -5, 1)], (11, -4, -5), (11, -4, 7)),
    ],
)
def test_three_spheres_meet_twice_and_a_box_chooses(stations, below, above):
    ranges = exact(stations, below)
    fix = in_every_frame(stations, ranges, 0.01)
    assert_status(fix, Status.AMBIGUOUS)
    assert_pair(fix, below, above, 1e-4)
    for heights, expected in (((-np.inf, 1), below), ((1, np.inf), above)):
        fix = in_every_frame(stations, ranges, 0.01, heights=heights)
        assert_status(fix, Status.OK)
        assert_close(fix.position, expected, 1e-4)


@pytest.mark.parametrize(("target", "bias"), [((40, 30, 50), 25), ((160, -20, 90), -400), ((50, 50, 70), 0)])
def test_flat_ground_leaves_a_mirror_image_and_a_box_settles_it(target, bias):
    ranges = exact(FLAT, target, bias)
    fix = in_every_frame(FLAT, ranges, 0.01, bias=True)
    assert_status(fix, Status.AMBIGUOUS)
    assert_pair(fix, target, np.multiply(target, (1, 1, -1)), 1e-2)
    fix = in_every_frame(FLAT, ranges, 0.01, bias=True, heights=(0, np.inf))
    assert_status(fix, Status.OK)
    assert_close(fix.position, target, 1e-2)
    assert_close(fix.bias, bias, 1e-2)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("sigma", [1.0, 0.01])
@pytest.mark.parametrize("target", [(40, 30), (130, -20)])
def test_a_target_in_the_stations_plane_is_degenerate_in_3d_and_fine_in_2d(target, sigma, bias):
    ranges = exact(FLAT[:, :2], target, 25 * bias)
    fix = in_every_frame(FLAT, ranges, sigma, bias=bias)
    assert_status(fix, Status.DEGENERATE)
    assert_close(fix.position[:, :2], target, 0.01 * sigma)
    assert np.isnan(fix.covariance).all()
    fix = in_every_frame(FLAT[:, :2], ranges, sigma, bias=bias)
    assert_status(fix, Status.OK)
    assert_close(fix.position, target, 1e-3)


@pytest.mark.parametrize("bias", [False, True])
def test_stations_on_a_line_leave_a_mirror_image_in_2d_and_a_circle_in_3d(bias):
    line = np.outer([0, 30, 70, 100, 160], [1, 0, 0])
    ranges = exact(line, (60, 40, 0), 9 * bias)
    fix = in_every_frame(line[:, :2], ranges, 0.1, bias=bias)
    assert_status(fix, Status.AMBIGUOUS)
    assert_pair(fix, (60, 40), (60, -40), 1e-3)
    fix = in_every_frame(line, ranges, 0.1, bias=bias)
    assert_status(fix, Status.DEGENERATE)
    assert_close(np.column_stack([fix.position[:, 0], np.hypot(*fix.position[:, 1:].T)]), (60, 40), 1e-2)


@pytest.mark.parametrize("bias", [0, 17, -50])
@pytest.mark.parametrize(
    "stations",
    [*map(regular_polygon, (3, 4, 5, 8)), CUBE[[0, 3, 5, 6]], 50 * np.vstack([np.eye(3), -np.eye(3)]), CUBE],
    ids=["triangle", "square", "pentagon", "octagon", "tetrahedron", "octahedron", "cube"],
)
def test_equal_ranges_give_the_centre_of_a_regular_array(stations, bias):
    fix = in_every_frame(stations, np.full(len(stations), np.linalg.norm(stations[0]) + bias), bias=True)
    assert_status(fix, Status.OK)
    assert_close(fix.position, 0, 1e-3)
    assert_close(fix.bias, bias, 1e-3)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [[0, 0, 5], [0, 0, 0], [2, 2, 2, 2, 2], [1, 1, 6, 6]], ids=str)
def test_coincident_stations_count_as_one(rows, bias):
    fix = in_every_frame(UNEVEN[rows], exact(UNEVEN[rows], (10, 20, 30)), bias=bias)
    assert_status(fix, Status.DEGENERATE, Status.TOO_FEW)
    assert np.isnan(fix.covariance).all()


@pytest.mark.parametrize("bias", [False, True])
def test_a_repeated_station_among_enough_others_does_no_harm(bias):
    stations = UNEVEN[[0, 0, 1, 2, 4, 7]]
    fix = in_every_frame(stations, exact(stations, (10, 20, 30), 40 * bias), bias=bias)
    assert_status(fix, Status.OK)
    assert_close(fix.position, (10, 20, 30), 1e-3)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("sigma", [1.0, 0.01])
@pytest.mark.parametrize(
    ("stations", "at"), [(UNEVEN, 3), (CUBE, 0), (FLAT[:, :2], 4), (FLAT[:, :2], 0)], ids=["3d", "cube", "in", "corner"]
)
def test_a_target_at_a_station_is_found_there(stations, at, sigma, bias):
    fix = in_every_frame(stations, exact(stations, stations[at], 12 * bias), sigma, bias=bias)
    assert_status(fix, Status.OK)
    assert_close(fix.position, stations[at], 0.01 * sigma)
    assert np.isfinite(fix.covariance).all()


@pytest.mark.parametrize(("dimension", "bias"), list(itertools.product((2, 3), (False, True))))
def test_one_range_fewer_than_the_unknowns_is_too_few(dimension, bias):
    stations = UNEVEN[[0, 3, 5], :dimension][: dimension + bias - 1]
    fix = in_every_frame(stations, exact(stations, np.full(dimension, 20)), bias=bias)
    assert_status(fix, Status.TOO_FEW)
    assert np.isnan(fix.position).all() and np.isnan(fix.covariance).all() and np.isnan(fix.chi2).all()


@pytest.mark.parametrize(
    ("stations", "ranges", "sigma"),
    [
        ([(810, 960), (810, 1440)], [22, 2], 1),
        ([(0, 0), (10, 0)], [100, 20], 1),
        ([(0, 0), (10, 0)], [4.9, 4.9], 1),
        ([(0, 0, 0), (100, 0, 0), (0, 100, 0)], [30, 30, 30], 1),
        ([(48.10010, 11.50020), (48.09998, 11.50041), (48.10000, 11.50052)], [14, 9, 16], 0.5),
    ],
    ids=["apart", "nested", "nearly touching", "spheres", "degrees as metres"],
)
def test_ranges_that_cannot_meet_are_not_ok(stations, ranges, sigma):
    assert (in_every_frame(stations, ranges, sigma).status != Status.OK).all()


@pytest.mark.parametrize("bias", [False, True])
def test_one_range_50_sigma_too_long_is_a_poor_fit(bias):
    fix = in_every_frame(UNEVEN, exact(UNEVEN, (10, 20, 30)) + 5 * np.eye(8)[2], 0.1, bias=bias)
    assert_status(fix, Status.POOR_FIT)
    assert_close(fix.position, fix.position[0], 1e-3)
    assert np.isfinite(fix.covariance).all()


def test_a_fit_is_poor_from_the_999_permille_point_of_chi2():
    target, limit = np.array([10.0, 20, 30]), stats.chi2.ppf(0.999, 4)
    a = np.column_stack([reference.directions(UNEVEN, target), np.ones(8)])
    unexplained = np.linalg.svd(a)[0][:, -1]
    chi2 = limit * np.array([0.999, 1.001])
    fix = solve(UNEVEN, exact(UNEVEN, target) + np.outer(np.sqrt(chi2), unexplained), bias=True)
    assert_close(fix.chi2, chi2, 1e-6)
    assert fix.status.tolist() == [Status.OK, Status.POOR_FIT]
    assert fix.ok.tolist() == [True, False]
    assert fix.dof.tolist() == [4, 4]


def test_a_rival_counts_while_it_fits_within_9_of_chi2():
    target, mirror = np.array([40.0, 30, 50]), np.array([40.0, 30, -50])
    stations = FLAT + np.outer(np.eye(5)[4], (0, 0, 1))
    ranges = exact(stations, target)
    rival = reference.scipy_fit(lambda x: reference.ranges(stations, x) - ranges, mirror)
    sigma = np.linalg.norm(exact(stations, rival) - ranges) / np.sqrt([[8.9], [9.1]])
    fix = solve(stations, [ranges, ranges], sigma, bias=False)
    assert fix.status.tolist() == [Status.AMBIGUOUS, Status.OK]
    assert_close(fix.position, target, 1e-4)
    assert_close(fix.alternate.position[0], rival, 1e-3)
    assert np.isnan(fix.alternate.position[1]).all()


def test_the_rival_is_given_when_another_status_wins():
    ranges = exact(FLAT, (40, 30, 50)) + np.eye(5)[4]
    fix = in_every_frame(FLAT, ranges, 0.01)
    assert_status(fix, Status.POOR_FIT)
    assert_close(fix.alternate, fix.position * (1, 1, -1), 1e-3)


def test_a_box_with_no_candidate_bends_none():
    fix = in_every_frame(UNEVEN, exact(UNEVEN, (10, 20, 30)), 0.1, heights=(31, 60))
    assert_status(fix, Status.OUTSIDE)
    assert_close(fix.position, (10, 20, 30), 1e-3)
    assert np.isfinite(fix.covariance).all()


def test_a_box_chooses_the_worse_fit_if_only_that_is_inside():
    stations = FLAT + np.outer(np.eye(5)[4], (0, 0, 1))
    ranges = exact(stations, (40, 30, 50))
    rival = reference.scipy_fit(lambda x: reference.ranges(stations, x) - ranges, np.array([40.0, 30, -50]))
    for sigma, status in ((1.0, Status.OK), (0.01, Status.POOR_FIT)):
        fix = in_every_frame(stations, ranges, sigma, heights=(-np.inf, 0))
        assert_status(fix, status)
        assert_close(fix.position, rival, 1e-3)


@pytest.mark.parametrize(
    ("value", "sigma", "status"),
    [
        (np.inf, 1, Status.BAD_INPUT),
        (-np.inf, 1, Status.BAD_INPUT),
        (150, 0, Status.BAD_INPUT),
        (150, -1, Status.BAD_INPUT),
        (150, np.nan, Status.BAD_INPUT),
        (np.nan, np.nan, Status.OK),
        (np.nan, 0, Status.OK),
        (np.nan, -1, Status.OK),
        (150, np.inf, Status.OK),
    ],
)
def test_a_bad_value_or_sigma_refuses_only_its_own_target(value, sigma, status):
    ranges, sigmas = np.tile(exact(UNEVEN, (10, 20, 30), 5), (3, 1)), np.ones((3, 8))
    ranges[1, 4], sigmas[1, 4] = value, sigma
    fix = solve(UNEVEN, ranges, sigmas, bias=True)
    assert fix.status.tolist() == [Status.OK, status, Status.OK]
    assert_close(fix.position[fix.ok], (10, 20, 30), 1e-6)
    for values in (fix.position, fix.bias, fix.covariance.matrix, fix.chi2, fix.residuals[0]):
        assert np.isnan(values[~fix.ok]).all()


def test_bad_input_comes_before_too_few():
    fix = solve(UNEVEN[:2], [[np.inf, 1], [1, 1]], bias=True)
    assert fix.status.tolist() == [Status.BAD_INPUT, Status.TOO_FEW]


def test_failed_targets_change_no_other_result():
    rng = np.random.default_rng(2)
    scene = reference.box_scene(rng, 400)
    ranges = scene.observe()[:, :6] + rng.normal(size=(400, 6))
    spoilt = ranges.copy()
    spoilt[0::8], spoilt[2::8, 0], spoilt[4::8], spoilt[6::8, 1] = np.nan, np.inf, 1e300, 1e7
    clean, mixed = (solve(scene.stations, values, bias=True) for values in (ranges, spoilt))
    assert (mixed.status[::8] == Status.TOO_FEW).all() and not mixed.ok[::2].any()
    for part in (lambda f: f.position, lambda f: f.covariance.matrix, lambda f: f.status, lambda f: f.steps):
        np.testing.assert_array_equal(part(mixed)[1::2], part(clean)[1::2])


def test_a_station_without_a_position_is_missing():
    stations, ranges = np.stack([UNEVEN, UNEVEN]), np.tile(exact(UNEVEN, (10, 20, 30)) + np.eye(8)[0], (2, 1))
    stations[0, 2, 1] = ranges[1, 2] = np.nan
    fix = solve(stations, ranges, bias=True)
    assert_status(fix, Status.OK)
    assert_close(fix.position[0], fix.position[1], 1e-6)
    assert fix.dof.tolist() == [3, 3]
    assert (fix.used[0] == (np.arange(8) != 2)[None]).all()
    assert (np.isnan(fix.residuals[0]) == ~fix.used[0]).all()


@pytest.mark.parametrize(("dimension", "bias"), list(itertools.product((2, 3), (False, True))))
def test_the_fix_is_scipys_and_its_covariance_is_honest(dimension, bias):
    rng = np.random.default_rng(3)
    scene, sigma = reference.surrounded_scene(rng, 20_000, 7, dimension), rng.uniform(0.3, 3, (20_000, 7))
    truth = scene.truth[:, : dimension + bias]

    def predict(stations, x):
        return reference.ranges(stations, x[..., :dimension]) + (x[..., dimension:] if bias else 0)

    ranges = predict(scene.stations, truth) + sigma * rng.normal(size=sigma.shape)
    fix = solve(scene.stations, ranges, sigma, bias=bias)
    found = reference.unknowns(fix)
    for k in range(5):
        fit = reference.scipy_fit(lambda x, k=k: (predict(scene.stations[k], x) - ranges[k]) / sigma[k], truth[k])
        assert_close(found[k], fit, 1e-5)
    residuals = ranges - predict(scene.stations, found)
    assert_close(fix.residuals[0][:, :7], residuals, 1e-9)
    assert_close(fix.chi2, np.sum((residuals / sigma) ** 2, -1), 1e-6)
    assert_close(fix.dof, 7 - dimension - bias)
    reference.assert_honest(found - truth, fix.covariance.matrix)
    assert 5 <= np.sum(fix.status == Status.POOR_FIT) <= 40  # One in 1,000 by chance.
    assert_status(fix, Status.OK, Status.POOR_FIT)
    assert fix.velocity is None and fix.drift is None and fix.covariance.velocity is None
    assert (fix.bias is not None) == bias


@pytest.mark.parametrize(("stations", "bias"), [(6, True), (5, True), (4, False)])
def test_cold_starts_miss_the_best_fit_under_once_in_1000(stations, bias):
    rng = np.random.default_rng(4)
    scene = reference.box_scene(rng, 10_000, stations)
    truth = scene.truth[:, : 3 + bias]

    def predict(x):
        return reference.ranges(scene.stations, x[:, :3]) + (x[:, 3:] if bias else 0)

    ranges = predict(truth) + rng.normal(size=(10_000, stations))
    fix = solve(scene.stations, ranges, bias=bias)
    assert reference.miss_rate(fix, lambda x: predict(x) - ranges, truth) <= 1e-3


@pytest.mark.parametrize("sigma", [1.0, 10.0])
def test_a_fix_is_not_ok_while_the_minimum_near_the_truth_rivals_it(sigma):
    rng = np.random.default_rng(5)
    scene = reference.box_scene(rng, 3000, 5)
    ranges = scene.observe()[:, :5] + sigma * rng.normal(size=(3000, 5))
    fix = solve(scene.stations, ranges, sigma, bias=True)

    def whitened(x):
        return (reference.ranges(scene.stations, x[:, :3]) + x[:, 3:] - ranges) / sigma

    x, chi2 = reference.descend(whitened, scene.truth[:, :4], steps=60)
    sound = np.isin(fix.status, (Status.OK, Status.AMBIGUOUS))
    elsewhere = reference.mahalanobis((x[:, :3] - fix.position)[sound], fix.covariance.position[sound]) > 9
    rivalled = elsewhere & (chi2 < np.asarray(fix.chi2) + 9)[sound]
    rivalled &= np.linalg.norm(x[sound, :3], axis=-1) < 2e4  # A descent that runs off to infinity finds no minimum.
    assert rivalled.sum() > 10
    assert np.mean(rivalled & fix.ok[sound]) <= 1e-3


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    order=st.permutations(range(6)),
    decades=st.floats(-4, 4),
    away=st.floats(0, 1e7),
    delay=st.floats(-1e6, 1e6),
)
def test_moving_turning_reordering_and_rescaling_change_the_fix_alike_and_no_status(seed, order, decades, away, delay):
    rng, scale = np.random.default_rng(seed), 10**decades
    scene = reference.box_scene(rng, 40)
    ranges = scene.observe()[:, :6] + rng.normal(size=(40, 6))
    ranges[:4, 0] += 30
    rotation, shift = reference.rotations(rng, 2, 3)[0], away * rng.uniform(-1, 1, 3)
    fix = solve(scene.stations, ranges, bias=True)
    moved = solve(
        scale * scene.stations[:, order] @ rotation + shift, scale * (ranges[:, order] + delay), scale, bias=True
    )
    np.testing.assert_array_equal(moved.status, fix.status)
    sound = np.isin(fix.status, (Status.OK, Status.POOR_FIT, Status.AMBIGUOUS))
    error = (np.asarray(moved.position) - shift) @ rotation.T / scale - np.asarray(fix.position)
    assert reference.mahalanobis(error[sound], fix.covariance.position[sound]).max() < 0.01**2
    assert_close(moved.chi2[sound], fix.chi2[sound], 0.01)
