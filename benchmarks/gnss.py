"""Errors and time on public GNSS files, beside RTKLIB's single-point solution.

    JAXTDOA_GNSS=FOLDER python benchmarks/gnss.py [NAME ...]

The folder, which by default lies beside that of the recordings, holds one folder for each entry of `FILES`.

RTKLIB is `rnx2rtkp` from Debian's `rtklib`, with a 10 degree mask, the broadcast ionosphere, Saastamoinen's troposphere
and all systems; it is skipped if it is not installed. It is given its files unpacked, and jaxtdoa gets them as they
are. Each time is the best of three, after compiling.
"""

import gzip
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import sidereon
from pyproj import Transformer

from jaxtdoa import tables

RECORDINGS = Path(os.environ.get("JAXTDOA_RECORDINGS") or Path(__file__).resolve().parents[2] / "shared" / "recordings")
FOLDER = Path(os.environ.get("JAXTDOA_GNSS") or RECORDINGS.parent / "gnss")
TO_ECEF = Transformer.from_crs("EPSG:4979", "EPSG:4978")

# Observations, navigation, and the truth as latitude, longitude and height. None stands for the header's position.
# Every receiver is at rest.
FILES = {
    "nagoya": ("rover.obs", "base.nav", (35.13469901, 136.97757549, 104.8626)),
    "esbc": ("*.crx.gz", "*MN.rnx.gz", None),
    "kms3": ("*.crx", "*MN.rnx.gz", None),
    "geonet": ("*.05o", "*.05n", None),
    "logger_2016": ("*.txt", "*.16n", (37.422578, -122.081678, -28)),
    "decimeter_2022": ("device_gnss.csv", None, (37.395817, -122.102916, -4.488)),
    "street": ("*.obs", "hksc*", (22.299915404, 114.177707462, 4.89)),
}
# The street's truth holds only from and to these times of day.
SURVEYED = {"street": ("03:02:28.5", "03:05:05.5")}

RTKLIB_OPTIONS = """pos1-posmode=single
pos1-elmask=10
pos1-ionoopt=brdc
pos1-tropopt=saas
pos1-navsys=61
out-solformat=xyz
"""


def paths(name: str) -> tuple[Path, list[Path]]:
    observations, navigation, _ = FILES[name]
    return next((FOLDER / name).glob(observations)), sorted((FOLDER / name).glob(navigation)) if navigation else []


def unpacked(path: Path) -> str:
    text = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
    return sidereon.decode_crinex(text) if "CRINEX" in text[:80] else text


def truth(name: str) -> np.ndarray:
    if place := FILES[name][2]:
        return np.array(TO_ECEF.transform(*place))
    with (gzip.open if paths(name)[0].suffix == ".gz" else open)(paths(name)[0], "rt") as lines:
        return np.array(next(line for line in lines if "APPROX POSITION XYZ" in line).split()[:3], float)


def surveyed(fixes: pl.DataFrame, name: str) -> pl.DataFrame:
    first, last = SURVEYED.get(name, ("00", "24"))
    return fixes.filter(pl.col("epoch").str.slice(11).is_between(pl.lit(first), pl.lit(last)))


def horizontal_errors(fixes: pl.DataFrame, name: str) -> np.ndarray:
    """NaN where there is no fix."""
    true = truth(name)
    latitude, longitude = np.radians(TO_ECEF.transform(*true, direction="INVERSE")[:2])
    up = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return np.linalg.norm(np.cross(fixes["x", "y", "z"].to_numpy() - true, up), axis=1)


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    result, seconds = run(), []
    for _ in range(3):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def rtklib(name: str) -> tuple[pl.DataFrame, float]:
    observations, navigation = paths(name)
    with tempfile.TemporaryDirectory() as folder:
        files = [
            Path(folder, path.name.removesuffix(".gz").replace(".crx", ".rnx")) for path in (observations, *navigation)
        ]
        for file, path in zip(files, (observations, *navigation)):
            file.write_text(unpacked(path))
        Path(folder, "options").write_text(RTKLIB_OPTIONS)
        line = ["rnx2rtkp", "-k", "options", "-o", "fixes", *files]
        _, seconds = timed(lambda: subprocess.run(line, cwd=folder, check=True, stderr=subprocess.DEVNULL))
        rows = [row.split() for row in Path(folder, "fixes").read_text().splitlines() if not row.startswith("%")]
    fixes = [(f"{row[0]} {row[1]}", *map(float, row[2:5])) for row in rows]
    return pl.DataFrame(fixes, ["epoch", "x", "y", "z"], orient="row"), seconds


def show(name: str, who: str, fixes: pl.DataFrame, seconds: float) -> None:
    fixes = surveyed(fixes, name)
    median, tail = np.nanpercentile(horizontal_errors(fixes, name), [50, 95])
    own = f"{'':12}"
    if "status" in fixes.columns:
        sigma = np.nanmedian(np.hypot(fixes["sigma_east"], fixes["sigma_north"]))
        own = f"{(fixes['status'] == 'ok').sum():6}{sigma:6.2f}"
    print(f"{name:16}{who:18}{fixes.height:6}{own}{median:8.2f}{tail:7.2f}{seconds:9.2f}", flush=True)


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    print(f"{'files':16}{'':18}{'fixes':>6}{'ok':>6}{'sigma':>6}{'median':>8}{'95%':>7}{'seconds':>9}")
    for name in names:
        observations, navigation = paths(name)
        if name in ("street", "decimeter_2022"):
            job, who, options = tables.track_table, "track --loss nlos", {"loss": "nlos"}
        else:
            job, who, options = tables.solve_table, "solve", {}
        show(name, who, *timed(lambda: job(observations, nav=navigation or None, **options)))  # noqa: B023
        if name == "esbc":
            print(f"{'':16}peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
        if observations.suffix not in (".txt", ".csv") and shutil.which("rnx2rtkp"):
            show(name, "RTKLIB", *rtklib(name))


if __name__ == "__main__":
    main(sys.argv[1:] or sorted(FILES, key=lambda name: name != "esbc"))
