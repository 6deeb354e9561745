"""`sync` and `solve` on the public detections of H. Baktoft and others, against the GPS track of a towed tag.

    python -m benchmarks.sync.fish

The folder `field/fish` lies beside that of the recordings, which JAXTDOA_RECORDINGS names.
"""

import numpy as np
import polars as pl

from jaxtdoa import tables

from ..recordings import FOLDER as RECORDINGS
from .accuracy import Told

FOLDER = RECORDINGS.parent / "field" / "fish"
KEEPER, TIME = "VR2W-128367", "Date and Time (UTC)"


def disturbed(seed: int) -> pl.DataFrame:
    """The export with all clocks but the keeper's up to a day and 100 ppm off. Every third jumps by a second."""
    rng, parts = np.random.default_rng(seed), []
    export = pl.read_csv(FOLDER / "VUE_Export_ssu1.csv", truncate_ragged_lines=True, infer_schema=False)
    export = export.select(pl.col(TIME).str.to_datetime(time_unit="ms"), "Receiver", "Transmitter")
    for number, ((station,), rows) in enumerate(export.group_by("Receiver", maintain_order=True)):
        since = (rows[TIME] - export[TIME].min()).dt.total_seconds(fractional=True).to_numpy()
        jump = rng.choice([-1, 1]) * (since > rng.uniform(0, since.max())) * (number % 3 == 0)
        lead = (rng.uniform(-86400, 86400) + rng.uniform(-1e-4, 1e-4) * since + jump) * (station != KEEPER)
        parts.append(
            rows.with_columns(
                rows[TIME] + pl.Series(np.round(lead * 1e6).astype(int)).cast(pl.Duration("us")).cast(pl.Duration("ms"))
            )
        )
    return pl.concat(parts).sort(TIME)


def errors(detections: object, told: Told | None = None, **options: object) -> pl.DataFrame:
    """The `status` and horizontal `error` of each of the towed tag's pings that was fixed, in the plane."""
    tables_ = detections, FOLDER / "stations.csv", FOLDER / "beacons.csv"
    synced = tables.sync_table(*tables_, speed=1500, keeper=KEEPER, report=told or Told(), **options)
    truth = pl.read_csv(FOLDER / "truth.csv", try_parse_dates=True)
    synced = synced.filter(target=truth["target"][0])
    sent = synced.group_by("epoch").agg(time=pl.col("toa").str.to_datetime(time_unit="us").min())
    fixes = tables.solve_table(synced.drop("z"), report=Told()).join(sent, "epoch")
    fixes = fixes.filter(pl.col("time").is_between(truth["time"].min(), truth["time"].max()), pl.col("x").is_not_null())
    true = [np.interp(fixes["time"].dt.epoch("us"), truth["time"].dt.epoch("us"), truth[axis]) for axis in "xy"]
    return fixes.select("status", error=np.hypot(fixes["x"] - true[0], fixes["y"] - true[1]))


def main() -> None:
    print("| detections | pings | ok | median, m | 95%, m |\n|---|--:|--:|--:|--:|")
    export = FOLDER / "VUE_Export_ssu1.csv"
    cases = {"as exported": errors(export), "positions fitted": errors(export, position_sigma=3, speed_sigma=50)}
    cases |= {f"disturbed, seed {seed}": errors(disturbed(seed)) for seed in range(3)}
    for name, found in cases.items():
        median, most = np.percentile(found["error"], [50, 95])
        print(
            f"| {name} | {found.height} | {(found['status'] == 'ok').mean():.0%} | {median:.2f} | {most:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
