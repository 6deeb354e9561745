"""GNSS observation files, which are told by their content."""

from typing import Any

import polars as pl

from .._errors import Origin
from .._options import Options


def read_gnss(
    data: bytes, origin: Origin, options: Options, notes: list[str]
) -> tuple[pl.DataFrame, dict[str, Any]] | None:
    """The measurements in our own columns, and the options that they imply. None for any other file."""
    return None
