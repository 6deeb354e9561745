"""Time delay estimation: times of arrival (TDOA) and frequency shifts (FDOA) from recordings of sound or IQ."""

from ._arrivals import arrivals, correlations
from ._results import Arrivals, Correlations

__all__ = ["Arrivals", "Correlations", "arrivals", "correlations"]
