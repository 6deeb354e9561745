"""Fitting the noise for `--range-sigma auto` and the like, which is a step between reading and solving.

A *level* is one fitted noise scale: the factor on the sigmas of one option, or the size of a track's process noise.
"""
