"""Finding echoes, and grouping detections into pings once they are on one clock."""

import numpy as np
import polars as pl
from jaxtyping import Float

from ..instants import Instants
from .detections import NONE, BeaconNetwork, Detections, Indices, Mask, Numbers, Seconds, order_by

PerTarget = Float[np.ndarray, " targets"]

# An echo may be late by this many times the time that the signal takes to cross the array.
_LATEST_ECHO = 10
# The stated speed may be too high by about this factor, which makes a signal later than expected.
_SLOWER = 1.1
# When two times are compared, a difference of this many standard deviations is still put down to noise.
_MARGIN = 10


def intervals(detections: Detections) -> PerTarget:
    """Estimate each target's least time between pings, as a low quantile of its gaps at a station, without echoes."""
    order, gaps = _gaps(detections.station, detections.target, detections.elapsed)
    found = pl.DataFrame({"target": detections.target[order], "gap": gaps}).filter(
        pl.col("gap").is_between(0, np.inf, "none")
    )
    # Even if each ping has two echoes, the upper quartile is a gap between pings.
    gap = pl.col("gap")
    found = found.group_by("target").agg(gap.filter(gap > gap.quantile(0.75) / 20).quantile(0.1), count=pl.len())
    # A target that was seldom heard twice shows no interval.
    found = found.filter(pl.col("count") > 3)
    result = np.full(detections.target.max() + 1, np.inf)
    result[found["target"].to_numpy()] = found["gap"].to_numpy()
    return result


def echoes(detections: Detections, network: BeaconNetwork, interval: PerTarget) -> Mask:
    """The detections that repeat an earlier one of the same ping at the same station."""
    if detections.ping is None:
        order, gaps = _gaps(detections.station, detections.target, detections.elapsed)
        latest = _LATEST_ECHO * network.baselines.max() + detections.resolution
        repeats = gaps <= np.minimum(interval / 2, latest)[detections.target[order]]
    else:
        order, gaps = _gaps(detections.station, detections.ping, detections.elapsed)
        repeats = np.isfinite(gaps)
    result = np.zeros(len(order), bool)
    result[order] = repeats
    return result


def repeats_later(detections: Detections, network: BeaconNetwork) -> Mask:
    """Mark the detections that repeat a ping's label at their station too late to be echoes. The order is arbitrary."""
    assert detections.ping is not None
    gaps = _gaps(detections.station, detections.ping, detections.elapsed)[1]
    return np.isfinite(gaps) & (gaps > _LATEST_ECHO * network.baselines.max() + detections.resolution)


def _gaps(station: Numbers, label: Numbers, time: Seconds) -> tuple[Indices, Seconds]:
    """Return the rows in order of label, and each one's time since the last with its label and station, or infinity."""
    order = np.argsort(label, kind="stable")
    same = (np.diff(label[order], prepend=NONE) == 0) & (np.diff(station[order], prepend=NONE) == 0)
    return order, np.where(same, np.diff(time[order], prepend=0), np.inf)


def part_pings(
    station: Numbers, target: Numbers, time: Seconds, network: BeaconNetwork, interval: PerTarget, noise: float
) -> Numbers:
    """Number the pings, from times on one clock. `NONE` marks detections of pings that overlap.

    A ping ends where a target is silent for as long as its signal needs to cross the array, or for half its interval.
    Where that leaves a station twice in a ping, it also ends between two detections that no single signal explains.
    """
    order = order_by(target, time)
    station, target, gap = station[order], target[order], np.diff(time[order], prepend=0)
    crossing = _SLOWER * network.baselines + _MARGIN * noise
    opens = (np.diff(target, prepend=NONE) != 0) | (gap > np.minimum(crossing.max(), interval[target] / 2))
    opens |= _has_repeat(np.cumsum(opens), station) & (gap > crossing[station, np.roll(station, 1)])
    ping = np.cumsum(opens) - 1
    result = np.empty(len(order), int)
    result[order] = np.where(_has_repeat(ping, station), NONE, ping)
    return result


def _has_repeat(ping: Numbers, station: Numbers) -> Mask:
    """Whether each row's ping has some station twice."""
    stations = station.max(initial=0) + 1
    keys = np.sort(ping * stations + station)
    return np.isin(ping, keys[1:][keys[1:] == keys[:-1]] // stations)


def impossible(ping: Numbers, station: Numbers, time: Instants, network: BeaconNetwork, noise: Seconds) -> Mask:
    """Mark the detections that are too late or too early to come from the same signal as most others of their ping.

    Each is compared with the ping's first, middle and last detection, and is marked if it contradicts two of the three.
    """
    since = time.since(int(time.whole[0])) if len(ping) else time.rest
    order = order_by(ping, since)
    counts = np.bincount(ping)
    first, size = (np.cumsum(counts) - counts)[ping], counts[ping]
    votes = np.zeros(len(ping), int)
    for place in (first, first + size // 2, first + size - 1):
        other = order[place]
        allowed = _SLOWER * network.baselines[station, station[other]] + _MARGIN * np.maximum(noise, noise[other])
        votes += np.abs(time.after(time[other])) > allowed
    return (votes >= 2) & (size > 3)
