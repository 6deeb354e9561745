"""JSON records as a table. A nested field has a dotted name, and a list of objects gives its record several rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from .._errors import Origin, listed, quoted
from .._limits import MAX_COLUMNS, MAX_JSON_DEPTH, MAX_ROWS, MAX_SPREAD_ITEMS
from .header_row import named, sample_height
from .json_text import Numbered, too_deep
from .table import LINE, SAMPLE_ROWS, Body, Judge, Sheet, Wanted, counted

_Numbers = Int[np.ndarray, " rows"]

# The number of records held as Python objects at a time. With many more, the garbage collector takes most of the time.
_CHUNK_RECORDS = 500
# The excerpt also takes the chunks in which a new field first appears, up to this many chunks.
_EXCERPT_CHUNKS = 8
# A cell takes several bytes of JSON, so only records that share few fields make more cells than the file has bytes.
# This many are allowed all the same, which take 300 MiB.
_SPARE_CELLS = 20_000_000
_SCALARS = {str, type(None)}
_EPOCH = "epoch"


class Rating(NamedTuple):
    """How well some fields would serve as the table that is looked for. The greater is the better."""

    given: int  # how many of them --column names
    suits: tuple[bool, ...]
    has_names: bool
    has_own_names: bool


def rate(names: Sequence[str], judge: Judge) -> Rating:
    """Rate some fields as a table. An option matches a field's full name, but its meaning comes from the last part."""
    ends = [name.rpartition(".")[2] for name in names]
    _, own, total = judge.merit(ends)
    return Rating(judge.merit(names)[0], tuple(judge.suits(ends)) if total else (), total > 0, own > 1)


@dataclass
class _Block:
    """Cells as text. Each row belongs to one of a chunk's records, which `owners` gives by its place."""

    owners: _Numbers
    columns: dict[str, pl.Series] = field(default_factory=dict)


@dataclass
class _Chunk:
    """Consecutive records: their own fields, and the rows of each list of objects, by the list's name."""

    before: int  # how many records precede it
    lines: _Numbers
    own: _Block
    lists: dict[str, _Block] = field(default_factory=dict)

    def owners(self, rows_of: str | None) -> _Numbers:
        if rows_of is None:
            return self.own.owners
        return self.lists[rows_of].owners if rows_of in self.lists else self.own.owners[:0]

    def column(self, name: str, rows_of: str | None) -> pl.Series:
        if rows_of in self.lists and name in self.lists[rows_of].columns:
            return self.lists[rows_of].columns[name]
        owners = self.owners(rows_of)
        if name not in self.own.columns:
            return pl.Series(dtype=pl.String).clear(len(owners))
        return self.own.columns[name] if rows_of is None else self.own.columns[name].gather(owners)


@dataclass
class Records:
    """The records of a file, flattened. Which list gives the rows is settled only as it is opened."""

    origin: Origin
    format: str
    first_epoch: int = 1
    count: int = 0
    chunks: list[_Chunk] = field(default_factory=list)
    # For the records' own fields, under None, and for each list: the names, each with `before` of its first chunk.
    names: dict[str | None, dict[str, int]] = field(default_factory=lambda: {None: {}})
    objects: dict[str, int] = field(default_factory=dict)  # the first line on which a name holds an object
    lists: dict[str, int] = field(default_factory=dict)  # the first line on which it holds a list

    def excerpt(self) -> "Records":
        """The first records, and some that have the fields which those lack."""
        firsts = {0, *(before for names in self.names.values() for before in names.values())}
        return replace(self, chunks=[chunk for chunk in self.chunks if chunk.before in firsts][:_EXCERPT_CHUNKS])

    def header(self, judge: Judge) -> list[str]:
        """The names of the columns that suit best."""
        return self._names(self._ranked_lists(judge)[0][1])

    def open(self, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
        rows_of = self._choose_list(judge, notes)
        names = self._names(rows_of)
        numbered = rows_of is not None and not any(name.strip().lower() == _EPOCH for name in self.names[None])
        numbered = numbered and _EPOCH not in names
        names = [_EPOCH] * numbered + names
        owners = [chunk.owners(rows_of) for chunk in self.chunks]
        lines = pl.Series(LINE, np.concatenate([c.lines[each] for c, each in zip(self.chunks, owners)]), pl.UInt32)
        self._note_empty(rows_of, notes)

        def column(name: str, chunks: Sequence[_Chunk]) -> pl.Series:
            if numbered and name == _EPOCH:
                numbers = np.concatenate([chunk.before + chunk.owners(rows_of) for chunk in chunks])
                return pl.Series(numbers + self.first_epoch).cast(pl.String)
            return pl.concat([chunk.column(name, rows_of) for chunk in chunks], rechunk=True)

        def read(columns: Wanted) -> pl.DataFrame:
            for name in (names[place] for place, _ in columns.values()):
                if line := self.objects.get(name) or self.lists.get(name):
                    raise self.origin.error(f"{quoted(name)} is an object or a list here, and not one value", line)
            cells = (column(names[place], self.chunks).alias(key) for key, (place, _) in columns.items())
            return pl.DataFrame([lines, *cells])

        first = self.excerpt().chunks
        sample = _sample([column(name, first) for name in names])
        cells = names if judge.names is None else named(judge.names, len(names), self.origin, None)
        sheet = Sheet(self.origin, cells, sample, format=self.format, epochs=self.count * numbered)
        return sheet, Body(len(lines), read)

    def _names(self, rows_of: str | None) -> list[str]:
        return list(self.names[None] | self.names[rows_of])

    def _ranked_lists(self, judge: Judge) -> list[tuple[Rating, str | None]]:
        """Return each list with its rating, the best first.

        None stands for reading the records themselves as the rows.
        """
        ratings = {name: rate(list(names), judge) for name, names in self.names.items()}
        own = ratings.pop(None)
        if not ratings or (own.has_own_names and not any(each.given or each.has_names for each in ratings.values())):
            return [(own, None)]
        return sorted(((rating, name) for name, rating in ratings.items()), key=lambda each: each[0], reverse=True)

    def _choose_list(self, judge: Judge, notes: list[str]) -> str | None:
        (rating, best), *others = self._ranked_lists(judge)
        if best is not None and (rivals := [name for other, name in others if other == rating and name is not None]):
            example = next(iter(self.names[best]), best)
            cause = f"any of the lists {listed([best, *rivals])} could be the rows"
            remedy = f"name a field of one with --column, as in --column NAME={example}"
            raise self.origin.error(f"{cause}; {remedy}", max(self.lists[name] for name in (best, *rivals)))
        if best in self.objects:
            cause = f"{quoted(best)} is an object here, but a list on {self.origin.unit} {self.lists[best]}"
            raise self.origin.error(f"{cause}; make it a list throughout", self.objects[best])
        if unread := [name for name in self.names if name not in (None, best)]:
            rows = "each record is a row" if best is None else f"the rows are those of {quoted(best)}"
            notes.append(self.origin.message(f"{rows}, and these lists are not read: {listed(unread)}"))
        return best

    def _note_empty(self, rows_of: str | None, notes: list[str]) -> None:
        if rows_of is not None:
            empty = np.concatenate([np.delete(chunk.lines, chunk.owners(rows_of)) for chunk in self.chunks])
            if len(empty):
                text = f"the record has nothing in {quoted(rows_of) if rows_of else 'it'}, so it gives no row"
                notes.append(self.origin.message(counted(text, len(empty)), int(empty[0])))


def _sample(columns: list[pl.Series]) -> list[list[str]]:
    """The first rows, and for a column that is empty in those, the first row in which it is not."""
    height = min(sample_height(len(columns)), len(columns[0]))
    firsts = (column.is_not_null().arg_max() or 0 for column in columns)
    rows = pl.Series([*range(height), *sorted({row for row in firsts if row >= height})[:height]], dtype=pl.UInt32)
    return [column.gather(rows).fill_null("").str.strip_chars().to_list() for column in columns]


def flatten(values: Iterable[Numbered], into: Records, size: int) -> Records:
    """Fill `into` with the records among `values`, from a file of `size` bytes.

    If records share a line, messages identify them by their numbers instead.
    """
    flattener, remaining = _Flattener(into, size + _SPARE_CELLS), iter(values)
    while batch := list(islice(remaining, _CHUNK_RECORDS if into.chunks else SAMPLE_ROWS)):
        flattener.add(batch)
    if not any(into.names.values()):
        raise into.origin.error("the JSON holds no record with a value in it")
    if not np.diff(np.concatenate([chunk.lines for chunk in into.chunks])).all():
        into.origin = Origin(into.origin.name, "record")
        for chunk in into.chunks:
            chunk.lines = chunk.before + 1 + chunk.own.owners
        for firsts, numbers in ((into.objects, flattener.objects), (into.lists, flattener.lists)):
            firsts.update(numbers)
    return into


class _Flattener:
    """Takes records apart a field at a time, which is several times as quick as a record at a time."""

    def __init__(self, records: Records, most_cells: int) -> None:
        self._records, self._cells_left, self._rows = records, most_cells, 0
        # These match the fields of `Records`, but hold record numbers in place of lines.
        self.objects: dict[str, int] = {}
        self.lists: dict[str, int] = {}

    def add(self, batch: list[Numbered]) -> None:
        records = self._records
        lines, values = zip(*batch)
        chunk = _Chunk(records.count, np.array(lines), _Block(np.arange(len(batch))))
        records.chunks.append(chunk)
        records.count += len(batch)
        self._add_fields(values, "", None, 1)
        self._rows += max(len(block.owners) for block in (chunk.own, *chunk.lists.values()))
        if self._rows > MAX_ROWS:
            raise records.origin.error(f"more than {MAX_ROWS:,} rows; split the file")

    def _add_fields(self, objects: Sequence[dict[str, Any]], prefix: str, rows_of: str | None, depth: int) -> None:
        keys = dict.fromkeys(chain.from_iterable(objects))
        self._cells_left -= len(keys) * len(objects)
        if self._cells_left < 0 or len(keys) + len(self._records.names[rows_of]) > 2 * MAX_COLUMNS:
            cause = "the records have too many different fields for a table; give each the same names"
            raise self._records.origin.error(cause, int(self._records.chunks[-1].lines[0]))
        for key in keys:
            self._add_values([each.get(key) for each in objects], _printable(prefix + key), rows_of, depth)

    def _add_values(self, values: list[Any], name: str, rows_of: str | None, depth: int) -> None:
        kinds = set(map(type, values))
        if kinds & {str, bool}:
            self._add_column(values if kinds <= _SCALARS else list(map(_scalar, values)), name, rows_of)
        prefix = f"{name}." if name else ""
        if dict in kinds:
            objects = [each if type(each) is dict else {} for each in values]
            if self._enter(objects, name, rows_of, depth, self._records.objects, self.objects):
                self._add_fields(objects, prefix, rows_of, depth + 1)
        if list in kinds:
            lists = [each if type(each) is list else [] for each in values]
            if not self._enter(lists, name, rows_of, depth, self._records.lists, self.lists):
                return
            if rows_of is None and dict in set(map(type, chain.from_iterable(lists))):
                self._add_rows(lists, name, depth + 2)
            else:
                self._add_fields(list(_by_place(lists)), prefix, rows_of, depth + 1)

    def _enter(
        self,
        held: list[Any],
        name: str,
        rows_of: str | None,
        depth: int,
        lines: dict[str, int],
        numbers: dict[str, int],
    ) -> bool:
        """Whether any of these objects or lists holds something. The first that does is remembered."""
        row = next((row for row, each in enumerate(held) if each), None)
        if row is None:
            return False
        chunk = self._records.chunks[-1]
        owner = int(chunk.owners(rows_of)[row])
        if depth >= MAX_JSON_DEPTH:
            raise too_deep(self._records.origin, int(chunk.lines[owner]))
        lines.setdefault(name, int(chunk.lines[owner]))
        numbers.setdefault(name, chunk.before + owner + 1)
        return True

    def _add_rows(self, lists: list[list[Any]], name: str, depth: int) -> None:
        chunk = self._records.chunks[-1]
        items = list(chain.from_iterable(lists))
        owners = np.repeat(chunk.own.owners, list(map(len, lists)))
        if set(map(type, items)) != {dict}:
            for owner, item in zip(owners, items):
                if item is not None and type(item) is not dict:
                    cause = f"the list {quoted(name)} holds objects, but here something else too"
                    raise self._records.origin.error(cause, int(chunk.lines[owner]))
            owners, items = owners[[item is not None for item in items]], [item for item in items if item is not None]
        if name in chunk.lists:
            raise self._records.origin.error(f"two lists have the name {quoted(name)}", int(chunk.lines[owners[0]]))
        chunk.lists[name] = _Block(owners)
        self._records.names.setdefault(name, {})
        self._add_fields(items, f"{name}." if name else "", name, depth)

    def _add_column(self, cells: list[str | None], name: str, rows_of: str | None) -> None:
        chunk = self._records.chunks[-1]
        columns = (chunk.own if rows_of is None else chunk.lists[rows_of]).columns
        try:
            column = pl.Series(cells, dtype=pl.String)
        except (UnicodeError, TypeError):
            column = pl.Series([cell and _printable(cell) for cell in cells], dtype=pl.String)
        # One record may write as `"a.b"` what another nests.
        columns[name] = columns[name].fill_null(column) if name in columns else column
        self._records.names[rows_of].setdefault(name, chunk.before)


def _scalar(value: Any) -> str | None:
    return value if type(value) is str else str(value).lower() if type(value) is bool else None


def _printable(text: str) -> str:
    """An escape may give half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _by_place(lists: list[list[Any]]) -> Iterator[dict[str, Any]]:
    """Key each list's items by their numbers. A long list is a waveform or the like, and gives no columns."""
    numbers = [str(number) for number in range(1, MAX_SPREAD_ITEMS + 1)]
    return (dict(zip(numbers, each)) if len(each) <= MAX_SPREAD_ITEMS else {} for each in lists)
