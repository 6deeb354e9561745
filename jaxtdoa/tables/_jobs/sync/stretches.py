"""Which detections the beacons tie to the keeper.

A curve goes on through any silence, but a clock may jump in one, or wander more than it has so far.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph

from ...._analysis.clocks.wander import longest_gap
from .detections import NONE, Detections, Mask, Numbers, PerStation, Seconds, runs
from .fitted import FittedClocks
from .jumps import LASTING

# A silence is bridged if it lasts at most so many of a station's usual gaps between ties,
_USUAL_GAPS = 10
# or at most this share of the record, as long as the clock's wander over it stays within the noise.
_SHARE_OF_RECORD = 0.05
# Past its last tie, a clock is trusted for this share of the longest silence that would be bridged.
_REACH = 0.3
# Two residuals that are within so many standard deviations of each other agree.
_ALIKE = 4


def tied_detections(detections: Detections, fit: FittedClocks, misfit: Mask, keeper: int | None) -> Mask:
    """Those that lie between two ties that are close enough, or shortly before or after one.

    The ties that are `misfit` miss all along, and so say nothing against their clock at any one time.
    """
    rows, piece = fit.ties.rows, fit.rough.piece
    station, reading = detections.station[rows], detections.elapsed
    time = fit.rough.common(detections.reading[rows], piece[rows]).since(fit.origin)
    longest = _longest_silence(station[fit.inlier], time[fit.inlier], fit)
    sound = fit.inlier.copy()
    window = 3 * np.median(longest[station[sound]]) if sound.any() else 1
    sound[sound] = _with_keeper(station[sound], fit.ties.ping[sound], time[sound], window, keeper)
    # A tie speaks against its clock if it contradicts two others.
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
        # What speaks against the clock within reach may be the sign of a jump.
        farthest = _within_reach(detections, side, way * _REACH * limit)
        clear = (
            (against[farthest] == against[side]) if way > 0 else (against[side] == against[np.maximum(farthest - 1, 0)])
        )
        bridged |= has & clear & (np.abs(reading[side] - reading) <= _REACH * limit)
    return bridged & (piece != NONE)


def _within_reach(detections: Detections, rows: Numbers, seconds: Seconds) -> Numbers:
    """For each detection, the farthest one of its station within so many seconds of the row that is given for it."""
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
    """Whether pings lead from each tie to the keeper, within one window of time.

    With no keeper, or where it has no ties, the largest set of stations that are tied together keeps the time.
    """
    if not len(ping):
        return np.zeros(0, bool)
    stations, first = station.max() + 1, np.empty(ping.max() + 1, int)
    first[ping] = np.arange(len(ping))
    windows = np.unique((time[first[ping]] - time.min()) // window, return_inverse=True)[1]
    nodes, node = np.unique(windows * stations + station, return_inverse=True)
    links = sparse.coo_array((np.ones(len(node), bool), (node, node[first[ping]])), (len(nodes),) * 2)
    sets = csgraph.connected_components(links, directed=False)[1]
    # Of two sets of one size, the same one must win in every window.
    favourite = np.bincount(station).argmax() if keeper is None else keeper
    bonus = np.where(nodes % stations == favourite, 0.5 if keeper is None else stations, 0)
    merit = np.bincount(sets, 1 + bonus)[sets]
    best = np.zeros(windows.max() + 1, int)
    order = np.argsort(merit, kind="stable")
    best[nodes[order] // stations] = sets[order]
    return sets[node] == best[windows]
