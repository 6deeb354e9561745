"""Pictures of fixes, bounds and placements. Each function draws on `ax`, or on a new figure, and returns the axes.

Maps are seen from above: x and y, or for Earth-fixed models east and north of an `origin`. Axes keep the origin of
the first map on them, so maps can be laid over one another.
"""

from ._bound_map import bound_map
from ._error_curve import error_curve
from ._fixes import fixes
from ._loci import loci
from ._placement import placement
from ._residuals import residuals
from ._track import track

__all__ = ["bound_map", "error_curve", "fixes", "loci", "placement", "residuals", "track"]
