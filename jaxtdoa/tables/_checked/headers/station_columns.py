"""Wide tables: one row for each epoch, and a column for each station."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._columns import REFERENCE_SLOT, STATION_SLOT
from ..._files.labels import as_type
from .spellings import LONGEST_NAME, split_unit

# The labels of a column's station and, if its header has one, of its reference.
Pair = tuple[str, str | None]

_SLOTS = re.compile(f"({re.escape(STATION_SLOT)}|{re.escape(REFERENCE_SLOT)})")
_LONGEST_HEADER = 400


class Labels:
    """The stations table's labels, found as written or else whatever their case and leading zeros."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.all, self._exact = list(labels), set(labels)
        self._loose: dict[str, str | None] = {}
        for label in labels:
            self._loose[_loosened(label)] = None if _loosened(label) in self._loose else label

    def find(self, text: str) -> str | None:
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()
        return text if text in self._exact else self._loose.get(_loosened(text))

    def within(self, text: str) -> list[tuple[int, int]]:
        """The spans of `text` that are labels, where they are whole words or numbers and no part of a longer label."""
        words = re.finditer(r"\d+|[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|.", text[:LONGEST_NAME])
        edges = sorted({edge for word in words for edge in word.span()})
        spans = [
            (a, b) for a in edges for b in edges if a < b and text[a:b] == text[a:b].strip() and self.find(text[a:b])
        ]
        return [span for span in spans if not any(a <= span[0] and span[1] <= b and (a, b) != span for a, b in spans)]


def _loosened(label: str) -> str:
    return re.sub(r"^0+(?=\d)", "", unicodedata.normalize("NFKC", label).casefold())


class Found(NamedTuple):
    """A header cell that fits a pattern. `pair` is None if its station is not in the stations table."""

    pair: Pair | None
    unit: str | None


def is_pattern(header: str) -> bool:
    return STATION_SLOT in header


def fit(pattern: str, cell: str, labels: Labels | None) -> Found | None:
    """A unit may be in the pattern, or follow it in the cell."""
    before, *inner, after = _SLOTS.split(unicodedata.normalize("NFKC", pattern))
    shape = re.compile(rf"[\s#%]*?{_spaced(before)}(.+?){_spaced(after)}\s*", re.IGNORECASE)
    # One letter that runs into the label is a sort of station, as in H1 for a hydrophone, and no unit.
    words = re.sub("(?<![A-Za-z])[A-Za-z]$", "", before)
    unit = split_unit("value " + f"{words} {after}".strip(" _-.:")).unit
    whole = unicodedata.normalize("NFKC", cell[:_LONGEST_HEADER]).strip()
    tries = [(whole, unit)]
    if (own := split_unit(whole).unit) and (end := re.search(rf"[ _./(\[]+{re.escape(own)}[)\]]?$", whole, re.I)):
        tries.append((whole[: end.start()], own))
    found = None
    for text, unit in tries if labels else tries[::-1]:
        if match := shape.fullmatch(text):
            if pair := _pair(match[1], inner, labels) or _pair(match[1].lstrip("#% "), inner, labels):
                return Found(pair, unit)
            found = Found(None, unit)
    # With nothing around the slot, any header would fit.
    return found if (before + after).strip() else None


def _spaced(literal: str) -> str:
    return r"\s*" + r"\s*".join(map(re.escape, "".join(literal.split()))) + r"\s*"


def _pair(text: str, inner: list[str], labels: Labels | None) -> Pair | None:
    find = labels.find if labels else str.strip
    if len(inner) == 1:
        return (label, None) if (label := find(text)) else None
    between = inner[1].strip().casefold()
    for cut in range(1, len(text)):
        if text[cut:].casefold().startswith(between):
            first, second = find(text[:cut]), find(text[cut + len(between) :])
            if first and second:
                return (first, second) if inner[0] == STATION_SLOT else (second, first)
    return None


def melt(
    shared: pl.DataFrame, pairs: Sequence[Pair], columns: Mapping[str, Mapping[Pair, pl.Series]], decimal: str | None
) -> pl.DataFrame:
    """One row for each of the rows and `pairs`. `shared` has the columns that hold for a whole row."""
    height, width = shared.height, len(pairs)
    row, pair = np.divmod(np.arange(height * width, dtype=np.uint32), np.uint32(width))
    long = [] if "station" in columns else [pl.Series("station", [station for station, _ in pairs]).gather(pair)]
    if any(reference for _, reference in pairs):
        long.append(pl.Series("reference", [reference for _, reference in pairs]).gather(pair))
    cell = pair * np.uint32(height) + row
    for name, each in columns.items():
        dtype = common_type([column.dtype for column in each.values()])
        empty = pl.repeat(None, height, dtype=dtype, eager=True)
        stacked = pl.concat([as_type(each.get(key, empty), dtype, decimal) for key in pairs], rechunk=True)
        long.append(stacked.gather(cell).alias(name))
    return shared[row].with_columns(long)


def common_type(dtypes: Sequence[pl.DataType]) -> pl.DataType:
    """Floats stay floats, since their rounding is still to be judged."""
    if all(dtype == dtypes[0] for dtype in dtypes):
        return dtypes[0]
    if all(dtype.is_numeric() for dtype in dtypes) and any(dtype.is_float() for dtype in dtypes):
        return pl.Float64()
    return pl.Int128() if all(dtype.is_integer() for dtype in dtypes) else pl.String()
