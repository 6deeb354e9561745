"""However a batch is laid out, chunked or compiled, each target gets the same answer."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch import Operand, Outcome, per_target
from jaxtdoa._batch.xla import one_kernel, programs

pytestmark = pytest.mark.usefixtures("compiled")
rng = np.random.default_rng(0)
STATIONS = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.5, bias=False)])


def distances(position):
    return np.linalg.norm(position[..., None, :] - STATIONS, axis=-1)


def count_down(start, allowance):
    """An iteration whose length differs by target, and which sets its slowest targets aside."""
    left, total = jax.lax.while_loop(
        lambda carry: jnp.sum(carry[0] > 0, dtype=jnp.int32) > allowance,
        lambda carry: (jnp.maximum(carry[0] - 1, 0), carry[1] + carry[0]),
        (start, jnp.zeros_like(start)),
    )
    return Outcome(total, None, left == 0)


def closed_form(start, memo):
    return start * (start + 1) / 2


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2,), (63,), (65,), (3, 700), (programs.CHUNK * 2 + 5,)])
def test_targets_set_aside_are_finished_later_and_put_back_in_place(shape):
    start = np.floor(rng.pareto(1.5, shape).clip(0, 500) * 3)
    total = per_target(count_down, Operand("start", np.asarray(start), 0), replay=closed_form)
    np.testing.assert_array_equal(total, closed_form(start, None), strict=True)


def test_partly_broadcast_arguments_reach_the_right_targets():
    stations, position = rng.normal(size=(70, 1, 5, 2)), rng.normal(size=(1, 130, 2))
    model = jt.Model(jt.Stations(stations), [jt.Range(bias=False)])
    expected = np.linalg.norm(position[..., None, :] - stations, axis=-1)
    np.testing.assert_allclose(jt.predict(model, jt.State(position))[0], expected)
    np.testing.assert_allclose(jax.jit(jt.predict)(model, jt.State(position))[0], expected)


def test_a_call_may_have_unused_and_constant_arguments_inside_a_loop():
    position = rng.normal(size=(100, 2))

    def step(shift, _):
        return shift + 1, jt.predict(MODEL, jt.State(position + shift))[0]

    ranges = jax.jit(lambda: jax.lax.scan(step, 0.0, length=2)[1])()
    np.testing.assert_allclose(ranges, [distances(position), distances(position + 1)])


@pytest.fixture(scope="module")
def mixed():
    """Easy targets with a few hopeless and empty ones among them, and their fixes."""
    truth = rng.uniform(0, 100, (3000, 2))
    ranges = distances(truth) + 0.5 * rng.normal(size=(3000, 5))
    ranges[::97] = rng.uniform(0, 300, ranges[::97].shape)
    ranges[5::211] = np.nan
    jt.solve(MODEL, [np.tile(ranges, (2, 1))])  # This batch is large enough to be compiled.
    return ranges, jt.solve(MODEL, [ranges])


def test_a_fix_is_the_same_to_the_bit_in_any_company_and_compiles_once(mixed):
    ranges, fix = mixed
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        chosen = [rng.permutation(len(ranges))[:size] for size in (2, 500, 2999)] + [rng.integers(0, 3000, 20_000)]
        others = [jt.solve(MODEL, [ranges[targets]]) for targets in chosen]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    for targets, other in zip(chosen, others):
        for whole, part in zip(jax.tree.leaves(fix), jax.tree.leaves(other), strict=True):
            np.testing.assert_array_equal(np.asarray(whole)[targets], part)


def test_calls_from_several_threads_leave_each_other_and_earlier_fixes_alone(mixed):
    ranges, fix = mixed
    before = jax.tree.map(np.array, fix)
    chosen = [rng.integers(0, len(ranges), size) for size in (5, 3000, 700, 9000) * 3]
    with ThreadPoolExecutor(4) as pool:
        others = list(pool.map(lambda targets: jt.solve(MODEL, [ranges[targets]]), chosen))
    jax.tree.map(np.testing.assert_array_equal, fix, before)
    for targets, other in zip(chosen, others):
        np.testing.assert_array_equal(other.position, before.position[targets])


@pytest.mark.parametrize("longest", [0, 10**9])
def test_results_do_not_depend_on_stages(mixed, monkeypatch, longest):
    ranges, fix = mixed
    monkeypatch.setattr(one_kernel, "LONGEST", longest)
    function = jax.jit(lambda ranges: jt.solve(MODEL, [ranges])).lower(ranges)
    assert (function.as_text().count("xla_cpu_small_call") > 1) == (longest == 0)
    other = function.compile()(ranges)
    np.testing.assert_array_equal(other.status, fix.status)
    np.testing.assert_allclose(other.position[fix.ok], fix.position[fix.ok], atol=1e-6)


@pytest.mark.parametrize("length", [jnp.linalg.norm, lambda line: jnp.sqrt(line @ np.diag([1.0, 1, 4]) @ line)])
def test_a_custom_kind_that_sums_over_axes_is_compiled_as_one_kernel(length):
    def distance(target, station):
        return length(target.position - station.position)

    model = jt.Model(jt.Stations(rng.normal(size=(8, 3))), [jt.Custom(distance)])
    assert "xla_cpu_small_call" in jax.jit(jt.solve).lower(model, [np.ones((100, 8))]).as_text()


def test_solve_and_its_gradient_lower_for_cuda_with_nothing_of_the_cpu():
    def loss(model, ranges):
        fix = jt.solve(model, [ranges])
        return jnp.sum(fix.position**2) + fix.covariance.position.sum()

    function, ranges = jax.jit(jax.value_and_grad(loss, (0, 1))), jnp.zeros((1000, 5))
    leaves, structure = jax.tree.flatten((MODEL, ranges))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    cuda, cpu = (jax.export.export(flat, platforms=[name])(*leaves).mlir_module() for name in ("cuda", "cpu"))
    assert cpu.count("xla_cpu_small_call") >= 2
    for unwanted in ("xla_cpu", "inlineable", "callback", "custom_call"):
        assert unwanted not in cuda


def test_under_jit_a_result_that_nobody_reads_is_not_computed():
    def both(x):
        return jnp.sin(x), jnp.tanh(x)

    def first(x):
        return per_target(both, Operand("x", x, 0))[0]

    x = np.linspace(0, 1, 100)
    for function, expected in ((first, np.sin(x)), (jax.grad(lambda x: jax.jit(first)(x).sum()), np.cos(x))):
        lowered = jax.jit(function).lower(x)
        assert "tanh" not in lowered.as_text()
        np.testing.assert_allclose(lowered.compile()(x), expected)
