"""Bistatic ranges and rates: against formulas that are written out here, SciPy, and Monte Carlo."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests import reference
from tests.models import oracle
from tests.reference import assert_close

RECEIVERS = np.array([[12e3, 1e3, 50], [-8e3, 9e3, 300], [-3e3, -14e3, 900], [5e3, 11e3, 10], [16e3, -9e3, 2500]])
TRANSMITTER = np.array([[1e3, -2e3, 400.0]])
SIGMA, RATE_SIGMA = 5.0, 0.3


def length(a, b):
    return np.linalg.norm(a - b, axis=-1)


def path(transmitter, receivers, position):
    position = np.asarray(position)[..., None, :]
    return length(position, transmitter) + length(position, receivers) - length(transmitter, receivers)


def rate(ends, velocities, position, velocity):
    """By the difference of two paths, a moment before and after."""
    before, after = (
        path(*(end + dt * motion for end, motion in zip(ends, velocities)), position + dt * velocity)
        for dt in (-1e-3, 1e-3)
    )
    return (after - before) / 2e-3


def radar(transmitter=TRANSMITTER, receivers=RECEIVERS, **options):
    sender = jt.Stations(transmitter)
    kinds = [jt.BistaticRange(sender, SIGMA), jt.BistaticRangeRate(sender, RATE_SIGMA)]
    return jt.Model(jt.Stations(receivers), kinds, **options)


def aircraft(rng, count):
    return rng.uniform([-25e3, -25e3, 4e3], [25e3, 25e3, 11e3], (count, 3)), rng.normal(0, 120, (count, 3))


def measured(rng, transmitter, receivers, position, velocity):
    exact = path(transmitter, receivers, position), rate((transmitter, receivers), (0, 0), position, velocity)
    return [rng.normal(values, sigma) for values, sigma in zip(exact, (SIGMA, RATE_SIGMA))]


def test_the_values_are_the_formulas_with_all_three_moving():
    rng = np.random.default_rng(0)
    ends, velocities = (rng.normal(0, 9e3, (5, 3)), RECEIVERS), rng.normal(0, 80, (2, 5, 3))
    sender, (position, velocity) = jt.Stations(ends[0], velocities[0]), aircraft(rng, 4)
    kinds = [jt.BistaticRange(sender, bias=True), jt.BistaticRangeRate(sender, drift=True)]
    ranges, rates = jt.predict(
        jt.Model(jt.Stations(RECEIVERS, velocities[1]), kinds), jt.State(position, velocity, 7, 2)
    )
    assert_close(ranges, path(*ends, position) + 7, 1e-8)
    assert_close(rates, rate(ends, velocities, position, velocity) + 2, 1e-5)


def test_a_fix_is_scipys_and_as_good_as_its_bound():
    rng, model = np.random.default_rng(1), radar()
    position, velocity = aircraft(rng, 1000)
    ranges, rates = measured(rng, TRANSMITTER, RECEIVERS, position, velocity)
    fix = jt.solve(model, [ranges, rates], within={"z": (1e3, None)})
    oracle.assert_honest(fix.position - position, fix.covariance.position, fix.ok)
    oracle.assert_honest(fix.velocity - velocity, fix.covariance.velocity, fix.ok)

    def whitened(x):
        moving = rate((TRANSMITTER, RECEIVERS), (0, 0), x[:3], x[3:])
        return np.r_[(ranges[0] - path(TRANSMITTER, RECEIVERS, x[:3])) / SIGMA, (rates[0] - moving) / RATE_SIGMA]

    expected = oracle.fit(whitened, np.r_[position[0], velocity[0]])
    oracle.assert_same_fit(expected, np.r_[fix.position[0], fix.velocity[0]], fix.covariance.matrix[0], fix.chi2[0])
    assert_close(jt.crlb(model, fix.state).matrix[0], fix.covariance.matrix[0], 1e-3, 1e-4)


@pytest.mark.parametrize("shared_end", ["transmitter", "receiver"])
def test_the_closed_form_alone_finds_the_target_from_as_few_paths_as_it_has_axes(shared_end):
    """One step is allowed from each start, so only an exact start can meet the paths."""
    rng = np.random.default_rng(2)
    one, several, position = np.repeat(TRANSMITTER, 3, 0), RECEIVERS[:3], aircraft(rng, 50)[0]
    transmitters, receivers = (one, several) if shared_end == "transmitter" else (several, one)
    model = jt.Model(jt.Stations(receivers), [jt.BistaticRange(jt.Stations(transmitters), 0.01)])
    fix = jt.solve(model, [path(transmitters, receivers, position)], max_steps=1)
    assert np.fmin(length(fix.position, position), length(fix.alternate.position, position)).max() < 1e-3


def test_paths_that_share_no_end_are_solved_too_and_a_missing_transmitter_is_a_missing_measurement():
    rng = np.random.default_rng(3)
    transmitters = np.tile(rng.uniform([-2e4, -2e4, 0], [2e4, 2e4, 3e3], (5, 3)), (200, 1, 1))
    position, velocity = aircraft(rng, 200)
    observed = measured(rng, transmitters, RECEIVERS, position, velocity)
    transmitters[0, 2, 0], transmitters[1, 2, 0] = np.nan, np.inf
    fix = jt.solve(radar(transmitters), observed, within={"z": (2e3, None)})
    assert np.array_equal(fix.used[0][0], np.arange(5) != 2) and np.isnan(fix.residuals[1][0, 2])
    assert fix.status[1] == jt.Status.BAD_INPUT
    oracle.assert_honest(fix.position - position, fix.covariance.position, fix.ok, 0.95)


def test_the_earths_turn_is_that_of_flights_in_an_inertial_frame():
    transmitter, receiver = oracle.ecef(10, 20, 2e7), oracle.ecef(40, -10, 7e5)
    target = oracle.ecef(20, -25, 1e4)

    def flight(sender, end):
        """Metres, with the receiving end turning on while the signal flies."""
        metres = 0.0
        for _ in range(4):
            angle = 7.2921151467e-5 * metres / jt.SPEED_OF_LIGHT
            c, s = np.cos(angle), np.sin(angle)
            metres = length(np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) @ end, sender)
        return metres

    stations, state = jt.Stations([receiver], frame="ecef"), jt.State(target)
    echo = jt.BistaticRange(jt.Stations([transmitter], frame="ecef"))
    kinds = [echo, jt.Range(bias=False)]
    bistatic, uplink = jt.predict(jt.Model(stations, kinds, earth_rotation="uplink"), state)
    downlink = jt.predict(jt.Model(stations, kinds, earth_rotation=True), state)[1]
    assert_close(bistatic, flight(transmitter, target) + flight(target, receiver) - flight(transmitter, receiver), 1e-3)
    assert_close(uplink, flight(target, receiver), 1e-4)
    assert_close(downlink, flight(receiver, target), 1e-4)
    assert abs(uplink - downlink)[0] > 3


def test_the_gradient_in_the_transmitter_is_that_of_finite_differences():
    rng = np.random.default_rng(4)
    position, velocity = np.array([3e3, 4e3, 7e3]), np.array([100.0, -50, 0])
    observed, start = measured(rng, TRANSMITTER, RECEIVERS, position, velocity), jt.State(position, velocity)

    def height(transmitter):
        return jt.solve(radar(transmitter[None]), observed, initial=start).position[2:]

    assert_close(jax.jacrev(height)(TRANSMITTER[0]), reference.slopes(height, TRANSMITTER[0], 1e-1), 1e-5)


def test_calibrate_finds_a_misplaced_transmitter_with_its_uncertainty():
    rng = np.random.default_rng(5)
    position, velocity = aircraft(rng, 100)
    observed, given = measured(rng, TRANSMITTER, RECEIVERS, position, velocity), TRANSMITTER + np.array([60, -40, 0])
    found = jt.calibrate(radar(given), observed, known=jt.State(position), parameters={"transmitter": [100, 100, 0]})
    sigma = np.asarray(found.uncertainty.parameters["transmitter"])
    assert found.converged and found.undetermined == () and (sigma[:, :2] < 1).all() and sigma[0, 2] == 0
    for kind in found.model.kinds:
        assert (np.abs(kind.transmitter.position - TRANSMITTER) <= 4 * sigma).all()


@pytest.mark.slow
def test_a_radar_follows_a_track_and_its_receivers_can_be_placed():
    rng, time = np.random.default_rng(6), np.arange(64.0)
    velocity = np.array([150, 40]) + np.cumsum(rng.normal(0, 0.5, (64, 2)), 0)
    position = np.array([-6e3, 5e3]) + np.cumsum(velocity, 0) - velocity / 2
    ends = TRANSMITTER[:, :2], RECEIVERS[:3, :2]
    ranges, rates = measured(rng, *ends, position, velocity)
    heard = np.arange(64)[:, None] % 3 == np.arange(3)
    track = jt.track(
        radar(*ends), [np.where(heard, ranges, np.nan), np.where(heard, rates, np.nan)], time, acceleration=0.5
    )
    assert track.ok.all() and length(track.position, position).max() < 10

    targets = jt.State(position[::8], velocity[::8])
    placed = jt.optimize_placement(radar(*ends), targets, project=jt.Box([-2e4, -2e4], [2e4, 2e4]), starts=2, steps=100)
    assert placed.value < np.trace(jt.crlb(radar(*ends), targets).position, axis1=1, axis2=2).mean()


@pytest.mark.parametrize(
    ("transmitter", "error", "words"),
    [
        (TRANSMITTER, TypeError, "must be a Stations"),
        (jt.Stations(RECEIVERS[:2]), ValueError, r"BistaticRange.transmitter has shape \(2, 3\)"),
        (jt.Stations(TRANSMITTER[:, :2]), ValueError, r"needs \(..., 3\)"),
        (jt.Stations(TRANSMITTER, frame="ecef"), ValueError, "frame"),
        (jt.Stations(TRANSMITTER, position_sigma=1), ValueError, "taken as exact"),
    ],
)
def test_a_wrong_transmitter_is_named(transmitter, error, words):
    with pytest.raises(error, match=words):
        jt.Model(jt.Stations(RECEIVERS), [jt.BistaticRange(transmitter)])
