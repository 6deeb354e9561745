"""`jaxtdoa solve` on four million rows, beside a bare script that only reads them and writes a row for each fix.

    python benchmarks/tables.py [--fixes N] [--moving | --form wide | --form logs]

Each contender is a process of its own, timed from start to exit, and its best of five rounds counts. Needs Linux or
macOS, for the peak memory.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STATIONS = 8
ROUNDS = 5
# The same rows with a column for each station, and with a file for each station and a time for each row.
FORMS = {
    "long": ["measurements.csv"],
    "wide": ["wide.csv", "--column", "range={station}"],
    "logs": [*(f"S{n}.csv" for n in range(STATIONS)), "--window", "0.05"],
}
BARE = f"""
import sys
import jax
import polars as pl

rows = pl.read_csv(sys.argv[1])
numbers = [(pl.col("range") / (n + 3)).alias(str(n)) for n in range(int(sys.argv[3]))]
rows.gather_every({STATIONS}).select("epoch", *numbers).write_csv(sys.argv[2])
"""


def write_scene(folder: Path, fixes: int, moving: bool, form: str) -> None:
    """Ranges to fixed stations in a table of their own, or ranges and rates to stations that move from row to row."""
    import numpy as np
    import polars as pl

    random = np.random.default_rng(0)
    labels = pl.Series("station", [f"S{n}" for n in range(STATIONS)])
    stations = random.uniform(-1, 1, (STATIONS, 3)) * [1000, 1000, 500]
    pl.DataFrame(stations, list("xyz")).with_columns(labels).write_csv(folder / "stations.csv")
    columns = {}
    if moving:
        stations = (stations + random.normal(0, 50, (fixes, STATIONS, 3))).round(3)
    line = stations - random.uniform(-1, 1, (fixes, 1, 3)) * [500, 500, 200]
    distance = np.linalg.norm(line, axis=-1)
    columns["range"] = distance + random.uniform(-100, 100, (fixes, 1)) + random.normal(0, 1, distance.shape)
    if moving:
        velocity = random.normal(0, 50, stations.shape).round(3)
        rate = np.sum(line * (velocity - random.normal(0, 20, (fixes, 1, 3))), axis=-1) / distance
        columns["range_rate"] = rate + random.normal(0, 0.1, rate.shape)
        columns |= dict(zip(["x", "y", "z", "vx", "vy", "vz"], np.moveaxis(np.dstack([stations, velocity]), -1, 0)))
    rows = pl.DataFrame(
        {
            "epoch": np.repeat(np.arange(fixes), STATIONS),
            "station": labels.gather(np.tile(np.arange(STATIONS), fixes)),
            **{name: values.ravel() for name, values in columns.items()},
        }
    )
    rows.write_csv(folder / "measurements.csv", float_precision=3)
    if form == "wide":
        rows.pivot("station", index="epoch", values="range").write_csv(folder / "wide.csv", float_precision=3)
    for turn, label in enumerate(labels if form == "logs" else ()):
        log = rows.filter(station=label).select("range", time=pl.col("epoch") / 10 + turn / 1000)
        log.write_csv(folder / f"{label}.csv", float_precision=3)


def run(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and peak GiB of one Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, env=os.environ | {"JAXTDOA_CACHE": "cache"})
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"failed: {arguments}")
    return time.perf_counter() - start, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def one_round(folder: Path, solve: list[str], count: int) -> dict[str, tuple[float, float]]:
    results = {"jaxtdoa solve, first run": run(folder, *solve), "jaxtdoa solve, later runs": run(folder, *solve)}
    shutil.rmtree(folder / "cache")
    with open(folder / "fixes.csv") as fixes:
        header = next(fixes).strip().split(",")
        assert sum(1 for _ in fixes) == count
    numbers = len(set(header) - {"epoch", "status", "dof", "used"})
    return results | {"bare script": run(folder, "-c", BARE, "measurements.csv", "bare.csv", str(numbers))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fixes", type=int, default=500_000)
    shape = parser.add_mutually_exclusive_group()
    shape.add_argument("--form", choices=FORMS, default="long", help="the bare script reads the long form")
    shape.add_argument("--moving", action="store_true", help="ranges and rates, with the stations on every row")
    arguments = parser.parse_args()
    solve = ["-m", "jaxtdoa", "solve", *FORMS[arguments.form], "-o", "fixes.csv", "--range-sigma", "1"]
    solve += ["--range-rate-sigma", "0.1"] if arguments.moving else ["--stations", "stations.csv"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory starts from its parent's, so this process stays small.
        writer = multiprocessing.Process(
            target=write_scene, args=(folder, arguments.fixes, arguments.moving, arguments.form)
        )
        writer.start()
        writer.join()
        rounds = [one_round(folder, solve, arguments.fixes) for _ in range(ROUNDS)]
        results = {contender: min(each[contender] for each in rounds) for contender in rounds[0]}
        size = (folder / "measurements.csv").stat().st_size / 2**20

    print(f"\n{arguments.fixes * STATIONS:,} rows, {size:.0f} MiB, {arguments.fixes:,} fixes, {os.cpu_count()} cores")
    print(f"{'':26}{'seconds':>9}{'x bare':>9}{'peak GiB':>10}")
    for contender, (seconds, memory) in results.items():
        print(f"{contender:26}{seconds:9.2f}{seconds / results['bare script'][0]:9.1f}{memory:10.2f}")


if __name__ == "__main__":
    main()
