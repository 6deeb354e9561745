"""Rough clocks: each station's record is cut at its jumps, and each piece is a straight line against the common time.

The lines remove offsets and drifts of any size in exact arithmetic. What remains is small enough for floats.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from ..instants import Instants
from .detections import NONE, BeaconNetwork, Detections, Indices, Numbers, Seconds, medians, runs
from .jumps import LASTING, Jump, doubtful_spans, examine, own_jumps

PerPiece = Float[np.ndarray, " pieces"]

# A station's jumps are looked for against this many other stations.
_WITNESSES = 5
# If two pieces have fewer pings in common than this, no drift is fitted, and the piece keeps its station's drift.
_SHOWS_DRIFT = 16


class Ties(NamedTuple):
    """The detections of beacons that other stations heard too, in the order of the detections."""

    rows: Indices
    ping: Numbers
    """Each tie's ping, numbered from 0 with no gaps."""
    sent: Instants
    """The reading minus the time of flight."""

    @staticmethod
    def of(detections: Detections, ping: Numbers, network: BeaconNetwork) -> "Ties":
        rows = np.flatnonzero((ping != NONE) & (detections.source != NONE))
        counts = np.bincount(ping[rows])
        rows = rows[counts[ping[rows]] > 1]
        flights = network.flights(detections.source[rows], detections.station[rows])[0] / network.speed
        return Ties(rows, (np.cumsum(counts > 1) - 1)[ping[rows]], detections.reading[rows].less(flights))

    def shared(self, group: Numbers, count: int) -> sparse.csr_array:
        """Count the pings that each pair of groups of ties has in common."""
        inside = group != NONE
        shape = count, self.ping.max(initial=0) + 1
        heard = sparse.csr_array((np.ones(inside.sum()), (group[inside], self.ping[inside])), shape)
        shared = heard @ heard.T
        return sparse.csr_array(shared - sparse.diags_array(shared.diagonal()))

    def in_common(self, first: Indices, second: Indices) -> tuple[Indices, Indices]:
        """Return the ties of the pings that two sets of ties share, in the order of the first set."""
        _, own, other = np.intersect1d(self.ping[first], self.ping[second], return_indices=True)
        order = np.argsort(own)
        return first[own[order]], second[other[order]]


def find_jumps(detections: Detections, ties: Ties, keeper: int | None) -> list[list[Jump]]:
    """Find each station's jumps, from its offsets against the stations with which it shares the most pings."""
    station, time = detections.station[ties.rows], detections.elapsed[ties.rows]
    shared = ties.shared(station, detections.stations).toarray()
    members = [np.arange(each.start, each.stop) for each in runs(station, detections.stations)]
    jumps = []
    for number, (own, counts) in enumerate(zip(members, shared)):
        series = []
        for partner in np.argsort(-counts, kind="stable")[: min(_WITNESSES, np.count_nonzero(counts))]:
            mine, theirs = ties.in_common(own, members[partner])
            series.append(examine(time[mine], _offsets(ties.sent[mine], ties.sent[theirs])[1], detections.resolution))
        jumps.append(own_jumps(series, number == keeper))
    return jumps


def _offsets(first: Instants, second: Instants) -> tuple[int, Seconds]:
    """Return the differences of two sets of times, as the median whole seconds and the remainder of each."""
    whole = int(np.median(first.whole - second.whole))
    return whole, Instants(first.whole - whole, first.rest).after(second)


@dataclass(frozen=True)
class RoughClocks:
    """A piece's reading is ahead of the common time by `whole + offset + drift * (reading - centre)`."""

    piece: Numbers
    """Each detection's piece, which is `NONE` around a jump."""
    station: Int[np.ndarray, " pieces"]
    placed: Bool[np.ndarray, " pieces"]
    """Whether a chain of ties links the piece to the keeper."""
    centre: Int[np.ndarray, " pieces"]
    whole: Int[np.ndarray, " pieces"]
    offset: PerPiece
    drift: PerPiece
    root: int = NONE
    """The piece that was placed first, which is the keeper's if there is one."""

    def common(self, reading: Instants, piece: Numbers) -> Instants:
        lead = self.offset[piece] + self.drift[piece] * reading.since(self.centre[piece])
        return Instants(reading.whole - self.whole[piece], reading.rest - lead)

    def set_line(self, piece: int, reading: Instants, common: Instants, drift: float) -> None:
        """Fit a robust line to a piece's readings at known common times, in order.

        If they are too few, `drift` is used.
        """
        self.whole[piece], offsets = _offsets(reading, common)
        elapsed, half = reading.since(self.centre[piece]), len(offsets) // 2
        spans = elapsed[half : 2 * half] - elapsed[:half]
        if len(offsets) >= _SHOWS_DRIFT or (np.isnan(drift) and (spans > 0).any()):
            drift = float(np.median((offsets[half : 2 * half] - offsets[:half])[spans > 0] / spans[spans > 0]))
        self.drift[piece] = np.nan_to_num(drift)
        self.offset[piece] = np.median(offsets - self.drift[piece] * elapsed)
        self.placed[piece] = True


def rough_clocks(
    detections: Detections, ties: Ties, jumps: Sequence[Sequence[Jump]], keeper: int | None
) -> RoughClocks:
    """Place the pieces one by one, each against the placed one with which it has most pings in common."""
    clocks = _cut(detections, jumps)
    count, piece = len(clocks.station), clocks.piece[ties.rows]
    shared = ties.shared(piece, count)
    shared.data[shared.data < LASTING - 1] = 0
    shared.eliminate_zeros()
    # Two pieces of one station are linked only as a last resort, such as when all clocks were set at the same moment.
    same = np.flatnonzero(np.diff(clocks.station) == 0)
    trust = np.where(clocks.station[same] == keeper, 0.6, 0.5)
    graph = shared + sparse.csr_array((trust, (same, same + 1)), shared.shape)
    # The pieces of a clock that was reset are out of order. The median reading of all clocks for a ping gives their
    # true order.
    when = medians(ties.ping, detections.elapsed[ties.rows])[ties.ping]
    when = medians(piece[piece != NONE], when[piece != NONE], count)
    root = _root(clocks, graph, np.asarray(shared.sum(1)), when, keeper)
    order, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(-graph), root, directed=False)

    by_piece = np.argsort(piece, kind="stable")
    members = [by_piece[each] for each in runs(piece[by_piece], count)]
    drifts = np.full(detections.stations, np.nan)
    clocks.placed[root], drifts[clocks.station[root]] = True, 0
    for child, parent in zip(order[1:].tolist(), parents[order[1:]].tolist()):
        own, other = ties.in_common(members[child], members[parent])
        if clocks.station[child] == clocks.station[parent]:
            middle = Instants(clocks.centre[[child]], np.zeros(1))
            clocks.set_line(child, middle, clocks.common(middle, np.array([parent])), float(clocks.drift[parent]))
        else:
            common = clocks.common(ties.sent[other], piece[other])
            clocks.set_line(child, ties.sent[own], common, float(drifts[clocks.station[child]]))
        if len(own) >= _SHOWS_DRIFT:
            drifts[clocks.station[child]] = clocks.drift[child]
    if keeper is None:
        _follow_the_median(clocks, [len(each) for each in members])
    return replace(clocks, root=root)


def _cut(detections: Detections, jumps: Sequence[Sequence[Jump]]) -> RoughClocks:
    """Cut each station's record into pieces at its jumps. No piece is placed yet."""
    piece, stations = np.empty(len(detections.station), int), []
    for station, (rows, own) in enumerate(zip(detections.slices, jumps)):
        spans, time = doubtful_spans(own), detections.elapsed[rows]
        begun, ended = np.searchsorted(spans[:, 0], time), np.searchsorted(spans[:, 1], time, "right")
        piece[rows] = np.where(begun > ended, NONE, len(stations) + ended)
        stations += [station] * (len(spans) + 1)
    count, inside = len(stations), np.flatnonzero(piece != NONE)
    middles = [(each.start + each.stop) // 2 for each in runs(piece[inside], count)]
    centre = detections.reading.whole[inside[np.minimum(middles, len(inside) - 1)]]
    placed, whole = np.zeros(count, bool), np.zeros(count, int)
    return RoughClocks(piece, np.array(stations), placed, centre, whole, np.zeros(count), np.zeros(count))


def _root(clocks: RoughClocks, graph: sparse.csr_array, weight: PerPiece, when: PerPiece, keeper: int | None) -> int:
    """Choose the piece to place first.

    It is the keeper's first piece that has a fair share of its ties. With no keeper, it is the piece with the most ties
    in the largest linked set of stations.
    """
    if keeper is not None:
        own = np.flatnonzero(clocks.station == keeper)
        own = own[np.argsort(when[own])]
        return int(own[np.argmax(weight[own] >= 0.05 * weight[own].sum())])
    sets = csgraph.connected_components(graph, directed=False)[1]
    stations = np.bincount(sets[np.unique(clocks.station, return_index=True)[1]])
    return int(np.lexsort((weight, stations[sets]))[-1])


def _follow_the_median(clocks: RoughClocks, ties: Sequence[int]) -> None:
    """Make the common time that of a clock with the median offset and the median drift of the stations."""
    weight = np.where(clocks.placed, ties, -1)
    main = np.array([each.start + weight[each].argmax() for each in runs(clocks.station, clocks.station[-1] + 1)])
    main = main[clocks.placed[main]]
    centres = clocks.common(Instants(clocks.centre, np.zeros(len(weight))), np.arange(len(weight)))
    now = int(np.median(centres.whole[main]))
    since = centres.since(now)
    # The lower median is the offset of an actual station, even if two groups of clocks are years apart.
    leads = clocks.whole + clocks.offset - clocks.drift * since
    median = main[np.argsort(leads[main])[(len(main) - 1) // 2]]
    drift = np.median(clocks.drift[main])
    rate = drift / (1 - drift)  # The median clock gains this much on the old common time.
    whole, offset = clocks.whole[median], clocks.offset[median] - clocks.drift[median] * since[median]
    clocks.whole[:] -= whole
    clocks.offset[:] -= offset + rate * since
    clocks.drift[:] -= rate * (1 - clocks.drift)
