"""The measurement equations: the rows of the Jacobian A, their weights, and the normal equations.

The code works on a tile, which is a group of targets that are solved together. Each array has the targets on its last
axis, whose entries are called lanes. A channel is the solver's view of one kind of measurement.
"""
