"""How long the command keeps its user waiting, beside a bare `import jax, polars`.

    python benchmarks/command.py [--rounds N]

It solves the `uwb` recording, from the folder that JAXTDOA_RECORDINGS names, or else a simulated table of that size.
Each contender is a process of its own. They run in turns, and the best round of each counts. Needs Linux or macOS.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RECORDING = Path(os.environ.get("JAXTDOA_RECORDINGS", Path(__file__).parents[2] / "shared" / "recordings")) / "uwb"
ANCHORS = "station,x,y\nA,0,0\nB,4,0\nC,8,0\nD,8,3\nE,8,6\nF,4,6\nG,0,6\nH,0,3\n"
EPOCHS = 2697
BARE = "import jax, polars"


def run(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds on the clock, and of processor time, for one Python process."""
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    environment = os.environ | {"JAXTDOA_CACHE": str(folder / "cache")}
    process = subprocess.Popen([sys.executable, *arguments], env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"failed: {arguments}")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime


def simulate(folder: Path) -> Path:
    (stations := folder / "stations.csv").write_text(ANCHORS)
    options = ["--count", str(EPOCHS), "--range-sigma", "0.1", "-o", str(folder / "measurements.csv")]
    run(folder, "-m", "jaxtdoa", "simulate", str(stations), *options)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    # `pip install` does this, as it did for JAX and Polars. A checkout may be told to write no bytecode.
    compileall.compile_dir(Path(__file__).parents[1] / "jaxtdoa", quiet=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables = RECORDING if RECORDING.is_dir() else simulate(folder)
        solve = ["-m", "jaxtdoa", "solve", str(tables / "measurements.csv"), "--stations", str(tables / "stations.csv")]
        solve += ["--range-sigma", "0.1"]
        contenders = {
            BARE: ["-c", BARE],
            "jaxtdoa --version": ["-m", "jaxtdoa", "--version"],
            "jaxtdoa --help": ["-m", "jaxtdoa", "--help"],
            "jaxtdoa solve --help": ["-m", "jaxtdoa", "solve", "--help"],
            "jaxtdoa solve, later runs": solve,
        }
        first = run(folder, *solve)
        times = [{name: run(folder, *line) for name, line in contenders.items()} for _ in range(rounds)]
    best = {name: tuple(map(min, zip(*(each[name] for each in times)))) for name in contenders}

    print(f"\n{'the uwb recording' if tables == RECORDING else 'a simulated table'}, {os.cpu_count()} cores")
    print(f"{'':26}{'seconds':>9}{'x bare':>9}{'processor':>11}{'x bare':>9}")
    for name, (clock, processor) in (best | {"jaxtdoa solve, first run": first}).items():
        print(f"{name:26}{clock:9.2f}{clock / best[BARE][0]:9.2f}{processor:11.2f}{processor / best[BARE][1]:9.2f}")


if __name__ == "__main__":
    main()
