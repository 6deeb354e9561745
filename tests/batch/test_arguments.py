"""Once a call returns, nothing that the caller does to its arguments changes a result or a record."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._arrays import SMALL, aligned
from jaxtdoa._batch import Operand, jit_anywhere, per_target, xla

STATIONS = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.5, bias=False)])
TRUTH = np.random.default_rng(0).uniform(10, 90, (10, 2))
RANGES = np.linalg.norm(TRUTH[:, None] - STATIONS, axis=-1)


def buffer(values, shift=0):
    """The values in memory that JAX can take over as it is, or in memory that it must copy, in its own time."""
    values = np.asarray(values, float)
    array = aligned((SMALL + values.size,), values.dtype)[shift : shift + values.size].reshape(values.shape)
    array[...] = values
    return array


def add(first, second):
    return per_target(sum, (Operand("first", first, 0), Operand("second", second, 0)))


def distance(target, station):
    return jnp.linalg.norm(target.position - station.position)


class Scaled(eqx.Module):
    scale: np.ndarray

    def __call__(self, target, station):
        return self.scale.sum() * distance(target, station)


@jax.jit
def slow(value):
    """The same value, some milliseconds later. Work that needs it is still waiting when its call returns."""
    return jnp.where(jax.lax.fori_loop(0, 100_000, lambda _, x: jnp.sin(x), value.sum()) < 2, value, 0)


@pytest.mark.parametrize("plainly", [False, True])
@pytest.mark.parametrize("shape", [(), (1,), (3,)], ids=str)
@pytest.mark.parametrize("call", [add, jit_anywhere(add)], ids=["per_target", "jit_anywhere"])
def test_an_operand_is_not_read_after_its_call(call, shape, plainly, monkeypatch):
    monkeypatch.setattr(xla, "ALL_OFF", plainly)
    for shift in (0, 1):
        values, sums = buffer(np.zeros(shape), shift), []
        for value in range(5):
            values[...] = value
            sums.append(call(values, slow(np.float64(10))))
        np.testing.assert_array_equal(np.reshape(sums, (5, -1))[:, 0], range(10, 15))


@pytest.mark.parametrize("shape", [(5,), (1, 5)], ids=str)
def test_a_buffer_may_be_filled_again_as_soon_as_solve_returns(shape):
    for shift in (0, 1):
        ranges, fixes = buffer(np.zeros(shape), shift), []
        for row in RANGES:
            ranges[...] = row
            late = eqx.tree_at(lambda model: model.stations.position, MODEL, replace_fn=slow)
            fixes.append(jt.solve(late, [ranges]))
        positions = [np.reshape(fix.position, (-1, 2))[-1] for fix in fixes]
        np.testing.assert_allclose(positions, TRUTH, atol=1e-6)


def test_a_derivative_taken_later_is_that_at_the_time_of_the_call():
    def weighted(factor):
        return per_target(math.prod, (Operand("factor", factor, 0), Operand("values", values, 0))).sum()

    values = buffer([1, 2, 3])
    _, pull = jax.vjp(weighted, np.float64(0.5))
    values[...] = 0
    assert pull(1.0) == (6,)


MANY = np.random.default_rng(1).uniform(1, 2, (20_000, 3))
COVARIANCES = MANY[:, :2, None] * np.eye(2)
CALLS = {
    "State": (jt.State, MANY, MANY, MANY[:, 0], MANY[:, 1]),
    "Stations": (jt.Stations, MANY, MANY, MANY[:, 0]),
    "Range": (lambda sigma, offset: jt.Range(sigma, offset=offset), MANY, MANY),
    "Model": (lambda v: jt.Model(jt.Stations(STATIONS[:2]), [jt.Range()], v), COVARIANCES),
    "Prior": (lambda v: jt.Prior(jt.State([0, 0]), covariance=v), COVARIANCES),
    "Custom": (lambda scale, sigma: jt.Custom(Scaled(scale), sigma), MANY, MANY),
    "Box": (jt.Box, MANY, MANY + 1),
    "Sphere": (jt.Sphere, MANY[:, 0], MANY),
    "Terrain": (jt.Terrain, np.arange(3), np.arange(len(MANY)), MANY),
    "cep": (jt.cep, COVARIANCES[:500], MANY[:500, 0] / 3),
    "error_ellipse": (jt.error_ellipse, COVARIANCES, MANY[:, 0] / 3),
    "doppler_to_range_rate": (jt.doppler_to_range_rate, MANY, MANY),
    "geodetic_to_ecef": (jt.geodetic_to_ecef, *MANY.T),
    "ecef_to_geodetic": (jt.ecef_to_geodetic, 4e6 * MANY),
    "ecef_to_enu": (jt.ecef_to_enu, MANY, 4e6 * MANY),
} | {kind.__name__: (kind, MANY) for kind in (jt.RangeRate, jt.RangeDifference, jt.Azimuth, jt.Huber, jt.Cauchy)}


@pytest.mark.parametrize("shift", [0, 1], ids=["aligned", "unaligned"])
@pytest.mark.parametrize("name", CALLS)
def test_records_and_results_keep_their_own_values(name, shift):
    function, *values = CALLS[name]
    expected = jax.tree.map(np.array, jax.tree.leaves(function(*values)))
    buffers = [buffer(value, shift) for value in values]
    result = function(*buffers)
    for array in buffers:
        array[...] = np.nan
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(result), expected)
