"""The error for a bad table, and helpers for its messages.

They live below `tables` as the GNSS readers use them too.
"""

from .._messages import Origin, TableError, inert, listed, quoted

__all__ = ["Origin", "TableError", "inert", "listed", "quoted"]
