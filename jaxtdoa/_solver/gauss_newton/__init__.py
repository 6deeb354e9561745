"""Gauss-Newton from one start. `loop` repeats `step`, eq. (26), under `line_search`, `damping` and `stopping`."""

from .loop import Candidate, minimise

__all__ = ["Candidate", "minimise"]
