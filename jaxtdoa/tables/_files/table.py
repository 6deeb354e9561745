"""A table as it was saved, and its known columns with the line that each row came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import polars as pl
from jaxtyping import Float

from .._errors import Origin

LINE = "line"
# The rows below a header that are looked at to tell what the columns hold.
SAMPLE_ROWS = 200
# A very wide table is told from fewer rows: these many, or those within these many cells or bytes.
LEAST_SAMPLE_ROWS, SAMPLE_CELLS, SAMPLE_BYTES = 4, 20_000, 2**17

# How a column's cells are kept: as typed, as floats, or with every digit.
Form = Literal["label", "number", "time"]
# How times were written, if not as numbers. A zone makes a date and time UTC.
Notation = Literal["time of day", "date", "date with a zone"]
# How well a row of cells would serve as the header: the names in it that options give, our own names, and all names.
Merit = tuple[int, int, int]
Judge = Callable[[Sequence[str]], Merit]


@dataclass(frozen=True)
class Sheet:
    """A file or frame whose header has been found, before any column is chosen."""

    origin: Origin
    cells: Sequence[str]  # the header, or blanks if there is none
    sample: Sequence[Sequence[str]]  # the first cells of each column, as text
    height: int  # at most this many rows
    read: Callable[[Mapping[str, tuple[int, Form]]], pl.DataFrame]  # `LINE`, and each key's column by its place
    header_line: int | None = None
    titles: Sequence[Sequence[str]] = ()  # the rows above the header
    separator: str | None = None
    # As `read`, for text whose rows may end early, though not within the given number of cells.
    read_ragged: Callable[[Mapping[str, tuple[int, Form]], int], pl.DataFrame] | None = None
    guessed_encoding: bool = False


@dataclass(frozen=True)
class Table:
    """`rows` has the known columns under their proper names, and `LINE`."""

    rows: pl.DataFrame
    origin: Origin
    cells: Sequence[str]  # the header as it was saved
    header_line: int | None = None
    guessed_encoding: bool = False
    epsilon: Mapping[str, float] = field(default_factory=dict)  # of the columns that were stored in a short float type
    notation: Notation | None = None  # of the times of arrival

    def __contains__(self, column: str) -> bool:
        return column in self.rows.columns

    def with_rows(self, rows: pl.DataFrame) -> "Table":
        return replace(self, rows=rows)

    def with_columns(self, *columns: pl.Expr | pl.Series, **named: pl.Expr | pl.Series) -> "Table":
        return self.with_rows(self.rows.with_columns(*columns, **named))

    def without(self, *columns: str) -> "Table":
        return self.with_rows(self.rows.drop(columns, strict=False))

    def without_blank_rows(self, *ignoring: str) -> "Table":
        """A row is blank even if it has cells in the columns named."""
        rows = self.rows
        columns = [column for column in rows if column.name not in (LINE, *ignoring)]
        if columns and all(column.has_nulls() for column in columns):
            rows = rows.filter(pl.any_horizontal(pl.col(column.name).is_not_null() for column in columns))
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
