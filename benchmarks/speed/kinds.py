"""One table of every kind, loss and option, so that no slow one can hide. Each row takes about seven seconds.

python -m benchmarks.speed.kinds [WORD ...] [--targets N]
"""

import argparse

from .problems import PLAIN, problems, process, seconds
from .report import number, table


def names() -> list[str]:
    return list(problems(2))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.kinds", description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the rows whose names hold one of these")
    parser.add_argument("--targets", type=int, default=2**14)
    options = parser.parse_args()
    print(table(["problem", "first call, s", "later, µs a fix", f"× {PLAIN}", "later call on 16 targets, µs"], []))
    with process() as worker:
        plain = None
        for name in worker.submit(names).result():
            if name != PLAIN and not any(word in name for word in options.words or [""]):
                continue
            first, later = (worker.submit(seconds, name, options.targets, calls).result() for calls in (1, 4))
            # Under `jit` another size would be another compilation.
            few = float("nan") if name.startswith("jit") else worker.submit(seconds, name, 16, 20).result()
            plain = plain or later
            figures = first, 1e6 * later / options.targets, later / plain, 1e6 * few
            print(f"| {name} | {' | '.join(map(number, figures))} |", flush=True)


if __name__ == "__main__":
    main()
