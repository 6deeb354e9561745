"""The log of a Decawave DWM1001's `les` command, in which each line has the anchors and ranges of one fix.

1A01[0.00,0.00,0.00]=3.61 2B02[9.00,0.00,0.00]=7.62 3C03[9.00,7.00,0.00]=8.06 le_us=3100 est[2.00,3.00,0.00,90]
"""

import re
from dataclasses import dataclass, replace

import polars as pl

from .._errors import Origin
from .._limits import MAX_ROWS
from .header_row import first_lines, is_value, named
from .table import LINE, SAMPLE_ROWS, Body, Judge, Sheet, Table, Wanted

_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?"
# A spreadsheet takes the commas for separators, and may save them as its own.
_COMMA = r'"?[,;\t]"? ?'
_PLACE = rf"(?P<x>{_NUMBER}){_COMMA}(?P<y>{_NUMBER}){_COMMA}(?P<z>{_NUMBER})"
_ANCHOR = rf"(?P<station>[0-9A-Fa-f]{{4}})\[{_PLACE}\]=(?P<range>{_NUMBER})"
# This matches an anchor with all adjoining characters, so that one which lost a part or ran into the next is seen as
# damaged.
_CANDIDATE = r"[0-9A-Za-z]*\[[^\[\]]*\]=[0-9A-Za-z.-]*"
# The echo of the command may run into the first anchor.
_WHOLE = rf"^(?:l|le|les)?{_ANCHOR}$"
# Ranges have two decimals, so a line that ends with fewer was cut within one.
_CUT_RANGE = r"\]=-?[0-9]*(\.[0-9]?)?\s*$"
_TERMINAL_CODE = r"\x1b\[[0-9;?]*[A-Za-z]"
# What a terminal or a script puts before a line, such as `[2026-03-04 09:42:21.5]` or `09:42:21.500 ->`.
_STAMP = r"^[\[(\"']?([0-9](?:[0-9:./T -]*[0-9])?(?:,[0-9]{3}\b)?(?:Z|\+[0-9:]+)?)[\])\"']?[\s,;:>|-]"
_ROW_OF_TABLE = re.compile(r"^(?!DIST|POS).*\d[,;\t] *-?\d|^ *-?[\d.]+ +-?\d")
_AXES = ("x", "y", "z")


def is_les(data: bytes, judge: Judge) -> bool:
    """Whether the first lines are such a log, and not a table that quotes one in a title or a column."""
    lines = [line.decode(errors="replace") for line in first_lines(data)]
    others = [line for line in lines if "]=" not in line or not re.search(_ANCHOR, line)]
    if len(others) == len(lines) or any(judge.merit(re.split("[,;\t]", line.strip()))[1] > 1 for line in others):
        return False
    return len(lines) - len(others) >= sum("[" not in line and bool(_ROW_OF_TABLE.search(line)) for line in others)


@dataclass(frozen=True)
class Log:
    """The log's cells as text, under the standard names, and `LINE`."""

    rows: pl.DataFrame
    origin: Origin
    epochs: int

    def excerpt(self) -> "Log":
        """The first fixes, each of them whole."""
        last = self.rows[LINE][min(SAMPLE_ROWS, self.rows.height) - 1]
        return replace(self, rows=self.rows.filter(pl.col(LINE) <= last))

    def open(self, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
        rows = self.rows.drop(LINE)
        cells = rows.columns if judge.names is None else named(judge.names, rows.width, self.origin, None)
        sample = [column.fill_null("").to_list() for column in rows.head(SAMPLE_ROWS)]

        def read(columns: Wanted) -> pl.DataFrame:
            chosen = [rows.to_series(place).alias(key) for key, (place, _) in columns.items()]
            if judge.options.decimal == "comma":  # The option is meant for another table.
                forms = [form for _, form in columns.values()]
                chosen = [c.str.replace(r"\.", ",") if form == "number" else c for c, form in zip(chosen, forms)]
            return pl.DataFrame([self.rows[LINE], *chosen])

        form = "a DWM1001's les log"
        sheet = Sheet(self.origin, cells, sample, format=form, implied={"bias": False}, epochs=self.epochs)
        return sheet, Body(rows.height, read)


def parse_les(data: bytes, role: str, first_epoch: int, origin: Origin, notes: list[str]) -> Log:
    """Parse a log. In the role of stations it gives its anchors, and in that of targets the module's own estimates."""
    if max(data.count(b"\n"), data.count(b"]=")) > MAX_ROWS:
        raise origin.error(f"more than {MAX_ROWS:,} rows; split the file")
    text = pl.col("text")
    lines = pl.Series("text", data.decode().split("\n")).to_frame().with_row_index(LINE, 1)
    lines = lines.filter(text.str.contains(r"\]=|[0-9A-F]{4}\["))
    lines = lines.with_columns(text.str.replace_all(_TERMINAL_CODE, ""))
    candidates = text.str.replace(_CUT_RANGE, "").str.extract_all(_CANDIDATE)
    lines = lines.with_columns(anchor=candidates.list.eval(pl.element().filter(pl.element().str.contains(_WHOLE))))
    count = pl.col("anchor").list.len()
    begun = pl.max_horizontal(text.str.count_matches(r"\]="), text.str.count_matches(r"[0-9A-F]{4}\["))
    damage = "the line is cut or damaged, so only its whole anchors are read"
    Table(lines, origin, ()).note(begun > count, damage, notes)
    lines = lines.filter(count > 0)
    if lines.is_empty():
        raise origin.error("it is a DWM1001's les log, but no line has a whole anchor")
    lines = lines.with_columns(epoch=(pl.int_range(pl.len()) + first_epoch).cast(pl.String))
    labels = [LINE, "epoch"]
    stamps = lines["text"].str.extract(_STAMP)
    if 2 * stamps.count() > len(stamps) and is_value(stamps.drop_nulls()[0]):
        lines, labels = lines.with_columns(timestamp=stamps), [*labels, "timestamp"]

    rows = lines.select(*labels, "anchor").explode("anchor")
    rows = rows.with_columns(pl.col("anchor").str.extract_groups(_WHOLE)).unnest("anchor")
    zero = {axis: (rows[axis].cast(pl.Float64) == 0).all() for axis in _AXES}
    # Anchors that were never given a position are all at the origin, and a stations table may then place them.
    unset = _AXES if all(zero.values()) and role == "measurements" else ("z",) if zero["z"] else ()
    if role == "stations":
        rows = rows.select(LINE, "station", *_AXES).unique(["station", *_AXES], keep="first", maintain_order=True)
    elif role == "targets":
        rows = lines.select(*labels, text.str.extract_groups(rf"est\[{_PLACE}{_COMMA}")).unnest("text")
    return Log(rows.drop(unset), origin, lines.height)
