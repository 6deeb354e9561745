"""`optimize_placement`: proven optima, every criterion and constraint, and that a better bound is a better fix.

Most tests share one scene's shapes, and several features share a test, since each new combination compiles anew.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

import jaxtdoa as jt

GRID = np.stack(np.meshgrid(*[np.linspace(10, 90, 6)] * 2), axis=-1).reshape(-1, 2)
HUDDLE = np.random.default_rng(0).uniform(0, 5, (6, 2))
FIELD = jt.Box(0, 100)


def ranging(stations, sigma=1.0):
    return jt.Model(jt.Stations(stations), [jt.Range(sigma)])


def bounds(stations, targets, noise=lambda distance: 1):
    """Position bounds for ranges with a bias, (..., targets, d, d), from the unit vectors of eq. (7)."""
    lines = targets[:, None] - np.asarray(stations)[..., None, :, :]
    distance = np.linalg.norm(lines, axis=-1, keepdims=True)
    a = np.concatenate([lines / distance, np.ones_like(distance)], axis=-1) / noise(distance)
    return np.linalg.inv(a.mT @ a)[..., :-1, :-1]


def traces(*arguments):
    return np.trace(bounds(*arguments), axis1=-2, axis2=-1)


def polished(cost, start, **options):
    """The least that SciPy finds from a placement."""
    start = np.asarray(start)
    return minimize(lambda x: cost(x.reshape(start.shape)), start.ravel(), method="SLSQP", **options).fun


@pytest.fixture(scope="module")
def over_the_field():
    return jt.optimize_placement(ranging(HUDDLE), jt.State(GRID), project=FIELD)


@pytest.mark.parametrize("count", [3, 4, 5, 6])
def test_in_2d_a_poor_placement_reaches_the_proven_optimum(count):
    huddle = np.where(np.arange(6)[:, None] < count, HUDDLE, np.nan)
    placed = jt.optimize_placement(ranging(huddle), jt.State(np.full_like(GRID, 50)), project=FIELD)
    assert placed.value == pytest.approx(4 / count, rel=1e-4)


@pytest.mark.parametrize("count", [4, 6, 7])
def test_in_3d_a_poor_placement_reaches_the_proven_optimum_at_any_scale(count):
    """Every case has seven stations, of which the rest are missing, so that all compile as one."""
    huddle = 1 + np.random.default_rng(count).normal(0, 0.05, (7, 3))
    huddle[count:] = np.nan
    for radius, origin in [(0.02, 0.0), (30.0, 1e7), (2.6e7, 0.0)]:
        centre = np.full(3, origin)
        placed = jt.optimize_placement(
            ranging(centre + radius * huddle), jt.State(centre), project=jt.Sphere(radius, centre)
        )
        stations = np.asarray(placed.model.stations.position)
        assert placed.history[0] > 100
        assert traces(stations[:count], centre[None])[0] == pytest.approx(9 / count, rel=1e-4)
        np.testing.assert_allclose(np.linalg.norm(stations[:count] - centre, axis=-1), radius)
        assert np.isnan(stations[count:]).all()


def test_over_an_area_it_beats_twenty_thousand_random_placements(over_the_field):
    placements = np.random.default_rng(1).uniform(0, 100, (20, 1000, 6, 2))
    stations, history = np.asarray(over_the_field.model.stations.position), np.asarray(over_the_field.history)
    assert over_the_field.value < min(traces(chunk, GRID).mean(-1).min() for chunk in placements)
    assert ((stations >= 0) & (stations <= 100)).all()
    assert history[-1] == over_the_field.value == pytest.approx(traces(stations, GRID).mean())
    assert history[0] == pytest.approx(traces(HUDDLE, GRID).mean(), rel=1e-3)
    assert (np.diff(history) <= 0).all()


def test_the_better_bound_is_a_better_fix(over_the_field):
    truth, sigma = jt.State(np.tile(GRID, (200, 1))), 0.1
    ring = 50 + 45 * np.stack([np.cos(np.arange(6) * np.pi / 3), np.sin(np.arange(6) * np.pi / 3)], axis=1)
    errors = []
    for stations in (over_the_field.model.stations.position, ring):
        model = ranging(stations, sigma)
        fix = jt.solve(model, jt.simulate(jax.random.key(0), model, truth))
        errors.append((np.asarray(fix.position - truth.position) ** 2).sum(-1).mean() / sigma**2)
    np.testing.assert_allclose(errors, [over_the_field.value, traces(ring, GRID).mean()], rtol=0.05)
    assert errors[0] < 0.8 * errors[1]


def test_weights_fixed_stations_and_lost_targets_compile_nothing_new(over_the_field, compilations):
    targets, weights = np.where(np.arange(36)[:, None] == 7, np.nan, GRID), np.where(GRID[:, 0] < 50, 9.0, 0.0)
    placed = jt.optimize_placement(ranging(HUDDLE), jt.State(targets), project=FIELD, weights=weights, fixed=[0, -1])
    stations = np.asarray(placed.model.stations.position)

    def cost(free):
        return np.average(traces(np.vstack([HUDDLE[[0, -1]], free]), GRID), weights=weights * (np.arange(36) != 7))

    np.testing.assert_array_equal(stations[[0, -1]], HUDDLE[[0, -1]])
    assert placed.value == pytest.approx(cost(stations[1:-1]))
    assert placed.value < 1.001 * polished(cost, stations[1:-1], bounds=[(0, 100)] * 8)
    assert not {"jit(begin)", "jit(advance)"} & set(compilations)


def test_stations_in_one_spot_are_no_obstacle_but_too_few_are(over_the_field):
    placed = jt.optimize_placement(ranging(np.zeros((6, 2))), jt.State(GRID), project=FIELD)
    assert placed.history[0] == np.inf
    assert placed.value == pytest.approx(float(over_the_field.value), rel=1e-3)
    with pytest.raises(ValueError, match="no allowed placement"):
        jt.optimize_placement(
            ranging(np.where(np.arange(6)[:, None] < 2, HUDDLE, np.nan)), jt.State(GRID), project=FIELD
        )


def test_progress_shows_when_asked_or_on_a_terminal(capsys, monkeypatch):
    def written(**options):
        jt.optimize_placement(ranging(HUDDLE), jt.State(GRID), project=FIELD, **options)
        return capsys.readouterr().err

    assert written() == ""
    assert "200/200" in written(progress=True)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "200/200" in written()
    assert written(progress=False) == ""


def test_the_worst_case_with_a_separation_and_noise_that_grows_with_range():
    def noise(distance):
        return 1 + distance / 100

    placed = jt.optimize_placement(
        ranging(HUDDLE), jt.State(GRID), project=FIELD, criterion="worst", separation=60, noise=noise
    )
    stations = np.asarray(placed.model.stations.position)
    assert placed.value == pytest.approx(traces(stations, GRID, noise).max())
    assert pdist(stations).min() >= 60
    assert ((stations >= 0) & (stations <= 100)).all()
    apart = {"type": "ineq", "fun": lambda x: pdist(x.reshape(6, 2)) - 60}
    least = polished(lambda x: traces(x, GRID, noise).max(), stations, bounds=[(0, 100)] * 12, constraints=apart)
    assert placed.value < 1.005 * least


def test_the_log_determinant_on_terrain_with_another_optimiser():
    x, y = np.linspace(0, 100, 21), np.linspace(0, 100, 11)
    heights = 30 * np.sin(x / 25) * np.cos(y[:, None] / 30)
    ground, targets = RegularGridInterpolator((x, y), heights.T), np.insert(GRID, 2, 60, axis=1)
    model, terrain = ranging(np.insert(HUDDLE, 2, 0, axis=1)), jt.Terrain(x, y, heights)
    optimizer = optax.rmsprop(optax.linear_schedule(0.1, 0.0, 200))
    placed = jt.optimize_placement(model, jt.State(targets), project=terrain, criterion="logdet", optimizer=optimizer)
    stations = np.asarray(placed.model.stations.position)

    def cost(plane):
        return np.linalg.slogdet(bounds(np.column_stack([plane, ground(plane)]), targets))[1].mean()

    np.testing.assert_allclose(stations[:, 2], ground(stations[:, :2]), atol=1e-9)
    assert placed.value == pytest.approx(cost(stations[:, :2]))
    assert placed.value < polished(cost, stations[:, :2], bounds=[(0, 100)] * 12) + 0.005


def test_velocities_turn_across_the_line_of_sight_under_jit_and_vmap_with_a_gradient():
    """A rate's slope in position is at most speed / range, so n of them cannot bring the trace below 4 (σr/v)² / n."""
    ring = 1000 * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])

    def least(sigma, speed):
        model = jt.Model(jt.Stations(ring), [jt.RangeRate(sigma)], static=True)
        return jt.optimize_placement(
            model,
            jt.State([0.0, 0.0]),
            project=jt.Box(ring, ring),
            project_velocity=jt.Sphere(speed, solid=True),
            criterion=lambda bound: jnp.trace(bound.position),
            starts=2,
        ).value

    speeds = np.array([2.0, 7000.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(least), (None, 0)))(0.1, speeds)
    np.testing.assert_allclose(values, (0.1 * 1000 / speeds) ** 2, rtol=1e-3)
    np.testing.assert_allclose(slopes, 2 * values / 0.1)


def test_the_velocity_bound_in_float32_with_no_constraint():
    model = jt.Model(jt.Stations(np.float32(HUDDLE + 20)), [jt.Range(), jt.RangeRate(0.1)])
    placed = jt.optimize_placement(model, jt.State(np.zeros(2, np.float32)), part="velocity", starts=1)
    assert placed.model.stations.position.dtype == np.float32
    assert placed.value == pytest.approx(0.1**2 * 4 / 6, rel=1e-3)


def test_projections_leave_allowed_points_and_bring_in_the_rest():
    points = np.array([[0.0, 0.0, 0.0], [0.3, 0.4, 0.0], [-6.0, 0.0, 8.0]])
    np.testing.assert_allclose(jt.Box([-1, 0.2, -np.inf], 1)(points), [[0, 0.2, 0], [0.3, 0.4, 0], [-1, 0.2, 1]])
    np.testing.assert_allclose(jt.Sphere(5)(points), [[5, 0, 0], [3, 4, 0], [-3, 0, 4]])
    np.testing.assert_allclose(jt.Sphere(5, solid=True)(points), [[0, 0, 0], [0.3, 0.4, 0], [-3, 0, 4]])
    np.testing.assert_allclose(
        jt.Terrain([0, 1], [0, 2], [[1, 2], [5, 6]])(points), [[0, 0, 1], [0.3, 0.4, 2.1], [0, 0, 1]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "mean"}, "criterion must be"),
        ({"part": "velocity"}, "part is 'velocity'"),
        ({"project": (0, 100)}, "project must be a function"),
        ({"project": lambda points: points[0]}, r"project gave shape \(2,\)"),
        ({"project": jt.Box([0, 0, 0], 1)}, r"Box.lower has shape \(3,\)"),
        ({"weights": np.ones(5)}, r"weights has shape \(5,\)"),
        ({"weights": -np.ones(36)}, "weights must be"),
        ({"fixed": [6]}, "fixed must be"),
        ({"separation": -1}, "separation must be"),
        ({"starts": 0}, "starts must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"targets": GRID}, "targets must be a State"),
        ({"targets": jt.State([0, 0, 0])}, r"targets.position has shape \(3,\)"),
        ({"model": eqx.tree_at(lambda m: m.stations.position, ranging(HUDDLE), jnp.ones((36, 6, 2)))}, "one placement"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.optimize_placement(**{"model": ranging(HUDDLE), "targets": jt.State(GRID)} | options)
