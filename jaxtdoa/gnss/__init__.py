"""GNSS files in, the measurement table out: RINEX, Android's GnssLogger logs, and Google's `device_gnss.csv`."""

import warnings

import polars as pl

from ._sources import MASK, Paths, load, read_files

__all__ = ["read"]


def read(
    observations: Paths, navigation: Paths | None = None, *, systems: str | None = None, mask: float | None = MASK
) -> pl.DataFrame:
    """Read a receiver's files as the measurement table that `solve_table` and `track_table` take.

    Each file's format and packing are told by its content. What the command prints as a note is a `UserWarning`.

    Args:
        observations: The path of a RINEX observation file, a GnssLogger log or a `device_gnss.csv`; or several, from
            one receiver.
        navigation: The path of a RINEX navigation file for the same hours, or several. A `device_gnss.csv` needs none,
            and nor does a log that has its satellites' positions and clocks.
        systems: The systems to use, such as `"GE"`: G, R, E, C and J for GPS, GLONASS, Galileo, BeiDou and QZSS.
        mask: The least elevation, in degrees.

    Returns:
        One row for each epoch and satellite, with the satellite's clock and the atmosphere taken off. `epoch` is
        ISO 8601 text in GPS time.

    Raises:
        TableError: A file cannot be read, the navigation does not fit the observations, or the `gnss` extra is missing.
    """
    notes: list[str] = []
    table = read_files(load(observations), navigation, systems, mask, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table
