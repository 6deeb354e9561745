"""What `--clock-noise` gains or loses on public GNSS files.

    JAXTDOA_RECORDINGS=FOLDER JAXTDOA_GNSS=FOLDER python -m benchmarks.tracks.clocks [NAME...]

Each file is tracked with an acceleration of 1, three times: with a bias that is new at each epoch, with a clock whose
levels are fitted, and with the levels of a common crystal. Errors are horizontal, as median and 95th percentile.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import polars as pl

from benchmarks import gnss
from benchmarks.recordings import FOLDER, POSITION, VELOCITY
from jaxtdoa.tables import track_table

from . import recordings

WAYS = {"no clock": None, "fitted": "auto", "crystal": "0.1,0.2"}
IN_CITIES = ("street", "decimeter_2022")
NAMES = [*gnss.FILES, *(name for name in recordings.RUNS if name.startswith("gnss"))]


def tracking(name: str) -> tuple[Callable[..., pl.DataFrame], Callable[[pl.DataFrame], np.ndarray]]:
    """A function that tracks the file with further options, and one that gives a track's errors."""
    if name in gnss.FILES:
        source, navigation = gnss.paths(name)
        options = {"nav": navigation or None, "loss": "nlos" if name in IN_CITIES else None}

        def errors(track: pl.DataFrame) -> np.ndarray:
            return gnss.horizontal_errors(gnss.surveyed(track, name), name)
    else:
        source, options = FOLDER / name / "measurements.csv", recordings.RUNS[name][0]

        def errors(track: pl.DataFrame) -> np.ndarray:
            return recordings.errors(track, name, VELOCITY if name == recordings.JUDGED_BY_VELOCITY else POSITION)

    return lambda **more: track_table(source, acceleration=1, jackknife=False, **options, **more), errors


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    print("| files | clock | median | 95% | ok | jumps | largest, m | levels |\n|---|---|--:|--:|--:|--:|--:|---|")
    for name in names:
        run, errors = tracking(name)
        for way, levels in WAYS.items():
            track = run(clock_noise=levels)
            median, tail = np.nanpercentile(errors(track), [50, 95])
            jumps = track["clock_jump"].abs() if levels else pl.Series([0.0])
            fitted = ", ".join(f"{track[column][0]:.2g}" for column in track.columns if column.endswith("_noise"))
            figures = f"{median:.3g} | {tail:.3g} | {(track['status'] == 'ok').mean():.0%}"
            print(f"| {name} | {way} | {figures} | {(jumps > 0).sum()} | {jumps.max():.0f} | {fitted} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
