"""The time and memory of `jaxtdoa sync` on a hundred receivers, beside those of `solve` on the result.

    python -m benchmarks.sync.scale [--days 3 30]

Each command runs in a process of its own, from CSV to CSV, with no cache of compiled code.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .scenes import draw, large


def write(days: float, folder: Path) -> None:
    drawn = draw(large(days))
    for name in ("detections", "stations", "beacons"):
        getattr(drawn, name).write_csv(folder / f"{name}.csv")


def run(folder: Path, words: str) -> tuple[float, float]:
    """The command's seconds, and its GiB at most."""
    start, command = time.perf_counter(), [sys.executable, "-m", "jaxtdoa", *words.split()]
    process = subprocess.Popen(command, cwd=folder, env=os.environ | {"JAXTDOA_CACHE": ""})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"jaxtdoa {words} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, nargs="+", default=[3, 30])
    parser.add_argument("--write", type=Path, help="only write the tables of the first of those, to this folder")
    options = parser.parse_args()
    if options.write:
        return write(options.days[0], options.write)
    lines = ["| days | sync, s | GiB | solve, s | sync over solve |", "|--:|--:|--:|--:|--:|"]
    for days in options.days:
        with tempfile.TemporaryDirectory() as name:
            # A process inherits the peak memory of its parent, so the scene is drawn in another.
            subprocess.run([sys.executable, "-m", __spec__.name, "--days", str(days), "--write", name], check=True)
            tables = "detections.csv --stations stations.csv --beacons beacons.csv"
            seconds, memory = run(Path(name), f"sync {tables} --speed {large(days).speed} -o synced.csv")
            solving, _ = run(Path(name), "solve synced.csv -o fixes.csv")
        lines.append(f"| {days:g} | {seconds:.0f} | {memory:.1f} | {solving:.0f} | {seconds / solving:.1f} |")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
