"""Fresh processes that time the calls of `problems`, `tracking` and `jobs` by name, in turns."""

import functools
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from .jobs import JOBS
from .measure import COMPILATION
from .problems import problems
from .tracking import tracks

# Compiling that takes this many seconds in all is that of the solver, and not of a few small helpers.
_SOLVER_COMPILED = 1.0


def process(package: str | None = None, skipped: Sequence[str] = (), **variables: str) -> ProcessPoolExecutor:
    """Start a process with no cache on disk. It may import the package from another folder, or skip some tricks."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (package, skipped, variables))


def _prepare(package: str | None, skipped: Sequence[str], variables: dict[str, str]) -> None:
    os.environ.update(JAX_ENABLE_X64="True", JAX_ENABLE_COMPILATION_CACHE="False", **variables)
    sys.path[:0] = [package] if package else []
    warnings.simplefilter("ignore", UserWarning)  # The notes of the table functions would break up the results.
    if skipped:
        from jaxtdoa._batch import xla

        xla.skipped.update(skipped)


@functools.lru_cache(maxsize=4)
def _call(name: str, size: int) -> Callable[[], Any]:
    import jax

    jax.devices()  # Starting the backend is no part of a first call.
    if name in JOBS:
        return JOBS[name](size)
    return (tracks(size).get(name) or problems(size)[name])()


def clock() -> float:
    """Read the wall clock or, with BENCHMARK_CLOCK=process_time for a busy machine, the processor's."""
    return getattr(time, os.environ.get("BENCHMARK_CLOCK", "perf_counter"))()


def seconds(name: str, size: int, calls: int = 1, pick: Callable[..., float] = min) -> float:
    """Return the best time of some calls, or another statistic that `pick` computes from their times."""
    import jax

    call, times = _call(name, size), []
    for _ in range(calls):
        began = clock()
        jax.block_until_ready(call())
        times.append(clock() - began)
    return pick(times)


def warm_up(name: str, size: int, patience: float) -> None:
    """Repeat a call until it has compiled the solver, or for `patience` seconds, but make it at least once.

    Small calls are evaluated without compiling until compiling would have paid, so one call does not make them steady.
    """
    import jax

    compiling = []

    def listen(event: str, duration: float, **_: Any) -> None:
        compiling.append(duration if event == COMPILATION else 0)

    _call(name, size)
    jax.monitoring.register_event_duration_secs_listener(listen)
    spent = seconds(name, size)
    while spent < patience and sum(compiling) < _SOLVER_COMPILED:
        spent += seconds(name, size)
    jax.monitoring.unregister_event_duration_listener(listen)


def in_turns(
    processes: Sequence[ProcessPoolExecutor],
    name: str,
    size: int,
    calls: int,
    turns: int,
    pick: Callable[..., float] = min,
) -> list[float]:
    """Return each process's best time. A shared machine's speed drifts, and turns give each some quiet moments."""
    times = [[each.submit(seconds, name, size, calls, pick).result() for each in processes] for _ in range(turns)]
    return np.min(times, axis=0).tolist()
