"""Time every kind, loss, option and motion, and `sync` and `delays`, so that no slow one can hide.

python -m benchmarks.speed.kinds [WORD ...] [--targets N] [--quick]

A row of fixes takes about five seconds, and a row of tracks about twice that. The rows share one process, so a first
call does not pay for what an earlier row has compiled.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

from .problems import PLAIN, problems
from .report import number, table
from .timing import process, seconds
from .tracking import UPDATE, tracks

PINGS, EVENTS = 2000, 60
FEW = 16


def names() -> tuple[list[str], list[str]]:
    """Return the names of the fixes and of the tracks. `release` times the filter and the gradient of a track."""
    return list(problems(2)), [name for name in tracks(2) if name != UPDATE and "gradient" not in name]


def time_fixes(worker: ProcessPoolExecutor, chosen: list[str], targets: int) -> None:
    print(table(["problem", "first call, s", "later, µs a fix", f"× {PLAIN}", f"later call on {FEW} targets, µs"], []))
    plain = None
    for name in dict.fromkeys([PLAIN, *chosen]):
        first, later = (worker.submit(seconds, name, targets, calls).result() for calls in (1, 3))
        # Under `jit` another size would be another compilation. Otherwise the large batch has compiled the solver.
        few = float("nan") if name.startswith("jit") else worker.submit(seconds, name, FEW, 20).result()
        plain = plain or later
        figures = first, 1e6 * later / targets, later / plain, 1e6 * few
        print(f"| {name} | {' | '.join(map(number, figures))} |", flush=True)


def time_others(worker: ProcessPoolExecutor, chosen: list[tuple[str, int, str]]) -> None:
    print(table(["work", "size", "first call, s", "later, µs for each"], []))
    for name, size, unit in chosen:
        first, later = (worker.submit(seconds, name, size, calls).result() for calls in (1, 3))
        print(f"| {name} | {size:,} {unit} | {number(first)} | {number(1e6 * later / size)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.kinds", description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the rows whose names hold one of these")
    parser.add_argument("--targets", type=int, default=2**13, help="the number of fixes, and of a track's epochs")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    options = parser.parse_args()
    targets, pings, events = (32, 200, 2) if options.quick else (options.targets, PINGS, EVENTS)

    def is_chosen(name: str) -> bool:
        return any(word in name for word in options.words or [""])

    with process() as worker:
        fixes, motions = worker.submit(names).result()
        others = [(name, targets, "epochs") for name in motions]
        others += [("sync", pings, "pings"), ("delays", events, "events")]
        if chosen := list(filter(is_chosen, fixes)):
            time_fixes(worker, chosen, targets)
            print()
        if others := [row for row in others if is_chosen(row[0])]:
            time_others(worker, others)


if __name__ == "__main__":
    main()
