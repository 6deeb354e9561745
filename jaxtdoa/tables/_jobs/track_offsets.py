"""Reporting the stations' offsets that a track fitted, and detecting residuals that suggest fitting some."""

import math

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .packing.tracks import TrackBatch

_MOST_LISTED = 12  # The most stations that the summary names.
# A station seems to have an offset if it has at least `_LEAST_ROWS` residuals, and their median is more than
# `_SIGNIFICANT` standard errors from zero.
_LEAST_ROWS, _SIGNIFICANT = 30, 6.0
# The option is worth a hint once the stations' medians spread by this share of the noise about them.
_WORTH_A_HINT = 0.3
_MEDIAN_SIZE = 0.675  # The median absolute value of a standard normal variable.
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # The standard error of a median, over that of a mean.


def heard_stations(part: TrackBatch, track: jt.Track, kind: int) -> pl.DataFrame:
    """Summarise the residuals, and any fitted offset, of each station in each track.

    A track is named by its first fix.
    """
    used, batch = np.asarray(track.used[kind]), part.batch
    tracks, _, slots = np.nonzero(used)
    columns = {
        "first_fix": batch.fixes[part.arrangement[tracks, 0]],
        "station": batch.rows["station"].to_numpy()[batch.sources[kind][used]],
        "residual": np.asarray(track.residuals[kind])[used],
    }
    if track.offset is not None:
        numbers = slots if part.stations is None else part.stations[used]
        columns |= {"offset": np.asarray(track.offset)[tracks, numbers]}
        columns |= {"sigma_offset": np.asarray(track.offset_sigma)[tracks, numbers]}
    residual = pl.col("residual")
    return (
        pl.DataFrame(columns)
        .group_by("first_fix", "station")
        .agg(
            pl.col(name for name in columns if name.endswith("offset")).first(),
            rows=pl.len(),
            median=residual.median(),
            noise=(residual - residual.median()).abs().median() / _MEDIAN_SIZE,
        )
    )


def offset_table(heard: pl.DataFrame, measurements: Measurements) -> pl.DataFrame:
    """Return one row for each target and station, with the offset in metres in addition to any `range_offset`."""
    heard = heard.sort("first_fix", "station")
    targets = measurements.labels.select(pl.col("^target$").gather(heard["first_fix"]))
    stations = measurements.stations.gather(heard["station"]).alias("station")
    return pl.DataFrame([*targets, stations, heard["offset"], heard["sigma_offset"]])


def offset_summary(offsets: pl.DataFrame) -> str:
    """Describe each station's offset or, if there are several tracks, its median offset."""
    each = offsets.group_by("station", maintain_order=True).agg(pl.col("offset", "sigma_offset").median())
    largest = each.filter(pl.col("offset").abs().rank("ordinal", descending=True) <= _MOST_LISTED)
    listed = ", ".join(f"{name} {offset:+.3f} ± {sigma:.3f}" for name, offset, sigma in largest.iter_rows())
    more = f", and {each.height - largest.height:,} smaller; --offsets FILE writes all" * (largest.height < each.height)
    return f"{'median ' * (offsets.height > each.height)}offsets in m: {listed}{more}"


def offset_hint(heard: pl.DataFrame) -> list[str]:
    """Suggest `--offset-sigma` if the ranges of some stations are consistently too long or too short."""
    heard = heard.filter(pl.col("rows") >= _LEAST_ROWS)
    medians, noise, rows = (heard[name].to_numpy() for name in ("median", "noise", "rows"))
    if not (np.abs(medians) > _SIGNIFICANT * _MEDIAN_ERROR * noise / np.sqrt(rows)).any():
        return []
    spread = math.sqrt(np.mean(medians**2))
    if spread < max(_WORTH_A_HINT * float(np.median(noise)), 1e-4):
        return []
    # The track has absorbed some or nearly all of the offsets, and a generous prior does little harm.
    generous = 2 * max(spread, float(np.median(noise)))
    return [
        f"some stations read long or short throughout, by {spread:.2g} m as a rule: if they have delays of their own, "
        f"--offset-sigma M fits them, where M is how large those may be, such as {generous:.1g}"
    ]
