"""Errors on five public recordings with ground truth, beside SciPy and, where it was run, RTKLIB.

    JAXTDOA_RECORDINGS=FOLDER python benchmarks/recordings.py

The folder holds one folder for each recording, with measurements.csv, truth.csv and perhaps stations.csv and
rtklib.csv. The SciPy reference shares no code with jaxtdoa: it is `least_squares`, one epoch at a time.
"""

import os
import time
from pathlib import Path

import numpy as np
import polars as pl
from pyproj import Transformer
from scipy.optimize import least_squares

from jaxtdoa.tables import solve_table

FOLDER = Path(os.environ.get("JAXTDOA_RECORDINGS") or Path(__file__).resolve().parents[2] / "shared" / "recordings")
RUNS = [
    ("gnss_static", {"earth_rotation": True, "drift": True}),
    ("gnss_walk", {"earth_rotation": True, "drift": True}),
    ("gnss_city", {"earth_rotation": True}),
    ("gnss_city", {"earth_rotation": True, "loss": "cauchy"}),
    ("aircraft", {"range_sigma": 30, "altitude_sigma": 150}),
    ("uwb", {"range_sigma": 0.1}),
]
POSITION, VELOCITY = ["x", "y", "z"], ["vx", "vy", "vz"]
LIGHT, EARTH_RATE, CAUCHY_SCALE = 299_792_458.0, 7.2921151467e-5, 2.385
TO_GEODETIC = Transformer.from_crs("EPSG:4978", "EPSG:4979")
TO_ECEF = Transformer.from_crs("EPSG:4979", "EPSG:4978")


def read(path: Path) -> pl.DataFrame:
    return pl.read_csv(path, schema_overrides={"epoch": pl.String}, infer_schema_length=None)


def horizontal_errors(fixes: pl.DataFrame, recording: str) -> dict[str, np.ndarray]:
    """Each true epoch's error in position and, where both have it, velocity. NaN where there is no fix."""
    truth = read(FOLDER / recording / "truth.csv")
    fixes = truth.select("epoch").join(fixes, on="epoch", how="left", maintain_order="left")
    if "z" not in truth.columns:
        return {"position": np.linalg.norm(fixes["x", "y"].to_numpy() - truth["x", "y"].to_numpy(), axis=1)}
    latitude, longitude = np.radians(TO_GEODETIC.transform(*truth[POSITION].to_numpy().T)[:2])
    up = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)
    return {
        part: np.linalg.norm(np.cross(fixes[columns].to_numpy() - truth[columns].to_numpy(), up), axis=1)
        for part, columns in (("position", POSITION), ("velocity", VELOCITY))
        if columns[0] in truth.columns and columns[0] in fixes.columns
    }


def solve_with_scipy(folder: Path, options: dict) -> pl.DataFrame:
    rows = read(folder / "measurements.csv")
    if (folder / "stations.csv").exists():
        rows = rows.join(pl.read_csv(folder / "stations.csv"), on="station", maintain_order="left")
    if "latitude" in rows.columns:
        ecef = TO_ECEF.transform(*rows["latitude", "longitude", "height"].to_numpy().T)
        rows = rows.with_columns(map(pl.Series, POSITION, ecef))
    if "toa_ns" in rows.columns:
        rows = rows.with_columns(range=(pl.col("toa_ns") - pl.col("toa_ns").min().over("epoch")) * LIGHT * 1e-9)
    epochs = rows.drop_nulls("range").partition_by("epoch")
    return pl.DataFrame([{"epoch": epoch["epoch"][0], **fit_epoch(epoch, options)} for epoch in epochs])


def fit_epoch(rows: pl.DataFrame, options: dict) -> dict[str, float]:
    """The unknowns are position, one bias for each clock, and with rates, velocity and drift."""
    column = {series.name: series.to_numpy() for series in rows}
    stations = rows.select(axis for axis in POSITION if axis in column).to_numpy()
    velocities = rows[VELOCITY].to_numpy() if "range_rate" in column else None
    clock = np.unique(column.get("clock", np.zeros(len(rows))), return_inverse=True)[1]
    d, k = stations.shape[1], clock.max() + 1

    def turned(vectors, angle):
        x, y, z = vectors.T
        return np.stack([x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle), z], axis=1)

    def residuals(unknowns):
        position, bias = unknowns[:d], unknowns[d : d + k]
        angle = EARTH_RATE * np.linalg.norm(stations - position, axis=1) / LIGHT
        line = (turned(stations, angle) if options.get("earth_rotation") else stations) - position
        distance = np.linalg.norm(line, axis=1)
        parts = [(distance + bias[clock] - column["range"]) / column.get("range_sigma", options.get("range_sigma"))]
        if velocities is not None:
            rate = np.sum(line * (turned(velocities, angle) - unknowns[-4:-1]), axis=1) / distance + unknowns[-1]
            parts.append((rate - column["range_rate"]) / column["range_rate_sigma"])
        if "altitude" in column:
            parts.append([(TO_GEODETIC.transform(*position)[2] - column["altitude"][0]) / options["altitude_sigma"]])
        return np.concatenate(parts)

    def fit(start, **loss):
        # Central differences with steps of 1 cm: SciPy's own steps are lost in rounding at 2e7 m.
        def jacobian(unknowns):
            steps = 0.01 * np.eye(len(unknowns))
            return np.stack([residuals(unknowns + step) - residuals(unknowns - step) for step in steps], 1) / 0.02

        return least_squares(residuals, start, jacobian, xtol=1e-14, **loss)

    starts = [stations.mean(axis=0)]
    if "altitude" in column:  # Aircraft are heard far outside the receivers, so start there too.
        places = np.add(TO_GEODETIC.transform(*starts[0])[:2], [(0, 0), (3, 0), (-3, 0), (0, 3), (0, -3)])
        starts = [np.array(TO_ECEF.transform(*place, column["altitude"][0])) for place in places]
    rest = np.zeros(k + (0 if velocities is None else 4))
    best = min((fit(np.concatenate([start, rest])) for start in starts), key=lambda result: result.cost)
    if "loss" in options:
        best = fit(best.x, loss=options["loss"], f_scale=CAUCHY_SCALE)
    return dict(zip(POSITION[:d], best.x)) | ({} if velocities is None else dict(zip(VELOCITY, best.x[-4:-1])))


def report(solver: str, recording: str, fixes: pl.DataFrame, seconds: float | None = None) -> None:
    errors = horizontal_errors(fixes, recording)
    figures = {part: "{:.3f} / {:.3f}".format(*np.nanpercentile(error, [50, 95])) for part, error in errors.items()}
    lost = np.isnan(errors["position"]).sum()
    timing = "" if seconds is None else f"{seconds:.2f}"
    print(f"  {solver:10}{figures['position']:>20}{figures.get('velocity', ''):>18}{lost:6}{timing:>9}", flush=True)


def main() -> None:
    if not FOLDER.is_dir():
        raise SystemExit(f"no recordings in {FOLDER}; set JAXTDOA_RECORDINGS")
    print("Horizontal error, as median / 95th percentile. Times are from file to fixes, after compiling.")
    print(f"{'position, m':>32}{'velocity, m/s':>18}{'lost':>6}{'seconds':>9}")
    for recording, options in RUNS:
        folder = FOLDER / recording
        stations = folder / "stations.csv" if (folder / "stations.csv").exists() else None
        print(recording, options.get("loss", ""))
        for _ in range(2):
            start = time.perf_counter()
            fixes = solve_table(folder / "measurements.csv", stations, **options)
        report("jaxtdoa", recording, fixes, time.perf_counter() - start)
        start = time.perf_counter()
        report("SciPy", recording, solve_with_scipy(folder, options), time.perf_counter() - start)
        if (folder / "rtklib.csv").exists():
            report("RTKLIB", recording, read(folder / "rtklib.csv").filter(accepted=1))


if __name__ == "__main__":
    main()
