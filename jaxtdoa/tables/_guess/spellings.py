"""Parsing a header cell into a standard or alternative name, and a unit."""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from .._columns import COLUMNS, IDENTITY_WORDS, PLACE_WORDS, SCHEMA, Spellings
from .._limits import MAX_COLUMNS
from .._units import is_unit, size_of, units_of

# No known column is near this long, even with its unit.
LONGEST_NAME = 80

_BY_LETTERS = {name.replace("_", ""): name for name in COLUMNS}
# A unit that is given separately takes the place of the one in the name.
_WITHOUT_UNIT = {"doppler": "doppler_hz", "carrier": "carrier_hz"}
_TIME_SCALES = ("utc", "ut", "gmt", "gps", "local")
_BRACKETS = re.compile(r"(.*?)(?:\bin)?[(\[](?:in )?([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(.+?)(?:[ _]in)?[ _./,-]+([^ _./,-]+(?:(?:/|_|_per_)[sh])?)")

# These could mean two things, and are never taken on their name alone.
_DOUBTFUL = {
    "some label": Spellings(f"{IDENTITY_WORDS} node device module channel point", IDENTITY_WORDS),
    "some altitude": Spellings("altitude alt", PLACE_WORDS),
    "some elevation": Spellings("elevation elev elv ele h", PLACE_WORDS),
    "some depth": Spellings("depth", PLACE_WORDS),
}
_USUAL = {name: column.spellings for name, column in SCHEMA.items() if column.spellings} | _DOUBTFUL
_WORDS = {name: (set(words.split()), set(beside.split())) for name, (words, beside) in _USUAL.items()}


class Spelling(NamedTuple):
    stem: str  # in lower case, with a space between words
    unit: str | None
    bracketed: bool = False


class Match(NamedTuple):
    """A header that gives a standard name. If several cells give the same name, that with the lowest rank is read."""

    name: str
    unit: str | None
    rank: int


EXACT, OTHER_UNIT, SUFFIXED = range(3)


@lru_cache(2 * MAX_COLUMNS)
def letters(text: str) -> str:
    """What is left of a name without its case, spacing and punctuation."""
    return re.sub(r"[\s_.#%\"'\ufeff-]", "", unicodedata.normalize("NFKC", text).casefold())


@lru_cache(2 * MAX_COLUMNS)
def split_unit(cell: str) -> Spelling:
    """Split a header from its unit, which may be in brackets or at the end: `range (mm)`, `range_mm`, `RangeMeters`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell[: 2 * LONGEST_NAME]))
    text = re.sub(r"(?<=\b[kmg]) (?=hz)", "", text.casefold().strip(" \t\"'"))
    if match := _BRACKETS.fullmatch(text):
        unit = match[2].strip()
        return Spelling(match[1].strip(), None if unit in _TIME_SCALES else unit, bracketed=True)
    if (match := _SUFFIX.fullmatch(text)) and is_unit(unit := re.sub("_per_|_", "/", match[2])):
        return Spelling(match[1], unit)
    return Spelling(text, None)


@lru_cache(2 * MAX_COLUMNS)
def own_name(cell: str) -> Match | None:
    if len(cell) > LONGEST_NAME or not any(map(str.isalpha, cell)):
        return None
    if name := _BY_LETTERS.get(letters(cell)):
        return Match(name, None, EXACT)
    stem, unit, bracketed = split_unit(cell)
    if unit is None:
        name = _BY_LETTERS.get(letters(stem))
        return Match(name, None, EXACT) if name and bracketed else None
    if name := _BY_LETTERS.get(letters(stem) + unit):
        return Match(name, None, EXACT if bracketed else SUFFIXED)
    if not (name := _BY_LETTERS.get(letters(stem)) or _WITHOUT_UNIT.get(letters(stem))):
        return None
    if bracketed:
        exact = name in ("epoch", "time") or not units_of(name) or size_of(name, unit) == 1
        return Match(name, unit, EXACT if exact else SUFFIXED if letters(stem) in _WITHOUT_UNIT else OTHER_UNIT)
    return Match(name, unit, SUFFIXED) if size_of(name, unit) and name != "epoch" else None


@lru_cache(2 * MAX_COLUMNS)
def usual_name(cell: str) -> str | None:
    """Return the column that a header usually means, or an ambiguous category, whose name begins with `some`."""
    if len(cell) > LONGEST_NAME or not any(map(str.isalpha, cell)):
        return None
    stem, unit, _ = split_unit(cell)
    # ROS and pandas put the path of a field before its name.
    words = set(re.findall(r"[^\W_]+", stem)) - {"field", "msg", "data"} or {stem}
    if words == {"rtt"} and size_of("range", unit or ""):
        return "range"  # Wi-Fi logs give the distance under this name. As a time, it would be a round trip.
    if words <= {"pick", "phase", "flight", "travel"}:
        return None  # These words name a time only together with a word such as `time`.
    joined = {letters(stem).removesuffix(end) for end in ("", "id", "name")}
    for name, (main, beside) in _WORDS.items():
        if (joined & main or (words & main and words <= main | beside)) and _unit_fits(name, unit):
            return name
    return None


def likely_name(cell: str) -> str | None:
    return match.name if (match := own_name(cell)) else usual_name(cell)


def _unit_fits(name: str, unit: str | None) -> bool:
    quantity = "height" if name in ("some altitude", "some elevation", "some depth") else name
    return unit is None or name == "time" or bool(size_of(quantity, unit)) or not (units_of(quantity) or is_unit(unit))


def places_of(header: str, cells: Collection[str]) -> list[int]:
    """Find the cells that an option's HEADER names: exactly, else ignoring case and spacing, else ignoring a unit."""
    wanted = letters(header)
    for same in (
        lambda cell: cell.strip() == header,
        lambda cell: wanted and letters(cell) == wanted,
        lambda cell: wanted and letters(split_unit(cell).stem) == wanted,
    ):
        if places := [place for place, cell in enumerate(cells) if same(cell)]:
            return places
    return []
