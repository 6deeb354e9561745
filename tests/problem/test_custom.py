"""Compiled code for a user's function is kept by what the function computes, so it is neither stale nor made twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt

STATIONS = jt.Stations([[3.0, 4.0]])
ONE, BATCH = jt.State(np.zeros(2)), jt.State(np.zeros((3, 2)))


class Scaled:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, target, station):
        return jnp.sum(self.scale) * jnp.linalg.norm(target.position - station.position)


def predicted(function, state=BATCH, predict=jt.predict):
    return predict(jt.Model(STATIONS, [jt.Custom(function)]), state)[0].mean()


@pytest.mark.parametrize("form", [float, lambda x: np.array([x]), lambda x: jnp.array([x])], ids=["float", "np", "jax"])
def test_a_changed_attribute_reaches_every_kind_of_call(form):
    function, jitted = Scaled(None), jax.jit(jt.predict)
    for scale in (1.0, 2.0):
        function.scale = form(scale)
        values = [predicted(function), predicted(function, ONE), predicted(function, BATCH, jitted)]
        np.testing.assert_allclose(values, 5 * scale)


def test_a_table_that_is_changed_in_place_reaches_the_next_call_and_not_the_last():
    table = np.ones(16)
    model = jt.Model(STATIONS, [jt.Custom(Scaled(table))])
    _, pull = jax.vjp(lambda x: jt.predict(model, jt.State(x))[0].sum(), np.zeros(2))
    table[0] = 5
    np.testing.assert_allclose(jt.predict(model, ONE)[0], 20 * 5)
    np.testing.assert_allclose(pull(1.0)[0], [-16 * 0.6, -16 * 0.8])


def test_a_closure_that_is_made_anew_for_each_gradient_is_compiled_once(compilations):
    def loss(gain):
        return predicted(lambda target, station: jax.nn.softplus(gain) * Scaled(1.0)(target, station))

    jax.grad(loss)(0.0)
    compilations.clear()
    slopes = [jax.grad(loss)(gain) for gain in (1.0, 2.0)]
    np.testing.assert_allclose(slopes, 5 / (1 + np.exp([-1, -2])))
    assert compilations == []


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_derivative_rule_are_told_apart(rule):
    def with_slope(slope):
        if rule == "jvp":
            same = jax.custom_jvp(lambda x: x)
            same.defjvp(lambda x, change: (x[0], slope * change[0]))
        else:
            same = jax.custom_vjp(lambda x: x)
            same.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
        return lambda target, station: same(target.position[0])

    slopes = [jax.grad(lambda x, s=s: predicted(with_slope(s), jt.State(x)))(np.zeros(2))[0] for s in (2.0, 3.0)]
    np.testing.assert_allclose(slopes, [2, 3])


def test_a_function_that_calls_back_is_compiled_once_and_not_taken_for_another(compilations):
    def shifted(by):
        def function(target, station):
            x = target.position[0]
            return jax.pure_callback(lambda x: np.asarray(x) + by, x, x, vmap_method="expand_dims")

        return function

    first, second = shifted(1.0), shifted(2.0)
    assert (predicted(first), predicted(second)) == (1, 2)
    compilations.clear()
    assert (predicted(first), compilations) == (1, [])


def test_a_changed_attribute_of_a_projection_reaches_the_next_placement():
    class Square:
        half = 1.0

        def __call__(self, points):
            return jnp.clip(points, -self.half, self.half)

    square, model = Square(), jt.Model(jt.Stations([[9.0, 0], [0, 9]]), [jt.Range(bias=False)])
    for square.half in (1.0, 2.0):
        placement = jt.optimize_placement(model, ONE, project=square, starts=1, steps=1)
        assert np.abs(placement.model.stations.position).max() == pytest.approx(square.half, rel=0.2)
