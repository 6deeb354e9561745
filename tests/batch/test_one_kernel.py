"""A function that is cut into kernels gives what it gave whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtdoa._batch.xla.one_kernel import as_kernels

X = np.linspace(0.1, 0.9, 64)


def repeat(function, x):
    return jax.lax.fori_loop(0, 5, lambda _, y: function(function(function(y))), x)


def three_loops(inputs, results):
    x, factor, _ = inputs
    first = repeat(jnp.sin, x * factor)
    second = repeat(jnp.cos, first + x)
    return {"rows": results.at[1].set(repeat(jnp.tanh, second - first)), "given": x, "constant": 2.0, "first": first}


def test_values_cross_stages_and_inputs_may_be_constant_or_unused():
    function = jax.jit(lambda x, rows: as_kernels(three_loops, (x, jnp.float64(0.5), x + 1), rows, cut=True))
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
    assert function.lower(X, rows).as_text().count("xla_cpu_small_call") == 4  # Each loop, and what follows.
    result = function(X, rows)
    np.testing.assert_allclose(result["rows"], [rows[0], last, rows[2]])
    np.testing.assert_allclose(result["first"], first)
    np.testing.assert_array_equal(result["given"], X)
    assert result["constant"] == 2


def test_results_that_the_caller_drops_do_no_harm():
    function = jax.jit(lambda x: as_kernels(three_loops, (x, x, x), jnp.zeros((3, 64)), cut=True)["given"])
    np.testing.assert_array_equal(function(X), X)


@pytest.mark.parametrize("cut", [False, True])
def test_a_constant_whose_entries_are_equal_does_not_abort_xla(cut):
    def scaled(x, _):
        return repeat(lambda y: y * np.full(64, 0.5) + np.ones(64), x)

    np.testing.assert_allclose(jax.jit(lambda x: as_kernels(scaled, x, (), cut=cut))(X), 2 + (X - 2) / 2**15)
