"""What each trick in `jaxtdoa/_batch/xla` is worth: times without it, over times with all. Each takes half a minute.

python -m benchmarks.speed.tricks [WORD ...]
"""

import statistics
import sys

from .problems import PLAIN
from .report import number, table
from .timing import in_turns, process

TRICKS = [
    "its own primitive",
    "whole tiles as kernels",
    "stages",
    "shared values",
    "flat programs",
    "its compiler options",
    "calls on the caller's thread",
    "quick results",
]
CALLS = {2**13: 3, 16: 50, 1: 200}  # In each turn, by the number of targets.


def main() -> None:
    print(table(["without", "first call", *(f"later call on {targets:,}" for targets in CALLS)], []))
    with process() as tuned:
        (first,) = in_turns([tuned], PLAIN, max(CALLS), 1, 1)
        for name in [name for name in TRICKS if any(word in name for word in sys.argv[1:] or [""])]:
            with process(skipped=[name]) as other:
                ratios = [in_turns([other], PLAIN, max(CALLS), 1, 1)[0] / first]
                for targets, calls in CALLS.items():
                    # The best call would hide the wait for another thread, which most calls have.
                    without, with_all = in_turns([other, tuned], PLAIN, targets, calls, 3, statistics.median)
                    ratios.append(without / with_all)
            print(f"| {name} | {' | '.join(map(number, ratios))} |", flush=True)


if __name__ == "__main__":
    main()
