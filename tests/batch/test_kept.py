"""Nothing kept between calls goes stale, grows without bound, is compiled twice, or carries a caller's settings."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxtdoa._batch import Operand, Outcome, jit_anywhere, pack_per_target, per_target
from jaxtdoa._batch.xla import chunks, early, routine, threads

X = np.arange(5000.0)


@pytest.fixture
def double():
    """A function that has never been compiled. It counts its traces."""

    def double(x):
        double.traces += 1
        threading.Event().wait(0.05)  # Time for another thread to begin the same work.
        return 2 * x

    double.traces = 0
    return double


def apply(function, x=X):
    return per_target(function, Operand("x", x, 0))


@pytest.mark.parametrize("x", [X, X[1, ...]], ids=["batch", "one"])
def test_first_calls_at_once_compile_once(double, compilations, x):
    call = (lambda x: apply(double, x)) if x.ndim else jit_anywhere(lambda x: apply(double, x))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(call, [x] * 4))
    np.testing.assert_array_equal(results, [2 * x] * 4)
    assert (double.traces, len(compilations)) == (1, 1)


@pytest.mark.parametrize("forbidding", [jax.no_tracing, jax.no_execution])
def test_a_setting_holds_for_its_own_call_and_no_other(double, forbidding):
    with forbidding(True), pytest.raises(RuntimeError, match=r"no_tracing|no_execution"):
        apply(double)
    np.testing.assert_array_equal(apply(double), 2 * X)


def test_a_compiled_call_needs_no_tracing_and_follows_the_callers_precision(double):
    apply(double)
    with jax.no_tracing(True):
        assert apply(double, X[:3000]).dtype == np.float64
    with jax.enable_x64(False):
        assert apply(double).dtype == np.float32


def test_remembered_packing_follows_each_calls_own_arguments():
    def pack(first, second):
        packed.append(first)
        return Operand("second", second, 0), Operand("first", np.asarray(first) if type(first) is float else first, 0)

    def difference(pair, allowance):
        return Outcome(pair[1] - pair[0])

    def subtract(first, second):
        return pack_per_target(difference, pack, (first, second), replay=difference).tolist()

    packed, x, y = [], X[:3], X[3:6]
    assert subtract(x, x) == [0, 0, 0]  # One array in both places says nothing of the next call.
    assert (subtract(x, y), subtract(y, x), len(packed)) == ([-3] * 3, [3] * 3, 1)
    assert subtract(7.0, x) == [7, 6, 5]
    with pytest.raises(ValueError, match="do not broadcast"):
        subtract(x, X[:2])


@pytest.mark.parametrize("batch", [(2,), (16,), (3, 1, 5), (200,)], ids=str)
@pytest.mark.parametrize("most_evaluated", [0, 1000])
def test_results_of_any_type_and_shape_outlast_the_next_call(batch, most_evaluated, monkeypatch):
    monkeypatch.setattr(early, "MOST_TARGETS", most_evaluated)
    x = np.arange(6.0 * np.prod(batch)).reshape(*batch, 2, 3)
    first, _ = (per_target(_many_types, Operand("x", values, 2), replay=_many_types) for values in (x, -x))
    for got, expected in zip(first, [x > 7, x[..., 0, 0], x.astype(np.int32), x[..., :0, :], x[..., 1, :] > 3, 2 * x]):
        np.testing.assert_array_equal(got, expected, strict=True)


def _many_types(x, allowance):
    return Outcome([x > 7, x[0, 0], x.astype(np.int32), x[:0], x[1] > 3, 2 * x])


def test_clearing_jaxs_caches_clears_ours(python):
    script = """
import gc, weakref, jax, numpy as np
from jaxtdoa._batch import Operand, per_target
scale = 2
function = lambda x: scale * x
show = lambda: print(per_target(function, Operand("x", np.ones(5), 0)).sum())
show()
scale = 3
jax.clear_caches()
show()
kept = weakref.ref(function)
del function
jax.clear_caches()
gc.collect()
print(kept(), len(jax.live_arrays()))
"""
    assert python(script).split() == ["10.0", "15.0", "None", "0"]


def test_old_functions_are_let_go(monkeypatch):
    def first(x):
        return x + 1

    apply(first)
    kept = weakref.ref(first)
    del first
    for count in range(routine.ROUTINES):
        routine.routine_for(count, ())
    monkeypatch.setattr(chunks, "SPARE_BYTES", 0)
    apply(lambda x: -x)
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, [2]),
        ("0::/a/b", {"cpu.max": "max 100000\n", "a/cpu.max": "50000 100000\n", "a/b/cpu.max": "400000 100000"}, [4, 1]),
        (
            "3:memory:/x\n2:cpu,cpuacct:/x",
            {f"cpu,cpuacct/cpu.cfs_{k}_us": v for k, v in [("quota", "3\n"), ("period", "1")]},
            [3],
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, []),
        ("nonsense", {}, []),
    ],
)
def test_a_containers_quota_of_processor_time_is_found(tmp_path, membership, files, expected):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads._quotas(tmp_path / "membership", tmp_path) == expected


def test_a_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(threads, "_quotas", lambda *_: [3, 1])
    assert threads.cores() == 1


def test_many_threads_each_take_different_chunks_and_leave_none(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 8)
    x = np.arange(300_001.0)
    np.testing.assert_array_equal(apply(jax.numpy.negative, x), -x)
