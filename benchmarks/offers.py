"""How often a refusal offers a command, and how often that command is wrong, on simulated logs with strange headers.

    python benchmarks/offers.py [--files 300] [--seed 0]

Each log has 3 to 6 stations in a room or a field, a target at rest or on the move, noise of 0.1% to 5% of the site's
size with 5% of outliers, and ranges in m, cm or mm, with or without a bias. Beside the ranges stand signal powers, a
constant and a counter, in any order. In a quarter of the logs the ranges are missing, so that any offer is wrong.
Otherwise an offer is wrong if it names another column or unit. The judge is the simulation.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from jaxtdoa.tables import TableError, solve_table

UNITS = {"m": 1, "cm": 100, "mm": 1000}


def draw(rng: np.random.Generator, folder: Path) -> tuple[str | None, str]:
    """Write a log and its stations. Gives the ranges' header, if there are any, and their unit."""
    count, epochs, size = rng.integers(3, 7), rng.choice([1, 3, 30]), rng.choice([10.0, 100.0])
    corners = np.array([[0, 0], [1, 0], [1, 0.7], [0, 0.7], [0.5, 0], [0.5, 0.7]])
    stations = size * (corners[:count] if rng.random() < 0.5 else rng.random((count, 2)))
    targets = size * rng.uniform(0, 0.8, (epochs if rng.random() < 0.5 else 1, 2)) + np.zeros((epochs, 2))
    distances = np.linalg.norm(targets[:, None] - stations, axis=-1)
    sigma, unit = size * 10 ** rng.uniform(-3, -1.3), rng.choice(list(UNITS))
    ranges = distances + sigma * rng.normal(size=distances.shape) * np.where(rng.random(distances.shape) < 0.05, 10, 1)
    ranges += size * rng.random((epochs, 1)) * (rng.random() < 0.3)
    columns = {
        "ranges": (UNITS[unit] * ranges).round(3 if unit == "m" else 0),
        "power": (-40 - 20 * np.log10(distances) + rng.normal(0, 2, distances.shape)).round(),
        "quality": rng.integers(0, 256, distances.shape),
        "constant": np.full(distances.shape, 4),
        "counter": np.arange(distances.size).reshape(distances.shape),
    }
    if rng.random() < 0.25:
        del columns["ranges"]
    names = dict(zip(rng.permutation(list(columns)), "abcde"))
    rows = [
        ",".join(map(str, [epoch, f"S{station}", *(columns[name][epoch, station] for name in names)]))
        for epoch, station in np.ndindex(distances.shape)
    ]
    (folder / "log.csv").write_text("\n".join([",".join(["epoch", "station", *names.values()]), *rows]))
    places = (f"S{number},{x:.2f},{y:.2f}" for number, (x, y) in enumerate(stations))
    (folder / "stations.csv").write_text("\n".join(["station,x,y", *places]))
    return names.get("ranges"), unit


def outcome(folder: Path, header: str | None, unit: str) -> str:
    try:
        solve_table(folder / "log.csv", folder / "stations.csv")
    except TableError as error:
        if not error.offer:
            return "no offer"
        named = {word for word in error.offer if "=" in word}
        return "right" if named == {f"range={header}", f"range={unit}"} - {"range=m"} else "wrong"
    raise AssertionError("a log with no known header was read")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--files", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(), Counter[tuple[bool, str]]()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(options.files):
            header, unit = draw(np.random.default_rng([options.seed, number]), Path(folder))
            counts[header is not None, outcome(Path(folder), header, unit)] += 1
    print("| logs | right | no offer | wrong |\n|---|--:|--:|--:|")
    for name, has_ranges in (("with ranges", True), ("without", False)):
        print(
            f"| {name} | " + " | ".join(str(counts[has_ranges, each]) for each in ("right", "no offer", "wrong")) + " |"
        )


if __name__ == "__main__":
    main()
