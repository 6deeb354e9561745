"""From recordings of sound or IQ to times of arrival and frequency shifts."""

from ._arrivals import arrivals, correlations
from ._results import Arrivals, Correlations

__all__ = ["Arrivals", "Correlations", "arrivals", "correlations"]
