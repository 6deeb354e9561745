"""`delays` and `solve` on public recordings: R. Hedley's birds against locaR's answer, and C. Mayer's IQ of DCF77.

    python -m benchmarks.field_recordings

The folder `field` lies beside that of the recordings, which JAXTDOA_RECORDINGS names.
"""

from pathlib import Path

import polars as pl
from pyproj import Geod

from jaxtdoa import tables

from .recordings import FOLDER as RECORDINGS

BIRDS, RADIO = (RECORDINGS.parent / "field" / name for name in ("birds", "radio"))
DCF77 = {"longitude": 9.0112, "latitude": 50.0152}


class Quiet(tables.Report):
    def say(self, kind: str, text: str) -> None:
        pass


def birds() -> pl.DataFrame:
    """Each song's `status`, and its horizontal distance in metres from the reference, as `error`."""
    arrivals = tables.delays_table(None, BIRDS / "stations.csv", BIRDS / "events.csv", speed=340.3, report=Quiet())
    fixes = tables.solve_table(arrivals, position_sigma=0.5, within={"z": (731, None)}, report=Quiet())
    both = pl.read_csv(BIRDS / "reference.csv").join(fixes, "epoch", "left", suffix="_fix", maintain_order="left")
    error = ((pl.col("x") - pl.col("x_fix")) ** 2 + (pl.col("y") - pl.col("y_fix")) ** 2).sqrt()
    return both.select("epoch", "status", "used", error=error)


def radio(folder: Path = RADIO) -> pl.DataFrame:
    """The fix's `status`, its distance in metres from the transmitter as `error`, and its stated `sigma`."""
    arrivals = tables.delays_table(None, folder / "stations.csv", report=Quiet())
    fix = tables.solve_table(arrivals, within={"latitude": (0, None)}, report=Quiet())
    error = Geod(ellps="WGS84").inv(fix["longitude"][0], fix["latitude"][0], *DCF77.values())[2]
    return fix.select("status", error=error, sigma=(pl.col("sigma_east") ** 2 + pl.col("sigma_north") ** 2).sqrt())


if __name__ == "__main__":
    print(birds(), radio(), sep="\n")
