"""Times that keep more digits than one float holds, and how `sync` and `delays` write them in a table."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from .._files.table import Notation

Seconds = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class Instants:
    """Times as whole seconds and a remainder. One float resolves only a quarter of a microsecond since 1970."""

    whole: Int[np.ndarray, " rows"]
    rest: Seconds

    def __getitem__(self, rows: Int[np.ndarray, " chosen"] | Bool[np.ndarray, " rows"] | slice) -> "Instants":
        return Instants(self.whole[rows], self.rest[rows])

    def since(self, whole: Int[np.ndarray, " rows"] | int) -> Seconds:
        """The seconds from a whole second to each of these times."""
        return (self.whole - whole) + self.rest

    def after(self, other: "Instants") -> Seconds:
        """The seconds by which these times are later than `other`."""
        return (self.whole - other.whole) + (self.rest - other.rest)

    def less(self, seconds: Seconds) -> "Instants":
        """These times, moved earlier by `seconds`."""
        return Instants(self.whole, self.rest - seconds)


def as_cells(time: Instants, notation: Notation | None, digits: int) -> pl.Series:
    """Dates as ISO 8601, and anything else as exact seconds, with so many decimals."""
    ticks = np.round(time.rest * 10**digits).astype(np.int64)
    whole, ticks = pl.Series(time.whole + ticks // 10**digits), pl.Series(ticks % 10**digits)
    if notation is None or notation == "time of day":
        exact = pl.Decimal(38, digits)
        return whole.cast(exact) + ticks.cast(exact) / 10**digits
    # Many rows share their second, and dates are slow to write.
    seconds, place = np.unique(whole.to_numpy(), return_inverse=True)
    dates = pl.Series(np.datetime_as_string(seconds.astype("datetime64[s]"))).gather(place)
    return dates + "." + ticks.cast(pl.String).str.zfill(digits) + "Z" * (notation == "date with a zone")
