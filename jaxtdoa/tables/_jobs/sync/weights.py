"""Each station's noise, and the weights of its ties under Cauchy's loss."""

from typing import NamedTuple

import numpy as np

from .detections import Mask, Metres, Numbers, PerStation, medians, runs

# In standard deviations: the scale of Cauchy's loss, and where an outlier begins.
_LOSS_SCALE, _OUTLIER = 3.0, 5.0
# A receiver hears a beacon beside it poorly, so such a tie counts this little wherever the station has others.
_OWN_WEIGHT = 0.01
# A station's noise starts from the median one, as if that had been seen so many times, and stays above this share of
# it. A station that is far better than all the others shows only that it is.
_BORROWED, _QUIETEST = 10, 0.02


class Weighed(NamedTuple):
    residual: Metres
    """Less the ping's time of sending."""
    weight: Metres
    score: Metres
    """The residual in its own standard deviations."""
    inlier: Mask


class Weigher:
    """Weighs some ties, which are in order of station.

    Args:
        station, ping: Of each tie.
        own: Whether a tie's beacon hangs at its station.
        stations: How many there are.
        least: The least noise that rounding allows, in metres.
    """

    def __init__(self, station: Numbers, ping: Numbers, own: Mask, stations: int, least: float) -> None:
        self.station, self.ping, self.least = station, ping, least
        self.of_station, self.counts = runs(station, stations), np.bincount(station, minlength=stations)
        others = ~own & (np.bincount(ping, ~own)[ping] > 1)
        of_own, of_others = (np.bincount(station, each, stations) for each in (own, others))
        self.trust = np.where(own & (2 * of_others >= of_own)[station], _OWN_WEIGHT, 1)

    def weigh(self, misfit: Metres, noise: PerStation | None, decided: PerStation) -> tuple[PerStation, Weighed]:
        """Each station's noise, and the ties' weights at that. `decided` counts the unknowns that each clock took."""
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
        """One step towards each ping's robust time of sending."""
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
    """A standard deviation that outliers do not touch. NaN counts for nothing."""
    sizes = np.abs(scores[~np.isnan(scores)])
    if not len(sizes):
        return 1.0
    # Three standard deviations are 4.45 medians, and the tails beyond hold 2.7% of a Gaussian's variance.
    return float(np.sqrt(np.mean(sizes[sizes <= 4.45 * np.median(sizes)] ** 2) / 0.973))
