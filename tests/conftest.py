import gc
import os
import subprocess
import sys
import weakref

import jax
import pytest

from jaxtdoa._batch.xla import early, programs, routine

# The suite's time is nearly all compiling, so XLA is asked to compile quickly. The tests of several devices are
# optimised in full, as is everything under `XLA_FLAGS= pytest`.
QUICK_COMPILING = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator",
    *(["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []),
]
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(QUICK_COMPILING)
if os.environ["XLA_FLAGS"]:
    # A plain call compiles only what has much work to do, and unoptimised code would cost that more than it saves.
    programs.COMPILER_OPTIONS["xla_backend_optimization_level"] = 1
# Tracing makes many small objects, and at Python's usual threshold the collector would walk them over and over.
gc.set_threshold(100_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


ROUTINES = weakref.WeakSet()


def _recorded(self, *arguments, initialise=routine.Routine.__init__):
    initialise(self, *arguments)
    ROUTINES.add(self)


routine.Routine.__init__ = _recorded


def pytest_configure(config):
    """The workers share compiled code, and a later run finds it too. `--cache-clear` empties it."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def no_history():
    """NumPy evaluates a function's early calls, and XLA's results differ from those in the last digits.

    No test may cross from one to the other because of the calls that earlier tests have made.
    """
    for kept in ROUTINES:
        kept.evaluated_calls, kept.evaluated_units = 0, 0.0


@pytest.fixture
def compiled(monkeypatch):
    """For tests of compiled programs: no call is evaluated by NumPy."""
    monkeypatch.setattr(early, "MOST_TARGETS", 0)


@pytest.fixture
def python():
    """Run a script in a new process and give what it printed. Keywords set its environment, and None unsets."""

    def python(script, *arguments, cwd=None, **variables):
        environment = {name: str(value) for name, value in (os.environ | variables).items() if value is not None}
        source = ["-c", script] if isinstance(script, str) else [script]
        command = [sys.executable, *source, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return python


@pytest.fixture
def compilations():
    """The names of the programs that JAX compiles during a test."""
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert names.pop() == "jit(<lambda>)"  # The listener does hear, and this is how JAX names a program.
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
