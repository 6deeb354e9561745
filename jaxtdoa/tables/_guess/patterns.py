"""Finding stations' labels in headers, as a wide table has them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .._columns import REFERENCE_SLOT, STATION_SLOT
from .._plan import Pair
from .spellings import LONGEST_NAME, split_unit

_SLOTS = re.compile(f"({re.escape(STATION_SLOT)}|{re.escape(REFERENCE_SLOT)})")
_LONGEST_HEADER = 400


class Labels:
    """The stations table's labels. They are matched exactly, or else ignoring case and leading zeros."""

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


class HeaderMatch(NamedTuple):
    """A header cell that fits a pattern. `pair` is None if its station is not in the stations table."""

    pair: Pair | None
    unit: str | None


def is_pattern(header: str) -> bool:
    return STATION_SLOT in header


def fit(pattern: str, cell: str, labels: Labels | None) -> HeaderMatch | None:
    """Match a header cell to a pattern with `{station}`. A unit may be in the pattern, or follow it in the cell."""
    before, *inner, after = _SLOTS.split(unicodedata.normalize("NFKC", pattern))
    shape = re.compile(rf"[\s#%]*?{_spaced(before)}(.+?){_spaced(after)}\s*", re.IGNORECASE)
    # A single letter that is joined to the label names a type of station, as in H1 for a hydrophone, and is not a unit.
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
                return HeaderMatch(pair, unit)
            found = HeaderMatch(None, unit)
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
