"""The rows that every reader of observations returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from .._time import MILLISECOND, GpsTimes

if TYPE_CHECKING:
    from .navigation import Ionosphere

# A reader gives those of these that its format has.
COLUMNS = {
    "time": pl.Int64,  # of reception, by the receiver's clock
    "satellite": pl.String,  # as G05
    "band": pl.String,
    "pseudorange": pl.Float64,
    "doppler": pl.Float64,  # in Hz; a row has this, or `rate`, or neither
    "rate": pl.Float64,
    "cn0": pl.Float64,  # signal strength, in dB-Hz
    "phone": pl.Boolean,
    "aligned": pl.Boolean,  # whether the receiver's delay against GPS L1 has been taken off
}

OTHER_SYSTEM = "of SBAS or NavIC, which are not read"
OTHER_BAND = "on a band with no broadcast group delay"
NO_ORBITS = "it has no satellite orbits: give the RINEX navigation file of its day with --nav (in Python, navigation=)"


class Observations(NamedTuple):
    """One row for each epoch, satellite and band.

    A log that is read with its own orbits adds their columns, and Google's tables those of the atmosphere as well.
    """

    rows: pl.DataFrame
    epochs: GpsTimes  # the time of each, whether or not it has a row
    ionospheres: "Sequence[Ionosphere]" = ()  # the coefficients that came with a log's own orbits


def to_millisecond(time: GpsTimes) -> GpsTimes:
    """The epoch that a time belongs to."""
    return (time + MILLISECOND // 2) // MILLISECOND * MILLISECOND
