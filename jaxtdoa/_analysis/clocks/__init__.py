"""The linear fit of what targets share, where that changes with time: stations' clocks, and a signal's speed.

It is sparse, and its size depends on the data, so it runs in NumPy and SciPy. Its callers make the rows with JAX.
"""
