"""Cells to numbers, in whichever way the table writes them."""

import polars as pl

from .._columns import LABELS, TIMES
from .._errors import quoted
from .labels import trimmed
from .table import LINE, Table

_MISSING = [
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "\\n",
    "-",
    "--",
    "—",
    "?",
    ".",
]
# Twenty whole digits hold nanoseconds since 1970, and the eighteenth decimal of a second is 0.3 nm of light.
_EXACT = pl.Decimal(38, 18)

_MARKS = {"point": ".", "comma": ","}
_OTHER = {"point": "comma", "comma": "point"}
# 1,234 and 1.234 are a thousand or so in one country, and one and a bit in the next.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SPACED = r"^[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$"


def _grouped(style: str) -> str:
    """A number of this style with thousands separators."""
    return rf"^[+-]?[1-9]\d{{0,2}}([{_MARKS[_OTHER[style]]}]\d{{3}})+([{_MARKS[style]}]\d*)?$"


def _fractional(style: str) -> str:
    return rf"^[+-]?\d*[{_MARKS[style]}]\d*([eE][+-]?\d+)?$"


def parse_numbers(table: Table, decimal: str | None, notes: list[str]) -> Table:
    """Make every column but the labels Float64, null where missing. Times keep a type that holds all their digits."""
    names = [name for name in table.rows.columns if name not in (*LABELS, LINE)]
    for name in names:
        if name in table.header.wrong_units:
            raise table.origin.error(table.header.wrong_units[name], table.header_line)
    table = table.with_columns(*(_typed(table, name) for name in names))
    text = [name for name in names if table.rows[name].dtype == pl.String]
    plain = {} if decimal == "comma" else {name: _cast(name, table.rows[name]) for name in text}
    odd = [name for name in text if name not in plain or plain[name].null_count() > table.rows[name].null_count()]
    tidy = table.with_columns(*(_tidy(table.rows[name]) for name in odd))
    style = decimal or _decimal_style(tidy, text, odd, notes)
    for name in text:
        if style == "point" and name not in odd:
            values = plain[name]
        else:
            values = _cast(name, _with_point(tidy.rows[name], style))
            if row := table.first(values.is_null() & tidy.rows[name].is_not_null()):
                raise table.origin.error(f"{name} is {quoted(row[name])}, which is not a number", row[LINE])
        table = table.with_columns(values.alias(name))
    # A row of dashes, as under a header, turns out blank only now.
    return table.with_columns(pl.col(pl.Float32, pl.Float64).fill_nan(None)).without_blank_rows()


def _typed(table: Table, name: str) -> pl.Series:
    column = table.rows[name]
    if column.dtype == pl.String:
        return column
    if column.dtype.is_numeric():
        return column if name in TIMES else column.cast(pl.Float64)
    if name in TIMES and column.dtype in (pl.Datetime, pl.Duration):
        nanoseconds = column.dt.cast_time_unit("ns").to_physical()
        return nanoseconds if name == "toa_ns" else nanoseconds.cast(_EXACT) / 10**9
    raise table.origin.error(f"column '{name}' holds {column.dtype}, where numbers are expected")


def _cast(name: str, text: pl.Series) -> pl.Series:
    return text.cast(_EXACT if name in TIMES else pl.Float64, strict=False)


def _tidy(cells: pl.Series) -> pl.Series:
    """Plain digits and signs, no spaces, and null for every spelling of a missing value."""
    cells = trimmed(cells)
    odd = cells.str.contains(r"^[^0-9]*$|[^0-9.,eE+-]").arg_true()
    # Compatibility forms would also turn 10² into 102, so only full-width characters and spaces are mapped.
    plain = {chr(0xFEE0 + ord(character)): character for character in "0123456789.,+-"}
    plain |= dict.fromkeys("−–", "-") | dict.fromkeys("\xa0\u2009\u202f", " ")
    text = pl.first().str.replace_many(plain)
    text = pl.when(text.str.contains(_SPACED)).then(text.str.replace_all("[ '’]", "")).otherwise(text)
    text = pl.when(~text.str.to_lowercase().is_in(_MISSING)).then(text)
    return cells.scatter(odd, cells.gather(odd).to_frame().select(text).to_series()) if len(odd) else cells


def _with_point(cells: pl.Series, style: str) -> pl.Series:
    thousands = _MARKS[_OTHER[style]]
    text = pl.first()
    if cells.str.contains(thousands, literal=True).any():
        # A misplaced separator leaves a cell that is no number.
        text = (
            pl.when(text.str.contains(_grouped(style)))
            .then(text.str.replace_all(thousands, "", literal=True))
            .otherwise(text.str.replace_all(thousands, "?", literal=True))
        )
    return cells.to_frame().select(text.str.replace(_MARKS[style], ".", literal=True)).to_series()


def _decimal_style(table: Table, text: list[str], odd: list[str], notes: list[str]) -> str:
    """Tell the decimal mark from the cells that can be read in only one way."""
    commas = any(table.rows[name].str.contains(",", literal=True).any() for name in odd)
    if not commas and table.separator != ";":
        return "point"

    def find(pattern: str, unless: str | None = None) -> tuple[int, str] | None:
        """The line and description of a cell that matches."""
        for name in text:
            where = pl.col(name).str.contains(pattern)
            if row := table.first(where if unless is None else where & ~pl.col(name).str.contains(unless)):
                return row[LINE], f"{name} is {quoted(row[name])}"
        return None

    marks = _MARKS if commas else ["point"]
    proof = {style: cell for style in marks if (cell := find(f"{_fractional(style)}|{_grouped(style)}", _EITHER))}
    if len(proof) == 2:
        (line, cell), (other_line, other_cell) = proof["comma"], proof["point"]
        cause = f"{cell}, with a decimal comma, but on {table.origin.unit} {other_line} {other_cell}, with a point"
        raise table.origin.error(cause, line)
    style = next(iter(proof), "comma" if commas and table.separator == ";" else "point")
    doubtful = find(_EITHER.replace(".,", _MARKS[_OTHER[style]])) if commas else None
    # Among decimal points, 7,071 is as likely a slip of the finger, unless other cells show thousands separators.
    if doubtful and not find(_grouped(style), _EITHER):
        cause = f"{doubtful[1]}, which may hold a decimal mark or a thousands separator"
        raise table.origin.error(f"{cause}; correct it, or give --decimal point or --decimal comma", doubtful[0])
    if not proof and (guess := find(_EITHER)):
        notes.append(table.origin.message(f"{guess[1]}, read with a decimal {style}; --decimal changes that", guess[0]))
    return style
