import jax
import numpy as np
import pytest


@pytest.fixture
def check_two_derivatives():
    """Compare a scalar function's gradient and Hessian with central differences at each point, in one compilation."""

    def check(function, *points, step=1e-5, tolerance=1e-6):
        both = jax.jit(lambda x, direction: jax.jvp(jax.value_and_grad(function), (x,), (direction,)))
        for point in points:
            direction = np.random.default_rng(0).normal(size=np.shape(point))
            above, below = (both(point + sign * step * direction, direction)[0] for sign in (1, -1))
            (_, gradient), (slope, curvature) = both(point, direction)
            for exact, high, low in zip((slope, curvature), above, below):
                difference = (high - low) / (2 * step)
                np.testing.assert_allclose(exact, difference, atol=tolerance * abs(difference).max(), equal_nan=False)
            np.testing.assert_allclose(np.sum(np.asarray(gradient) * direction), slope, rtol=1e-9)

    return check
