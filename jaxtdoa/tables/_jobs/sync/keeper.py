"""Converting the fit's common time to the time of the keeper's clock."""

from dataclasses import dataclass

import numpy as np

from ..instants import Instants
from .detections import Detections, Indices, Mask
from .fitted import FittedClocks


@dataclass(frozen=True)
class KeptTime:
    """The keeper's time.

    The fit lets the keeper's clock wander too, and adding that wander to all times restores it.
    """

    fit: FittedClocks
    detections: Detections
    span: tuple[float, float] | None
    """The times in which the keeper is tied and has not jumped, or None if there is no keeper.

    At other times, the other clocks carry the time.
    """

    @staticmethod
    def of(fit: FittedClocks, detections: Detections, tied: Mask, keeper: int | None) -> "KeptTime":
        rows = np.flatnonzero(tied & (fit.rough.piece == fit.rough.root))
        if keeper is None or not len(rows):
            return KeptTime(fit, detections, None)
        begin, end = detections.reading[rows[[0, -1]]].since(fit.origin)
        return KeptTime(fit, detections, (begin, end))

    def from_common(self, time: Instants) -> Instants:
        if self.span is None:
            return time
        since, curve = time.since(self.fit.origin), np.full(len(time.rest), self.fit.curve[self.fit.rough.root])
        lead = np.zeros(len(since))
        for _ in range(3):  # The curve is a function of the keeper's own reading. Each round gains about six digits.
            lead = self.fit.lead(curve, np.clip(since + lead, *self.span))
        return time.less(-lead)

    def of_rows(self, rows: Indices) -> Instants:
        """Return the keeper's time of some detections, whose clocks must have been fitted."""
        return self.from_common(self.fit.common(self.detections.reading[rows], self.fit.rough.piece[rows]))
