"""Draw uwb.png and print the README's result: a UWB tag, tracked from a public recording.

    JAXTDOA_RECORDINGS=FOLDER python docs/images/uwb.py

The recording is `uwb_outdoor`, by the ADIP laboratory of Hanyang University (github.com/cucudasluv/UWB-dataset,
Apache-2.0). It is not part of this repository.
"""

import os
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from jaxtdoa.tables import track_table

RECORDINGS = os.environ.get("JAXTDOA_RECORDINGS") or Path(__file__).resolve().parents[3] / "shared" / "recordings"
FOLDER = Path(RECORDINGS) / "uwb_outdoor"

anchors, truth = pl.read_csv(FOLDER / "stations.csv"), pl.read_csv(FOLDER / "truth.csv")
track = track_table(
    FOLDER / "measurements.csv", stations=anchors, bias=False, range_sigma=0.1, acceleration=0.3, loss="cauchy"
)

true_path = np.column_stack([np.interp(track["time"], truth["time"], truth[axis]) for axis in "xy"])
error = np.linalg.norm(track["x", "y"].to_numpy() - true_path, axis=1)
flagged = track.filter(pl.col("status") != "ok")
print(f"{len(track):,} epochs, of which {len(flagged)} are not ok: {sorted(set(flagged['status']))}")
print("Horizontal error: median {:.2f} m, 95th percentile {:.2f} m".format(*np.percentile(error, [50, 95])))

figure = Figure(figsize=(8, 3.6), layout="constrained")
ax = figure.subplots()
ax.plot(*true_path.T, color="0.78", linewidth=4, label="ground truth")
ax.plot(track["x"], track["y"], color="C0", linewidth=1, label="jaxtdoa track")
ax.plot(flagged["x"], flagged["y"], "x", color="C3", markersize=4, label="flagged as not ok")
ax.plot(anchors["x"], anchors["y"], "k^", markersize=5, label="anchors")
ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, bbox_inches="tight")
