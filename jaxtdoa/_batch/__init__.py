"""Running a function of a tile of targets over any batch, on any platform. It knows nothing of positioning.

A tile is a group of targets that are worked on together. Its arrays have the targets on their last axis, and each place
on that axis is a lane.
"""

from .apply import Operand, batch_of, jit_anywhere, jit_when_repeated, pack_per_target, per_target
from .tile_function import SHORT_REDUCTION, Outcome, lane_count

__all__ = [
    "SHORT_REDUCTION",
    "Operand",
    "Outcome",
    "batch_of",
    "jit_anywhere",
    "jit_when_repeated",
    "lane_count",
    "pack_per_target",
    "per_target",
]
