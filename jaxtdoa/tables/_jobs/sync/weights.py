"""Each station's noise, and the weights of its ties under Cauchy's loss."""

from typing import NamedTuple

import numpy as np

from .detections import Mask, Metres, Numbers, PerStation, medians, runs

# The scale of Cauchy's loss and the threshold for an outlier, both in standard deviations.
_LOSS_SCALE, _OUTLIER = 3.0, 5.0
# A receiver times a beacon beside it poorly, so such a tie gets this weight if the station has enough others.
_OWN_WEIGHT = 0.01
# A station's noise is shrunk towards the median of all stations, which counts as `_BORROWED` observations. It stays
# above `_QUIETEST` times that median, since the residuals cannot show how much better than all the others a station is.
_BORROWED, _QUIETEST = 10, 0.02


class Weighed(NamedTuple):
    residual: Metres
    """Each tie's residual, after its ping's time of sending is removed."""
    weight: Metres
    score: Metres
    """The residual divided by its own standard deviation."""
    inlier: Mask


class Weigher:
    """Estimates the noise and the weights of some ties, which are sorted by station.

    Args:
        station: Each tie's station.
        ping: Each tie's ping.
        own: Whether each tie's beacon is mounted at its station.
        stations: The number of stations.
        least: The least noise that rounding allows, in metres.
    """

    def __init__(self, station: Numbers, ping: Numbers, own: Mask, stations: int, least: float) -> None:
        self.station, self.ping, self.least = station, ping, least
        self.of_station, self.counts = runs(station, stations), np.bincount(station, minlength=stations)
        others = ~own & (np.bincount(ping, ~own)[ping] > 1)
        of_own, of_others = (np.bincount(station, each, stations) for each in (own, others))
        self.trust = np.where(own & (2 * of_others >= of_own)[station], _OWN_WEIGHT, 1)

    def weigh(self, misfit: Metres, noise: PerStation | None, decided: PerStation) -> tuple[PerStation, Weighed]:
        """Return each station's noise and the ties' weights.

        `decided` is the effective number of unknowns of each clock.
        """
        residual = misfit - medians(self.ping, misfit)[self.ping]
        least = self.least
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

    def _centred(self, residual: Metres, noise: PerStation) -> Weighed:
        """Take one reweighted step towards each ping's robust time of sending."""
        plain = self.trust / noise[self.station] ** 2
        # A residual is smaller than its error by what the time of sending absorbs.
        per_sigma = np.sqrt(plain / np.maximum(1 - plain / np.bincount(self.ping, plain)[self.ping], 0.01))
        weight = plain / (1 + plain * residual**2 / _LOSS_SCALE**2)
        residual = residual - (np.bincount(self.ping, weight * residual) / np.bincount(self.ping, weight))[self.ping]
        score = residual * per_sigma
        inlier = np.abs(score) < _OUTLIER
        inlier &= np.bincount(self.ping, inlier)[self.ping] > 1
        return Weighed(
            residual, plain / (1 + (score / _LOSS_SCALE) ** 2), np.where(self.trust == 1, score, np.nan), inlier
        )


def _trimmed_rms(scores: Metres) -> float:
    """Return a standard deviation that outliers do not affect. NaN is ignored."""
    sizes = np.abs(scores[~np.isnan(scores)])
    if not len(sizes):
        return 1.0
    # Three standard deviations are 4.45 medians, and the tails beyond hold 2.7% of a Gaussian's variance.
    return float(np.sqrt(np.mean(sizes[sizes <= 4.45 * np.median(sizes)] ** 2) / 0.973))
