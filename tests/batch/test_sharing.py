"""Rewriting a program for the CPU changes how often a value is computed, and never the value."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from jaxtdoa._batch.xla.flatten import flattened
from jaxtdoa._batch.xla.sharing import marks_for, share

X = np.random.default_rng(0).uniform(0.5, 2, (3, 64))


def rewritten(function, *arguments, worth=0, lanes=64):
    marks = marks_for(lanes)._replace(worth=worth)
    return jax.jit(jaxpr_as_fun(share(flattened(jax.make_jaxpr(function)(*arguments)), marks)))


def chain(x):
    for _ in range(8):
        x = x * x / (1 + x) + x
    return x


def looping(x):
    def step(carry, row):
        carry = jax.lax.cond(row.sum() > 80, chain, jnp.cos, carry * row)
        return jax.checkpoint(jax.nn.relu)(carry) % 3, chain(carry) + chain(carry)

    last, rows = jax.lax.scan(step, x[0], x)
    return [jax.lax.while_loop(lambda y: y.max() < 50, lambda y: y * y + 1, last), rows]


def other_types(x):
    wave, whole = jnp.exp(1j * chain(x).astype(complex)) / 3, jnp.int32(chain(x))
    half, flag = chain(x).astype(jnp.bfloat16), chain(x) > 40
    return [wave * wave, wave + 1, whole + 1, whole * whole, half + 1, half * 2, ~flag, flag & (x > 1)]


def alike_but_not_equal(x):
    return [1 / (x * 0.0), 1 / (x * -0.0), x**2, x**3, x[0], x[1], x[0, 0] + jnp.zeros(2), x + 0, x + 1e-3]


def constant_and_unused(x):
    table = np.arange(64.0)
    return [jax.jit(lambda y: y * table)(x[0]), jax.jit(lambda y: 2.0)(x), x]


def reducing(x):
    cube, gap = x.reshape(3, 2, 32), x.at[1, 0].set(jnp.nan)
    return [cube.sum((0, 1)), cube.sum(1), cube.sum(2), gap.max(0), gap.min(0), (x > 1).all(0), (cube > 1).any(1)]


def multiplying(x):
    cube, long = x.reshape(3, 2, 32), x @ x.T
    narrow = jax.lax.dot(jnp.ones((2, 3), jnp.float32), x.round().astype(jnp.float32), preferred_element_type=float)
    pairs = ["abk,cbk->kac", "abk,abl->lk", "abk,cb->kca", "abk,cbl->bclak", "bak,bak->k"]
    operands = [(cube, cube + 1), (cube[:2], cube[1:, :, :3]), (cube, x[:2, :2]), (cube, cube), (cube[:2], cube[1:])]
    return [x[:, 0] @ x[:, 1], long @ x, narrow, *(jnp.einsum(pair, *both) for pair, both in zip(pairs, operands))]


def joining(x):
    rows = jnp.stack([chain(row) + row * row for row in (*x, *(x + 1), *(x + 2))])
    return [jnp.concatenate([rows, x]), jnp.stack([rows[k] > chain(x[0]) + k for k in range(9)])]


@pytest.mark.parametrize(
    "function", [looping, reducing, multiplying, joining, other_types, alike_but_not_equal, constant_and_unused]
)
@pytest.mark.parametrize("lanes", [1, 64])
def test_values_are_kept(function, lanes):
    with jax.disable_jit():
        expected = function(jnp.asarray(X))
    for got, want in zip(rewritten(function, X, lanes=lanes)(X), expected, strict=True):
        np.testing.assert_allclose(np.asarray(got, complex), np.asarray(want, complex), rtol=1e-9)


@pytest.mark.parametrize(("lanes", "mark"), [(1, "stablehlo.divide"), (64, "stablehlo.map")])
def test_a_marked_value_keeps_every_bit(lanes, mark):
    x = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1e-300, -1.5])

    def used_twice(x):
        y = -jnp.concatenate([x, x])
        return [-y, -y[::-1]]

    function = rewritten(used_twice, x, lanes=lanes)
    assert mark in function.lower(x).as_text()
    assert np.asarray(function(x)[0]).tobytes() == np.tile(x, 2).tobytes()


def test_an_effect_happens_as_often_as_it_was_asked_for():
    calls = []

    def note(value):
        calls.append(value)

    def twice(x):
        jax.debug.callback(note, x)
        jax.debug.callback(note, x)
        return x

    rewritten(twice, X)(X)
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.parametrize("lanes", [1, 64])
def test_xla_computes_a_shared_value_once(lanes):
    """If this fails on a new JAX, results are still right, but the mark has stopped working and the speed is gone."""

    def five_users(x):
        shared = x[0] * x[1] - x[1] * x[2] - x[2] * x[0]
        return [shared + k for k in range(1, 6)]

    def subtractions(function):
        return len(re.findall(r" subtract\(", function.lower(X).compile().as_text()))

    assert subtractions(rewritten(five_users, X, worth=6, lanes=lanes)) == 2
