"""`predict`, `jacobian`, `crlb` and `simulate`, against the paper's formulas and published bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxtdoa as jt
from tests import reference
from tests.reference import assert_close, assert_same_covariance

SIGMA = np.repeat([1.0, 0.1], 6)
DRAWS = 40_000


def paper_model(scene, covariance=None, position_sigma=None, **options):
    stations = jt.Stations(scene.stations, scene.station_velocity, position_sigma)
    return jt.Model(stations, [jt.Range(1.0), jt.RangeRate(0.1)], covariance, **options)


def random_problem(count, make=reference.box_scene):
    rng = np.random.default_rng(0)
    return make(rng, count, 6), reference.random_covariance(rng, SIGMA * rng.uniform(0.1, 10, (count, 12)))


def one_scene():
    scene, covariance = random_problem(1, reference.surrounded_scene)
    return scene.pick(0), covariance[0]


def assert_noise(noise, covariance):
    assert_close(noise.mean(0) / np.sqrt(np.diag(covariance) / DRAWS), 0, 4)
    assert_same_covariance(np.cov(noise.T), covariance, 4 * np.sqrt(2 / DRAWS))


def many(state):
    return eqx.tree_at(lambda state: state.position, state, np.tile(state.position, (DRAWS, 1)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_predictions_and_a_are_the_hand_derived_ones(dimension):
    scene = reference.surrounded_scene(np.random.default_rng(0), 200, 6, dimension)
    assert_close(np.hstack(jt.predict(paper_model(scene), scene.state)), scene.observe(), 1e-11)
    assert_close(jt.jacobian(paper_model(scene), scene.state), scene.design(), 1e-13)


def test_the_bound_is_equation_28_for_any_geometry_and_v():
    scene, covariance = random_problem(2000)
    bound = jt.crlb(paper_model(scene, covariance), scene.state)
    assert_same_covariance(bound.matrix, reference.bound(scene.design(), covariance), 1e-5)
    np.testing.assert_array_equal(bound.velocity, bound.matrix[:, 4:, 4:])


def test_ranges_alone_give_equation_31_and_doppler_never_hurts():
    scene, covariance = random_problem(2000)
    alone = jt.crlb(jt.Model(jt.Stations(scene.stations), [jt.Range()], covariance[:, :6, :6]), scene.state)
    assert_same_covariance(alone.matrix, reference.bound(scene.design()[:, :6, :4], covariance[:, :6, :6]), 1e-5)
    assert alone.velocity is None
    joint = jt.crlb(paper_model(scene, covariance), scene.state).matrix[:, :4, :4]
    ratios = np.linalg.eigvals(np.linalg.solve(alone.matrix, joint)).real
    assert ratios.max() < 1 + 1e-5 and np.median(ratios.min(-1)) < 0.5


def test_any_four_stations_that_fix_a_position_also_give_velocity():
    scene, covariance = random_problem(2000)
    a, kept = scene.design(), [0, 1, 2, 3, 6, 7, 8, 9]
    scene.stations[:, 4:] = np.nan
    bound = np.asarray(jt.crlb(paper_model(scene, covariance), scene.state).matrix)
    ranged = np.linalg.cond(a[:, :4, :4]) < 1e4
    assert ranged.mean() > 0.9
    assert_same_covariance(bound[ranged], reference.bound(a[:, kept], covariance[:, kept][..., kept])[ranged], 1e-3)


def test_an_undetermined_bound_is_nan_and_so_is_that_of_bad_input():
    scene, covariance = random_problem(5, reference.surrounded_scene)
    scene.stations[0, :, 2] = scene.position[0, 2] = scene.station_velocity[0, :, 2] = scene.velocity[0, 2] = 0
    scene.position[1, 0], covariance[2, 3, 3], scene.station_velocity[3, 2:] = np.nan, -1, np.nan
    bound = jt.crlb(paper_model(scene, covariance), scene.state)
    assert np.isnan(bound.matrix[:3]).all()
    assert np.isnan(bound.velocity[3]).all() and np.isfinite(bound.position[3]).all()
    assert np.isfinite(bound.matrix[4]).all()


def test_a_missing_station_or_an_unknown_target_predicts_nan():
    scene, _ = random_problem(3, reference.surrounded_scene)
    scene.stations[0, 2] = scene.position[1] = scene.velocity[2] = np.nan
    np.testing.assert_allclose(np.hstack(jt.predict(paper_model(scene), scene.state)), scene.observe(), atol=1e-11)
    assert_close(np.isnan(jt.jacobian(paper_model(scene), scene.state)).any(-1), np.isnan(scene.observe()))


@pytest.mark.parametrize(
    ("make", "column"),
    [
        (lambda a, b: [jt.RangeDifference(a), jt.RangeRateDifference(b)], 0),
        (lambda a, b: [jt.RangeRateDifference(b, reference=4), jt.RangeDifference(a, reference=2)], 0),
        (lambda a, b: [jt.Range(a), jt.RangeRate(b, drift=True)], 0),
        (lambda a, b: [jt.RangeDifference(a)], 1),
    ],
    ids=["differences", "other references", "bias and drift", "TDOA alone"],
)
@pytest.mark.parametrize(("scale", "away"), [(1, 0), (1e-4, 0), (1e5, 0), (1, 1e7)])
def test_the_bounds_of_ho_and_xu_are_met(make, column, scale, away):
    rotation = scale * reference.rotations(np.random.default_rng(0), 2, 3)[0]
    position, velocity = (part @ rotation for part in reference.HO_AND_XU)
    model = jt.Model(jt.Stations(position + away, velocity), make(scale * 0.5**0.5, scale * 0.05**0.5))
    targets = np.array([(2000, 2500, 3000), (300, 325, 275)]) @ rotation + away
    bound = jt.crlb(model, jt.State(targets, (-20, 15, 40) @ rotation))
    expected = [(820.3403, 2.822361), (1540.157, 3.459341)][column]
    assert_close(np.sqrt(np.linalg.trace(bound.position)) / scale, expected, rtol=1e-6)
    if column == 0:
        assert_close(np.sqrt(np.linalg.trace(bound.velocity)) / scale, (688.4872, 1.161597), rtol=1e-6)


@pytest.mark.parametrize("index", range(4))
def test_differences_are_correlated_whichever_the_reference(index):
    scale = np.array([1, 0.01, 1e7, 1])[:, None, None]
    cross, centre = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]), np.array([0, 0, 0, 1e7])[:, None] * (1, -1)
    stations = scale * cross @ reference.rotations(np.random.default_rng(0), 4, 2) + centre[:, None]
    bound = jt.crlb(jt.Model(jt.Stations(stations), [jt.RangeDifference(reference=index)]), jt.State(centre))
    assert_close(bound.matrix, 0.5 * np.eye(2), 1e-7)


def test_every_kind_predicts_its_formula_and_a_is_its_slope():
    scene, _ = one_scene()
    groups, offset = np.array([0, 1, 1, 0, 1, 0]), np.arange(6.0)
    kinds = [jt.Range(groups=groups, offset=offset), jt.RangeRate(drift=True), jt.RangeDifference(reference=2)]
    kinds += [jt.RangeRateDifference(reference=-1), jt.Altitude(), jt.Azimuth(0.1), jt.Elevation(0.1)]
    model = jt.Model(jt.Stations(scene.stations, scene.station_velocity), kinds)

    def formulas(x):
        ranges, rates = np.split(scene.observe(np.concatenate([x[:3], [0], x[5:8]])), 2)
        east, north, up = reference.directions(scene.stations, x[:3]).T
        differences = np.delete(ranges - ranges[2], 2), (rates - rates[5])[:5]
        return [
            ranges + x[3:5][groups] + offset,
            rates + x[8],
            *differences,
            x[2:3],
            np.arctan2(north, east),
            np.arcsin(up),
        ]

    x = np.concatenate([scene.position, (30, -70), scene.velocity, [4]])
    state = jt.State(x[:3], x[5:8], x[3:5], x[8])
    for predicted, expected in zip(jt.predict(model, state), formulas(x), strict=True):
        np.testing.assert_allclose(predicted, expected, atol=1e-11, strict=True)
    assert_close(jt.jacobian(model, state), reference.slopes(lambda x: np.concatenate(formulas(x)), x, 1e-2), 1e-8)


def test_earth_fixed_kinds_use_the_ellipsoid_and_the_earths_rotation():
    rng = np.random.default_rng(0)
    places = (*reference.anywhere_on_earth(rng, (50, 5)), rng.uniform(-100, 2e7, (50, 5)))
    points, motion = reference.earth_fixed(*places), rng.normal(0, 3000, (50, 4, 3))
    stations, position = jt.Stations(points[:, :4], motion, frame="ecef"), points[:, 4]
    east, north, up = np.matvec(
        reference.local_axes(*places[:2])[:, :4], reference.directions(points[:, :4], position)
    ).T
    predicted = jt.predict(jt.Model(stations, [jt.Azimuth(1), jt.Elevation(1), jt.Altitude()]), jt.State(position))
    assert_close(np.hstack(predicted[:2]), np.hstack([np.arctan2(north, east).T, np.arcsin(up).T]), 1e-11)
    assert_close(predicted[2], places[2][:, 4:], 1e-6)

    model = jt.Model(stations, [jt.Range(), jt.RangeRate()], earth_rotation=True)
    ranges, rates = jt.predict(model, jt.State(position, bias=1e6))
    turned = reference.at_reception(points[:, :4], motion, position)
    assert_close(ranges, reference.ranges(turned[0], position) + 1e6, 1e-7)
    assert_close(rates, reference.rates(*turned, position, np.zeros(3)), 1e-10)


def test_a_static_target_has_no_velocity_but_its_rates_still_count():
    scene, _ = one_scene()
    bound = jt.crlb(paper_model(scene, static=True), scene.state)
    a = scene._replace(velocity=np.zeros(3)).design()[:, :4]
    assert bound.velocity is None
    assert_same_covariance(bound.matrix, reference.bound(a, reference.diagonal(SIGMA)))


def test_a_prior_on_the_position_adds_its_information():
    scene, covariance = one_scene()
    spread = covariance[:3, :3] / 100
    bound = jt.crlb(paper_model(scene, prior=jt.Prior(jt.State(np.zeros(3)), covariance=spread)), scene.state)
    a = np.vstack([scene.design(), np.eye(3, 7)])
    assert_same_covariance(bound.matrix, reference.bound(a, block_diag(reference.diagonal(SIGMA), spread)))


def test_custom_kinds_give_the_bound_of_the_built_in_ones():
    scene, _ = random_problem(20, reference.surrounded_scene)

    def distance(target, station):
        return jnp.linalg.norm(station.position - target.position) + target.bias

    def rate(target, station):
        line = station.position - target.position
        return line @ (station.velocity - target.velocity) / jnp.linalg.norm(line) + target.drift

    kinds = [jt.Custom(distance, 1.0, uses=["bias"]), jt.Custom(rate, 0.1, uses=["velocity", "drift"])]
    bound = jt.crlb(jt.Model(jt.Stations(scene.stations, scene.station_velocity), kinds), scene.state)
    a = np.dstack([scene.design(), np.tile(np.repeat([0, 1], 6), (20, 1))])
    assert_same_covariance(bound.matrix, reference.bound(a, reference.diagonal(SIGMA)))


@pytest.mark.parametrize("full", [False, True], ids=["sigmas", "full V"])
def test_simulated_noise_and_the_bound_include_the_stations_errors(full):
    scene, covariance = one_scene()
    spread = np.linspace(0, 5, 6)
    model = paper_model(scene, covariance if full else None, spread)
    effect = scene.design()[:, :3] * np.tile(spread, 2)[:, None]
    expected = (covariance if full else reference.diagonal(SIGMA)) + effect @ effect.T * np.tile(np.eye(6), (2, 2))
    assert_noise(np.hstack(jt.simulate(jax.random.key(0), model, many(scene.state))) - scene.observe(), expected)
    assert_same_covariance(jt.crlb(model, scene.state).matrix, reference.bound(scene.design(), expected))


@pytest.mark.parametrize("full", [False, True], ids=["sigmas", "full V"])
def test_simulated_differences_have_the_covariance_that_the_bound_assumes(full):
    scene, covariance = one_scene()
    sigma, less = np.linspace(0.5, 3, 6), np.delete(np.eye(6) - np.eye(6)[4], 4, 0)
    expected = covariance[:5, :5] if full else less @ reference.diagonal(sigma) @ less.T
    model = jt.Model(jt.Stations(scene.stations), [jt.RangeDifference(sigma, reference=4)], expected if full else None)
    (observed,) = jt.simulate(jax.random.key(1), model, many(scene.state))
    assert_noise(np.asarray(observed) - less @ scene.observe()[:6], expected)
    assert_same_covariance(jt.crlb(model, scene.state).matrix, reference.bound(less @ scene.design()[:6, :3], expected))


def test_a_key_repeats_its_draw_and_simulated_azimuths_stay_within_half_a_turn():
    model, state = jt.Model(jt.Stations([(10, 0)]), [jt.Azimuth(0.1)]), jt.State(np.zeros((1000, 2)))
    first, again, other = (np.asarray(jt.simulate(jax.random.key(seed), model, state)[0]) for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).all()
    assert np.abs(first).max() <= np.pi and 0.4 < np.mean(first > 0) < 0.6
    assert_close(np.std(first % (2 * np.pi)), 0.1, rtol=0.1)


def test_leading_axes_broadcast():
    scene, _ = random_problem(4, reference.surrounded_scene)
    sigma = np.array([1.0, 2, 3])[:, None, None]
    bound = jt.crlb(jt.Model(jt.Stations(scene.stations), [jt.Range(sigma)]), jt.State(scene.position[:2, None, None]))
    assert bound.matrix.shape == (2, 3, 4, 4, 4)
    a = np.column_stack([reference.directions(scene.stations[3], scene.position[1]), np.ones(6)])
    assert_same_covariance(bound.matrix[1, 2, 3], reference.bound(a, 9 * np.eye(6)))


class Delayed(eqx.Module):
    """A range through a medium with an unknown refractive index."""

    index: jax.Array

    def __call__(self, target, station):
        return self.index * jnp.sqrt(jnp.sum((target.position - station.position) ** 2) + 1)


def differentiable(x):
    kinds = [jt.Range(x["sigma"], offset=x["offset"]), jt.RangeRate(0.1), jt.Custom(Delayed(x["index"]))]
    stations = jt.Stations(x["stations"], x["station_velocity"], x["spread"])
    model, state = jt.Model(stations, kinds), jt.State(x["position"], x["velocity"])
    return jt.crlb(model, state).matrix, jnp.hstack(jt.simulate(jax.random.key(0), model, state))


def smooth_inputs():
    scene = reference.surrounded_scene(np.random.default_rng(0), 3, 4, dimension=2)
    inputs = scene._asdict() | dict(sigma=np.linspace(1, 2, 4), offset=np.zeros(4), spread=np.ones(4), index=1.5)
    del inputs["bias"]
    return inputs


def test_derivatives_of_the_bound_and_of_a_draw_agree_with_finite_differences():
    inputs = smooth_inputs()
    reference.check_derivatives(differentiable, inputs, dict.fromkeys(inputs, 0.01), 1e-5)


@pytest.mark.parametrize("trouble", ["missing station", "no velocity", "at a station", "no stations", "no target"])
def test_no_gradient_of_the_bound_or_of_a_draw_is_nan(trouble):
    x = smooth_inputs()
    name, index, value = {
        "missing station": ("stations", (0, 1), np.nan),
        "no velocity": ("station_velocity", (0, slice(1, None)), np.nan),
        "at a station": ("position", 0, x["stations"][0, 1]),
        "no stations": ("stations", 0, np.nan),
        "no target": ("position", 0, np.nan),
    }[trouble]
    x[name][index] = value
    gradient = jax.grad(lambda x: sum(jnp.nansum(part**2) for part in differentiable(x)))(jax.tree.map(np.asarray, x))
    assert [name for name in x if not np.isfinite(gradient[name]).all()] == []


def test_two_derivatives_of_the_bound_and_of_a_draw_with_respect_to_v(check_two_derivatives):
    scene = reference.surrounded_scene(np.random.default_rng(0), 2, 3, dimension=2)

    def spread(root):
        model, state = jt.Model(jt.Stations(scene.stations), [jt.Range()], root @ root.T), jt.State(scene.position)
        noise = jt.simulate(jax.random.key(0), model, state)[0] - reference.ranges(scene.stations, scene.position)
        return jt.crlb(model, state).position.sum() + jnp.sum(noise**2)

    check_two_derivatives(spread, np.eye(3) + 0.3 * np.tri(3))


def test_a_custom_function_may_close_over_a_traced_value():
    def total(gain):
        kind = jt.Custom(lambda target, station: gain * (target.position - station.position)[0])
        return jt.predict(jt.Model(jt.Stations([(0, 0), (1, 0)]), [kind]), jt.State((5, 2)))[0].sum()

    assert_close(jax.value_and_grad(total)(2.0), (18, 9), 1e-12)
