"""Output that is written whole or not at all, and never over an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import polars as pl

from .._errors import Origin
from .labels import inert_cells
from .read import STANDARD_INPUT

_PARQUET = (".parquet", ".pq")
# Names that promise a format other than the text they would be given.
_UNWRITTEN = (".xlsx", ".xlsm", ".xls", ".ods", ".json", ".gz", ".zip", ".zst", ".feather", ".arrow")
# Rows turned into text at a time on standard output.
_CHUNK_ROWS = 50_000


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any long work, a path that cannot be written or that is one of the inputs by any name."""
    origin = Origin(str(path))
    if os.path.isdir(path):
        raise origin.error("cannot write it: it is a folder")
    if not os.path.isdir(path.parent):
        raise origin.error("cannot write it: its folder does not exist")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise origin.error("cannot write it: permission denied")
    for source in filter(None, inputs):
        with suppress(OSError, AttributeError):  # The reader tells of a missing file or a closed standard input.
            status = os.fstat(sys.stdin.fileno()) if str(source) == STANDARD_INPUT else source.stat()
            if path.is_file() and os.path.samestat(status, path.stat()):
                raise origin.error("the output would overwrite an input; choose another name")


def check_table_output(path: Path | None, inputs: Iterable[Path | None]) -> None:
    """`check_output` for the `path` of `write_table`."""
    if path is not None and str(path) != STANDARD_INPUT:
        check_output(path, inputs)
        if path.suffix.lower() in _UNWRITTEN:
            raise Origin(str(path)).error(f"cannot write {path.suffix}; name the output .csv, .tsv or .parquet")


@contextmanager
def atomic_output(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only if the block ends without an error."""
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must not be replaced by a file.
            with path.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".jaxtdoa-{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as stream:
                yield stream
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise Origin(str(path)).error(f"cannot write it: {cause.lower()}") from None


def write_table(frame: pl.DataFrame, path: Path | None) -> None:
    """Write Parquet, TSV or CSV by the path's extension, or CSV on standard output if it is None or `-`."""
    if path is None or str(path) == STANDARD_INPUT:
        _print_csv(_inert(frame))
        return
    suffix = path.suffix.lower()
    with atomic_output(path) as stream:
        if suffix in _PARQUET:
            frame.write_parquet(stream)
        else:
            _inert(frame).write_csv(stream, separator="\t" if suffix == ".tsv" else ",")


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.with_columns(pl.col(pl.Duration).dt.to_string())
    frame = frame.with_columns(inert_cells(column) for column in frame if column.dtype == pl.String)
    return frame.rename(dict(zip(frame.columns, inert_cells(pl.Series(frame.columns)))))


def _print_csv(frame: pl.DataFrame) -> None:
    """As UTF-8 whatever the locale, and through Python's stream so that a closed pipe is a `BrokenPipeError`."""
    try:
        for start in range(0, frame.height, _CHUNK_ROWS):
            sys.stdout.buffer.write(frame.slice(start, _CHUNK_ROWS).write_csv(include_header=start == 0).encode())
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Origin("standard output").error(f"cannot write it: {(error.strerror or str(error)).lower()}") from None
