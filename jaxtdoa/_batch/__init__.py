"""Running a function of a tile of targets over any batch, on any platform. It knows nothing of positioning."""

from .apply import Operand, jit_anywhere, per_target
from .tile_function import SHORT_REDUCTION, Outcome, lane_count

__all__ = ["SHORT_REDUCTION", "Operand", "Outcome", "jit_anywhere", "lane_count", "per_target"]
