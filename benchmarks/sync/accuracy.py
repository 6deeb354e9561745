"""The error of fixes after `sync`, against that on perfect clocks, in simulated scenes.

    python -m benchmarks.sync.accuracy [WORD...] [--seed 0]

Errors are horizontal, of the `ok` fixes. A fix is wrong if it is `ok` and over ten sigmas from the truth.
"""

import argparse
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxtdoa import tables

from .scenes import AIRCRAFT, ALTITUDE_SIGMA, SEA, START, UWB, Drawn, Scene, draw

SCENES = {
    "sea": (SEA, {}),
    "sea, a day and 100 ppm apart, with jumps": (replace(SEA, offset=86400, drift=1e-4, jumps=6), {}),
    "sea, jumps of an hour": (replace(SEA, jumps=3, jump=3600), {}),
    "sea, jumps of 5 ms": (replace(SEA, jumps=4, jump=0.005), {}),
    "sea, echoes and false detections": (replace(SEA, echoes=0.1, false=0.05, jumps=2), {}),
    "sea, a third heard": (replace(SEA, stations=16, spacing=70, heard=0.33), {}),
    "sea, a wide array": (replace(SEA, stations=36, reach=220, beacons=14), {}),
    "sea, a periodic beacon": (replace(SEA, beacons=1, jitter=0, beacon_kind="placed", offset=5000, jumps=2), {}),
    "sea, noisier targets": (replace(SEA, target_noise=2), {}),
    "sea, a wrong speed": (SEA, {"speed": 1400}),
    "sea, a changing speed": (replace(SEA, speed_swing=15), {"speed_sigma": 20}),
    "sea, misplaced stations": (
        replace(SEA, misplaced=3, beacons=4, beacon_kind="moving", labelled=True),
        {"position_sigma": 3},
    ),
    "aircraft": (AIRCRAFT, {}),
    "aircraft, jumps and echoes": (replace(AIRCRAFT, jumps=5, echoes=0.02, offset=86400), {}),
    "UWB": (UWB, {}),
    "UWB, pings not told apart": (replace(UWB, labelled=False, beacon_kind="placed", jumps=1, jump=0.73), {}),
}


class Told(tables.Report):
    """Keeps what a job says."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def say(self, kind: str, text: str) -> None:
        self.lines.append(self.line(kind, text))


class Score(NamedTuple):
    ok: float
    """As a share of the targets' pings."""
    error: float
    """The median."""
    covered: float
    """The share of the `ok` fixes whose 95% region holds the truth."""
    wrong: int


def synchronised(drawn: Drawn, scene: Scene, told: Told | None = None, **options) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The synced table and that of the clocks, with the perfect clock as the keeper."""
    options = {
        "speed": scene.speed,
        "keeper": "R0",
        **({"altitude_sigma": ALTITUDE_SIGMA} if scene.altitude else {}),
        **options,
    }
    return tables.sync_table(
        drawn.detections, drawn.stations, drawn.beacons, clocks=True, report=told or Told(), **options
    )


def score(rows: pl.DataFrame, drawn: Drawn, **options) -> Score:
    """Solve the targets' rows, and set each fix against the ping that was sent nearest to its time."""
    rows = rows.filter(pl.col("target").str.starts_with("T"))
    sent = rows.group_by("target", "epoch").agg(sent=(pl.col("toa").min() - START).cast(pl.Float64))
    fixes = (
        tables.solve_table(rows, report=Told(), **options)
        .filter(status="ok")
        .join(sent, ["target", "epoch"])
        .sort("sent")
    )
    both = fixes.join_asof(drawn.truth.sort("sent"), on="sent", by="target", strategy="nearest", check_sortedness=False)
    error = both.select(pl.col("x") - pl.col("x_right"), pl.col("y") - pl.col("y_right")).to_numpy()
    scaled, mixed = error / both.select("sigma_x", "sigma_y").to_numpy(), _correlations(rows, both)
    squares = ((scaled**2).sum(-1) - 2 * mixed * scaled.prod(-1)) / (1 - mixed**2)
    return Score(
        len(both) / drawn.truth.height, np.median(np.hypot(*error.T)), np.mean(squares < 5.99), np.sum(squares > 100)
    )


def _correlations(rows: pl.DataFrame, fixes: pl.DataFrame) -> np.ndarray:
    """Of each fix's x and y, from the directions to its stations. The table of fixes does not give them."""
    axes = [name for name in "xyz" if name in rows.columns]
    rows = rows.join(fixes.select("target", "epoch", *axes).with_row_index("fix"), ["target", "epoch"])
    lines = rows.select(pl.col(name) - pl.col(f"{name}_right") for name in axes).to_numpy()
    design = np.column_stack([lines / np.linalg.norm(lines, axis=-1, keepdims=True), np.ones(len(lines))])
    design /= rows["range_sigma"].to_numpy()[:, None]
    normal = np.zeros((fixes.height, len(axes) + 1, len(axes) + 1))
    np.add.at(normal, rows["fix"].to_numpy(), design[:, :, None] * design[:, None])
    normal[:, 2, 2] += ("z" in axes) / ALTITUDE_SIGMA**2
    covariance = np.linalg.inv(normal)
    return covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])


def on_perfect_clocks(drawn: Drawn, scene: Scene) -> Score:
    rows = drawn.perfect.with_columns(range_sigma=scene.noise * scene.target_noise, altitude_sigma=ALTITUDE_SIGMA)
    return score(rows, drawn, speed=scene.speed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", help="only the scenes whose names have them all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--say", action="store_true", help="print what sync says")
    options = parser.parse_args()
    print("| scene | ok | error, against perfect clocks | in the 95% region | wrong |\n|---|--:|--:|--:|--:|")
    for name, (scene, more) in SCENES.items():
        if all(word in name for word in options.words):
            drawn, told = draw(scene, options.seed), Told()
            rows, _ = synchronised(drawn, scene, told, **more)
            found = score(rows, drawn)
            ratio = found.error / on_perfect_clocks(drawn, scene).error
            print(
                f"| {name} | {found.ok:.0%} | {ratio:.2f} | {found.covered:.0%} | {found.wrong} |",
                flush=True,
            )
            print(*told.lines * options.say, sep="\n", end="\n" * options.say)


if __name__ == "__main__":
    main()
