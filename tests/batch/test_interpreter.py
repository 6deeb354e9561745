"""NumPy's evaluation of a traced program gives what XLA does, and gives way to compiling when that has paid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtdoa as jt
from jaxtdoa._batch import Operand, Outcome, per_target
from jaxtdoa._batch.tile_function import LOOP_CALLS
from jaxtdoa._batch.workload import working_on
from jaxtdoa._batch.xla import early, skipped
from jaxtdoa._batch.xla.flatten import flattened
from jaxtdoa._batch.xla.interpreter import Tally, UnknownOperationError, translate

AWKWARD = np.array([0.0, -0.0, 0.5, -1.5, 2.5, -7.0, 3e9, -3e9, 1e30, np.inf, -np.inf, np.nan])
INTEGERS = np.array([0, 1, -1, 7, -7, 2, -3, 2**31 - 1, -(2**31), 5, 4, 3], np.int32)
UNARY = """abs acos asin atan cbrt ceil cos cosh erf exp expm1 floor is_finite log log1p neg rsqrt sign sin sinh sqrt
square tan tanh""".split()  # noqa: SIM905
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub".split()  # noqa: SIM905


def assert_as_compiled(function, *arguments, rtol=1e-12):
    with jax.numpy_rank_promotion("allow"):
        program = pickle.loads(pickle.dumps(translate(flattened(jax.make_jaxpr(function)(*arguments)))))
        expected = jax.tree.leaves(jax.jit(function)(*arguments))
    with np.errstate(all="ignore"):
        results = program(Tally(), *arguments)
    for index, (got, want) in enumerate(zip(results, expected, strict=True)):
        subnormal = np.finfo(want.dtype).tiny if want.dtype.kind == "f" else 0  # XLA makes these zero.
        np.testing.assert_allclose(got, np.asarray(want), rtol, subnormal, strict=True, err_msg=f"result {index}")


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_elementwise_operations_agree_on_zeros_infinities_and_nan(dtype, rtol):
    def everything(x, y):
        return (
            [getattr(lax, name)(x) for name in UNARY],
            [getattr(lax, name)(x, y) for name in BINARY],
            [x**power for power in (2, 3, -2)],
            [x.astype(each) for each in (bool, np.int32, np.uint32, np.int64)],
            (jnp.round(x), 1 / lax.sign(x), lax.clamp(dtype(-1), x, dtype(2))),
        )

    assert_as_compiled(everything, *np.meshgrid(AWKWARD.astype(dtype), AWKWARD.astype(dtype)), rtol=rtol)


def test_integer_operations_round_overflow_and_divide_by_zero_alike():
    def everything(a, b):
        return lax.div(a, b), lax.rem(a, b), a // b, a % b, a * b, a & b, a ^ b, ~a, lax.select_n(a & 1, a, b)

    assert_as_compiled(everything, *np.meshgrid(INTEGERS, INTEGERS), rtol=0)


def test_random_chains_of_views_agree():
    def chain(seed, x):
        random = np.random.default_rng(seed)
        for _ in range(8):
            axis = int(random.integers(x.ndim)) if x.ndim else None
            match int(random.integers(5)) if x.ndim and x.size else 0:
                case 0:
                    x = jnp.expand_dims(x, int(random.integers(x.ndim + 1)))
                case 1:
                    x = jnp.broadcast_to(x, [2, *(3 if size == 1 else size for size in x.shape)][x.ndim > 3 :])
                case 2:
                    x = lax.index_in_dim(x, int(random.integers(x.shape[axis])), axis, keepdims=False)
                case 3:
                    x = lax.slice_in_dim(x, int(random.integers(x.shape[axis])), None, int(random.integers(1, 3)), axis)
                case 4:
                    x = x * (2.0 + lax.broadcasted_iota(x.dtype, x.shape, axis))
        return x

    assert_as_compiled(lambda x: [chain(seed, x) for seed in range(40)], np.arange(60.0).reshape(3, 4, 5))


def test_indexing_joining_and_products_agree_and_keep_xlas_way_past_the_ends():
    def everything(x, at):
        return (
            (x.at[at].get(mode="clip"), x.at[:, at].get(mode="fill"), x.at[at, at, 1:].get(mode="clip")),
            jnp.take_along_axis(x, jnp.broadcast_to(at[:, None], (4, 5, 6)), 1, mode="clip"),
            jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, 2))(x, at[:4]),
            lax.dynamic_slice(x, at[:3], (2, 2, 2)),
            lax.dynamic_update_slice(x, -x[:2, :2, :2], at[2:]),
            (x.T, x[::-1], x.reshape(6, 20), jnp.split(x, [1, 3], 1), jnp.unstack(x), jnp.stack([x, -x], 2)),
            (jnp.concatenate([x, x[:, :1]], 1), lax.pad(x, 9.0, [(1, 0, 0), (0, 2, 1), (0, 0, 2)])),
            (x.sum((1, 2)), x.max((0, 1)), (x > 0).any(), x.prod(), x.argmax(1), x.argmin(2), lax.cumsum(x, 1)),
            (jnp.einsum("abc,adc->adb", x, x), jnp.einsum("abc,ebf->fcea", x, x)),
        )

    x = np.random.default_rng(0).normal(size=(4, 5, 6))
    assert_as_compiled(everything, x, np.array([0, 9, -1, 3, -20], np.int32), rtol=1e-10)


def test_branches_and_loops_agree():
    def halvings(value):
        return lax.while_loop(lambda pair: pair[0] > 1, lambda pair: (pair[0] / 2, pair[1] + 1), (value, 0))

    def everything(x, index):
        scans = [lax.scan(lambda c, a: (c * x[0] + a, c - a), x[1], x, reverse=way) for way in (False, True)]
        return scans, jax.vmap(halvings)(x), lax.switch(index, [jnp.sin, jnp.cos, jnp.exp], x)

    assert_as_compiled(everything, np.array([0.5, 3.0, 40.0, 9.0]), np.int32(1))


def test_an_operation_that_numpy_lacks_is_compiled_instead(compilations):
    with pytest.raises(UnknownOperationError, match="lgamma"):
        translate(jax.make_jaxpr(lax.lgamma)(1.0))
    np.testing.assert_allclose(np.exp(per_target(lax.lgamma, Operand("x", np.array([4.0, 5.0]), 0))), [6, 24])
    assert len(compilations) == 1


def test_the_greatest_of_no_values_is_its_initial_value():
    greatest = per_target(lambda x: x[:0].max(0, initial=3.0), Operand("x", np.ones((2, 1)), 1))
    assert greatest.tolist() == [3, 3] and "evaluation by NumPy" not in skipped


def test_an_error_in_the_function_is_not_blamed_on_numpy():
    def faulty(x):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        per_target(faulty, Operand("x", np.ones(2), 0))
    assert "evaluation by NumPy" not in skipped


def count_down(start, allowance):
    left, turns = lax.while_loop(
        lambda carry: (carry[0] > 0).any(),
        lambda carry: (jnp.maximum(carry[0] - 1, 0), carry[1] + jnp.sign(carry[0])),
        (start, jnp.zeros_like(start)),
    )
    return Outcome(turns, None, left == 0)


@pytest.mark.parametrize(
    ("calls", "compiled"),
    [
        ([(2, 3)] * (LOOP_CALLS + 2), [0] * LOOP_CALLS + [1, 1]),
        ([(200, 3), (1000, 3), (early.MOST_TARGETS + 1, 3), (2, 3)], [0, 0, 1, 1]),
        ([(200, 10_000)], [1]),
        ([(4000, 1000)], [1]),
    ],
    ids=["a loop", "a large batch", "a hard tile", "many tiles"],
)
def test_a_function_is_compiled_when_that_pays(compilations, calls, compiled):
    def own(start, allowance):
        return count_down(start, allowance)

    def run(count, turns):
        start = np.arange(count) % 2 + float(turns)
        np.testing.assert_array_equal(per_target(own, Operand("start", start, 0), replay=own), start)
        return len(compilations)

    assert [run(*call) for call in calls] == compiled


def test_calls_that_are_each_cheap_add_up_to_compiling(compilations):
    def own(start):
        return count_down(start, 0).value

    counts = []
    for _ in range(10):
        per_target(own, Operand("start", np.full(200, 3000.0), 0))
        counts.append(len(compilations))
    assert counts[:3] == [0, 0, 0] and counts[-1] == 1


def test_a_small_batch_of_a_large_job_is_compiled_at_once(compilations):
    with working_on(early.MOST_TARGETS + 1):
        assert per_target(lambda x: 2 * x, Operand("x", np.ones(2), 0)).tolist() == [2, 2]
    assert per_target(lambda x: 3 * x, Operand("x", np.ones(2), 0)).tolist() == [3, 3]
    assert len(compilations) == 1


def test_a_first_fix_batch_and_track_compile_nothing(python):
    script = """
import jax, numpy as np, jaxtdoa as jt
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
anchors, time = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]]), np.arange(40.0)
truth = np.stack([5 + time / 2, 4 + time / 4], 1)
model, ranges = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)]), np.hypot(*(truth[:, None] - anchors).T).T
one, batch, track = jt.solve(model, [ranges[0]]), jt.solve(model, [ranges]), jt.track(model, [ranges], time)
for got, want in (one, truth[0]), (batch, truth), (track, truth):
    np.testing.assert_allclose(got.position, want, atol=1e-3)
print(sum("compile" in event.split("/")[-1] for event in events))
"""
    assert python(script).strip() == "0"


def test_one_target_in_a_loop_is_compiled_once(compilations):
    model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [0, 40]]), [jt.Range(0.1, bias=False)])
    fixes = [jt.solve(model, [np.array([50.0, 40, 30])], max_steps=77) for _ in range(LOOP_CALLS + 3)]
    assert len(compilations) == 1
    np.testing.assert_allclose([fix.position for fix in fixes], [[30, 40]] * len(fixes))
