"""The stations' offsets in tracks: those that were fitted, and residuals that call for some."""

import math

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .packing.tracks import TrackBatch

_MOST_LISTED = 12  # Stations in the summary.
# A station's residuals call for an offset if it has so many, and their median is so many of its standard errors.
_LEAST_ROWS, _SIGNIFICANT = 30, 6.0
# The option is worth a hint once the stations' medians spread by this share of the noise about them.
_WORTH_A_HINT = 0.3
_MEDIAN_SIZE = 0.675  # Of a standard normal draw.
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # The standard error of a median, over that of a mean.


def heard_stations(part: TrackBatch, track: jt.Track, kind: int) -> pl.DataFrame:
    """A row for each range that counted: its track's first fix, its station, its residual, and any fitted offset."""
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
    """One row for each target and station, in metres beyond any `range_offset`."""
    heard = heard.sort("first_fix", "station")
    targets = measurements.labels.select(pl.col("^target$").gather(heard["first_fix"]))
    stations = measurements.stations.gather(heard["station"]).alias("station")
    return pl.DataFrame([*targets, stations, heard["offset"], heard["sigma_offset"]])


def offset_summary(offsets: pl.DataFrame) -> str:
    """Each station's offset or, over several tracks, their median."""
    each = offsets.group_by("station", maintain_order=True).agg(pl.col("offset", "sigma_offset").median())
    largest = each.filter(pl.col("offset").abs().rank("ordinal", descending=True) <= _MOST_LISTED)
    listed = ", ".join(f"{name} {offset:+.3f} ± {sigma:.3f}" for name, offset, sigma in largest.iter_rows())
    more = f", and {each.height - largest.height:,} smaller; --offsets FILE writes all" * (largest.height < each.height)
    return f"{'median ' * (offsets.height > each.height)}offsets in m: {listed}{more}"


def offset_hint(heard: pl.DataFrame) -> list[str]:
    """A hint at --offset-sigma, if some stations read long or short throughout."""
    heard = heard.filter(pl.col("rows") >= _LEAST_ROWS)
    medians, noise, rows = (heard[name].to_numpy() for name in ("median", "noise", "rows"))
    if not (np.abs(medians) > _SIGNIFICANT * _MEDIAN_ERROR * noise / np.sqrt(rows)).any():
        return []
    spread = math.sqrt(np.mean(medians**2))
    if spread < max(_WORTH_A_HINT * float(np.median(noise)), 1e-4):
        return []
    # The track has taken up a part of the offsets, or nearly all, and a generous prior does little harm.
    generous = 2 * max(spread, float(np.median(noise)))
    return [
        f"some stations read long or short throughout, by {spread:.2g} m as a rule: if they have delays of their own, "
        f"--offset-sigma M fits them, where M is how large those may be, such as {generous:.1g}"
    ]
