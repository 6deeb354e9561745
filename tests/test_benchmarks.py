"""The benchmark for GPUs runs on a machine that has only the packages that the solver needs."""

LOADED = """
import sys
from importlib.metadata import packages_distributions
import equinox, jax, jaxtyping, numpy, optax, scipy.special
needed = set(sys.modules)
from benchmarks.speed import gpu
jax.config.update("jax_enable_x64", True)
for work in gpu.works(2, "float64"):
    if work.jitted and work.name != "gradients":
        jax.eval_shape(work.function, next(iter(work.inputs.values())))
added = {name.partition(".")[0] for name in sys.modules} - {name.partition(".")[0] for name in needed}
print(sorted(added & packages_distributions().keys() - {"benchmarks", "jaxtdoa"}))
"""


def test_the_gpu_benchmark_imports_no_other_package(python, pytestconfig):
    assert python(LOADED, cwd=pytestconfig.rootpath) == "[]\n"
