"""The fine fit: what the rough clocks leave, as smooth curves, with the stations' positions and the speed on request.

In metres, each tie is    reading = sent[ping] + (1 + slowness(t)) distance + clock[station](t) + noise.

The knots start far apart and close in until the curves follow the clocks. Each pass weighs the ties by Cauchy's loss
at the noise that the last one left, so ever smaller outliers lose their say.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ...._analysis.clocks.curves import Curves, Samples, knots_among, most_cells
from ...._analysis.clocks.posterior import Posterior, Prior, Unknowns
from ...._analysis.clocks.posterior import Rows as Design
from ...._analysis.clocks.wander import PerClock, better_wander, free_wander, longest_cell
from .detections import NONE, Detections, Instants, Mask, Network, Numbers, PerStation, Points, Seconds, medians, runs
from .rough import RoughClocks, Ties

Metres = Float[np.ndarray, " ties"]

# In standard deviations: the scale of Cauchy's loss, and where an outlier begins.
_LOSS_SCALE, _OUTLIER = 3.0, 5.0
# A receiver hears a beacon beside it poorly, so such a tie counts this little wherever the station has others.
_OWN_WEIGHT = 0.01
# A station's noise starts from the median one, as if that had been seen so many times, and stays above this share of
# it. A station that is far better than all the others shows only that it is.
_BORROWED, _QUIETEST = 10, 0.02
# Successive residuals that correlate more than this show wander between the knots.
_CORRELATED = 0.15
# The passes end when the corrections move by less than this share of the noise, in the root mean square.
_SETTLED, _MOST_PASSES = 0.05, 40
# Nor may the logarithms of the median wander, or of any noise, move by more than these.
_STEADY_WANDER, _STEADY_NOISE = 0.2, 0.05
# A cell has two unknowns for each clock, so it needs a few ties of each.
_TIES_PER_CELL = 3


@dataclass(frozen=True)
class FittedClocks:
    """The clocks of the pieces that have ties. Curves are in metres, over the rough common time since `origin`."""

    rough: RoughClocks
    curve: Int[np.ndarray, " pieces"]
    """`NONE` for a piece with no ties. A fitted slowness is one more curve, and the last."""
    origin: int
    network: Network
    posterior: Posterior
    unknowns: Unknowns
    position: Points
    noise: PerStation
    wander: PerClock
    """Of each station, and then of the slowness."""
    ties: Ties
    """Those that were fitted."""
    residual: Metres
    inlier: Mask
    """Whether a tie agrees with another of its ping."""
    speed_misfit: tuple[float, float] = (0, 0)
    """The change of a steady slowness that would fit best, and the share of chi2 that it would take off."""

    def covers(self) -> Mask:
        """The detections that have a clock."""
        return (self.rough.piece != NONE) & (self.curve[self.rough.piece] != NONE)

    def lead(self, curve: Numbers, time: Seconds) -> Seconds:
        """By how much some clocks are ahead of their rough lines."""
        return self.posterior.curves.sample(curve, time).of(self.unknowns) / self.network.speed

    def common(self, reading: Instants, piece: Numbers) -> Instants:
        time = self.rough.common(reading, piece)
        return time.less(self.lead(self.curve[piece], time.since(self.origin)))

    def speed(self, time: Seconds) -> Float[np.ndarray, " rows"]:
        if self.network.speed_sigma is None:
            return np.full(len(time), self.network.speed)
        curves = self.posterior.curves
        slowness = curves.sample(np.full(len(time), len(curves.first) - 1), np.clip(time, *curves.knots[[0, -1]]))
        return self.network.speed / (1 + slowness.of(self.unknowns))

    @property
    def position_sigma(self) -> PerStation:
        """On each axis, in the root mean square."""
        result, axes = np.zeros(len(self.position)), self.position.shape[1]
        result[self.network.position_sigma > 0] = np.diag(self.posterior.static_covariance).reshape(-1, axes).mean(-1)
        return np.sqrt(result)


class _Weighed(NamedTuple):
    residual: Metres
    """Less the ping's time of sending."""
    weight: Metres
    score: Metres
    """The residual in its own standard deviations."""
    inlier: Mask


def fit_clocks(
    detections: Detections,
    ties: Ties,
    rough: RoughClocks,
    network: Network,
    earlier: FittedClocks | None,
    advance: Callable[[int], None],
) -> FittedClocks:
    """The ties are those of placed pieces. An `earlier` fit, of other ties or pieces, is where this one starts."""
    problem = _Problem(detections, ties, rough, network)
    position, wander, cells = network.position, None, 1
    misfit, noise = problem.lead - problem.lengths(position)[0], None
    if earlier is not None:
        position, wander, cells = earlier.position, earlier.wander, len(earlier.posterior.curves.knots) - 1
        misfit, noise = problem.misfit_of(earlier), earlier.noise
    noise, weighed = problem.weigh(misfit, noise, np.zeros(detections.stations))
    gain, slowness, passes = 0.0, np.zeros(len(misfit)), 0
    fits_speed = network.speed_sigma is not None
    while True:
        passes += 1
        curves = problem.curves(cells)
        wander = problem.bounded(wander, curves, noise)
        rows, values, root = problem.rows(curves, position, slowness, weighed.weight)
        prior, damping = problem.prior(curves, wander, noise), problem.curvature(position, weighed)
        posterior = Posterior(curves, rows, prior._replace(statics=prior.statics + damping))
        stay = np.concatenate([np.zeros(curves.size), damping * problem.shifts(position)])
        unknowns = posterior.solve((values - gain) * root, stay)
        gain, slowness = (
            problem.gain(curves, unknowns),
            problem.slowness(curves).of(unknowns) if fits_speed else slowness,
        )
        fitted = (rows.curves @ unknowns[: curves.size] + rows.statics @ unknowns[curves.size :]) / root
        # In the prior's sigmas: the step, and the most that the damping can have held back.
        step = (
            np.abs(unknowns[curves.size :] - problem.shifts(position)) * (prior.statics + damping) / prior.statics**0.5
        )
        position, roughness = problem.moved(unknowns[curves.size :]), posterior.roughness(unknowns)
        decided = np.bincount(problem.clock, roughness[1] + 2, len(wander))[:-1]
        former, before = noise, weighed
        noise, weighed = problem.weigh(values - gain - fitted, noise, decided)
        advance(1)

        old, wander = wander, better_wander(wander, roughness, problem.clock, slice(0, -1))
        finer = min(problem.cells_wanted(curves, cells, wander, noise, weighed), problem.most_cells)
        change = ((weighed.residual - before.residual) / noise[problem.station])[weighed.inlier & before.inlier]
        steady = np.median(np.abs(np.log(problem.bounded(wander, curves, noise) / old))) < _STEADY_WANDER
        steady &= step.max(initial=0) < _SETTLED
        steady &= np.abs(np.log(noise / former)).max() < _STEADY_NOISE
        if (finer <= cells and steady and change @ change <= _SETTLED**2 * len(change)) or passes == _MOST_PASSES:
            break
        cells = max(cells, finer)
        del posterior, rows  # The next factor needs their room.
    speed_misfit = _speed_misfit(posterior, problem.lengths(position)[0] * root, weighed.residual * root)
    return FittedClocks(
        rough=rough,
        curve=problem.curve_of_piece,
        origin=problem.origin,
        network=network,
        posterior=posterior,
        unknowns=unknowns,
        position=position,
        noise=noise,
        wander=wander,
        ties=ties,
        residual=weighed.residual,
        inlier=weighed.inlier,
        speed_misfit=speed_misfit,
    )


def _speed_misfit(posterior: Posterior, lengths: Metres, residual: Metres) -> tuple[float, float]:
    """A score test: the residuals against the part of the lengths that the other unknowns cannot absorb."""
    left = posterior.residuals(lengths, posterior.solve(lengths))
    information, score = left @ lengths, left @ residual
    if not information > 1e-6 * (lengths @ lengths) or not residual.any():
        return 0, 0
    return float(score / information), float(score**2 / information / (residual @ residual))


class _Problem:
    """What stays the same in all the passes."""

    def __init__(self, detections: Detections, ties: Ties, rough: RoughClocks, network: Network) -> None:
        self.detections, self.ties, self.network, self.ping = detections, ties, network, ties.ping
        self.station, self.source = detections.station[ties.rows], detections.source[ties.rows]
        self.of_station, piece = runs(self.station, detections.stations), rough.piece[ties.rows]
        has_ties = np.bincount(piece, minlength=len(rough.station)) > 0
        self.curve_of_piece = np.where(has_ties, np.cumsum(has_ties) - 1, NONE)
        self.curve, self.clock = self.curve_of_piece[piece], rough.station[has_ties]
        self.common = rough.common(detections.reading[ties.rows], piece)
        self.origin = int(np.median(self.common.whole))
        self.time = self.common.since(self.origin)
        self.ping_time = medians(self.ping, self.time)
        # Each tie counts from one of its ping, so that it keeps all its digits.
        first = np.empty(len(self.ping_time), int)
        first[self.ping] = np.arange(len(piece))
        self.lead = self.common.after(self.common[first[self.ping]]) * network.speed

        inside = np.flatnonzero(rough.piece != NONE)
        ends = np.array(
            [
                inside[[each.start, each.stop - 1]]
                for each, has in zip(runs(rough.piece[inside], len(has_ties)), has_ties)
                if has
            ]
        )
        self.begin, self.end = (
            rough.common(detections.reading[rows], rough.piece[rows]).since(self.origin) for rows in ends.T
        )
        if network.speed_sigma is not None:
            self.clock = np.append(self.clock, detections.stations)
            self.begin, self.end = np.append(self.begin, -np.inf), np.append(self.end, np.inf)
        self.counts = np.bincount(self.station, minlength=detections.stations)
        self.free = np.flatnonzero(network.position_sigma > 0)
        memory = most_cells(int(np.count_nonzero(self.counts)) + 1, network.position[self.free].size)
        self.most_cells = int(np.clip(np.quantile(self.counts[self.counts > 0], 0.75) // _TIES_PER_CELL, 1, memory))
        self.trust = self._trust()

    def _trust(self) -> Metres:
        own = self.network.host[self.source] == self.station
        others = ~own & (np.bincount(self.ping, ~own)[self.ping] > 1)
        of_own, of_others = (np.bincount(self.station, each, len(self.counts)) for each in (own, others))
        return np.where(own & (2 * of_others >= of_own)[self.station], _OWN_WEIGHT, 1)

    def lengths(self, position: Points) -> tuple[Metres, Points]:
        return self.network.flights(self.source, self.station, position)

    def moved(self, statics: Unknowns) -> Points:
        position = self.network.position.copy()
        position[self.free] += statics.reshape(-1, position.shape[1])
        return position

    def shifts(self, position: Points) -> Unknowns:
        """The inverse of `moved`."""
        return (position - self.network.position)[self.free].ravel()

    def curvature(self, position: Points, weighed: _Weighed) -> Unknowns:
        """The size of what Gauss-Newton leaves out of each station's Hessian, by which its step is damped.

        Beacons at rest leave some directions to the prior, such as the depths of a flat array. There the bend of
        thousands of paths outweighs it, and plain steps would swing ever wider.
        """
        if not len(self.free):
            return np.zeros(0)
        (length, slope), count, axes = self.lengths(position), len(position), position.shape[1]
        pull, host = (
            weighed.weight * weighed.residual / np.where(length > 0, length, np.inf),
            self.network.host[self.source],
        )
        squares = np.zeros(count)
        for row, column in np.ndindex(axes, axes):
            bend = pull * ((row == column) - slope[:, row] * slope[:, column])
            squares += (
                np.bincount(self.station, bend, count) + np.bincount(host[host != NONE], bend[host != NONE], count)
            ) ** 2
        return np.repeat(np.sqrt(squares[self.free]), axes)

    def slowness(self, curves: Curves) -> Samples:
        """At each tie, if it is fitted."""
        return curves.sample(np.full(len(self.ping), len(self.clock) - 1), self.ping_time[self.ping])

    def curves(self, cells: int) -> Curves:
        return Curves(knots_among(np.sort(self.ping_time), cells), self.begin, self.end)

    def misfit_of(self, earlier: FittedClocks) -> Metres:
        """What an earlier fit leaves of these ties, but for a constant in each piece, as it may have missed a jump."""
        rows, known = self.ties.rows, earlier.covers()[self.ties.rows]
        time = earlier.common(self.detections.reading[rows[known]], earlier.rough.piece[rows[known]])
        first = np.zeros(len(self.ping_time), int)
        first[self.ping[known]] = np.arange(known.sum())
        speed = earlier.speed(time.since(earlier.origin))
        misfit = np.zeros(len(rows))
        misfit[known] = time.after(time[first[self.ping[known]]]) * speed - self.lengths(earlier.position)[0][known]
        misfit[known] -= medians(self.ping[known], misfit[known])[self.ping[known]]
        misfit[known] -= medians(self.curve[known], misfit[known])[self.curve[known]]
        return misfit

    def rows(self, curves: Curves, position: Points, slowness: Metres, weight: Metres) -> tuple[Design, Metres, Metres]:
        """The whitened design, the values that it is to fit, and what whitens those."""
        root, near, count = np.sqrt(weight), self.ping_time[self.ping], len(weight)
        length, slope = self.lengths(position)
        design = _scaled(curves.sample(self.curve, near), root).matrix(curves.size)
        if self.network.speed_sigma is not None:
            design = design + _scaled(self.slowness(curves), root * length).matrix(curves.size)
            slope = slope * (1 + slowness[:, None])
        statics = sparse.csr_array((count, 0))
        if len(self.free):
            statics = self._in_positions(self.station, slope) - self._in_positions(
                self.network.host[self.source], slope
            )
        values = self.lead - length + statics @ self.shifts(position)
        share = np.sqrt(weight / np.bincount(self.ping, weight)[self.ping])
        own = sparse.csc_array((share, self.ping, np.arange(count + 1)), (len(self.ping_time), count)).tocsr()
        return Design(design, sparse.csr_array(statics * root[:, None]), own), values, root

    def gain(self, curves: Curves, unknowns: Unknowns) -> Metres:
        """What each clock gains between its ping's time, at which the rows take it, and the tie's own.

        It is small, and is taken from the pass before. In the rows it would let a rate that all clocks share pass for
        another speed of the signal, or shrink the noise by slowing time down.
        """
        own, shared = (curves.sample(self.curve, time).of(unknowns) for time in (self.time, self.ping_time[self.ping]))
        return own - shared

    def _in_positions(self, station: Numbers, slope: Points) -> sparse.csr_array:
        """Design with a slope in the position of one station each, if that is fitted."""
        rows, axes = np.flatnonzero(np.isin(station, self.free)), slope.shape[1]
        columns = axes * np.searchsorted(self.free, station[rows])[:, None] + np.arange(axes)
        entries = slope[rows].ravel(), (np.repeat(rows, axes), columns.ravel())
        return sparse.csr_array(entries, (len(slope), axes * len(self.free)))

    def _noise_of_curves(self, noise: PerStation) -> PerClock:
        """With that of the slowness last, which shows over about the width of the array."""
        return np.append(noise, np.median(noise) / max(self.network.baselines.max() * self.network.speed, noise.max()))

    def _precision(self, curves: Curves, noise: PerStation) -> PerClock:
        ties = np.append(self.counts, len(self.ping_time)) / (len(curves.knots) - 1)
        return np.maximum(ties, 1) / self._noise_of_curves(noise) ** 2

    def bounded(self, wander: PerClock | None, curves: Curves, noise: PerStation) -> PerClock:
        """The wander within its limits. The speed changes by no more than its sigma in a cell."""
        wander = free_wander(curves, self._noise_of_curves(noise)) if wander is None else wander.copy()
        if (sigma := self.network.speed_sigma) is not None:
            wander[-1] = min(wander[-1], sigma / self.network.speed / curves.spacing**1.5)
        return np.maximum(wander, curves.least_wander(self._precision(curves, noise)))

    def prior(self, curves: Curves, wander: PerClock, noise: PerStation) -> Prior:
        start, network = np.zeros((len(self.clock), 2)), self.network
        if network.speed_sigma is not None:
            start[-1] = (np.array([1, np.ptp(curves.knots)]) * network.speed / network.speed_sigma) ** 2
        statics = np.repeat(network.position_sigma[self.free] ** -2, network.position.shape[1])
        return Prior(wander[self.clock], self._precision(curves, noise)[self.clock], start, statics)

    def weigh(self, misfit: Metres, noise: PerStation | None, decided: PerStation) -> tuple[PerStation, _Weighed]:
        """Each station's noise, and the ties' weights at that. `decided` counts the unknowns that each clock took."""
        residual = misfit - medians(self.ping, misfit)[self.ping]
        # Rounding, of the readings or else of the arithmetic.
        least = max(
            self.detections.resolution * self.network.speed / 12**0.5, 1e-12 * np.median(np.abs(self.lead)), 1e-9
        )
        noise = np.full(len(self.counts), max(np.quantile(np.abs(residual), 0.75), least)) if noise is None else noise
        for _ in range(2):
            weighed = self._centred(residual, noise)
            residual, found = weighed.residual, np.zeros(len(noise))
            for station, rows in enumerate(self.of_station):
                found[station] = noise[station] * _trimmed_rms(weighed.score[rows])
            spare = np.maximum(self.counts - decided, 0.2 * self.counts)
            found *= np.sqrt(self.counts / np.maximum(spare, 1e-9))
            typical = max(float(np.median(found[self.counts > 0])), least)
            noise = typical * (found / typical) ** (spare / (spare + _BORROWED))
            noise = np.maximum(noise, max(_QUIETEST * typical, least))
        return noise, self._centred(residual, noise)

    def _centred(self, residual: Metres, noise: PerStation) -> _Weighed:
        """One step towards each ping's robust time of sending."""
        plain = self.trust / noise[self.station] ** 2
        # A residual is smaller than its error by what the time of sending absorbs.
        per_sigma = np.sqrt(plain / np.maximum(1 - plain / np.bincount(self.ping, plain)[self.ping], 0.01))
        weight = plain / (1 + plain * residual**2 / _LOSS_SCALE**2)
        residual = residual - (np.bincount(self.ping, weight * residual) / np.bincount(self.ping, weight))[self.ping]
        score = residual * per_sigma
        inlier = np.abs(score) < _OUTLIER
        inlier &= np.bincount(self.ping, inlier)[self.ping] > 1
        return _Weighed(
            residual, plain / (1 + (score / _LOSS_SCALE) ** 2), np.where(self.trust == 1, score, np.nan), inlier
        )

    def cells_wanted(self, curves: Curves, cells: int, wander: PerClock, noise: PerStation, weighed: _Weighed) -> int:
        """More cells, if the curves cannot follow some clock, or if residuals show wander that the knots step over."""
        heard = np.append(self.counts > 0, self.network.speed_sigma is not None)
        wanted = cells * curves.spacing / longest_cell(wander[heard], self._noise_of_curves(noise)[heard])
        signs = np.nan_to_num(np.clip(weighed.score, -2, 2))
        products, squares = (np.bincount(self.station[1:], signs[1:] * each) for each in (signs[:-1], signs[1:]))
        if (products > _CORRELATED * squares + 4 * np.sqrt(squares)).any() or wanted > 4 * cells:
            return 4 * cells
        return int(np.ceil(1.3 * wanted)) if wanted > cells else cells


def _scaled(samples: Samples, factors: Metres) -> Samples:
    return samples._replace(weights=samples.weights * factors[:, None])


def _trimmed_rms(scores: Metres) -> float:
    """A standard deviation that outliers do not touch. NaN counts for nothing."""
    sizes = np.abs(scores[~np.isnan(scores)])
    if not len(sizes):
        return 1.0
    # Three standard deviations are 4.45 medians, and the tails beyond hold 2.7% of a Gaussian's variance.
    return float(np.sqrt(np.mean(sizes[sizes <= 4.45 * np.median(sizes)] ** 2) / 0.973))
