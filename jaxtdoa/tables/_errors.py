"""How a table is refused. The GNSS readers, which lie below `tables`, refuse their files in the same way."""

from .._messages import Origin, TableError, inert, listed, quoted

__all__ = ["Origin", "TableError", "inert", "listed", "quoted"]
