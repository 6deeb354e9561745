"""Fitting what all targets share: the stations' offsets, positions and noise.

A *shift* is a correction that is added to an offset, to a station's coordinate or to a kind's own parameter. A *gain*
is a factor on a station's variance.
"""
