"""Output that is written whole or not at all, and never over an input."""

import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from .._errors import Origin
from .drafts import atomic_output, write_failure
from .frames import pandas_times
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
# The number of rows that are turned into text at a time for standard output.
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
        with suppress(OSError, AttributeError):  # The reader reports a missing file or closed input.
            status = os.fstat(sys.stdin.fileno()) if str(source) == STANDARD_INPUT else source.stat()
            if path.is_file() and os.path.samestat(status, path.stat()):
                raise origin.error("the output would overwrite an input; choose another name")


def check_table_output(path: Path | None, inputs: Iterable[Path | None]) -> None:
    """`check_output` for the `path` of `write_table`."""
    if path == STANDARD_OUTPUT and sys.stdout is None:
        raise Origin("standard output").error("cannot write it: it is closed")
    if path is not None and path != STANDARD_OUTPUT:
        check_output(path, inputs)
        if path.suffix.lower() in _UNWRITTEN:
            formats = ".csv, .tsv or .parquet, or for a map .geojson, .kml or .gpx"
            raise Origin(str(path)).error(f"cannot write {path.suffix}; name the output {formats}")


def write_table(table: "pl.DataFrame | pd.DataFrame", path: "str | os.PathLike[str]", *, lines: bool = False) -> None:
    """Write a frame as a table or a map, in the format that the suffix of `path` names.

    The file is written completely or not at all. In text formats, a label that a spreadsheet would run as a formula
    gets a leading apostrophe.

    Args:
        table: A Polars or pandas frame. A pandas index is written if it has a name. A map format needs the columns
            `latitude` and `longitude`, in degrees.
        path: A `.csv`, `.tsv`, `.parquet`, `.geojson`, `.kml` or `.gpx` file, or `"-"` for CSV on standard output.
        lines: Whether a map joins each target's rows by a line, as for a track.

    Raises:
        TableError: If the file cannot be written, its suffix names an unsupported format such as `.xlsx`, or a map has
            no latitude and longitude.

    Example:
        >>> import pathlib, tempfile
        >>> import polars as pl
        >>> from jaxtdoa.tables import write_table
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "fixes.csv")
        ...     write_table(pl.DataFrame({"epoch": ["001"], "x": [12.0], "y": [5.0]}), path)
        ...     path.read_text().splitlines()
        ['epoch,x,y', '001,12.0,5.0']
    """
    check_table_output(Path(path), [])
    if not isinstance(table, pl.DataFrame):
        table = table.reset_index([name for name in table.index.names if name not in (None, *table.columns)])
        table = pl.DataFrame([_from_pandas(column).alias(str(name)) for name, column in table.items()])
    if is_map(Path(path)) and not {"latitude", "longitude"} <= set(table.columns):
        raise Origin(str(path)).error("this format is for places on the Earth, so it needs latitude and longitude")
    write_files({Path(path): table}, lines)


def is_map(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in MAP_FORMATS


def write_files(contents: Mapping[Path, pl.DataFrame | bytes], lines: bool, times: pl.Series | None = None) -> None:
    """Write several files, or none of them if one fails. `times` has the rows' dates, for a map."""
    with ExitStack() as drafts:
        for path, content in contents.items():
            if path == STANDARD_OUTPUT:
                continue
            stream, suffix = drafts.enter_context(atomic_output(path)), path.suffix.lower()
            if isinstance(content, bytes):
                stream.write(content)
            elif is_map(path):
                stream.writelines(text.encode() for text in MAP_FORMATS[suffix](Features.of(content, lines, times)))
            elif suffix in _PARQUET:
                content.write_parquet(stream)
            else:
                _inert(content).write_csv(stream, separator="\t" if suffix == ".tsv" else ",")
            stream.flush()
    # Standard output comes last, as its reader may close it early.
    if isinstance(table := contents.get(STANDARD_OUTPUT), pl.DataFrame):
        _print_csv(_inert(table))


def _from_pandas(column: Any) -> pl.Series:
    """Convert a pandas column through NumPy, which needs no pyarrow."""
    if column.dtype.kind == "M":
        return pandas_times(column)
    if column.dtype.kind in "iufb":
        values = column.fillna(column.dtype.type(0)).to_numpy(getattr(column.dtype, "numpy_dtype", None))
        return pl.Series(values).set(pl.Series(column.isna().to_numpy()), None)
    return pl.Series([None if gap else str(cell) for cell, gap in zip(column, column.isna())], dtype=pl.String)


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.with_columns(pl.col(pl.Duration).dt.to_string(), pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    frame = frame.with_columns(inert_cells(column) for column in frame if column.dtype == pl.String)
    return frame.rename(dict(zip(frame.columns, inert_cells(pl.Series(frame.columns)))))


def _print_csv(frame: pl.DataFrame) -> None:
    """Print CSV in UTF-8 whatever the locale. Python's stream is used, so that a closed pipe is a `BrokenPipeError`."""
    binary = getattr(sys.stdout, "buffer", None)  # A notebook's stream takes only text.
    try:
        sys.stdout.flush()
        for start in range(0, max(frame.height, 1), _CHUNK_ROWS):
            text = frame.slice(start, _CHUNK_ROWS).write_csv(include_header=start == 0)
            if binary:
                binary.write(text.encode())
            else:
                sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except (OSError, pl.exceptions.PolarsError) as error:
        raise write_failure("standard output", error) from None
