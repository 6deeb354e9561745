"""A fresh process for each contender, so that first calls are first and memory is its own. Only one runs at a time."""

import contextlib
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from .case import Absent, Case, Measurement, Results
from .measure import measure, time_again

ROUNDS = 5  # A shared machine's speed drifts. Taking turns gives each contender a share of its quiet moments.


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with _process() as process:
        return process.submit(function, *arguments).result()


def measure_all(cases: Iterable[Case], quick: bool) -> Results:
    """Measure each case once. Those that can share compiled code share a process, in the order given."""
    problems: dict[str, dict[str, list[Case]]] = {}
    for case in dict.fromkeys(cases):
        problem = f"{case.problem}; {case.precision}; {case.stations} stations"
        problems.setdefault(problem, {}).setdefault(case.contender, []).append(case)
    results: Results = {}
    for number, (problem, contenders) in enumerate(problems.items(), 1):
        print(f"[{number}/{len(problems)}] {problem}", file=sys.stderr)
        results |= _side_by_side(contenders, quick)
    return results


def _side_by_side(contenders: dict[str, list[Case]], quick: bool) -> Results:
    results: Results = {}
    with contextlib.ExitStack() as stack:
        running = []
        for name, cases in contenders.items():
            began, process = time.perf_counter(), stack.enter_context(_process())
            try:
                results |= process.submit(measure, cases, quick).result()
                running.append(process)
            except (BrokenExecutor, ImportError) as error:
                results |= dict.fromkeys(cases, Absent(f"failed: {error}", failed=True))
            print(f"    {name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
        for process in running * (1 if quick else ROUNDS):
            for case, seconds in process.submit(time_again, quick).result().items():
                if isinstance(found := results[case], Measurement):
                    results[case] = found._replace(seconds=min(seconds, found.seconds))
    return results
