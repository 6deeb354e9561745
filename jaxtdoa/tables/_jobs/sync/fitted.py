"""The result of fitting the clocks."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ...._analysis.clocks.posterior import CurvePosterior, Unknowns
from ...._analysis.clocks.wander import PerClock
from ..instants import Instants
from .detections import NONE, BeaconNetwork, Mask, Metres, Numbers, PerStation, Points, Seconds
from .rough import RoughClocks, Ties


@dataclass(frozen=True)
class FittedClocks:
    """The clocks of the pieces that have ties.

    Curves are in metres, and their time is the rough common time since `origin`.
    """

    rough: RoughClocks
    curve: Int[np.ndarray, " pieces"]
    """Each piece's curve, or `NONE` if it has no ties. If the slowness is fitted, it is one more curve at the end."""
    origin: int
    network: BeaconNetwork
    posterior: CurvePosterior
    unknowns: Unknowns
    position: Points
    noise: PerStation
    wander: PerClock
    """The wander of each station's clock, followed by that of the slowness."""
    ties: Ties
    """The ties that were fitted."""
    residual: Metres
    inlier: Mask
    """Whether each tie agrees with another tie of its ping."""
    speed_misfit: tuple[float, float] = (0, 0)
    """The constant change of slowness that would fit best, and the share of chi2 that it would remove."""

    def covers(self) -> Mask:
        """Mark the detections whose clock was fitted."""
        return (self.rough.piece != NONE) & (self.curve[self.rough.piece] != NONE)

    def lead(self, curve: Numbers, time: Seconds) -> Seconds:
        """Return the seconds by which some clocks are ahead of their rough straight lines."""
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
        """The posterior sigma of each station's position, as the root mean square over the axes."""
        result, axes = np.zeros(len(self.position)), self.position.shape[1]
        result[self.network.position_sigma > 0] = np.diag(self.posterior.static_covariance).reshape(-1, axes).mean(-1)
        return np.sqrt(result)
