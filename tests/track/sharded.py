"""Run by test_transforms.py: the number of CPU devices can be set only before JAX starts."""

import re

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

import jaxtdoa as jt  # noqa: E402
from tests.track.scenes import anchors, ranging  # noqa: E402

time = np.arange(32) / 10
ranges = np.stack([ranging(seed, time, one_at_a_time=True)[1] for seed in range(2)])
turn = np.arange(32) % 4
# One station at each epoch, so that no epoch has a fix of its own and the program holds no solver.
model, ranges = anchors(anchors().stations.position[turn, None]), ranges[:, np.arange(32), turn, None]


def track(ranges):
    return jt.track(model, [ranges], time, acceleration=0.05)


by_track = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("t",)), jax.P("t"))
spread = jax.device_put(ranges, by_track)
compiled = jax.jit(track).lower(spread).compile()
assert not re.findall("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
result, expected = compiled(spread), track(ranges)
assert result.ok.all()
np.testing.assert_allclose(result.position, expected.position, atol=1e-6)
np.testing.assert_allclose(result.covariance.matrix, expected.covariance.matrix, 1e-4, 1e-8)
assert all(leaf.sharding.is_equivalent_to(by_track, leaf.ndim) for leaf in jax.tree.leaves(result))

exported = jax.export.export(jax.jit(jax.vmap(lambda ranges: track(ranges).position)), platforms=["cuda"])(ranges)
assert exported.out_avals[0].shape == (2, 32, 2)
assert "custom_call" not in exported.mlir_module()
