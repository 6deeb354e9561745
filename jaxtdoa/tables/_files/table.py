"""A table as it was saved, and its known columns with the line that each row came from."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import polars as pl
from jaxtyping import Float

from .._errors import Origin, TableError
from .._options import Options

LINE = "line"
# The rows below a header that are looked at to tell what the columns hold.
SAMPLE_ROWS = 200
# A very wide table has a smaller sample: what fits in these many cells or bytes, but at least `LEAST_SAMPLE_ROWS` rows.
LEAST_SAMPLE_ROWS, SAMPLE_CELLS, SAMPLE_BYTES = 4, 20_000, 2**17

# How a column's cells are kept: as typed, as floats, or with every digit.
Form = Literal["label", "number", "time"]
# How times were written, if not as numbers. A zone makes a date and time UTC.
Notation = Literal["time of day", "date", "date with a zone", "date whose day or month may be first"]
# How well a row would serve as the header: its counts of names that options give, of standard names, and of all known
# names.
Merit = tuple[int, int, int]
# The columns to read: for each key, the column's place and form.
Wanted = Mapping[str, tuple[int, Form]]


class Judge(Protocol):
    """What a reader needs to know about the table that is wanted, to choose a header row, a sheet or a JSON array."""

    @property
    def options(self) -> Options: ...
    @property
    def names(self) -> Sequence[str] | None: ...
    def merit(self, cells: Sequence[str]) -> Merit: ...
    def suits(self, cells: Sequence[str]) -> tuple[bool, ...]: ...


@dataclass(frozen=True)
class Sheet:
    """The top of a file or frame whose header has been found, before any column is chosen."""

    origin: Origin
    cells: Sequence[str]  # the header, or blanks if there is none
    sample: Sequence[Sequence[str]]  # the first cells of each column, as text
    header_line: int | None = None
    above: int = 0  # how many lines lie above the data
    titles: Sequence[Sequence[str]] = ()  # the rows above the header
    separator: str = ""
    guessed_encoding: bool = False
    format: str = ""  # for people, such as "JSON Lines, in gzip"
    implied: Mapping[str, object] = field(default_factory=dict)  # the options that the format implies
    epochs: int = 0  # how many epochs its reader numbered, from `Input.first_epoch`

    def filled(self, place: int) -> list[str]:
        """Return those of a column's first cells that are not empty."""
        return list(filter(None, self.sample[place]))

    def first(self, place: int) -> str:
        return next(filter(None, self.sample[place]), "")


class Body(NamedTuple):
    """The rows of a `Sheet`. It holds the whole file."""

    height: int  # at most this many rows
    read: Callable[[Wanted], pl.DataFrame]  # it gives `LINE` too
    # This is like `read`, but lets a row of text end early, as long as it has the given number of cells.
    read_ragged: Callable[[Wanted, int], pl.DataFrame] | None = None


class Parsed(Protocol):
    """A file that had to be read whole before it had a header."""

    def open(self, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]: ...
    def excerpt(self) -> "Parsed": ...


@dataclass(frozen=True)
class Table:
    """`rows` has the known columns under their proper names, and `LINE`."""

    rows: pl.DataFrame
    origin: Origin
    cells: Sequence[str]  # the header as it was saved
    header_line: int | None = None
    guessed_encoding: bool = False
    epsilon: Mapping[str, float] = field(default_factory=dict)  # the precision of columns stored in short floats
    notation: Notation | None = None  # how the times of arrival were written

    def __contains__(self, column: str) -> bool:
        return column in self.rows.columns

    def among(self, *columns: str) -> list[str]:
        """Return those of the columns that the table has."""
        return [column for column in columns if column in self]

    def with_rows(self, rows: pl.DataFrame) -> "Table":
        return replace(self, rows=rows)

    def with_columns(self, *columns: pl.Expr | pl.Series, **named: pl.Expr | pl.Series) -> "Table":
        return self.with_rows(self.rows.with_columns(*columns, **named))

    def without(self, *columns: str) -> "Table":
        return self.with_rows(self.rows.drop(columns, strict=False))

    def without_blank_rows(self, *ignoring: str) -> "Table":
        """Drop the blank rows. Cells in the columns that `ignoring` names do not make a row count as filled."""
        rows = self.rows
        columns = [column for column in rows if column.name not in (LINE, *ignoring)]
        if columns and all(column.has_nulls() for column in columns):
            rows = rows.filter(pl.any_horizontal(pl.col(column.name).is_not_null() for column in columns))
        return self.with_rows(rows)

    def filled_with(self, column: str, fill: float | str) -> "Table":
        """Return the table with `fill` in a column's empty cells. The column is added if it is absent."""
        return self.with_columns((pl.col(column).fill_null(fill) if column in self else pl.lit(fill)).alias(column))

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
            notes.append(self.origin.message(counted(text, self.rows.select(where.sum()).item()), row[LINE]))


def counted(text: str, rows: int) -> str:
    """Extend a note about the first of several rows with the number of further rows."""
    return f"{text} (and {rows - 1:,} more)" if rows > 1 else text


@contextmanager
def reading(origin: Origin, form: str) -> Iterator[None]:
    """Turn any failure of a reader into a `TableError`. That includes a Rust panic, which is not an `Exception`."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, TableError) or not (isinstance(error, Exception) or "Panic" in type(error).__name__):
            raise
        raise origin.error(f"cannot read it as {form} ({str(error).partition(chr(10))[0]})") from None
