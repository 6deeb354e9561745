"""Fitting a path from one start: its cost, Gauss-Newton, and the verdict. The search and the filter share this."""
