"""Fitting what all targets share: the stations' offsets, positions and noise."""
