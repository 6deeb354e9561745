"""Time this checkout against an earlier commit, in turns, on the same JAX. It takes about four minutes.

python -m benchmarks.speed.release [COMMIT] [--quick]
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .problems import PLAIN, in_turns, process, seconds
from .report import number, table

RELEASE = "4ba5141"  # Version 0.1.0.
FIRST_CALLS = 5  # Fresh processes for each.


def measure(earlier: str, quick: bool) -> Iterator[tuple[str, float, float, float | None]]:
    """What is measured, the earlier time and this checkout's, and the most that their ratio should be."""
    for name in (PLAIN, "Cauchy loss"):
        times, few = [], []
        for _ in range(1 if quick else FIRST_CALLS):
            with process(earlier) as old, process() as new:
                times.append(in_turns([old, new], name, 200, 1, 1))
                few.append(in_turns([old, new], name, 16, 50, 6))
        yield f"first call on 200 targets, {name}, s", *np.min(times, axis=0), 0.6
        yield f"later call on 16 targets, {name}, µs", *(1e6 * np.min(few, axis=0)), 0.3 if name == PLAIN else None
    batches = [
        (PLAIN, 2**16, 1.15),
        ("azimuths, 2D", 2**13, 0.1),
        ("one full V", 2**15, 0.35),
        ("rates alone", 2**12, None),
    ]
    with process(earlier) as old, process() as new:
        for name, targets, limit in batches[:1] if quick else batches:
            times = in_turns([old, new], name, targets, 2, 10 if name == PLAIN else 4)
            yield f"{name}, {targets:,} targets, µs a fix", *np.multiply(times, 1e6 / targets), limit
        for name in () if quick else ("ranges, 2D", "ranges"):
            yield (
                f"{name}, for scale, µs a fix",
                np.nan,
                new.submit(seconds, name, 2**16, 6).result() * 1e6 / 2**16,
                None,
            )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.release", description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--quick", action="store_true", help="only the rows for range and rate, and one first call")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "package.zip")
        subprocess.run(
            ["git", "archive", "-o", archive, options.commit, "jaxtdoa"], cwd=Path(__file__).parents[2], check=True
        )
        shutil.unpack_archive(archive, folder)
        rows = [
            [
                name,
                *map(number, (old, new, new / old)),
                "" if limit is None else f"{limit}: {'yes' if new / old <= limit else '**no**'}",
            ]
            for name, old, new, limit in measure(folder, options.quick)
        ]
    print(table(["measure", options.commit, "now", "ratio", "at most"], rows))


if __name__ == "__main__":
    main()
