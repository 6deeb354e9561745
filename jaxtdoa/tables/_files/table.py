"""A table's known columns, with the line that each row came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from .._columns import Header
from .._errors import Origin

LINE = "line"


@dataclass(frozen=True)
class Table:
    """`rows` has the known columns under their proper names, and `LINE`."""

    rows: pl.DataFrame
    origin: Origin
    header: Header
    header_line: int | None = None
    separator: str | None = None
    guessed_encoding: bool = False

    def __contains__(self, column: str) -> bool:
        return column in self.rows.columns

    def with_rows(self, rows: pl.DataFrame) -> "Table":
        return replace(self, rows=rows)

    def with_columns(self, *columns: pl.Expr | pl.Series, **named: pl.Expr | pl.Series) -> "Table":
        return self.with_rows(self.rows.with_columns(*columns, **named))

    def without(self, *columns: str) -> "Table":
        return self.with_rows(self.rows.drop(columns, strict=False))

    def without_blank_rows(self) -> "Table":
        rows = self.rows
        if all(column.has_nulls() for column in rows.drop(LINE)):
            rows = rows.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        if rows.is_empty():
            raise self.origin.error("there are no rows below the header", self.header_line)
        return self.with_rows(rows)

    def filled(self, column: str, fill: float) -> Float[np.ndarray, " rows"]:
        """A column's numbers, with `fill` where a cell is empty or the column absent."""
        return self.rows[column].fill_null(fill).to_numpy() if column in self else np.full(self.rows.height, fill)

    def first(self, where: pl.Expr | pl.Series) -> dict[str, Any] | None:
        """The first row where the condition holds."""
        found = self.rows.select(where).to_series().arg_true()
        return self.rows.row(found[0], named=True) if len(found) else None

    def refuse(self, where: pl.Expr | pl.Series, cause: str | Callable[[dict[str, Any]], str]) -> None:
        """Raise at the first row where the condition holds. `cause` may be a function of that row."""
        if row := self.first(where):
            raise self.origin.error(cause if isinstance(cause, str) else cause(row), row[LINE])

    def note(self, where: pl.Expr, text: str, notes: list[str]) -> None:
        """Add one note about all the rows where the condition holds."""
        if row := self.first(where):
            others = self.rows.select(where.sum()).item() - 1
            notes.append(self.origin.message(text + (f" (and {others:,} more)" if others else ""), row[LINE]))
