"""The systems and their bands, and which of a satellite's signals is used."""

import polars as pl

from ._omissions import Omissions

SPEED_OF_LIGHT = 299_792_458.0
SYSTEMS = {"G": "GPS", "R": "GLONASS", "E": "Galileo", "C": "BeiDou", "J": "QZSS"}

# From below the lowest GLONASS orbit to above the top of QZSS's, in metres from the Earth's centre.
LOWEST_ORBIT, HIGHEST_ORBIT = 2e7, 5e7

L1, L2, L5 = 1575.42e6, 1227.60e6, 1176.45e6

# Each system's bands in order of preference, with their carriers in Hz. The others, such as E6 and B2a, have no
# group delay in the ordinary navigation message, and would be metres off.
BANDS = {
    "G": {"L1": L1, "L2": L2, "L5": L5},
    "R": {"G1": 1602e6, "G2": 1246e6},
    "E": {"E1": L1, "E5a": L5, "E5b": 1207.14e6, "E5": 1191.795e6},
    "C": {"B1I": 1561.098e6, "B3I": 1268.52e6, "B2I": 1207.14e6, "B1C": L1},
    "J": {"L1": L1, "L2": L2, "L5": L5},
}
CARRIERS = {band: carrier for bands in BANDS.values() for band, carrier in bands.items()}
_PREFERENCE = {band: place for bands in BANDS.values() for place, band in enumerate(bands)}

# A GLONASS satellite sends this far from the band's carrier for each step of its channel number.
_CHANNEL_SPACING = {"G1": 562.5e3, "G2": 437.5e3}

# Phones measure these bands too. Their ranges are mostly noise, which a second band averages down.
_SECOND_BANDS = ("L5", "E5a")

SYSTEM = pl.col("satellite").str.head(1)


def carrier() -> pl.Expr:
    """Each row's frequency in Hz, from `band` and `channel`."""
    spacing = pl.col("band").replace_strict(_CHANNEL_SPACING, default=0.0, return_dtype=pl.Float64)
    return pl.col("band").replace_strict(CARRIERS, return_dtype=pl.Float64) + spacing * pl.col("channel")


def channel_of(frequency: pl.Expr) -> pl.Expr:
    """The GLONASS channel on which each row's `band` has this frequency in Hz. It is 0 for other or unknown ones."""
    spacing = pl.col("band").replace_strict(_CHANNEL_SPACING, default=None, return_dtype=pl.Float64)
    offset = frequency - pl.col("band").replace_strict(CARRIERS, return_dtype=pl.Float64)
    return pl.when(frequency > 0).then((offset / spacing).round().cast(pl.Int64, strict=False)).fill_null(0)


def choose(rows: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    """Keep one band for each system and epoch, and name each row's `clock` and `station`.

    A receiver delays each band by its own amount, so the ranges that share a clock must share a band. It is the
    first that has at least half as many satellites as any other. QZSS sends GPS's signals in GPS time, and shares
    its clock. A row that is marked `phone` is also kept on a second band, with a clock of its own. One
    that is `aligned` is on GPS's clock already.
    """
    band = pl.col("band")
    rows = rows.with_columns(
        clock=SYSTEM.replace("J", "G"), preference=band.replace_strict(_PREFERENCE, return_dtype=pl.Int8)
    )
    bands = rows.group_by("epoch", "clock", "preference").len()
    enough = 2 * pl.col("len") >= pl.col("len").max().over("epoch", "clock")
    best = bands.filter(enough).group_by("epoch", "clock").agg(best=pl.col("preference").min())
    rows = rows.join(best, on=["epoch", "clock"], maintain_order="left")

    second = pl.col("phone") & band.is_in(_SECOND_BANDS)
    used = second | (pl.col("preference") == pl.col("best"))
    stranded = rows.group_by("epoch", "satellite").agg(used=used.any()).filter(~pl.col("used"))
    omissions.count("not on the band that most of their system's satellites have", stranded.height)
    return rows.filter(used).with_columns(
        clock=pl.when("aligned").then(pl.lit("G")).when(second).then(pl.col("clock") + "5").otherwise("clock"),
        station=pl.when(second).then(pl.col("satellite") + " " + band).otherwise("satellite"),
    )
