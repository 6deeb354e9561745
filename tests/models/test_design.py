"""Calibration and placement with the models."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._analysis.placement.goal import Goal
from tests import reference
from tests.models import oracle

RING = [(1, 0), (2, 1), (3, 2), (4, 3), (0, 4), (2, 0)]


def test_delays_are_calibrated_on_the_ground_with_pairs_and_a_fitted_speed():
    rng, targets = np.random.default_rng(0), 150
    stations = np.array(oracle.travel(70, 179, [0, 70, 150, 220, 290], 1e6))
    truth = np.array(oracle.travel(70, 179, rng.uniform(0, 360, targets), rng.uniform(0, 9e5, targets)))
    delays = np.array([0.3, -0.1, 0.2, -0.6, 0.2])
    flight = oracle.geodesic(stations, truth[..., None])[0] / rng.normal(1480, 3, (targets, 1))
    times = flight + delays + rng.uniform(0, 50, (targets, 1)) + rng.normal(0, 0.02, flight.shape)
    gaps = np.subtract(*flight.T[np.transpose(RING)]).T + rng.normal(0, 0.05 * 2**0.5, (targets, 6))
    kinds = [jt.TimeOfArrival(0.02), jt.TimeDifference(0.05, pairs=RING)]
    model = jt.Model(jt.Stations(oracle.ecef(*stations), frame="ecef"), kinds, surface=True, speed=1480, speed_sigma=3)
    found = jax.device_get(jt.calibrate(model, [times, gaps], known=jt.State(oracle.ecef(*truth))))
    assert found.converged and found.dof == targets * 10 - 4
    assert abs(found.chi2 - found.dof) < 4 * np.sqrt(2 * found.dof)
    assert (np.abs(found.model.kinds[0].offset - delays) < 4 * found.uncertainty.offset[0]).all()
    assert found.uncertainty.offset[0].max() < 0.003
    with pytest.raises(ValueError, match="each difference has noise of its own"):
        jt.calibrate(model, [times, gaps], noise=True)


def test_placement_on_the_ground_is_judged_in_east_and_north():
    stations, target = np.array(oracle.travel(60, 0, [0, 100, 200], [2e6, 3e6, 4e6])), oracle.ecef(60, 0)
    points = oracle.ecef(*stations)
    model = jt.Model(jt.Stations(points, frame="ecef"), [jt.Range(1.0, bias=False)], surface=True)
    goal = Goal(model, jt.State(target[None]), np.ones(1), np.zeros(3, bool), "logdet", "position", lambda d: d / 1e6)
    heading = np.radians([0, 100, 200])
    bound = reference.bound(np.c_[np.sin(heading), np.cos(heading)], np.diag([4.0, 9, 16]))
    np.testing.assert_allclose(
        jax.jit(lambda plan: goal.judge(plan))(points[None])[1], np.log(np.linalg.det(bound)), rtol=1e-6
    )
