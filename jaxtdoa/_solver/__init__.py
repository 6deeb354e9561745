"""Weighted least squares for a tile, which is a group of targets that are solved together.

Every array here has the targets on its last axis, whose entries are called lanes. A candidate is the point at which
Gauss-Newton ends from one start. The rival is the second best candidate, if it is clearly apart from the best.
"""
