"""One fresh process at a time, so that first calls are first, memory is a contender's own, and no threads compete."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from .case import Absent, Case, Results
from .measure import measure


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure_all(cases: Iterable[Case], quick: bool) -> Results:
    """Each case once. Those that can share compiled code share a process, in the order given."""
    groups: dict[tuple[str, ...], list[Case]] = {}
    for case in dict.fromkeys(cases):
        groups.setdefault((case.contender, case.problem, case.precision, f"{case.stations} stations"), []).append(case)
    results: Results = {}
    for number, (key, group) in enumerate(groups.items(), 1):
        print(f"[{number}/{len(groups)}] {'; '.join(key)}", end="", file=sys.stderr, flush=True)
        began = time.perf_counter()
        try:
            results |= in_new_process(measure, group, quick)
        except (BrokenExecutor, ImportError) as error:
            results |= dict.fromkeys(group, Absent(f"failed: {error}", failed=True))
        print(f": {time.perf_counter() - began:.0f} s", file=sys.stderr)
    return results
