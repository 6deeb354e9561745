"""Optimal sensor placement: moving the stations to where the Cramér-Rao bound is least."""
