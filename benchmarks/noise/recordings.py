"""The levels that `auto` finds on the public recordings, and how honest the fixes then are.

    JAXTDOA_RECORDINGS=FOLDER python -m benchmarks.noise.recordings [solve|track] [--only WORD]

Each recording is run with the sigmas of the other benchmarks, and with `auto`. Errors are horizontal.
"""

import argparse
import re
from typing import Any

import numpy as np
import polars as pl

from benchmarks import recordings as of_fixes
from benchmarks.recordings import FOLDER, POSITION
from benchmarks.tracks import recordings as of_tracks
from jaxtdoa.tables import solve_table, track_table

from .sweep import Heard


def run(job: str, recording: str, options: dict[str, Any]) -> str:
    """The median error, the share that is ok, the share within the 95% radius, and what was fitted."""
    folder, heard = FOLDER / recording, Heard()
    sources = folder / "measurements.csv", folder / "stations.csv" if (folder / "stations.csv").exists() else None
    if job == "track":
        fixes = track_table(*sources, report=heard, **options)
        errors = of_tracks.errors(fixes, recording, POSITION)
    else:
        fixes = solve_table(*sources, report=heard, **options).with_columns(pl.col("epoch").cast(pl.String))
        errors = of_fixes.horizontal_errors(fixes, recording)["position"]
        truth = of_fixes.read(folder / "truth.csv").select("epoch")
        fixes = truth.join(fixes, on="epoch", how="left", maintain_order="left")
    ok, within = (fixes["status"] == "ok").mean(), of_tracks.share_within_95(errors, of_tracks.horizontal_sigmas(fixes))
    said = "".join(f"\n      {line}" for line in heard.lines if re.search("auto finds|^warning", line))
    return f"{np.nanmedian(errors):9.3f}{ok:6.0%}{within:8.0%}{said}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", nargs="?", choices=["solve", "track"])
    parser.add_argument("--only", default="", help="the recordings whose names match this")
    arguments = parser.parse_args()
    if not FOLDER.is_dir():
        raise SystemExit(f"no recordings in {FOLDER}; set JAXTDOA_RECORDINGS")
    runs = [("solve", name, options) for name, options in of_fixes.RUNS]
    runs += [("track", name, options | {"acceleration": level}) for name, (options, level, _) in of_tracks.RUNS.items()]
    print(f"{'median, m':>43}{'ok':>6}{'within':>8}")
    for job, recording, options in runs:
        if arguments.job in (None, job) and re.search(arguments.only, recording):
            auto = {"range_sigma": "auto"} | ({"range_rate_sigma": "auto"} if options.get("drift") else {})
            for name, more in {"given": {}, "auto": auto}.items():
                label = f"{job} {recording} {options.get('loss', '')}"
                print(f"{label:28}{name:6}{run(job, recording, options | more)}", flush=True)


if __name__ == "__main__":
    main()
