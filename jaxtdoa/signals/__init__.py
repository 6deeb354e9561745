"""From recordings of sound or IQ to times of arrival and frequency shifts."""

from ._arrivals import Arrivals, Correlations, arrivals, correlations

__all__ = ["Arrivals", "Correlations", "arrivals", "correlations"]
