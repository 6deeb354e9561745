import jax
import numpy as np
import pytest

from jaxtdoa._problem.vector import angle


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_angle_is_numpys_to_rounding(dtype):
    rng = np.random.default_rng(0)
    y, x = (rng.normal(size=(2, 20_000)) * 10 ** rng.uniform(-3, 3, (2, 20_000)) ** 2).astype(dtype)
    y[:9], x[:9] = np.mgrid[-1:2, -1:2].reshape(2, 9)
    result = jax.jit(angle)(y, x)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, np.arctan2(y, x), rtol=3 * np.finfo(dtype).eps)


def test_an_angle_keeps_nan_and_has_the_slopes_of_atan2():
    assert np.isnan(angle(np.array([np.nan, 1.0]), np.array([1.0, np.nan]))).all()
    hessian = jax.hessian(lambda point: angle(*point))(np.array([3.0, -4.0]))
    np.testing.assert_allclose(hessian, np.array([[24, -7], [-7, -24]]) / 625)
    np.testing.assert_array_equal(jax.grad(angle, (0, 1))(0.0, 0.0), (1, 0))
