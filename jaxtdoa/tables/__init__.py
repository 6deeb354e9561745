"""Tables of measurements in, tables of fixes out."""

from ._errors import TableError
from ._jobs.solve_table import solve_table

__all__ = ["TableError", "solve_table"]
