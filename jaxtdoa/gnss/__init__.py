"""Read GNSS files as a measurement table: RINEX, Android's GnssLogger logs, and Google's `device_gnss.csv`."""

import warnings

import polars as pl

from ._sources import MASK, Paths, load, read_files

__all__ = ["read"]


def read(
    observations: Paths, navigation: Paths | None = None, *, systems: str | None = None, mask: float | None = MASK
) -> pl.DataFrame:
    """Read a GNSS receiver's files as the measurement table that `solve_table` and `track_table` take.

    The format and the compression of each file are recognised from its content. Whatever was assumed or left out is
    reported as a `UserWarning`. It needs the `gnss` extra.

    Args:
        observations: The path of a RINEX observation file, a GnssLogger log or a `device_gnss.csv`, or a list of such
            paths from one receiver.
        navigation: The path of a RINEX navigation file for the same hours, or a list of such paths. A `device_gnss.csv`
            needs none, and nor does a log that has its satellites' positions and clocks.
        systems: The letters of the systems to use, such as `"GE"`: G, R, E, C and J stand for GPS, GLONASS, Galileo,
            BeiDou and QZSS. By default every system that has orbits is used.
        mask: The elevation mask, in degrees: satellites below it are left out. `None` means the default.

    Returns:
        A Polars frame with one row for each epoch and satellite, and a second row for a phone's second band. `epoch` is
        ISO 8601 text in GPS time. `x`, `y` and `z` are the satellite's Earth-fixed position, and `range` is the
        pseudorange corrected for the satellite's clock and the atmosphere, all in metres. The manual's page on GNSS
        files describes every column.

    Raises:
        TableError: If a file cannot be read, the navigation does not cover the observations, no measurement can be
            used, `systems` or `mask` is not valid, or the `gnss` extra is missing.

    Example:
        A usual call is `gnss.read("site.obs", "site.nav")`. This one first writes a small `device_gnss.csv`, with
        one epoch of four satellites.

        >>> import polars as pl
        >>> from jaxtdoa import gnss
        >>> satellites = 1e6 * np.array([[26.0, 0, 0], [20, 17, 0], [20, -9, 14], [20, -9, -14]])
        >>> columns = {"TimeNanos": 0, "FullBiasNanos": -13 * 10**17, "ConstellationType": 1, "Svid": [1, 2, 3, 4]}
        >>> columns["RawPseudorangeMeters"] = np.linalg.norm(satellites - [6378137, 0, 0], axis=1)
        >>> columns["SvClockBiasMeters"] = columns["SvClockDriftMetersPerSecond"] = 0
        >>> for axis, values in zip("XYZ", satellites.T):
        ...     columns |= {f"SvPosition{axis}EcefMeters": values, f"SvVelocity{axis}EcefMetersPerSecond": 0}
        >>> pl.DataFrame(columns).write_csv("device_gnss.csv")
        >>> table = gnss.read("device_gnss.csv")
        >>> table["station"].to_list(), table["sky_elevation"].round().to_list()
        (['G01', 'G02', 'G03', 'G04'], [90.0, 39.0, 39.0, 39.0])
    """
    notes: list[str] = []
    table = read_files(load(observations), navigation, systems, mask, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table
