"""Matching labels by their meaning, and escaping them so that a spreadsheet or a terminal never acts on them."""

import numpy as np
import polars as pl
from jaxtyping import Int

_FORMULA_START = r"[=+\-@\t\r]"
_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
# Control codes but tab and line feed, which quoting makes harmless.
_CONTROL_CODES = [code for code in (*range(0x20), *range(0x7F, 0xA0)) if chr(code) not in "\t\n"]


def trimmed(cells: pl.Series) -> pl.Series:
    """Strip the spaces around cells, and make empty cells null."""
    if cells.dtype != pl.String:
        return cells.fill_nan(None) if cells.dtype.is_float() else cells
    text = pl.first().str.strip_chars(" \t\n\0\xa0\u200b\u3000\ufeff")
    return cells.to_frame().lazy().select(pl.when(text != "").then(text)).collect().to_series()


def as_type(cells: pl.Series, dtype: pl.DataType, decimal: str | None = None) -> pl.Series:
    """Cast cells, giving text as it would be typed: durations as seconds, and floats with the `decimal` mark."""
    if dtype == pl.String and cells.dtype == pl.Duration:
        cells = cells.dt.total_seconds(fractional=True)
    if dtype == pl.String and cells.dtype.is_float():
        # pandas makes floats of whole numbers as soon as one is missing.
        text = cells.cast(dtype).str.strip_suffix(".0")
        return text.str.replace(".", ",", literal=True) if decimal == "comma" else text
    return cells.dt.to_string("%T%.f") if dtype == pl.String and cells.dtype == pl.Time else cells.cast(dtype)


def label_keys(labels: pl.Series) -> pl.Series:
    """Text that is equal for labels that mean the same, whichever table or type they come from."""
    text = as_type(labels, pl.String())
    if not text.str.contains(r"^'|[^\x00-\x7f]").any():
        return text
    return text.str.normalize("NFC").str.replace_all("\xa0", " ").str.replace(f"^'({_FORMULA_START})", "$1")


def label_codes(labels: pl.Series) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " distinct"]]:
    """Number the labels in order of first appearance: each row's number, and each number's first row."""
    # Making keys is slow, so it is done for the distinct labels only.
    codes, first = _codes(labels)
    if labels.dtype != pl.String:
        return codes, first
    distinct = labels.gather(first)
    keys = label_keys(distinct)
    if keys.equals(distinct):
        return codes, first
    merged, kept = _codes(keys)
    return merged[codes], first[kept]


def _codes(labels: pl.Series) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " distinct"]]:
    changes = labels.ne_missing(labels.shift()).scatter(0, True)
    if 2 * changes.sum() <= len(labels):
        # Rows mostly come in runs of one epoch. Hashing one label of each run takes a third of the time.
        starts = changes.arg_true().to_numpy().astype(np.int64)
        codes, first = _codes(labels.gather(starts))
        return np.repeat(codes, np.diff(starts, append=len(labels))), starts[first]
    frame = labels.to_frame("label").with_row_index("row")
    leader = frame.select(pl.col("row").first().over("label")).to_series().to_numpy()
    first = np.flatnonzero(leader == frame["row"].to_numpy())
    code = np.empty(len(labels), np.int32)
    code[first] = np.arange(len(first))
    return code[leader], first


def inert_cells(text: pl.Series) -> pl.Series:
    """Spell out control codes, and put the spreadsheets' apostrophe before what they would run as a formula."""
    text = text.str.replace_many({chr(code): f"\\x{code:02x}" for code in _CONTROL_CODES})
    formula = text.str.contains(f"^{_FORMULA_START}") & ~text.str.contains(_NUMBER)
    return ("'" + text).zip_with(formula, text).alias(text.name) if formula.any() else text
