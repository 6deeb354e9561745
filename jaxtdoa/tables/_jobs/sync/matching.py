"""Matching two stations' detections of the same beacon pings, while the offset between their clocks is unknown.

The irregular intervals between pings identify them. A short run of one station's detections is slid along the other
station's record. This gives a seed, which is an offset at which far more detections coincide than at any other. From
the seed, the offset is followed forwards and backwards until it jumps, and the remaining detections get new seeds. A
strictly periodic beacon fits at many offsets, so the other targets' detections then decide.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph

from .detections import NONE, BeaconNetwork, Detections, Indices, Mask, Numbers, Seconds

# How far two clocks' rates may differ: in the quick search, which allows for any two crystals, and in the thorough one.
_CRYSTALS, _ANY_CLOCKS = 3e-4, 1e-3
# The number of detections in the run of the quick search, and of the thorough one.
_QUICK_RUN, _THOROUGH_RUN = 32, 96
# The thorough search tries up to `_RATES` clock rates, and sorts about `_MOST_DIFFERENCES` time differences in all.
_RATES, _MOST_DIFFERENCES = 40, 4_000_000
# A seed must have at least so many more coincidences than any other offset.
_LEAST_LEAD = 5
# The number of searches that may fail for one pair of stations, and how many of the first ones are thorough.
_FAILURES, _THOROUGH_FAILURES = 8, 2
# The share of the flight between two stations by which a wrong speed or position may shift a beacon's detection.
_MISJUDGED = 0.2
# Each station is matched with `_PARTNERS` others, so that any one of them may be out of service. It is given up after
# `_MOST_TRIES` failures.
_PARTNERS, _MOST_TRIES = 3, 6
_LONGEST_BLOCK = 2048

Links = Int[np.ndarray, "2 links"]


class Matches(NamedTuple):
    ping: Numbers
    """Each detection's ping, or `NONE` if it was not matched."""
    open: Bool[np.ndarray, " stations"]
    """Whether a station's detections fitted those of another equally well at several offsets."""


class _Heard(NamedTuple):
    """One station's detections, in order of time."""

    rows: Indices
    target: Numbers
    time: Seconds
    """The clock's reading. For a beacon, the time of flight is subtracted."""

    def only(self, chosen: Mask | slice) -> "_Heard":
        return _Heard(self.rows[chosen], self.target[chosen], self.time[chosen])

    def around(self, middle: int, count: int) -> "_Heard":
        start = max(min(middle - count // 2, len(self.rows) - count), 0)
        return self.only(slice(start, start + count))


class _Record:
    """One station's detections, to be searched by target and time."""

    def __init__(self, heard: _Heard) -> None:
        self.heard = heard
        order = np.argsort(heard.target, kind="stable")
        self.rows, self.target, self.time = heard.rows[order], heard.target[order], heard.time[order]
        self.keys = self.target + 1j * self.time  # NumPy orders complex numbers by one part and then the other.

    def times_of(self, target: int) -> Seconds:
        return self.time[slice(*np.searchsorted(self.target, [target, target + 1]))]

    def nearest(self, target: Numbers, time: Seconds) -> tuple[Indices, Seconds]:
        """Return each target's nearest detection, and how much later the given time is.

        Every target must be in the record.
        """
        after = np.searchsorted(self.keys, target + 1j * time)
        sides = np.clip([after - 1, after], 0, len(self.keys) - 1)
        late = np.where(self.target[sides] == target, time - self.time[sides], np.inf)
        side, each = np.abs(late).argmin(0), np.arange(len(time))
        return self.rows[sides[side, each]], late[side, each]


class _Seed(NamedTuple):
    """At the second station's reading `time`, its clock is `offset` ahead of the first one, to within `doubt`."""

    time: float
    offset: float
    drift: float
    doubt: float


def match_beacons(
    detections: Detections, usable: Mask, network: BeaconNetwork, interval: Float[np.ndarray, " targets"]
) -> Matches:
    """Number the beacons' pings, as far as pairs of stations can be matched."""
    is_beacon, time = detections.source != NONE, detections.elapsed.copy()
    time[is_beacon] -= network.flights(detections.source[is_beacon], detections.station[is_beacon])[0] / network.speed
    beacons, others = [], []
    for rows in (np.arange(each.start, each.stop)[usable[each]] for each in detections.slices):
        rows = rows[np.argsort(time[rows], kind="stable")]
        heard = _Heard(rows, detections.target[rows], time[rows])
        beacons.append(_Record(heard.only(is_beacon[rows])))
        others.append(_Record(heard.only(~is_beacon[rows])))

    count, links = detections.stations, [np.zeros((2, 0), int)]
    partners, failures, is_open, joined = (
        np.zeros(count, int),
        np.zeros(count, int),
        np.zeros(count, bool),
        DisjointSet(range(count)),
    )
    for first, second in _pairs(beacons):
        ends = [first, second]
        wanted = (partners[ends] < _PARTNERS) | (not joined.connected(first, second))
        if not (wanted & (failures[ends] < _MOST_TRIES)).any() or (failures[ends] >= _MOST_TRIES).all():
            continue
        flight = network.baselines[first, second]
        misplaced = min(network.position_sigma[ends].max(), flight * network.speed / 3)
        slack = _MISJUDGED * flight + 2 * detections.resolution + 6 * misplaced / network.speed
        pair = _Pair(
            beacons[first], beacons[second].heard, others[first], others[second].heard, interval, slack, flight
        )
        if (found := pair.links()).size:
            links.append(found)
            partners[ends] += 1
            joined.merge(first, second)
        else:
            failures[ends] += 1
        is_open[ends] |= pair.is_open
    return Matches(_joined(np.concatenate(links, axis=1), len(time)), is_open)


def _pairs(beacons: list[_Record]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of stations that hear the same beacons, starting with those that share the most detections."""
    labels = np.unique(np.concatenate([each.target for each in beacons]))
    counts = np.array([np.bincount(np.searchsorted(labels, each.target), minlength=len(labels)) for each in beacons])
    shared = np.triu([np.minimum(own, counts).sum(-1) for own in counts], 1)
    for place in np.argsort(-shared, axis=None, kind="stable")[: np.count_nonzero(shared > _LEAST_LEAD)]:
        yield divmod(int(place), len(beacons))


def _joined(links: Links, count: int) -> Numbers:
    """Number the sets of linked detections. A detection with no link gets `NONE`."""
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    sets = csgraph.connected_components(graph, directed=False)[1]
    return np.where(np.bincount(sets)[sets] > 1, sets, NONE)


class _Pair:
    """Matches a second station's detections of the beacons to the first one's record."""

    def __init__(
        self,
        record: _Record,
        heard: _Heard,
        record_of_others: _Record,
        others: _Heard,
        interval: Float[np.ndarray, " targets"],
        slack: float,
        flight: float,
    ) -> None:
        self.record, self.heard = record, heard.only(np.isin(heard.target, record.target))
        self.record_of_others, self.others = record_of_others, others
        self.interval, self.slack, self.flight = interval, slack, flight
        self.is_open = False

    def links(self) -> Links:
        """Return the pairs of rows that belong to the same ping."""
        links, stretches, failures = [np.zeros((2, 0), int)], deque([(0, len(self.heard.rows))]), 0
        while stretches and failures < _FAILURES:
            start, stop = stretches.popleft()
            heard = self.heard.only(slice(start, stop))
            thorough = failures < _THOROUGH_FAILURES and (len(links) == 1 or stop - start > _QUICK_RUN)
            seed = self._seed(heard, thorough)
            middle, found = len(heard.rows) // 2, np.zeros((2, 0), int)
            if seed is not None:
                middle = int(np.searchsorted(heard.time, seed.time))
                ways = np.arange(middle)[::-1], np.arange(middle, len(heard.rows))
                found = np.concatenate([self._follow(heard, order, seed) for order in ways], axis=1)
            if found.shape[1] >= _LEAST_LEAD:
                links.append(np.stack([heard.rows[found[0]], found[1]]))
                left = [(start, start + found[0].min()), (start + found[0].max() + 1, stop)]
            else:
                failures, middle = failures + 1, (start + stop) // 2
                left = [(start, middle), (middle, stop)] if stop - start > _QUICK_RUN // 2 else []
            stretches.extend(each for each in left if each[1] - each[0] > _LEAST_LEAD)
        return np.concatenate(links, axis=1)

    def _seed(self, heard: _Heard, thorough: bool) -> _Seed | None:
        middle, is_open = len(heard.rows) // 2, False
        for run in (_QUICK_RUN, _THOROUGH_RUN)[: 1 + thorough]:
            seed, rivalled = _vote(self.record, heard.around(middle, run), self.slack, run > _QUICK_RUN)
            if seed is not None:
                return seed
            is_open |= rivalled
        if not is_open:
            return None
        within = (self.others.time >= heard.time[0]) & (self.others.time <= heard.time[-1])
        others = self.others.only(within & np.isin(self.others.target, self.record_of_others.target))
        middle = int(np.searchsorted(others.time, heard.time[middle]))
        for run in (_QUICK_RUN, _THOROUGH_RUN)[: 1 + thorough]:
            seed, _ = _vote(
                self.record_of_others, others.around(middle, run), self.slack + 2 * self.flight, run > _QUICK_RUN
            )
            if seed is not None and seed.doubt < self.interval[heard.target].min() / 2:
                return seed
        self.is_open = True
        return None

    def _follow(self, heard: _Heard, order: Indices, seed: _Seed) -> Links:
        """Follow the offset from a seed until it jumps.

        Return the indices in `heard` and the record's rows that match.
        """
        links, done, size = [np.zeros((2, 0), int)], 0, _QUICK_RUN
        while done < len(order):
            steps = np.arange(done, min(done + size, len(order)))
            time, target = heard.time[order[steps]], heard.target[order[steps]]
            expected = seed.offset + seed.drift * (time - seed.time)
            rows, late = self.record.nearest(target, time - expected)
            near = np.flatnonzero(np.abs(late) < self.interval[target] / 2)
            sure = near[_in_runs(self._agree(time[near], late[near]))] if len(near) else near
            chain = np.append(seed.time, time[sure]), np.append(0, late[sure])
            # An echo may end a run or begin one, so the chain also holds if it holds without either neighbour.
            steady, across = self._agree(*chain), self._agree(*chain, lag=2)
            steady[1:] |= across
            steady[:-1] |= across
            steady[:1] |= np.abs(late[sure[:1]]) < seed.doubt
            # After a long silence, the next period of a periodic beacon would agree as well.
            steady &= _CRYSTALS * np.abs(np.diff(time[sure], prepend=seed.time)) < self.interval[target[sure]] / 4
            sure = sure[: len(steady) if steady.all() else steady.argmin()]
            links.append(np.stack([order[steps[sure]], rows[sure]]))
            if not steady.all():
                break
            done, size = steps[sure[-1] if len(sure) else -1] + 1, min(2 * size, _LONGEST_BLOCK)
            if len(sure):
                last, earlier = int(sure[-1]), int(sure[len(sure) // 2])
                span = time[last] - time[earlier]
                change = (late[last] - late[earlier]) / span if abs(span) * _CRYSTALS > 4 * self.slack else 0
                seed = _Seed(time[last], expected[last] + late[last], seed.drift + change, 0)
        return np.concatenate(links, axis=1)

    def _agree(self, time: Seconds, offset: Seconds, lag: int = 1) -> Mask:
        """Return whether each offset agrees with the one `lag` places before it."""
        return np.abs(offset[lag:] - offset[:-lag]) <= self.slack + _CRYSTALS * np.abs(time[lag:] - time[:-lag])


def _in_runs(agrees: Mask) -> Mask:
    """Given whether each item agrees with the next, mark the items that are in a run of at least three."""
    middles, result = agrees[1:] & agrees[:-1], np.zeros(len(agrees) + 1, bool)
    for shift in range(3):
        result[shift : shift + len(middles)] |= middles
    return result


def _vote(record: _Record, run: _Heard, slack: float, thorough: bool) -> tuple[_Seed | None, bool]:
    """Return the offset at which most of a run coincides with the record, or None if no offset is clearly the best.

    The second result says whether several offsets fit well.
    """
    if len(run.rows) <= _LEAST_LEAD:
        return None, False
    parts = [time - record.times_of(target) for target, time in zip(run.target, run.time)]
    middle, span = (run.time[0] + run.time[-1]) / 2, run.time[-1] - run.time[0]
    differences, elapsed = np.concatenate(parts), np.repeat(run.time - middle, [len(each) for each in parts])
    rates = int(np.clip(_MOST_DIFFERENCES // len(differences), 1, _RATES)) if thorough else 1
    widest = _ANY_CLOCKS if rates > _RATES // 2 else _CRYSTALS
    width, peaks = slack + span * widest / rates, []
    for drift in widest * (2 * np.arange(rates) + 1 - rates) / rates:
        offsets = np.sort(differences - drift * elapsed)
        counts = np.searchsorted(offsets, offsets + width, "right") - np.arange(len(offsets))
        for _ in range(2):
            place = counts.argmax()
            peaks.append((counts[place], offsets[place + counts[place] // 2], drift))
            counts[np.abs(offsets - peaks[-1][1]) <= 2 * (slack + span * widest)] = 0
    best, offset, drift = max(peaks)
    rival = max((count for count, other, _ in peaks if abs(other - offset) > 2 * (slack + span * widest)), default=0)
    # A count varies by about its square root through chance alone.
    if best - rival >= max(_LEAST_LEAD, min(0.55 * best, 2.5 * np.sqrt(best))):
        return _Seed(middle, offset, drift, width), False
    return None, rival > max(_LEAST_LEAD, len(run.rows) / 3)
