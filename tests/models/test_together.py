"""All the models at once, with a robust loss, under `jit` and `grad`."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests import reference
from tests.models import oracle

pytestmark = pytest.mark.slow

PLACE, PAIRS = (85.0, 179.0), np.array([(1, 0), (2, 1), (3, 2), (4, 3), (0, 4), (2, 0)])
STATIONS = np.array(oracle.travel(*PLACE, [0, 70, 150, 220, 290], [2e6, 3e6, 1e6, 4e6, 2e6]))
# Noise of tens of kilometres leaves residuals large enough for the Hessian's second-order terms to count.
INPUTS = {
    "stations": oracle.ecef(*STATIONS),
    "sigma": np.array([10.0, 20, 15, 10, 30]),
    "speed": np.float64(1480),
    "speed_sigma": np.float64(20),
    "latitude": np.array([85.3, 5e4]),
    "longitude": np.array([-178.0, 4e4]),
}


def flights(place, speed):
    return -np.diff(oracle.geodesic(STATIONS, place)[0][PAIRS])[:, 0] / speed


def fitted(inputs, pairs, start):
    model = jt.Model(
        jt.Stations(inputs["stations"], frame="ecef"),
        [jt.TimeDifference(inputs["sigma"], pairs=pairs)],
        prior=jt.Prior(latitude=tuple(inputs["latitude"]), longitude=tuple(inputs["longitude"])),
        surface=True,
        speed=inputs["speed"],
        speed_sigma=inputs["speed_sigma"],
    )
    return jt.solve(model, [inputs["observed"]], initial=start, loss=jt.Cauchy())


def test_a_robust_fix_is_scipys_and_has_the_gradients_of_finite_differences():
    observed = flights(PLACE, 1500) + np.array([20, -15, 10, 150, -25, 5])
    inputs, start = INPUTS | {"observed": observed}, jt.State(oracle.ecef(*PLACE))

    def summary(inputs, pairs):
        fix = fitted(inputs, pairs, start)
        return fix.position.sum() + 1e3 * fix.signal_speed, (fix.position, fix.signal_speed)

    run = jax.jit(jax.value_and_grad(summary, has_aux=True))
    (_, (position, fitted_speed)), gradients = run(inputs, PAIRS)

    def whitened(x):
        """In kilometres east and north of the prior's mean."""
        place = oracle.travel(85.3, -178, np.degrees(np.arctan2(x[0], x[1])), 1e3 * np.hypot(x[0], x[1]))
        gaps = (observed - flights(place, x[2])) / np.hypot(*INPUTS["sigma"][PAIRS].T)
        robust = np.sign(gaps) * 2.385 * np.sqrt(np.log1p((gaps / 2.385) ** 2))
        return np.r_[robust, x[0] / 40, x[1] / 50, (x[2] - 1480) / 20]

    east, north, speed = reference.scipy_fit(whitened, np.array([-20.0, -30, 1500]))
    place = oracle.travel(85.3, -178, np.degrees(np.arctan2(east, north)), 1e3 * np.hypot(east, north))
    np.testing.assert_allclose(position, oracle.ecef(*place), atol=10, rtol=0)
    np.testing.assert_allclose(fitted_speed, speed, atol=0.01)

    rng = np.random.default_rng(0)
    steps = {"stations": 2e3, "sigma": 0.5, "speed": 2, "speed_sigma": 1, "observed": 1}
    for name, step in (steps | {"latitude": np.array([0.03, 2e3]), "longitude": np.array([0.3, 2e3])}).items():
        change = step * rng.choice([-1, 1], np.shape(inputs[name]))
        more, less = (run(inputs | {name: inputs[name] + side * change}, PAIRS)[0][0] for side in (1, -1))
        np.testing.assert_allclose(
            np.sum(np.asarray(gradients[name]) * change), (more - less) / 2, rtol=0.02, err_msg=name
        )
