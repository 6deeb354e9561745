"""`calibrate(time=)` against dense least squares in SciPy, finite differences and simulated truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxtdoa as jt
from jaxtdoa._analysis.calibration import smoothing

COUNT, SIGMA, WANDER = 40, 0.1, 0.05
STATIONS = np.array([[0.0, 0], [60, 5], [55, 48], [-4, 42], [28, 70]])


def scene(seed, wander=WANDER, stations=STATIONS):
    """Targets at irregular times, with a bias each, on clocks whose rates are random walks."""
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.uniform(0.5, 1.5, COUNT))
    places = rng.uniform(5, 50, (COUNT, 2))
    offsets = (rng.multivariate_normal(np.zeros(COUNT), kernel(time), 5, method="eigh") * wander).T
    offsets += rng.normal(0, 1e4, 5) + rng.normal(0, 30, 5) * time[:, None]
    ranges = np.linalg.norm(places[:, None] - stations, axis=-1) + offsets + rng.normal(0, 100, (COUNT, 1))
    ranges = np.where(rng.uniform(size=ranges.shape) < 0.1, np.nan, ranges + rng.normal(0, SIGMA, ranges.shape))
    return time, places, ranges, offsets - offsets.mean(-1, keepdims=True)


def kernel(time):
    """The covariance of an integrated random walk."""
    early, late = np.minimum.outer(time, time), np.maximum.outer(time, time)
    return early**2 * (3 * late - early) / 6


def fit(ranges, time, places, position_sigma=None, **options):
    model = jt.Model(jt.Stations(STATIONS, position_sigma=position_sigma), [jt.Range(SIGMA)])
    return jt.calibrate(
        model, [ranges], known=jt.State(places), time=time, positions=position_sigma is not None, **options
    )


def dense(ranges, time, places, position_sigma=None):
    """The most probable offsets, their sigmas, and the positions. Each clock is a line plus white noise, coloured."""
    basis = np.column_stack([np.ones(COUNT), time, WANDER * linalg.cholesky(kernel(time), lower=True)])
    heard, size = ~np.isnan(ranges), 5 * (COUNT + 2)

    def residuals(x):
        clocks, bias, shift = x[:size].reshape(-1, 5), x[size:-10], x[-10:].reshape(5, 2)
        predicted = np.linalg.norm(places[:, None] - STATIONS - shift * (position_sigma or 0), axis=-1)
        misfit = (ranges - predicted - basis @ clocks - bias[:, None])[heard] / SIGMA
        return np.concatenate([misfit, clocks[2:].ravel(), clocks[:2].sum(-1), shift.ravel()])

    found = optimize.least_squares(
        residuals, np.zeros(size + COUNT + 10), "3-point", method="lm", xtol=1e-14, ftol=1e-14
    )
    centred = np.kron(basis, np.eye(5) - 1 / 5)
    variance = np.diag(centred @ np.linalg.inv(found.jac.T @ found.jac)[:size, :size] @ centred.T)
    position = STATIONS + found.x[-10:].reshape(5, 2) * (position_sigma or 0)
    return (centred @ found.x[:size]).reshape(-1, 5), np.sqrt(variance).reshape(-1, 5), position


@pytest.mark.parametrize("position_sigma", [None, 0.5])
def test_offsets_and_their_sigmas_are_those_of_a_dense_fit(position_sigma):
    moved = STATIONS + np.random.default_rng(1).normal(0, position_sigma or 0, (5, 2))
    time, places, ranges, _ = scene(0, stations=moved)
    found = fit(ranges, time, places, position_sigma, wander=WANDER)
    offsets, sigmas, position = dense(ranges, time, places, position_sigma)
    assert found.converged and found.used.all() and found.undetermined[0].startswith("1 common offset")
    # The knots are close enough to leave a tenth of the noise open.
    np.testing.assert_allclose(found.model.kinds[0].offset, offsets, atol=0.1 * SIGMA)
    np.testing.assert_allclose(found.uncertainty.offset[0] ** 2, sigmas**2, rtol=0.01, atol=(0.1 * SIGMA) ** 2)
    np.testing.assert_allclose(found.model.stations.position, position, atol=0.1 * SIGMA)


def test_a_fitted_wander_is_near_the_truth_and_its_sigmas_hold():
    scores, wanders = [], []
    for seed in range(12):
        time, places, ranges, truth = scene(seed)
        found = fit(ranges, time, places)
        scores.append((found.model.kinds[0].offset - truth) / found.uncertainty.offset[0])
        wanders.append(found.wander[0])
    assert np.median(wanders) == pytest.approx(WANDER, rel=0.3)
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_the_order_of_the_targets_and_the_origin_of_time_do_not_matter_and_a_blunder_is_left_out():
    time, places, ranges, truth = scene(2, wander=0.003)
    ranges[17, np.isfinite(ranges[17]).argmax()] += 40
    order = np.random.default_rng(0).permutation(COUNT)
    found = fit(ranges[order], time[order] + 1.7e9, places[order])
    assert order[~np.asarray(found.used)].tolist() == [17]
    np.testing.assert_allclose(found.model.kinds[0].offset, truth[order], atol=2 * SIGMA)


def test_a_station_that_is_heard_once_has_no_sigma_at_other_times_and_spoils_no_other():
    time, places, ranges, truth = scene(0)
    ranges[np.arange(COUNT) != 20, 4] = np.nan
    found = fit(ranges, time, places, wander=[WANDER, np.nan, np.nan, np.nan, 0])
    sigmas = np.asarray(found.uncertainty.offset[0])
    assert np.flatnonzero(np.isfinite(sigmas[:, 4])).tolist() == [20] and np.nanmax(sigmas) < 2 * SIGMA
    errors = found.model.kinds[0].offset - (truth - truth[:, :4].mean(-1, keepdims=True))
    assert np.nanmax(np.abs(errors / sigmas)) < 4


def test_at_equal_times_the_offsets_are_steady_and_lose_their_given_mean():
    _, places, ranges, truth = scene(0)
    model = jt.Model(jt.Stations(STATIONS), [jt.Range(SIGMA, offset=np.array([100.0, 0, 0, 0, 0]))])
    found = jt.calibrate(model, [ranges - truth], known=jt.State(places), time=np.zeros(COUNT))
    np.testing.assert_allclose(found.model.kinds[0].offset, 0, atol=SIGMA)
    assert int(found.dof) == np.isfinite(ranges).sum() - COUNT - 4


def on_the_host(gross, sigma):
    """Three targets that each measure two offsets and one static shift directly, as 3, 4 and 5."""
    slope, values = np.eye(3) * np.sqrt(gross), np.tile([3.0, 4, 5] * np.sqrt(gross), (3, 1))
    terms = smoothing.Linearised(
        time=np.arange(3.0),
        slope=np.tile(slope, (3, 1, 1)),
        values=values,
        dof=np.full(3, 3),
        gross=np.tile(gross, (3, 1)),
        sigma=np.array(sigma),
        common=np.ones((1, 2)),
        wander=np.full(2, np.nan),
    )
    offsets, statics, tuning = smoothing.smooth(terms, smoothing.Tuning(np.array(0), np.zeros(2), np.ones(3, bool)))
    return offsets, statics, smoothing.spread(terms, tuning), smoothing.respond(terms, tuning, offsets, np.ones(1))


def test_the_static_shifts_are_fitted_where_all_offsets_are_held():
    offsets, statics, spread, response = on_the_host([1, 1, 1], [0, 0, np.inf])
    assert not offsets.any() and not spread.offset_sigma.any()
    np.testing.assert_allclose([statics[0], spread.static_root[0, 0] ** 2, response[1][0]], [5, 1 / 3, 1 / 3])


def test_a_prior_does_not_make_an_unheard_station_known():
    offsets, _, spread, _ = on_the_host([1, 0, 1], [np.inf, 2, np.inf])
    np.testing.assert_allclose(offsets, [[3, 0]] * 3)
    assert np.isnan(spread.offset_sigma).tolist() == [[False, True]] * 3


@pytest.mark.slow
def test_gradients_match_finite_differences():
    time, places, ranges, _ = scene(3)
    rng = np.random.default_rng(0)
    weights, along = rng.normal(size=ranges.shape), rng.normal(size=ranges.shape)

    def loss(step):
        model = fit(ranges + step[0] * along, time, places, 0.5 + step[1]).model
        return jnp.sum(model.kinds[0].offset * weights) + model.stations.position[1, 0]

    differences = [float(loss(step) - loss(-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(loss)(jnp.zeros(2)), differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": np.arange(3)}, "one for each target"),
        ({"time": np.full(COUNT, np.nan)}, "time must be finite"),
        ({"time": None, "wander": 1}, "so it needs time"),
        ({"wander": -1}, "not negative"),
        ({"wander": [1, 2]}, r"needs \(\) or \(5,\)"),
        ({"noise": True}, "noise cannot be fitted"),
    ],
)
def test_bad_arguments_are_named(options, message):
    time, places, ranges, _ = scene(0)
    with pytest.raises(ValueError, match=message):
        fit(ranges, places=places, **{"time": time} | options)
