"""Stations' positions from the ranges between them. The search is NumPy and SciPy, and the derivative is JAX's."""
