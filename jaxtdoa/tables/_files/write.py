"""Output that is written whole or not at all, and never over an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import polars as pl

from .._errors import Origin
from .labels import inert_cells
from .maps import MAP_FORMATS, Features
from .read import STANDARD_INPUT

if TYPE_CHECKING:
    import pandas as pd

Destination = str | os.PathLike[str] | None
STANDARD_OUTPUT = Path("-")

_PARQUET = (".parquet", ".pq")
# Names that promise a format other than the text they would be given.
_UNWRITTEN = (".xlsx", ".xlsm", ".xls", ".ods", ".json", ".gz", ".zip", ".zst", ".feather", ".arrow", ".kmz")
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
    if path is not None and path != STANDARD_OUTPUT:
        check_output(path, inputs)
        if path.suffix.lower() in _UNWRITTEN:
            formats = ".csv, .tsv or .parquet, or for a map .geojson, .kml or .gpx"
            raise Origin(str(path)).error(f"cannot write {path.suffix}; name the output {formats}")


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


def write_table(table: "pl.DataFrame | pd.DataFrame", path: "str | os.PathLike[str]", *, lines: bool = False) -> None:
    """Write a frame as the command writes its own: whole or not at all, in the format that `path` ends in.

    Args:
        table: A Polars or pandas frame. For a map format it needs `latitude` and `longitude`.
        path: A `.csv`, `.tsv`, `.parquet`, `.geojson`, `.kml` or `.gpx` file, or `-` for CSV on standard output.
        lines: In a map format, whether to join each target's rows by a line, as for a track.

    Raises:
        TableError: The file cannot be written.
    """
    check_table_output(Path(path), [])
    if not isinstance(table, pl.DataFrame):
        table = pl.DataFrame([_from_pandas(column).alias(str(name)) for name, column in table.items()])
    with ExitStack() as drafts:
        store(table, Path(path), drafts, lines)


def is_map(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in MAP_FORMATS


def store(
    table: pl.DataFrame, path: Path, drafts: ExitStack, lines: bool = False, times: pl.Series | None = None
) -> None:
    """Write a draft, which takes the place of `path` as `drafts` closes. `times` are the rows' dates, for a map."""
    if path == STANDARD_OUTPUT:
        _print_csv(_inert(table))
        return
    suffix = path.suffix.lower()
    if is_map(path) and not {"latitude", "longitude"} <= set(table.columns):
        raise Origin(str(path)).error("this format is for places on the Earth, so it needs latitude and longitude")
    stream = drafts.enter_context(atomic_output(path))
    if is_map(path):
        stream.writelines(text.encode() for text in MAP_FORMATS[suffix](Features.of(table, lines, times)))
    elif suffix in _PARQUET:
        table.write_parquet(stream)
    else:
        _inert(table).write_csv(stream, separator="\t" if suffix == ".tsv" else ",")
    stream.flush()


def _from_pandas(column: Any) -> pl.Series:
    """Through NumPy, which needs no pyarrow."""
    if column.dtype.kind == "M":
        return pl.Series(column.to_numpy("M8[ns]")).dt.replace_time_zone(column.dt.tz and "UTC")
    if column.dtype.kind in "iufb":
        return pl.Series(column.to_numpy(), nan_to_null=True)
    return pl.Series([None if gap else str(cell) for cell, gap in zip(column, column.isna())], dtype=pl.String)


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
