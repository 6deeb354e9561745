"""How many errors the 95% radius holds on public GNSS files in open sky, for single fixes and for a track.

JAXTDOA_GNSS=FOLDER python -m benchmarks.tracks.satellites [NAME...]
"""

import sys
import warnings

import numpy as np

from benchmarks import gnss
from jaxtdoa.tables import solve_table, track_table

from .recordings import horizontal_sigmas, share_within_95

OPEN_SKY = ["nagoya", "esbc", "kms3", "geonet", "logger_2016"]


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    print("| files | job | median error | median sigma | within the 95% radius |\n|---|---|--:|--:|--:|")
    for name in names:
        observations, navigation = gnss.paths(name)
        for job, function in {"solve": solve_table, "track": track_table}.items():
            fixes = function(observations, nav=navigation)
            errors, sigmas = gnss.horizontal_errors(fixes, name), horizontal_sigmas(fixes)
            medians = f"{np.nanmedian(errors):.2f} | {np.nanmedian(np.linalg.norm(sigmas, axis=1)):.2f}"
            print(f"| {name} | {job} | {medians} | {share_within_95(errors, sigmas):.0%} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or OPEN_SKY)
