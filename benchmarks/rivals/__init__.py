"""How often an `OK` fix is not the best fit, or has a rival that it does not report, over many small arrays.

    python -m benchmarks.rivals [plain|models] [--targets N] [--seed 0] [--axes 2|3] [--only WORD ...]

`plain` sweeps plain ranges, and `models` every other kind and option. The judges are many-start Newton searches in
NumPy, on formulas of their own. They share no code with the solver.
"""

from .plain import FAMILIES, Family, Scene, draw, faults, many_starts, solve

__all__ = ["FAMILIES", "Family", "Scene", "draw", "faults", "many_starts", "solve"]
