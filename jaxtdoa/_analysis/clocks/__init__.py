"""The linear fit of shared quantities that change with time, such as the stations' clocks and a signal's speed.

The fit is sparse, and its size depends on the data, so it runs in NumPy and SciPy. Its callers build the rows of the
design matrix with JAX.
"""
