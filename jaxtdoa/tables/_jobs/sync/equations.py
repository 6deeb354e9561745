"""The equations of the fine fit. In metres, each tie is

reading = sent[ping] + (1 + slowness(t)) distance + clock[station](t) + noise.
"""

import numpy as np
from scipy import sparse

from ...._analysis.clocks.curves import Curves, Samples, knots_among, most_cells
from ...._analysis.clocks.posterior import CurvePrior, Design, Unknowns
from ...._analysis.clocks.wander import PerClock, free_wander, longest_cell
from .detections import NONE, BeaconNetwork, Detections, Metres, Numbers, PerStation, Points, medians, runs
from .fitted import FittedClocks
from .rough import RoughClocks, Ties
from .weights import Weighed, Weigher

# If successive residuals correlate more than this, the clock wanders between the knots.
_CORRELATED = 0.15
# A cell between two knots has two unknowns for each clock, so it needs a few ties of each clock.
_TIES_PER_CELL = 3


class ClockEquations:
    """Holds what stays the same in all passes of the fit, and builds each pass's design matrix and prior."""

    def __init__(self, detections: Detections, ties: Ties, rough: RoughClocks, network: BeaconNetwork) -> None:
        self.detections, self.ties, self.network, self.ping = detections, ties, network, ties.ping
        self.station, self.source = detections.station[ties.rows], detections.source[ties.rows]
        piece = rough.piece[ties.rows]
        has_ties = np.bincount(piece, minlength=len(rough.station)) > 0
        self.curve_of_piece = np.where(has_ties, np.cumsum(has_ties) - 1, NONE)
        self.curve, self.clock = self.curve_of_piece[piece], rough.station[has_ties]
        self.common = rough.common(detections.reading[ties.rows], piece)
        self.origin = int(np.median(self.common.whole))
        self.time = self.common.since(self.origin)
        self.ping_time = medians(self.ping, self.time)
        # Each tie's time is counted from another tie of the same ping, so that it keeps all its digits.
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

    def weigher(self) -> Weigher:
        # The noise cannot be less than the rounding of the readings, or of the arithmetic.
        rounding = self.detections.resolution * self.network.speed / 12**0.5
        least = max(rounding, 1e-12 * float(np.median(np.abs(self.lead))), 1e-9)
        return Weigher(self.station, self.ping, self.network.host[self.source] == self.station, len(self.counts), least)

    def lengths(self, position: Points) -> tuple[Metres, Points]:
        return self.network.flights(self.source, self.station, position)

    def moved(self, statics: Unknowns) -> Points:
        position = self.network.position.copy()
        position[self.free] += statics.reshape(-1, position.shape[1])
        return position

    def shifts(self, position: Points) -> Unknowns:
        """The inverse of `moved`."""
        return (position - self.network.position)[self.free].ravel()

    def curvature(self, position: Points, weighed: Weighed) -> Unknowns:
        """Return the size of the term that Gauss-Newton omits from each station's Hessian. It is used to damp the step.

        With stationary beacons, only the prior determines some directions, such as the depths of a flat array. In
        those, the curvature of thousands of paths outweighs the prior, and undamped steps would oscillate and diverge.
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
        """Return the samples of the slowness curve at each tie. That curve exists only if the speed is fitted."""
        return curves.sample(np.full(len(self.ping), len(self.clock) - 1), self.ping_time[self.ping])

    def curves(self, cells: int) -> Curves:
        return Curves(knots_among(np.sort(self.ping_time), cells), self.begin, self.end)

    def misfit_of(self, earlier: FittedClocks) -> Metres:
        """Return these ties' residuals from an earlier fit.

        Each piece's median is removed, as that fit may have missed a jump.
        """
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
        """Return the whitened design matrix, the values to be fitted, and the factors that whiten those values."""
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
        """Return what each clock gains between the ping's time, where the design matrix samples it, and the tie's time.

        This is small, and is taken from the previous pass. If it were in the design matrix, a rate that all clocks
        share could be mistaken for a different signal speed, or could shrink the noise by slowing time down.
        """
        own, shared = (curves.sample(self.curve, time).of(unknowns) for time in (self.time, self.ping_time[self.ping]))
        return own - shared

    def _in_positions(self, station: Numbers, slope: Points) -> sparse.csr_array:
        """Return the rows' derivatives in the fitted positions, where each row depends on one station."""
        rows, axes = np.flatnonzero(np.isin(station, self.free)), slope.shape[1]
        columns = axes * np.searchsorted(self.free, station[rows])[:, None] + np.arange(axes)
        entries = slope[rows].ravel(), (np.repeat(rows, axes), columns.ravel())
        return sparse.csr_array(entries, (len(slope), axes * len(self.free)))

    def _noise_of_curves(self, noise: PerStation) -> PerClock:
        """Return each clock's noise, and then that of the slowness, which is measured over the array's width."""
        return np.append(noise, np.median(noise) / max(self.network.baselines.max() * self.network.speed, noise.max()))

    def _precision(self, curves: Curves, noise: PerStation) -> PerClock:
        ties = np.append(self.counts, len(self.ping_time)) / (len(curves.knots) - 1)
        return np.maximum(ties, 1) / self._noise_of_curves(noise) ** 2

    def bounded(self, wander: PerClock | None, curves: Curves, noise: PerStation) -> PerClock:
        """Clip the wander to its limits. Within one cell, the speed may change by no more than its sigma."""
        wander = free_wander(curves, self._noise_of_curves(noise)) if wander is None else wander.copy()
        if (sigma := self.network.speed_sigma) is not None:
            wander[-1] = min(wander[-1], sigma / self.network.speed / curves.spacing**1.5)
        return np.maximum(wander, curves.least_wander(self._precision(curves, noise)))

    def prior(self, curves: Curves, wander: PerClock, noise: PerStation) -> CurvePrior:
        start, network = np.zeros((len(self.clock), 2)), self.network
        if network.speed_sigma is not None:
            start[-1] = (np.array([1, np.ptp(curves.knots)]) * network.speed / network.speed_sigma) ** 2
        statics = np.repeat(network.position_sigma[self.free] ** -2, network.position.shape[1])
        return CurvePrior(wander[self.clock], self._precision(curves, noise)[self.clock], start, statics)

    def cells_wanted(self, curves: Curves, cells: int, wander: PerClock, noise: PerStation, weighed: Weighed) -> int:
        """Return more cells if the curves cannot follow some clock, or if the residuals are correlated."""
        heard = np.append(self.counts > 0, self.network.speed_sigma is not None)
        wanted = cells * curves.spacing / longest_cell(wander[heard], self._noise_of_curves(noise)[heard])
        signs = np.nan_to_num(np.clip(weighed.score, -2, 2))
        products, squares = (np.bincount(self.station[1:], signs[1:] * each) for each in (signs[:-1], signs[1:]))
        if (products > _CORRELATED * squares + 4 * np.sqrt(squares)).any() or wanted > 4 * cells:
            return 4 * cells
        return int(np.ceil(1.3 * wanted)) if wanted > cells else cells


def _scaled(samples: Samples, factors: Metres) -> Samples:
    return samples._replace(weights=samples.weights * factors[:, None])
