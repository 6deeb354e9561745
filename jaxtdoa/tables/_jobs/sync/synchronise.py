"""Fitting the clocks and grouping the pings, in rounds. Each fit matches more pings, and may reveal more jumps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from jaxtyping import Int

from ..instants import Instants
from .detections import NONE, BeaconNetwork, Detections, Indices, Mask, Numbers, Seconds, runs
from .faults import Misfits, doubled_readings, misfit_paths, out_of_step
from .fit import fit_clocks
from .fitted import FittedClocks
from .jumps import Jump, examine
from .matching import match_beacons
from .pings import PerTarget, echoes, impossible, intervals, part_pings
from .rough import RoughClocks, Ties, find_jumps, rough_clocks
from .stretches import tied_detections

_MOST_ROUNDS = 5
# Another round is run if it would have at least this share more ties.
_MORE_TIES = 0.02
# The beacons contradict the stated speed if another speed removes `_CONTRADICTION` of chi2. The speed is then fitted,
# with a sigma of `_SPEED_SHARE` of its value.
_CONTRADICTION, _SPEED_SHARE = 0.02, 0.1
# A speed above this, in m/s, is that of radio waves and is known. An apparent error in it is the keeper's rate or a
# wrong position.
_FASTEST_FITTED = 1e6
# A fitted speed that differs from the stated one by more than this share replaces it, for crossing times and for
# converting to metres.
_REBASED = 0.03


class Fate(IntEnum):
    """What becomes of a detection."""

    KEPT = 0
    ECHO = 1
    OWN_BEACON = 2
    AT_A_JUMP = 3
    UNTIED = 4
    PERIODIC = 5
    OVERLAP = 6
    IMPOSSIBLE = 7
    ALONE = 8


class NoTies(Exception):
    """No two stations could be tied. Its argument says, for each station, whether a periodic beacon is the cause."""


@dataclass(frozen=True)
class Synchronised:
    fit: FittedClocks
    misfits: Misfits
    tied: Mask
    fate: Int[np.ndarray, " detections"]
    rows: Indices
    """The detections that are kept."""
    ping: Numbers
    time: Instants
    """The time of each kept detection, in the fit's common time."""


def synchronise(
    detections: Detections, network: BeaconNetwork, keeper: int | None, advance: Callable[[int], None]
) -> Synchronised:
    """Fit the clocks and group the detections. Raises `NoTies` if the beacons tie no station to the keeper."""
    interval = intervals(detections)
    is_echo = echoes(detections, network, interval)
    doubled = doubled_readings(detections, ~is_echo)
    usable = ~is_echo & ~_inside(detections, doubled)
    if detections.ping is None:
        ping, is_open = match_beacons(detections, usable, network, interval)
    else:
        ping, is_open = np.where(usable, detections.ping, NONE), np.zeros(detections.stations, bool)
    jumps, fit = find_jumps(detections, Ties.of(detections, ping, network), keeper), None
    jumps = [found + spans for found, spans in zip(jumps, doubled)]
    for _ in range(_MOST_ROUNDS):
        rough, ties = _placed(detections, ping, network, jumps, keeper, is_open)
        fit = fit_clocks(detections, ties, rough, network, fit, advance)
        again = _add_jumps(jumps, detections, fit)
        if network.speed_sigma is None and network.speed < _FASTEST_FITTED and _contradicts_speed(fit):
            network, again = replace(network, speed_sigma=_SPEED_SHARE * network.speed), True
        elif abs((speed := float(np.median(fit.speed(fit.posterior.curves.knots)))) / network.speed - 1) > _REBASED:
            network, again = replace(network, speed=speed), True
        if detections.ping is None:
            rows = np.flatnonzero(usable & fit.covers() & (detections.source != NONE))
            ping = np.full(len(ping), NONE)
            ping[rows] = _pings(detections, rows, fit, interval)[0]
            again |= len(Ties.of(detections, ping, network).rows) > (1 + _MORE_TIES) * len(ties.rows)
        if not again:
            break
    assert fit is not None
    misfits = misfit_paths(detections, fit)
    tied = tied_detections(detections, fit, misfits.ties, keeper)
    if detections.ping is None:
        rows = np.flatnonzero(tied & usable & (detections.source == NONE))
        ping, time = _pings(detections, rows, fit, interval)
        tied &= ~out_of_step(detections, rows, ping, time.since(fit.origin), interval)
    return Synchronised(fit, misfits, tied, *_sorted_out(detections, fit, is_echo, tied, is_open, interval))


def _inside(detections: Detections, spans: list[list[Jump]]) -> Mask:
    result = np.zeros(len(detections.station), bool)
    for rows, own in zip(detections.slices, spans):
        edges = [edge for span in own for edge in span[:2]]
        result[rows] = np.searchsorted(edges, detections.elapsed[rows]) % 2 == 1
    return result


def _placed(
    detections: Detections,
    ping: Numbers,
    network: BeaconNetwork,
    jumps: list[list[Jump]],
    keeper: int | None,
    is_open: Mask,
) -> tuple[RoughClocks, Ties]:
    """The rough clocks, and the ties of the pieces that could be placed."""
    if len((ties := Ties.of(detections, ping, network)).rows):
        rough = rough_clocks(detections, ties, jumps, keeper)
        placed = (rough.piece != NONE) & rough.placed[rough.piece]
        if len((ties := Ties.of(detections, np.where(placed, ping, NONE), network)).rows):
            return rough, ties
    raise NoTies(is_open)


def _add_jumps(jumps: list[list[Jump]], detections: Detections, fit: FittedClocks) -> bool:
    """Add the jumps that each clock shows against the fit of all the others, and return whether there were any."""
    others = np.bincount(fit.ties.ping, fit.inlier)[fit.ties.ping] - fit.inlier
    rows, found = fit.ties.rows[others > 1], False
    piece = fit.rough.piece[rows]
    time = fit.rough.common(detections.reading[rows], piece).since(fit.origin)
    offset = fit.lead(fit.curve[piece], time) + fit.residual[others > 1] / fit.network.speed
    for station, own in zip(fit.rough.station, runs(piece, len(fit.curve))):
        more = list(examine(detections.elapsed[rows[own]], offset[own], detections.resolution).jumps())
        jumps[station] += more
        found |= bool(more)
    return found


def _contradicts_speed(fit: FittedClocks) -> bool:
    change, share = fit.speed_misfit
    return share > _CONTRADICTION and share * fit.inlier.sum() > 50 and abs(change) < 3 * _SPEED_SHARE


def _pings(detections: Detections, rows: Indices, fit: FittedClocks, interval: PerTarget) -> tuple[Numbers, Instants]:
    """The pings of some detections that have a clock, and their common times."""
    time = fit.common(detections.reading[rows], fit.rough.piece[rows])
    if detections.ping is not None:
        return detections.ping[rows], time
    noise = float(np.median(fit.noise)) / fit.network.speed
    labels = detections.station[rows], detections.target[rows]
    return part_pings(*labels, time.since(fit.origin), fit.network, interval, noise), time


def _sorted_out(
    detections: Detections, fit: FittedClocks, is_echo: Mask, tied: Mask, is_open: Mask, interval: PerTarget
) -> tuple[Numbers, Indices, Numbers, Instants]:
    """Return each detection's fate, and the rows, pings and times of the detections that are kept."""
    station, source, network = detections.station, detections.source, fit.network
    reasons = {
        Fate.ECHO: is_echo,
        Fate.AT_A_JUMP: fit.rough.piece == NONE,
        Fate.PERIODIC: ~tied & is_open[station],
        Fate.UNTIED: ~tied,
        Fate.OWN_BEACON: (source != NONE) & (network.host[source] == station),
    }
    fate = np.select(list(reasons.values()), list(map(int, reasons)), Fate.KEPT).astype(np.int8)
    rows = np.flatnonzero(fate == Fate.KEPT)
    ping, time = _pings(detections, rows, fit, interval)

    def leave_out(chosen: Mask, reason: Fate) -> None:
        nonlocal rows, ping, time
        fate[rows[chosen]] = reason
        rows, ping, time = rows[~chosen], ping[~chosen], time[~chosen]

    leave_out(ping == NONE, Fate.OVERLAP)
    noise: Seconds = np.hypot(fit.noise, fit.position_sigma)[station[rows]] / network.speed
    leave_out(impossible(ping, station[rows], time, network, noise), Fate.IMPOSSIBLE)
    if detections.ping is None:
        leave_out(np.bincount(ping)[ping] == 1, Fate.ALONE)
    return fate, rows, ping, time
