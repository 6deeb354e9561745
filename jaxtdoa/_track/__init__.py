"""Tracks: the epochs' own least squares, joined by a model of the motion."""
