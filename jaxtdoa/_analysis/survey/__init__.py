"""Network localisation: the stations' positions from the ranges between them.

The search runs in NumPy and SciPy, and JAX gives the derivative. A station can *flex* if it can move continuously while
the ranges stay the same. It can *fold* if a separate position fits them too, which is a flip ambiguity. A *rival* is
another layout that fits about as well as the best.
"""
