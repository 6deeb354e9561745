"""The layout for accelerators, compiled for the CPU: it gives the CPU layout's answers, in bounded memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from benchmarks.speed.gpu import lowered_for_cuda
from jaxtdoa._batch import Operand, Outcome, per_target, wide

rng = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def small_device(monkeypatch):
    for name, lanes in {"WIDEST": 256, "NARROWEST": 4, "WIDE_ENOUGH": 24}.items():
        monkeypatch.setattr(wide, name, lanes)


def count_down(start, allowance):
    """It gives each target's start, and how many turns its tile took."""
    left, turns = jax.lax.while_loop(
        lambda carry: jnp.sum(carry[0] > 0, dtype=jnp.int32) > allowance,
        lambda carry: (jnp.maximum(carry[0] - 1, 0), carry[1] + 1),
        (start, jnp.zeros(1)),
    )
    return Outcome((start - left, turns), None, left == 0)


def counted(start):
    return per_target(count_down, Operand("start", start, 0), replay=lambda start, memo: (start, start))


@pytest.mark.parametrize("count", [200, 701, 1001, 20_000], ids=["one tile", "tiles", "one width", "widest"])
def test_slow_targets_are_finished_and_hold_up_few_others(count):
    start = np.where(np.arange(count) % 101 == 100, 50.0, rng.integers(1, 3, count))
    total, turns = jax.jit(lowered_for_cuda(counted, start))(start)
    np.testing.assert_array_equal(total, start)
    assert np.mean(turns > 2) < 0.03


def test_working_memory_grows_by_a_few_bytes_for_each_target():
    def working(count):
        start = jax.ShapeDtypeStruct((count,), float)
        return jax.jit(lowered_for_cuda(counted, start)).lower(start).compile().memory_analysis().temp_size_in_bytes

    assert working(200_000) - working(100_000) < 32 * 100_000


def test_fixes_and_statuses_are_those_of_the_cpus_layout():
    stations = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
    model = jt.Model(jt.Stations(stations), [jt.Range(0.5, bias=False)])
    ranges = np.linalg.norm(rng.uniform(0, 100, (2000, 1, 2)) - stations, axis=-1) + 0.5 * rng.normal(size=(2000, 5))
    ranges[::97] = rng.uniform(0, 300, ranges[::97].shape)
    ranges[1::200, 2:], ranges[2::200] = np.nan, np.nan
    expected = jt.solve(model, [ranges])
    fix = jax.jit(lowered_for_cuda(lambda ranges: jt.solve(model, [ranges]), ranges))(ranges)
    assert len(set(fix.status.tolist())) >= 4
    np.testing.assert_array_equal(fix.status, expected.status)
    for got, want in zip(*map(jax.tree.leaves, (fix, expected)), strict=True):
        np.testing.assert_allclose(got[fix.ok], want[fix.ok], atol=1e-6)
