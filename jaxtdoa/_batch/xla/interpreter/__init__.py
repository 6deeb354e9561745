"""Running a traced and flattened program with NumPy, one operation at a time, so that nothing is compiled.

`translate` turns JAX's program into the steps of an `Interpreted` one. It takes each step's function from
`operations`, and leaves slices and broadcasts to `views`.
"""

from .program import Interpreted, OverBudgetError, Tally
from .translate import UnknownOperationError, translate

__all__ = ["Interpreted", "OverBudgetError", "Tally", "UnknownOperationError", "translate"]
