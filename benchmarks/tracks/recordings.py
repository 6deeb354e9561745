"""Errors of tracks on five public recordings, and how many of them the stated uncertainty covers.

    JAXTDOA_RECORDINGS=FOLDER python -m benchmarks.tracks.recordings [NAME...] [--causal]

Errors are horizontal, against the truth interpolated to each time. The 95% radius is that of the horizontal covariance.
"""

import argparse
import time
import warnings

import numpy as np
import polars as pl
from scipy import stats

from benchmarks.recordings import FOLDER, POSITION, TO_GEODETIC, VELOCITY
from jaxtdoa.tables import track_table

# The options, the acceleration, and the median and 95th percentile of a plain sparse Gauss-Newton in SciPy with them.
RUNS = {
    "gnss_city": ({"earth_rotation": True, "loss": "nlos"}, 1.0, (8.08, 26.6)),
    "gnss_street": ({"earth_rotation": True, "drift": True, "loss": "nlos"}, 1.0, (1.99, 2.85)),
    "gnss_walk": ({"earth_rotation": True, "drift": True}, 1.0, (0.126, 0.351)),
    "uwb_labyrinth": ({"bias": False, "loss": "nlos"}, 0.3, (0.135, 0.229)),
    "uwb_outdoor": ({"bias": False, "range_sigma": 0.1, "loss": "cauchy"}, 0.3, (0.428, 1.40)),
}
OFFSETS = {"offset_sigma": 0.1}
JUDGED_BY_VELOCITY = "gnss_walk"  # All its solutions lie a constant 9 m from its truth.


def errors(track: pl.DataFrame, recording: str, columns: list[str]) -> np.ndarray:
    truth = pl.read_csv(FOLDER / recording / "truth.csv")
    on_earth, times = recording.startswith("gnss"), track["time"].cast(pl.Float64).to_numpy()
    columns = columns if on_earth else columns[:2]
    error = track[columns].to_numpy() - np.stack([np.interp(times, truth[:, 0], truth[name]) for name in columns], 1)
    if on_earth:
        latitude, longitude = np.radians(TO_GEODETIC.transform(*truth[POSITION].row(0))[:2])
        error = np.cross(
            error, [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
    return np.linalg.norm(error, axis=1)


def horizontal_sigmas(track: pl.DataFrame) -> np.ndarray:
    return track[["sigma_east", "sigma_north"] if "sigma_east" in track.columns else ["sigma_x", "sigma_y"]].to_numpy()


def share_within_95(error: np.ndarray, sigmas: np.ndarray) -> float:
    """The table has no correlation, so the axes are taken as independent."""
    bearings = np.linspace(0, np.pi / 2, 33)[:-1] + np.pi / 128
    variances = sigmas[:, :1] ** 2 * np.cos(bearings) ** 2 + sigmas[:, 1:] ** 2 * np.sin(bearings) ** 2
    return float(np.mean(stats.chi2.cdf(error[:, None] ** 2 / variances, 2).mean(1) <= 0.95))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(RUNS))
    parser.add_argument("--causal", action="store_true", help="also run the filter")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if not FOLDER.is_dir():
        raise SystemExit(f"no recordings in {FOLDER}; set JAXTDOA_RECORDINGS")
    print(" " * 25 + "q  median     95%  of reference  within  RMS/median    ok     s")
    for recording in arguments.names:
        (options, acceleration, reference), folder = RUNS[recording], FOLDER / recording
        stations = folder / "stations.csv" if (folder / "stations.csv").exists() else None
        given = {"acceleration": acceleration}
        print(recording)
        ways = {"given": given, "no jackknife": given | {"jackknife": False}, "fitted": {}}
        if stations is not None:
            ways["offsets"], ways["offsets, fitted"] = given | OFFSETS, OFFSETS
            ways |= {"offsets, causal": given | OFFSETS | {"causal": True}} if arguments.causal else {}
        for name, more in (ways | ({"causal": given | {"causal": True}} if arguments.causal else {})).items():
            start = time.perf_counter()
            track = track_table(folder / "measurements.csv", stations, **options, **more)
            taken, position, sigmas = (
                time.perf_counter() - start,
                errors(track, recording, POSITION),
                horizontal_sigmas(track),
            )
            judged = errors(track, recording, VELOCITY) if recording == JUDGED_BY_VELOCITY else position
            figures, used = np.nanpercentile(judged, [50, 95]), more.get("acceleration") or track["acceleration"][0]
            ok = (track["status"] == "ok").mean()
            stated = np.nanmedian(np.linalg.norm(sigmas, axis=1)) / np.nanmedian(position)
            print(
                f"  {name:16}{used:8.2g}{figures[0]:8.3f}{figures[1]:8.3f}"
                + "{:8.2f}{:6.2f}".format(*figures / reference),
                f"{share_within_95(position, sigmas):7.0%}{stated:12.2f}{ok:6.0%}{taken:6.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
