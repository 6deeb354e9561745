"""Matplotlib plots of fixes, tracks, residuals, bounds and placements.

Each function draws on `ax`, or on a new figure, and returns the axes. Maps are seen from above: they show x and y, or
for an Earth-fixed model the metres east and north of an `origin`. Axes remember the origin of the first map that is
drawn on them, so maps can be laid over one another.
"""

from ._bound_map import bound_map
from ._error_curve import error_curve
from ._fixes import fixes
from ._loci import loci
from ._placement import placement
from ._residuals import residuals
from ._track import track

__all__ = ["bound_map", "error_curve", "fixes", "loci", "placement", "residuals", "track"]
