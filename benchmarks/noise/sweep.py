"""The fitted level over the true one, on simulated tables in which 5% of the measurements are outliers.

python -m benchmarks.noise.sweep [solve|track] [--seeds N] [--only WORD] [--quick]
"""

import argparse
import re
import time
from typing import Any

from jaxtdoa.tables import Report, TableError, solve_table, track_table

from .scenes import FIXES, TRACKS, Scene

# How many sigmas the outliers are off by.
OUTLIERS = {"none": None, "4 to 10": (4, 10), "10 to 100": (10, 100), "30 to 300": (30, 300)}


class Heard(Report):
    """Keeps what a job says."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def say(self, kind: str, text: str) -> None:
        self.lines.append(f"{kind}: {text}")

    def levels(self) -> dict[str, float]:
        """By the keyword of each option that was `auto`."""
        found = re.findall(r"--([a-z-]+) auto finds (\S+)", "\n".join(self.lines))
        return {name.replace("-", "_"): float(value) for name, value in found}


def ratios(scene: Scene, seed: int, outliers: Any) -> list[float]:
    job, heard = track_table if scene.targets else solve_table, Heard()
    try:
        job(scene.table(seed, outliers), report=heard, **scene.keywords())
    except TableError:
        return [float("inf")]
    return [level / scene.fitted[name] for name, level in heard.levels().items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", nargs="?", choices=["solve", "track"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="the scenes whose names match this")
    parser.add_argument("--quick", action="store_true", help="only with outliers of 10 to 100 sigmas")
    arguments = parser.parse_args()
    sizes = {"10 to 100": OUTLIERS["10 to 100"]} if arguments.quick else OUTLIERS
    print(f"{'least and most, with outliers of':36}" + "".join(f"{name:>12}" for name in sizes) + "   seconds")
    for job, scenes in {"solve": FIXES, "track": TRACKS}.items():
        for name, scene in scenes.items():
            if arguments.job not in (None, job) or not re.search(arguments.only, name):
                continue
            start, cells = time.perf_counter(), []
            for outliers in sizes.values():
                found = [ratio for seed in range(arguments.seeds) for ratio in ratios(scene, seed, outliers)]
                cells.append(f"{min(found):7.2f}{max(found):5.2f}")
            print(f"{job:6}{name:30}{''.join(cells)}{time.perf_counter() - start:10.0f}", flush=True)


if __name__ == "__main__":
    main()
