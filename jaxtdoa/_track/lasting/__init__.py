"""Errors of the stations that last for a whole track: of their offsets, positions and velocities.

Each is counted in its own sigma, so its prior is a standard normal. They are unknowns e beside the track's states. The
smoother solves for the states given e, and a small Schur complement then gives e and what it adds to the covariance.
"""
