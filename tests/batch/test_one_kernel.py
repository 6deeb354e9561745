"""A function that is cut into kernels gives what it gave whole."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtdoa._batch.xla.one_kernel import in_stages

X = np.linspace(0.1, 0.9, 64)


def repeat(function, x):
    return jax.lax.fori_loop(0, 5, lambda _, y: function(function(function(y))), x)


def three_loops(inputs, results):
    x, factor, _ = inputs
    first = repeat(jnp.sin, x * factor)
    second = repeat(jnp.cos, first + x)
    return {"rows": results.at[1].set(repeat(jnp.tanh, second - first)), "given": x, "constant": 2.0, "first": first}


def test_values_cross_stages_and_inputs_may_be_constant_or_unused():
    function = jax.jit(lambda x, rows: in_stages(three_loops, (x, jnp.float64(0.5), x + 1), rows))
    first = X * 0.5
    for _ in range(15):
        first = np.sin(first)
    last = first + X
    for _ in range(15):
        last = np.cos(last)
    last -= first
    for _ in range(15):
        last = np.tanh(last)

    rows = np.ones((3, 64))
    assert function.lower(X, rows).as_text().count("xla_cpu_small_call") == 3
    result = function(X, rows)
    np.testing.assert_allclose(result["rows"], [rows[0], last, rows[2]])
    np.testing.assert_allclose(result["first"], first)
    np.testing.assert_array_equal(result["given"], X)
    assert result["constant"] == 2


def test_results_that_the_caller_drops_do_no_harm():
    function = jax.jit(lambda x: in_stages(three_loops, (x, x, x), jnp.zeros((3, 64)))["given"])
    np.testing.assert_array_equal(function(X), X)
