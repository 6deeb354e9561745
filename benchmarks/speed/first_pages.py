"""Time each command of the first pages with no cache, beside a plain SciPy script that does the same job.

python -m benchmarks.speed.first_pages [PAGE ...] [--rounds N]

Each time is that of a whole process, with its imports. The page on GNSS is left out, since it brings no files. The last
column is the greatest horizontal distance between the two programs' fixes.
"""

import argparse
import compileall
import csv
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import first_pages_scipy
from .report import number, table

ROOT = Path(__file__).parents[2]
PAGES = ("indoor", "sound", "aircraft", "receivers", "research")
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)
# This finds a point's longitude and latitude in KML and in GeoJSON.
POINT = re.compile(r'(?:<Point><coordinates>|"Point","coordinates":\[)([-\d.]+),([-\d.]+)')


def run(folder: Path, *arguments: str) -> float:
    """Run Python in the folder, and return the seconds that it took."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = {"JAXTDOA_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "False", "MPLBACKEND": "agg", "PYTHONPATH": path}
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=os.environ | settings, capture_output=True)
    if done.returncode:
        raise SystemExit(f"python {shlex.join(arguments)} failed:\n{done.stderr.decode()}")
    return time.perf_counter() - began


def steps(page: str, folder: Path) -> Iterator[tuple[str, list[str], Path]]:
    """Save the page's files in the folder, and yield each command's name, Python's arguments, and its output file.

    On a page with commands, Python code only makes their input. On any other page it is the work.
    """
    blocks = BLOCK.findall((ROOT / "docs" / "start" / f"{page}.md").read_text("utf-8"))
    if not any(language == "sh" for language, _, _ in blocks):
        yield "Python", ["-c", "".join(text for language, _, text in blocks if language == "python")], folder / "python"
        return
    for language, title, text in blocks:
        if title:
            (folder / title).write_text(text, "utf-8")
        elif language == "python":
            run(folder, "-c", text)
        elif language == "sh":
            words = shlex.split(text.replace("\\\n", ""))
            output = words[words.index("-o") + 1]
            yield f"`{words[1]} -o {output}`", ["-m", *words], folder / output


def distance(output: Path) -> float:
    """Return how far the worst of SciPy's fixes is from the nearest of the command's, or NaN for other output."""
    if output.suffix in (".kml", ".geojson"):
        longitude, latitude = np.array(POINT.findall(output.read_text("utf-8")), float).T
        ours, place = first_pages_scipy.earth_fixed(latitude, longitude), first_pages_scipy.earth_fixed
    elif output.exists() and "status" in (rows := [*csv.DictReader(output.read_text("utf-8").splitlines())])[0]:
        ours, place = first_pages_scipy.numbers(rows, "x", "y"), lambda x, y: np.column_stack([x, y])
    else:
        return np.nan
    theirs = place(*np.loadtxt(output.with_name(f"scipy_{output.stem}.txt"), ndmin=2).T[:2])
    return np.linalg.norm(theirs[:, None] - ours, axis=-1).min(1).max()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.first_pages", description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"of {', '.join(PAGES)}; all by default")
    parser.add_argument("--rounds", type=int, default=1, help="the best of this many runs counts")
    options = parser.parse_args()
    if unknown := [page for page in options.pages if page not in PAGES]:
        parser.error(f"no page {unknown[0]!r}; choose from {', '.join(PAGES)}")
    compileall.compile_dir(ROOT / "jaxtdoa", quiet=1)  # `pip install` does this, as it did for SciPy.
    print(table(["page", "command", "jaxtdoa, s", "SciPy, s", "ratio", "apart, m"], []), flush=True)
    for page in options.pages or PAGES:
        with tempfile.TemporaryDirectory() as name:
            for title, command, output in steps(page, folder := Path(name)):
                both = command, [first_pages_scipy.__file__, page, output.stem]
                ours, theirs = np.min([[run(folder, *each) for each in both] for _ in range(options.rounds)], axis=0)
                figures = ours, theirs, ours / theirs, distance(output)
                print(f"| {page} | {title} | {' | '.join(map(number, figures))} |", flush=True)


if __name__ == "__main__":
    main()
