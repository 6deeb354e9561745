"""Weighted least squares for a tile of targets. Every array here has the targets on its last axis, the lanes."""
