"""Deciding which detections the beacons tie to the keeper.

A fitted curve continues through any gap in the beacons. But during a gap, a clock may jump, or wander more than it has
so far.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph

from ...._analysis.clocks.wander import longest_gap
from .detections import NONE, Detections, Mask, Numbers, PerStation, Seconds, runs
from .fitted import FittedClocks
from .jumps import LASTING

# A gap in a station's ties is bridged if it lasts at most this many of its usual gaps.
_USUAL_GAPS = 10
# A longer gap is bridged if it is at most this share of the record, and the wander over it stays within the noise.
_SHARE_OF_RECORD = 0.05
# Past its last tie, a clock is trusted for this share of the longest silence that would be bridged.
_REACH = 0.3
# Two residuals that are within so many standard deviations of each other agree.
_ALIKE = 4


def tied_detections(detections: Detections, fit: FittedClocks, misfit: Mask, keeper: int | None) -> Mask:
    """Mark the detections that lie between two ties that are close enough, or shortly before or after a tie.

    The ties in `misfit` have a constant error, so they are no evidence against their clock at any particular time.
    """
    rows, piece = fit.ties.rows, fit.rough.piece
    station, reading = detections.station[rows], detections.elapsed
    time = fit.rough.common(detections.reading[rows], piece[rows]).since(fit.origin)
    longest = _longest_silence(station[fit.inlier], time[fit.inlier], fit)
    sound = fit.inlier.copy()
    window = 3 * np.median(longest[station[sound]]) if sound.any() else 1
    sound[sound] = _with_keeper(station[sound], fit.ties.ping[sound], time[sound], window, keeper)
    # A tie is evidence against its clock if it contradicts two other ties of its ping.
    contrary = ~fit.inlier & (np.bincount(fit.ties.ping, fit.inlier)[fit.ties.ping] > 1)
    contrary &= ~misfit
    sound &= np.bincount(piece[rows], sound)[piece[rows]] >= LASTING

    anchors, every = rows[sound], np.arange(len(piece))
    if not len(anchors):
        return np.zeros(len(piece), bool)
    before = anchors[np.maximum(np.searchsorted(anchors, every, "right") - 1, 0)]
    after = anchors[np.minimum(np.searchsorted(anchors, every), len(anchors) - 1)]
    has_before, has_after = (before <= every) & (piece[before] == piece), (after >= every) & (piece[after] == piece)
    # Echoes differ, so an outlier that agrees with the one before it counts twice.
    again = (
        contrary & np.roll(contrary, 1) & (np.abs(np.diff(fit.residual, prepend=np.inf)) < _ALIKE * fit.noise[station])
    )
    against = np.cumsum(np.bincount(rows[contrary], 1 + again[contrary], len(piece)))
    limit = longest[detections.station]
    bridged = has_before & has_after & (reading[after] - reading[before] <= limit)
    bridged &= against[after] - against[before] < LASTING
    for side, has, way in ((before, has_before, 1), (after, has_after, -1)):
        # Evidence against the clock within this reach may be the sign of a jump.
        farthest = _within_reach(detections, side, way * _REACH * limit)
        clear = (
            (against[farthest] == against[side]) if way > 0 else (against[side] == against[np.maximum(farthest - 1, 0)])
        )
        bridged |= has & clear & (np.abs(reading[side] - reading) <= _REACH * limit)
    return bridged & (piece != NONE)


def _within_reach(detections: Detections, rows: Numbers, seconds: Seconds) -> Numbers:
    """For each detection, return the farthest one of its station that is within `seconds` of its entry in `rows`."""
    result = np.empty(len(rows), int)
    for own in detections.slices:
        found = np.searchsorted(detections.elapsed[own], detections.elapsed[rows[own]] + seconds[own])
        result[own] = own.start + np.clip(found - (seconds[own] > 0), 0, own.stop - own.start - 1)
    return result


def _longest_silence(station: Numbers, time: Seconds, fit: FittedClocks) -> PerStation:
    usual = np.zeros(len(fit.noise))
    for number, rows in enumerate(runs(station, len(usual))):
        if rows.stop - rows.start > 1:
            usual[number] = np.quantile(np.abs(np.diff(time[rows])), 0.9, method="lower")
    predictable = longest_gap(fit.wander[:-1], fit.noise)
    knots: Float[np.ndarray, " knots"] = fit.posterior.curves.knots
    return np.maximum(_USUAL_GAPS * usual, np.minimum(_SHARE_OF_RECORD * np.ptp(knots), predictable))


def _with_keeper(station: Numbers, ping: Numbers, time: Seconds, window: float, keeper: int | None) -> Mask:
    """Mark the ties that a chain of pings links to the keeper, within one window of time.

    If there is no keeper, or it has no ties in a window, the largest linked set of stations takes its place.
    """
    if not len(ping):
        return np.zeros(0, bool)
    stations, first = station.max() + 1, np.empty(ping.max() + 1, int)
    first[ping] = np.arange(len(ping))
    windows = np.unique((time[first[ping]] - time.min()) // window, return_inverse=True)[1]
    nodes, node = np.unique(windows * stations + station, return_inverse=True)
    links = sparse.coo_array((np.ones(len(node), bool), (node, node[first[ping]])), (len(nodes),) * 2)
    sets = csgraph.connected_components(links, directed=False)[1]
    # If two sets have the same size, the same one must win in every window.
    favourite = np.bincount(station).argmax() if keeper is None else keeper
    bonus = np.where(nodes % stations == favourite, 0.5 if keeper is None else stations, 0)
    merit = np.bincount(sets, 1 + bonus)[sets]
    best = np.zeros(windows.max() + 1, int)
    order = np.argsort(merit, kind="stable")
    best[nodes[order] // stations] = sets[order]
    return sets[node] == best[windows]
