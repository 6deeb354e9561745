"""What a station has of its own: data for a `Custom` function, a group's drift, and errors of offset and velocity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtdoa as jt
from tests import reference
from tests.models import oracle
from tests.reference import assert_close

STATIONS = np.array([[0.0, 0], [30, 2], [28, 21], [-3, 17], [14, -6], [12, 27]])
DATA = np.array([[-40, 2.0], [-46, 2.2], [-43, 1.8], [-38, 2.5], [-41, 2.1], [-44, 1.9]])


def strength(target, station, row):
    return row[0] - 10 * row[1] * jnp.log10(jnp.linalg.norm(target.position - station.position))


def strengths(data, position):
    return data[..., 0] - 10 * data[..., 1] * np.log10(np.linalg.norm(position[..., None, :] - STATIONS, axis=-1))


def radio(data):
    return jt.Model(jt.Stations(STATIONS), [jt.Custom(strength, 0.1, data=data)])


def test_a_custom_function_gets_each_stations_row_of_each_targets_data():
    rng = np.random.default_rng(0)
    position, data = rng.uniform(4, 18, (300, 2)), DATA + rng.normal(0, 0.1, (300, 6, 2))
    observed = rng.normal(strengths(data, position), 0.1)
    data[0, 3, 1] = np.nan
    assert_close(jt.predict(radio(data), jt.State(position))[0][1:], strengths(data, position)[1:], 1e-10)
    fix = jt.solve(radio(data), [observed])
    assert np.array_equal(fix.used[0][0], np.arange(6) != 3)
    oracle.assert_honest(fix.position - position, fix.covariance.position, fix.ok)


def test_the_data_have_gradients_beside_numbers_that_the_function_closes_over():
    position = np.array([9.0, 8])
    observed = strengths(DATA, position) + 0.1 * np.cos(np.arange(6))

    def east(numbers):
        kind = jt.Custom(lambda *given: strength(*given) + numbers[12], 0.1, data=numbers[:12].reshape(6, 2))
        return jt.solve(jt.Model(jt.Stations(STATIONS), [kind]), [observed], initial=jt.State(position)).position[:1]

    def by_scipy(numbers):
        return reference.scipy_fit(
            lambda x: strengths(numbers[:12].reshape(6, 2), x) + numbers[12] - observed, position
        )[:1]

    numbers = np.r_[DATA.ravel(), 0]
    assert_close(jax.jacrev(east)(numbers), reference.slopes(by_scipy, numbers, 1e-3), 1e-3)


def test_calibrate_fits_the_data_as_scipy_does():
    rng = np.random.default_rng(1)
    position = rng.uniform(2, 24, (40, 2))
    observed, given = rng.normal(strengths(DATA, position), 0.1), np.tile([-42, 2.0], (6, 1))
    found = jt.calibrate(radio(given), [observed], known=jt.State(position), parameters={"data": [np.inf, 0.05]})

    def whitened(numbers):
        data = numbers.reshape(6, 2)
        return np.r_[(strengths(data, position) - observed).ravel() / 0.1, (data - given)[:, 1] / 0.05]

    expected = oracle.fit(whitened, given.ravel())
    oracle.assert_same_fit(expected, found.model.kinds[0].data.ravel(), found.covariance, found.chi2)
    assert found.dof == 240 - 6


def passes(rng, count):
    """Three straight passes of a receiver over a plane, heard at eight places each."""
    heading = np.repeat([0.3, 1.9, 4.0], 8)
    along = np.stack([np.cos(heading), np.sin(heading)], 1)
    stations = along * np.tile(np.linspace(-9e3, 9e3, 8), 3)[:, None] + 5e3 * along[:, ::-1] * [1, -1]
    return stations, 200 * along, np.repeat(np.arange(3), 8), rng.uniform(-2e3, 2e3, (count, 2))


def closing(stations, velocity, position):
    lines = stations - position[..., None, :]
    return (lines * velocity).sum(-1) / np.linalg.norm(lines, axis=-1)


def test_each_group_of_rates_has_its_own_drift():
    rng = np.random.default_rng(2)
    stations, velocity, groups, position = passes(rng, 300)
    drift, offset = rng.normal(0, 30, (300, 3)), rng.normal(0, 5, 24)
    rates = rng.normal(closing(stations, velocity, position) + drift[:, groups] + offset, 0.2)
    rates[1, groups == 1] = np.nan
    kind = jt.RangeRate(0.2, drift=True, groups=groups, offset=offset)
    model = jt.Model(jt.Stations(stations, velocity), [kind], static=True)
    fix = jt.solve(model, [rates])
    assert np.array_equal(np.isnan(fix.drift[1]), [False, True, False]) and fix.dof[1] == 16 - 4 and fix.ok[1]
    estimate = np.column_stack([fix.position, fix.drift])
    oracle.assert_honest((estimate - np.column_stack([position, drift]))[2:], fix.covariance.matrix[2:], fix.ok[2:])

    def whitened(x):
        return (closing(stations, velocity, x[:2]) + x[2:][groups] + offset - rates[0]) / 0.2

    expected = oracle.fit(whitened, np.r_[position[0], drift[0]])
    oracle.assert_same_fit(expected, estimate[0], fix.covariance.matrix[0], fix.chi2[0])
    assert_close(jt.predict(model, fix.state)[0][0], rates[0] - fix.residuals[0][0], 1e-9)


@pytest.mark.parametrize("full", [False, True], ids=["sigmas", "covariance"])
def test_fixes_allow_for_errors_of_the_stations_velocities_and_offsets(full):
    rng = np.random.default_rng(3)
    position, velocity = rng.uniform(4, 18, (1500, 2)), rng.normal(0, 1, (1500, 2))
    offset_sigma, velocity_sigma = rng.uniform(0, 0.2, 6), rng.uniform(0, 0.3, 6)
    ranges = rng.normal(np.linalg.norm(position[:, None] - STATIONS, axis=-1), np.hypot(0.02, offset_sigma))
    moving = rng.normal(0, velocity_sigma[:, None], (1500, 6, 2)) - velocity[:, None]
    rates = rng.normal(closing(STATIONS, moving, position), 0.03)
    kinds = [jt.Range(0.02, bias=False, offset_sigma=offset_sigma), jt.RangeRate(0.03)]
    covariance = np.diag(np.repeat([0.02, 0.03], 6) ** 2) if full else None
    model = jt.Model(jt.Stations(STATIONS, velocity_sigma=velocity_sigma), kinds, covariance)
    truth = jt.State(position, velocity)
    for observed in ([ranges, rates], jt.simulate(jax.random.key(0), model, truth)):
        fix = jt.solve(model, observed, initial=truth)
        error = np.column_stack([fix.position - position, fix.velocity - velocity])
        oracle.assert_honest(error, fix.covariance.matrix, fix.ok)
        assert stats.kstest(fix.chi2, stats.chi2(8).cdf).pvalue > 1e-3


def test_lasting_errors_are_drawn_once_for_each_track_but_anew_for_a_station_that_moves():
    stations = np.tile(STATIONS[:2], (5, 1, 1))
    stations[:, 1, 0] += 1e-9 * np.arange(5)
    model = jt.Model(jt.Stations(stations, position_sigma=0.03), [jt.Range(1e-9, bias=False, offset_sigma=0.04)])
    state = jt.State(np.full((2000, 5, 2), 9.0))
    errors = np.asarray(jt.simulate(jax.random.key(1), model, state, lasting=True)[0] - jt.predict(model, state)[0])
    assert_close(errors.std((0, 1)), 0.05, rtol=0.05)
    assert_close(np.sqrt(errors.var(1, ddof=1).mean(0)), np.array([0, 0.03]), 1e-3)


def test_an_offset_sigma_is_a_prior_in_calibrate_and_comes_back_narrowed():
    rng = np.random.default_rng(4)
    position, prior = rng.uniform(4, 18, (4, 2)), np.array([0.1, 0.1, 0.05, 0.2, 0, 0.1])
    errors = rng.normal(0, 0.2, (4, 6)) + rng.normal(0, prior)
    ranges = np.linalg.norm(position[:, None] - STATIONS, axis=-1) + errors
    model = jt.Model(jt.Stations(STATIONS), [jt.Range(0.2, bias=False, offset_sigma=prior)])
    (fitted,) = jt.calibrate(model, [ranges], known=jt.State(position)).model.kinds
    share = prior**2 / (prior**2 + 0.2**2 / 4)
    assert_close(fitted.offset, share * errors.mean(0), 1e-9)
    assert_close(fitted.offset_sigma, np.sqrt(share * 0.2**2 / 4), 1e-9)


@pytest.mark.parametrize("sigma", [-1.0, np.nan, np.inf])
def test_a_bad_sigma_of_a_station_is_bad_input(sigma):
    bad = np.array([[[0.1], [sigma], [0.1]], [[0.1], [0.1], [sigma]]])
    model = jt.Model(jt.Stations(STATIONS, velocity_sigma=bad[0]), [jt.Range(offset_sigma=bad[1]), jt.RangeRate()])
    state = jt.State([9.0, 8])
    assert np.array_equal(np.isnan(jt.crlb(model, state).matrix[:, 0, 0]), [False, True, True])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: radio(DATA[:, 0]), r"data\[..., None\]"),
        (lambda: radio(DATA[:4]), r"Custom.data has shape \(4, 2\)"),
        (lambda: jt.RangeRate(groups=[0, 1]), "needs drift=True"),
        (lambda: jt.Model(jt.Stations(STATIONS), [jt.RangeRate(1, True, [0, 1])]), "RangeRate.groups has shape"),
        (lambda: jt.Model(jt.Stations(STATIONS), [jt.Range(offset_sigma=[1, 2])]), "Range.offset_sigma has shape"),
        (lambda: jt.Model(jt.Stations(STATIONS, velocity_sigma=[1, 2]), [jt.Range()]), "velocity_sigma has shape"),
        (lambda: jt.Model(jt.Stations(STATIONS), [jt.Range()], earth_rotation="up"), "True, False or 'uplink'"),
        (lambda: jt.calibrate(radio(DATA), [np.ones((2, 6))], parameters={"gain": 1}), "the model's kinds have 'data'"),
        (lambda: jt.calibrate(radio(DATA), [np.ones((2, 6))], parameters={"data": [1, 2, 3]}), "does not broadcast"),
        (lambda: jt.simulate(jax.random.key(0), radio(DATA), jt.State([1, 2]), lasting=True), "last target axis"),
    ],
)
def test_a_wrong_argument_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_tracks_take_a_custom_kinds_data_and_groups_of_rates_with_a_clock_or_without():
    rng, time, groups = np.random.default_rng(5), np.arange(32) / 2, np.array([0, 0, 0, 1, 1, 1])
    velocity, drift = np.array([0.8, 0.3]), np.array([4.0, -7])
    position = np.array([6.0, 5]) + time[:, None] * velocity
    rates = rng.normal(closing(STATIONS, -velocity, position) + drift[groups], 0.05)
    kinds = [jt.Custom(strength, 0.1, data=DATA), jt.RangeRate(0.05, drift=True, groups=groups)]
    model, observed = jt.Model(jt.Stations(STATIONS), kinds), [rng.normal(strengths(DATA, position), 0.1), rates]
    for clock, tolerance in ((None, 0.15), (jt.Clock(0.0, 0.0), 0.03)):
        track = jt.track(model, observed, time, acceleration=0.02, clock=clock)
        assert track.ok.all()
        assert_close(track.position, position, 0.1)
        assert_close(track.drift, drift, tolerance)
    placed = jt.optimize_placement(
        model, jt.State(position[::8], velocity), project=jt.Box([-5, -8], [35, 30]), starts=1, steps=30
    )
    assert placed.value < np.trace(jt.crlb(model, jt.State(position[::8], velocity)).position, axis1=1, axis2=2).mean()
