"""Tracks: the epochs' own least squares, joined by a model of the motion.

The files here are the entry points, and `flow` and `series`, which everything uses. Imports point down this list.

- `calls/` checks the arguments, brings them to the shape (tracks, epochs), and runs them.
- `search/` finds a whole track with no start. `filter/` follows one epoch by epoch.
- `lasting/` fits the stations' lasting errors, for both of those.
- `fit/` is what all of those share: the cost of a path, Gauss-Newton on it, and the verdict.
- `smoother/` solves the linear problem of one step.
"""
