"""Run by test_devices.py: the number of CPU devices can be set only before JAX starts."""

import re

import jax
import numpy as np

import jaxtdoa as jt

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

stations = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
model = jt.Model(jt.Stations(stations), [jt.Range(0.5, bias=False)])
truth = np.random.default_rng(0).uniform(0, 100, (400, 2))
lines = truth[:, None] - stations
ranges = np.linalg.norm(lines, axis=-1)
directions = lines / ranges[..., None]
bound = 0.25 * np.linalg.inv(directions.swapaxes(1, 2) @ directions)


def assert_silent(compiled):
    assert not re.findall("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())


def crlb(position):
    return jt.crlb(model, jt.State(position)).matrix


automatic, explicit = jax.sharding.Mesh(jax.devices(), ("t",)), jax.make_mesh((4,), ("t",))
by_target = jax.NamedSharding(automatic, jax.P("t"))

spread = jax.device_put(ranges, by_target)
solve = jax.jit(jt.solve).lower(model, [spread]).compile()
assert_silent(solve)
fix = solve(model, [spread])
np.testing.assert_allclose(fix.position, truth, atol=1e-6)
assert all(leaf.sharding.is_equivalent_to(by_target, leaf.ndim) for leaf in jax.tree.leaves(fix))

for mesh in (automatic, explicit):
    position = jax.device_put(truth, jax.NamedSharding(mesh, jax.P("t")))
    by_hand = jax.shard_map(crlb, mesh=mesh, in_specs=jax.P("t"), out_specs=jax.P("t"))
    for function in (crlb, jax.jit(jax.vmap(crlb)), jax.jit(by_hand)):
        result = function(position)
        np.testing.assert_allclose(result, bound)
        assert result.sharding.is_equivalent_to(position.sharding, 3)

np.testing.assert_allclose(jax.jit(crlb, in_shardings=by_target)(truth), bound)

custom = jt.Model(model.stations, [jt.Custom(lambda t, s: jax.numpy.linalg.norm(t.position - s.position))])


def predict(position):
    return jt.predict(custom, jt.State(position))[0]


for mesh in (automatic, explicit):
    with jax.set_mesh(mesh):
        position = jax.device_put(truth, jax.P("t"))
        for function in (predict, jax.jit(jax.shard_map(predict, in_specs=jax.P("t"), out_specs=jax.P("t")))):
            np.testing.assert_allclose(function(position), ranges)
print("checked")
