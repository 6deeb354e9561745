import os

import jax

# The suite's time is nearly all compiling, and these flags take a third off that. The tests of several devices run
# without them, as does everything under `XLA_FLAGS= pytest`.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
