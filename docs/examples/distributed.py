"""Solve one batch across machines. Run it once on each:

    python distributed.py HOST:PORT PROCESSES RANK OUTPUT.npz

HOST is the machine of rank 0. Each process brings its own observations and keeps its own fixes.
"""

import sys

import jax
import numpy as np

import jaxtdoa as jt

coordinator, processes, rank, output = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(coordinator, int(processes), int(rank), coordinator_bind_address=coordinator)

stations = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
model = jt.Model(jt.Stations(stations), [jt.Range(sigma=0.5, bias=False)])

rng = np.random.default_rng(int(rank))  # Stands in for reading this machine's share of the data.
truth = rng.uniform(0, 100, (1000, 2))
local = np.linalg.norm(truth[:, None] - stations, axis=-1) + rng.normal(0, 0.5, (1000, 5))

by_target = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("targets",)), jax.P("targets"))
fix = jt.solve(model, [jax.make_array_from_process_local_data(by_target, local)])

np.savez(output, ranges=local, position=np.concatenate([shard.data for shard in fix.position.addressable_shards]))
jax.distributed.shutdown()
