"""Parsing cells as numbers, in whichever style the table writes them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import polars as pl

from .._errors import quoted
from .._options import Options
from .degrees import SIDES, has_marks, parse_degrees
from .labels import trimmed
from .table import LINE, SAMPLE_ROWS, Form, Table
from .timestamps import EXACT, is_time, parse_iso_times, parse_times, typed_seconds

MISSING = (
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
    r"\n",
    "-",
    "--",
    "—",
    "?",
    ".",
)
_EPSILON: dict[type, float] = {pl.Float32: 2.0**-23, pl.Float16: 2.0**-10}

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


def parse_numbers(
    table: Table,
    forms: Mapping[str, Form],
    separator: str,
    options: Options,
    notes: list[str],
    small_units: bool = False,
) -> Table:
    """Make the columns of `forms` Float64, null where missing. Times keep a type that holds all their digits.

    In `small_units`, such as mm, 5.000 is as likely five thousand as five.
    """
    for name, form in forms.items():
        table = _typed(table, name, form)
    decimal = options.decimal
    text = [name for name in forms if table.rows[name].dtype == pl.String]
    plain = {} if decimal == "comma" else {name: _cast(table.rows[name], forms[name]) for name in text}
    odd = [name for name in text if name not in plain or plain[name].null_count() > table.rows[name].null_count()]
    tidy = table.with_columns(*(_tidy(table.rows[name]) for name in odd))
    for name in odd:
        if forms[name] == "time" and any(map(is_time, tidy.rows[name].drop_nulls().head(SAMPLE_ROWS)[::50])):
            values, notation = parse_times(tidy, name, options.dates)
            table = replace(table.with_columns(values), notation=notation)
        elif name in SIDES and has_marks(tidy.rows[name]):
            table = table.with_columns(parse_degrees(tidy, name))
    text, odd = ([name for name in names if table.rows[name].dtype == pl.String] for names in (text, odd))
    style = decimal or _decimal_style(tidy, text, odd, separator, small_units, notes)
    for name in text:
        if style == "point" and name not in odd:
            values = plain[name]
        else:
            values = _cast(_with_point(tidy.rows[name], style), forms[name])
            if row := table.first(values.is_null() & tidy.rows[name].is_not_null()):
                cause = f"{name} is {quoted(row[name])}, which is not a number"
                if not any(map(str.isdigit, row[name])):
                    cause += "; if it marks a missing value, give it as --missing"
                raise table.origin.error(cause, row[LINE])
        table = table.with_columns(values.alias(name))
    return table.with_columns(*(table.rows[name].fill_nan(None) for name in forms if table.rows[name].dtype.is_float()))


def without_words(table: Table, names: Iterable[str], options: Options) -> Table:
    """Empty the cells that --missing names other than as plain numbers, such as `timeout`, `-999,9` or a date."""
    words = [word.lower() for word in options.missing or () if not _is_number(word)]
    texts = [table.rows[name] for name in names if words and table.rows[name].dtype == pl.String]
    return table.with_columns(*(text.set(trimmed(text).str.to_lowercase().is_in(words), None) for text in texts))


def missing_numbers(options: Options) -> list[float]:
    """Return the values of `--missing` that are numbers. These match however a cell writes them."""
    return [float(word) for word in options.missing or () if _is_number(word)]


def _is_number(word: str) -> bool:
    return pl.Series([word]).cast(pl.Float64, strict=False).null_count() == 0


def _typed(table: Table, name: str, form: Form) -> Table:
    column = table.rows[name]
    if column.dtype == pl.String and form == "time" and (times := parse_iso_times(column)):
        return replace(table.with_columns(times[0]), notation=times[1])
    if column.dtype == pl.String or (form == "time" and column.dtype.is_numeric()):
        return table
    if column.dtype.is_numeric():
        short = {name: _EPSILON[kind]} if (kind := type(column.dtype)) in _EPSILON else {}
        return replace(table.with_columns(column.cast(pl.Float64)), epsilon={**table.epsilon, **short})
    if form == "time" and column.dtype.is_temporal():
        seconds, notation = typed_seconds(column)
        return replace(table.with_columns(seconds), notation=notation)
    raise table.origin.error(f"column '{name}' holds {column.dtype}, where numbers are expected")


def _cast(text: pl.Series, form: Form) -> pl.Series:
    return text.cast(EXACT if form == "time" else pl.Float64, strict=False)


def _tidy(cells: pl.Series) -> pl.Series:
    """Normalise cells to plain digits and signs with no spaces, and to null for every spelling of a missing value."""
    cells = trimmed(cells)
    odd = cells.str.contains(r"^[^0-9]*$|[^0-9.,eE+-]").arg_true()
    # Compatibility forms would also turn 10² into 102, so only full-width characters and spaces are mapped.
    plain = {chr(0xFEE0 + ord(character)): character for character in "0123456789.,+-"}
    plain |= dict.fromkeys("−–", "-") | dict.fromkeys("\xa0\u2009\u202f", " ")
    text = pl.first().str.replace_many(plain)
    text = pl.when(text.str.contains(_SPACED)).then(text.str.replace_all("[ '’]", "")).otherwise(text)
    text = pl.when(~text.str.to_lowercase().is_in(MISSING)).then(text)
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


def _decimal_style(
    table: Table, text: list[str], odd: list[str], separator: str, small_units: bool, notes: list[str]
) -> str:
    """Tell the decimal mark from the cells that can be read in only one way."""
    commas = any(table.rows[name].str.contains(",", literal=True).any() for name in odd)
    if not commas and separator != ";":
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
    style = next(iter(proof), "comma" if commas and separator == ";" else "point")
    doubtful = find(_EITHER.replace(".,", _MARKS[_OTHER[style]])) if commas else None
    # Among decimal points, 7,071 is as likely to be a typing error, unless other cells show thousands separators.
    if not proof and small_units:
        doubtful = find(_EITHER)
    if doubtful and not find(_grouped(style), _EITHER):
        cause = f"{doubtful[1]}, which may hold a decimal mark or a thousands separator"
        raise table.origin.error(f"{cause}; correct it, or give --decimal point or --decimal comma", doubtful[0])
    if not proof and (guess := find(_EITHER)):
        notes.append(table.origin.message(f"{guess[1]}, read with a decimal {style}; --decimal changes that", guess[0]))
    return style
