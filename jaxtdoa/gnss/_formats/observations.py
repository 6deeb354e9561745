"""What every reader of observations gives."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Int

from .._time import MILLISECOND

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


@dataclass(frozen=True)
class Observations:
    """One row for each epoch, satellite and band. Google's tables add those of the orbit and the atmosphere."""

    rows: pl.DataFrame
    epochs: Int[np.ndarray, " epochs"]  # the time of each, whether or not it has a row


def with_all_columns(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(
        (pl.col(name) if name in rows.columns else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in COLUMNS.items()
    )


def to_millisecond(time: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """The epoch that a time belongs to."""
    return (time + MILLISECOND // 2) // MILLISECOND * MILLISECOND
