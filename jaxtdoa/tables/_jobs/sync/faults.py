"""Detecting faults that the fit of the clocks would not notice."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import ndimage

from .detections import NONE, Detections, Indices, Mask, Numbers, PerStation, Seconds
from .fitted import FittedClocks
from .jumps import Jump

# A clock repeated its readings where at least `_DOUBLED` of `_GAPS` successive gaps between a beacon's pings are short.
# A gap is short if it is under `_SHORT` times the beacon's lower quartile, as about half are when two trains of pings
# overlap.
_DOUBLED, _GAPS, _SHORT = 8, 20, 0.6
# A path from a beacon to a station is biased if it has at least `_TIES` ties, whose median residual exceeds `_OFF`
# sigmas.
_TIES, _OFF = 8, 4.0
# A beacon is at fault, and not the stations, if this share of its paths are biased.
_OF_A_BEACON = 0.4
# A station is out of step where at least `_ASTRAY` of `_DETECTIONS` successive detections match no ping of the others.
_ASTRAY, _DETECTIONS = 10, 12


def doubled_readings(detections: Detections, usable: Mask) -> list[list[Jump]]:
    """Return, for each station, the spans of readings that its clock showed twice, as at the end of summer time.

    A beacon at rest then seems to ping twice as often. This also shows where all clocks were set back together.
    """
    rows = np.flatnonzero(usable & (detections.source != NONE))
    frame = pl.DataFrame(
        {"station": detections.station[rows], "source": detections.source[rows], "time": detections.elapsed[rows]}
    )
    gap, path = pl.col("time").diff(), ("station", "source")
    frame = frame.filter(pl.len().over("source") > 2 * detections.stations).with_columns(gap=gap.over(path))
    short = (pl.col("gap") < _SHORT * pl.col("gap").quantile(0.25).over("source")).cast(pl.Int32)
    frame = frame.with_columns(short=short).with_columns(
        count=pl.col("short").rolling_sum(_GAPS).over(path), begin=pl.col("time").shift(_GAPS).over(path)
    )
    # A beacon whose intervals are often short tells nothing.
    frame = frame.filter(pl.col("count") >= _DOUBLED, pl.col("count").median().over("source") <= 1)
    spans: list[list[Jump]] = [[] for _ in range(detections.stations)]
    for station, begin, end in frame.select("station", "begin", "time").sort("station", "begin").iter_rows():
        if spans[station] and begin <= spans[station][-1].after:
            begin, earlier, _ = spans[station].pop()
            end = max(end, earlier)
        spans[station].append(Jump(begin, end, 0))
    return spans


class Misfits(NamedTuple):
    """The paths whose ties all have the same error, which a wrong position or a persistent reflection causes."""

    ties: Mask
    beacons: Numbers
    """The targets that are at fault."""
    stations: PerStation
    """For each station, its largest error in metres on such paths, leaving out those of faulty beacons."""


def misfit_paths(detections: Detections, fit: FittedClocks) -> Misfits:
    station, target = detections.station[fit.ties.rows], detections.target[fit.ties.rows]
    ties = pl.DataFrame({"station": station, "target": target, "miss": fit.residual})
    heard_well = fit.network.host[detections.source[fit.ties.rows]] != station
    miss = pl.col("miss")
    # The noise is measured within each path, as the station's fitted noise would include the paths' biases.
    noise = (1.48 * (miss - miss.median()).abs().median()).clip(float(np.median(fit.noise)))
    paths = ties.filter(heard_well).group_by("station", "target").agg(miss.median(), pl.len(), noise=noise)
    paths = paths.filter(pl.col("len") >= _TIES).with_columns(off=miss.abs() > _OFF * pl.col("noise"))
    off = pl.col("off")
    paths = paths.with_columns(at_fault=((off.mean() >= _OF_A_BEACON) & (off.sum() > 1)).over("target"))
    sizes = paths.filter(off & ~pl.col("at_fault")).group_by("station").agg(miss.abs().max())
    misses = np.zeros(detections.stations)
    misses[sizes["station"].to_numpy()] = sizes["miss"].to_numpy()
    count = detections.stations
    keys = paths.filter(off).select(pl.col("target").cast(pl.Int64) * count + pl.col("station")).to_series().to_numpy()
    beacons = np.unique(paths.filter("at_fault")["target"].to_numpy())
    return Misfits(np.isin(target.astype(np.int64) * count + station, keys), beacons, misses)


def out_of_step(detections: Detections, rows: Indices, ping: Numbers, time: Seconds, interval: Seconds) -> Mask:
    """Mark the detections in stretches where a station hears the targets, but not when the other stations do.

    A periodic beacon hides a jump of whole periods, but the other targets reveal it. `ping` and `time` belong to
    `rows`.
    """
    of_targets = (detections.source[rows] == NONE) & (ping != NONE)
    rows, ping, time = rows[of_targets], ping[of_targets], time[of_targets]
    target, size, result = detections.target[rows], np.bincount(ping)[ping], np.zeros(len(detections.station), bool)
    if not (size > 1).any():
        return result
    # A target that only one station can hear also gives lone detections, but then no other station hears it around that
    # time.
    together = np.sort(target[size > 1] + 1j * time[size > 1])
    reach = 2 * np.where(np.isfinite(interval), interval, 0)[target]
    first, last = (np.searchsorted(together, target + 1j * (time + side * reach)) for side in (-1, 1))
    telling = (size > 1) | (last - first > 2)
    rows, astray = rows[telling], size[telling] == 1
    for own in detections.slices:
        inside = slice(*np.searchsorted(rows, [own.start, own.stop]))
        counts = ndimage.convolve1d(astray[inside].astype(int), np.ones(_DETECTIONS, int), mode="constant")
        lost = ndimage.maximum_filter1d(counts, _DETECTIONS + 1) >= _ASTRAY
        # Each lost stretch runs from the last detection that was in step to the next one that is.
        edges = np.concatenate([[own.start - 1], rows[inside], [own.stop]])
        for begin, end in np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2):
            result[edges[begin] + 1 : edges[end + 1]] = True
    return result
