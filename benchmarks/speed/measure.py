"""Measuring one contender's cases, in a process that has run nothing else."""

import importlib
import importlib.util
import os
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from . import agreement, memory, scene
from .case import Absent, Case, Measurement, Results
from .contenders import CONTENDERS
from .contenders.contract import Solver

# In each turn, a time is the best of at least CALLS calls that take at least SECONDS together.
CALLS, SECONDS = 2, 0.1
# Larger batches are not kept for later turns, for want of memory. They get this many calls at once.
MOST_KEPT, CALLS_AT_ONCE = 10**6, 5
COMPILATION = "/jax/core/compile/backend_compile_duration"

_kept: dict[Case, Solver] = {}


def measure(cases: list[Case], quick: bool) -> Results:
    """Measure cases of one contender and precision. Only the first pays for what the contender compiles once."""
    contender = CONTENDERS[cases[0].contender]
    if not (shutil.which("cc") if contender.needs == "cc" else importlib.util.find_spec(contender.needs)):
        return dict.fromkeys(cases, Absent(f"skipped: {contender.needs} is not installed", failed=False))
    os.environ["JAX_ENABLE_X64"] = str(cases[0].precision == "float64")
    if not quick:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "False"
    module, name = contender.function.split(":")
    function = getattr(importlib.import_module(f".contenders.{module}", __package__), name)

    events: list[str] = []
    if jax := sys.modules.get("jax"):
        jax.devices()  # Starting the backend is no part of a first call.
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))

    results: Results = {}
    for case in cases:
        events.clear()
        try:
            results[case] = _one(case, lambda built: function(built, *contender.options), events, quick)
        except Exception as error:  # A device may run out of memory, for example. The other cases still count.
            traceback.print_exc()
            results[case] = Absent(f"failed: {type(error).__name__}", failed=True)
    return results


def _one(case: Case, prepare: Callable[[scene.Scene], Solver], events: list[str], quick: bool) -> Measurement:
    built = scene.build(case)
    memory.restart()
    first_call, solver = _timed(lambda: prepare(built))
    first_call += _timed(solver.run)[0]
    process_peak, before = memory.peak(), memory.restart()
    seconds, result = _timed(solver.run)
    compilations, process_peak = events.count(COMPILATION), max(process_peak, memory.peak())
    call_peak = memory.peak() - before
    working, agreed = call_peak - solver.host_bytes(result), agreement.check(built, solver.read(result))
    del result

    if case.targets <= MOST_KEPT:
        _kept[case] = solver
    else:
        seconds = min(seconds, _best(solver, CALLS_AT_ONCE, 0))
    return Measurement(
        case.targets, seconds, first_call, compilations, process_peak, call_peak, working, solver.scratch, agreed
    )


def time_again(quick: bool) -> dict[Case, float]:
    """Take one more turn at timing the cases that this process has measured."""
    return {case: _best(solver, CALLS, 0 if quick else SECONDS) for case, solver in _kept.items()}


def _best(solver: Solver, calls: int, seconds: float) -> float:
    times, deadline = [], time.perf_counter() + seconds
    while len(times) < calls or time.perf_counter() < deadline:
        times.append(_timed(solver.run)[0])
    return min(times)


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result
