"""Any source of a table, to its known columns without the blank rows."""

import os
import sys
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

import polars as pl

from .._columns import FIX_LABELS, LABELS
from .._errors import Origin, quoted
from .._limits import MAX_BYTES
from .._options import Options
from .delimited import read_delimited
from .encoding import to_utf8
from .frames import is_pandas, read_pandas, read_parquet, read_polars
from .labels import trimmed
from .table import LINE, Table
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame"
STANDARD_INPUT = "-"

_PARQUET = b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Western words have at most two accented letters in a row. Other scripts, read as Western, have little else.
_NOT_WESTERN = r"[^\x00-\x7f]{3}"
_BLOCK_BYTES = 2**24


def read_table(source: Source, role: str, wanted: Collection[str], options: Options, notes: list[str]) -> Table:
    """Read the `wanted` columns. Labels are trimmed and null where blank; numbers may still be text.

    `role` names a frame in messages. A file's format is told from its content, not from its name.
    """
    if isinstance(source, str | os.PathLike):
        table = _read_file(os.fspath(source), wanted, options, notes)
    elif isinstance(source, pl.DataFrame | pl.LazyFrame):
        table = read_polars(source.lazy(), wanted, Origin(role, "row"), notes)
    elif is_pandas(source):
        table = read_pandas(source, wanted, Origin(role, "row"), notes)
    else:
        raise TypeError(f"{role} must be a path, or a Polars or pandas frame, not {type(source).__name__}")
    return table.with_columns(*(trimmed(table.rows[name]) for name in LABELS if name in table)).without_blank_rows()


def _read_file(path: str, wanted: Collection[str], options: Options, notes: list[str]) -> Table:
    origin = Origin("standard input" if path == STANDARD_INPUT else path)
    try:
        if path == STANDARD_INPUT:
            data = _read_stream(sys.stdin.buffer, origin) if sys.stdin else b""
        else:
            with open(path, "rb") as stream:
                data = _read_stream(stream, origin, os.path.getsize(path))
    except OSError as error:
        raise origin.error(f"cannot read it: {(error.strerror or str(error)).lower()}") from None
    if data.startswith(_PARQUET):
        return read_parquet(data, wanted, origin, notes)
    if data.startswith(_WORKBOOKS):
        return read_workbook(data, wanted, origin, notes)
    data, guessed_at = to_utf8(data, options.encoding, origin)
    table = read_delimited(data, wanted, origin, options.decimal, notes)
    if guessed_at is not None:
        table = replace(table, guessed_encoding=True)
        refuse_garbled(table, *FIX_LABELS, "clock")
        notes.append(origin.message("not UTF-8, so read as Windows-1252; --encoding names another", guessed_at))
    return table


def _read_stream(stream: BinaryIO, origin: Origin, expected: int = 0) -> bytes:
    """Read in blocks, since a pipe does not tell its size."""
    blocks: list[bytes] = []
    size = 0
    while max(size, expected) <= MAX_BYTES:
        if not (block := stream.read(expected - size if expected > size else _BLOCK_BYTES)):
            return b"".join(blocks)
        blocks.append(block)
        size += len(block)
    raise origin.error(f"larger than {MAX_BYTES // 2**30} GiB; split the file")


def refuse_garbled(table: Table, *labels: str) -> None:
    """A wrong guess at the encoding changes no number, but would garble the `labels` that are given back."""
    for name in labels if table.guessed_encoding else ():
        if name in table and (row := table.first(pl.col(name).str.contains(_NOT_WESTERN))):
            cause = (
                f"the encoding is not UTF-8, and as Windows-1252 the {name} reads {quoted(row[name])}; "
                "name the code page, as in --encoding cp1251 or cp932, or save the file as UTF-8"
            )
            raise table.origin.error(cause, row[LINE])
