"""Time this checkout against an earlier commit, in turns, on the same JAX, in float64 and with no cache on disk.

python -m benchmarks.speed.release [WORD ...] [--commit COMMIT] [--quick]

All the rows take about five minutes, and the first gradient takes a third of that.
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .problems import PLAIN
from .report import number, table
from .timing import in_turns, process, warm_up
from .tracking import UPDATE

RELEASE = "16337cc"


class Row(NamedTuple):
    title: str
    call: str
    size: int
    """The number of targets or epochs in one call."""
    limit: float
    """The most that the ratio of this checkout's time to the earlier one should be."""
    turns: int
    patience: float = 0
    """How many seconds a later call may be repeated before it is timed, while it has not been compiled."""


FIRST_CALLS = [
    Row("first solve, 200 targets, s", PLAIN, 200, 0.4, turns=3),
    Row(
        "first track, 200 epochs of 2D ranges, Nlos and the jackknife, s",
        "track, 2D ranges, Nlos and the jackknife",
        200,
        0.4,
        turns=2,
    ),
    Row(
        "first gradient through track, 800 epochs of 2D ranges, Nlos, under jit, s",
        "track, 2D ranges, Nlos, gradient under jit",
        800,
        0.5,
        turns=1,
    ),
]
LATER_CALLS = [
    Row("Tracker.update, µs", UPDATE, 50, 0.3, turns=6, patience=40),
    Row("one range at a time, µs an epoch", "track, one range at a time", 2**13, 0.4, turns=3),
    Row("Custom with no start, µs a fix", "Custom", 2**13, 0.5, turns=4),
    Row("rates alone with no start, µs a fix", "rates alone", 2**12, 0.5, turns=4),
    Row("a plain track, µs an epoch", "track", 2**14, 1.3, turns=5),
    Row("range and rate, 65,536 targets, µs a fix", PLAIN, 2**16, 1.0, turns=20),
]


def first_calls(row: Row, earlier: str) -> np.ndarray:
    """Return the best first call of each version, in seconds. Each is in a fresh process, after the imports."""
    times = []
    for _ in range(row.turns):
        with process(earlier) as old, process() as new:
            times.append(in_turns([old, new], row.call, row.size, 1, 1))
    return np.min(times, axis=0)


def later_calls(row: Row, versions: Sequence[ProcessPoolExecutor]) -> np.ndarray:
    """Return the best time of each version, in microseconds for each target or epoch."""
    for warming in [each.submit(warm_up, row.call, row.size, row.patience) for each in versions]:
        warming.result()
    return np.multiply(in_turns(versions, row.call, row.size, 1, row.turns), 1e6 / row.size)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.release", description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the rows whose titles hold one of these")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--quick", action="store_true", help="one turn on small sizes, only to see that it runs")
    options = parser.parse_args()
    rows = [row for row in FIRST_CALLS + LATER_CALLS if any(word in row.title for word in options.words or [""])]
    if not rows:
        parser.error(f"no such row; the titles are: {'; '.join(row.title for row in FIRST_CALLS + LATER_CALLS)}")
    with tempfile.TemporaryDirectory() as folder:
        archive, root = Path(folder, "package.zip"), Path(__file__).parents[2]
        subprocess.run(["git", "archive", "-o", archive, options.commit, "jaxtdoa"], cwd=root, check=True)
        shutil.unpack_archive(archive, folder)
        if options.quick:
            print("**A quick run: its figures mean nothing.**\n")
        print(table(["measure", options.commit, "now", "ratio", "at most"], []), flush=True)
        with process(folder) as earlier, process() as current:
            for row in rows:
                run = row._replace(size=min(row.size, 64), turns=1, patience=0) if options.quick else row
                old, new = first_calls(run, folder) if row in FIRST_CALLS else later_calls(run, [earlier, current])
                verdict = f"{row.limit}: {'yes' if new / old <= row.limit else '**no**'}"
                print(f"| {row.title} | {' | '.join(map(number, (old, new, new / old)))} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
