"""Which thread runs a program, and that the caller's settings and transforms do not mind."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch import jit_anywhere

STATIONS = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.5, bias=False)])
TRUTH = np.random.default_rng(0).uniform(0, 100, (3000, 2))
RANGES = np.linalg.norm(TRUTH[:, None] - STATIONS, axis=-1)
PREDICT = """
import jax, jaxtdoa as jt, numpy as np
model = jt.Model(jt.Stations([[3.0, 4.0]]), [jt.Range()])
def show(): print(jt.predict(model, jt.State(np.zeros((5000, 2))))[0].sum())
"""


@pytest.fixture
def run(python):
    return lambda *arguments, **variables: python(*arguments, **variables).split()


def test_a_direct_call_has_finished_when_it_returns():
    def long(x):
        return jax.lax.fori_loop(0, 2000, lambda _, x: jnp.sin(x) * x + 1, x)

    x = jnp.ones(10_000).block_until_ready()
    result = jit_anywhere(long)(x)
    assert result.is_ready()
    np.testing.assert_array_equal(result, jax.jit(long)(x))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_one_target_can_be_exported_even_from_constants(platform):
    function = jax.jit(lambda shift: jt.solve(MODEL, [RANGES[0]]).position + shift)
    exported = jax.export.export(function, platforms=[platform])(1.0)  # This refuses a program with a callback.
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("targets", [0, slice(None)], ids=["one", "batch"])
@pytest.mark.parametrize("setting", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_debugging_settings_leave_a_fix_and_its_nans_alone(setting, targets):
    with setting(True):
        fix = jt.solve(MODEL, [RANGES[targets]])
    np.testing.assert_allclose(fix.position, TRUTH[targets], atol=1e-6)
    assert np.isnan(fix.alternate.position).all()


@pytest.mark.parametrize("setting", [lambda: jax.default_prng_impl("rbg"), lambda: jax.threefry_partitionable(False)])
def test_a_batch_and_its_gradient_are_compiled_under_the_callers_settings(setting):
    def draw():
        return jax.random.normal(jax.random.key(0), (3,))[1]

    def total(position):
        return jt.predict(model, jt.State(position))[0].sum()

    model = jt.Model(jt.Stations(STATIONS[:1]), [jt.Custom(lambda target, _: target.position[0] * draw())])
    with setting():
        expected, (value, slope) = draw(), jax.value_and_grad(total)(TRUTH)
    assert expected != draw()
    np.testing.assert_allclose(value, expected * TRUTH[:, 0].sum())
    np.testing.assert_allclose(slope[:, 0], expected)


def test_a_batch_runs_after_its_kept_buffers_are_deleted_and_past_a_lifted_transfer_guard(run):
    script = """
show()
for array in jax.live_arrays():
    if array.size > 100:
        array.delete()
jax.config.update("jax_transfer_guard", "disallow")
with jax.transfer_guard("allow"):
    show()
"""
    assert run(PREDICT + script) == ["25000.0"] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_process_has_threads_of_its_own(run):
    script = """
import os, signal
from jaxtdoa._batch.xla import threads
threads.start(lambda: None).result()
if (child := os.fork()) == 0:
    signal.alarm(60)
    threads.start(lambda: os._exit(7)).result()
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert run(script) == ["7"]


def test_a_batch_runs_under_a_mesh_that_it_does_not_use(run):
    script = """
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    with jax.set_mesh(jax.make_mesh((2,), ("a",), (kind,))):
        show()
"""
    assert run(PREDICT + script, XLA_FLAGS="--xla_force_host_platform_device_count=2") == ["25000.0"] * 2


def test_a_batch_runs_on_a_thread_that_outlives_the_main_one(run):
    script = """
import threading
show()
threading.Thread(target=lambda: (threading.main_thread().join(), show())).start()
"""
    assert run(PREDICT + script) == ["25000.0"] * 2


def test_a_cache_on_disk_serves_the_next_process(run, tmp_path):
    script = """
import sys
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
show()
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
"""
    (_, first), (total, second) = (run(PREDICT + script, tmp_path) for _ in range(2))
    assert int(first) > 0
    assert (total, second) == ("25000.0", "0")
