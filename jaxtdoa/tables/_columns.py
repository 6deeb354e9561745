"""The columns that mean something, and how a header may spell them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from ._errors import Origin, listed, quoted

FIX_LABELS = ("epoch", "target")
LABELS = (*FIX_LABELS, "station", "reference", "clock")
AXES = ("x", "y", "z")
GEODETIC = ("latitude", "longitude", "height")
VELOCITY = ("vx", "vy", "vz")
TIMES = ("toa", "toa_ns")
RATES = ("range_rate", "range_rate_difference", "doppler_hz")
DIFFERENCES = ("range_difference", "range_rate_difference")
# Tables often carry these as remarks, so each counts only where it has a sigma.
REMARKS = ("altitude", "azimuth", "elevation")
KINDS = ("range", "range_rate", *DIFFERENCES, *REMARKS)
MEASURED = (*KINDS, *TIMES, "doppler_hz")
SIGMAS = tuple(f"{name}_sigma" for name in (*KINDS, "position"))
STATION_COLUMNS = ("station", *AXES, *GEODETIC, *VELOCITY, *SIGMAS, "range_offset", "clock")
TARGET_COLUMNS = (*FIX_LABELS, *AXES, *GEODETIC, *VELOCITY, "bias", "drift")
MEASUREMENT_COLUMNS = tuple(dict.fromkeys((*LABELS, *MEASURED, "carrier_hz", *STATION_COLUMNS)))

# The spellings of each column's unit that a header may add in brackets. The first is the one that messages use.
_METRES = ("m", "metre", "metres", "meter", "meters")
_UNITS = {
    **dict.fromkeys((*AXES, "height", "altitude", "range", "range_difference", "range_offset", "position"), _METRES),
    **dict.fromkeys((*VELOCITY, "range_rate", "range_rate_difference", "drift"), ("m/s", "mps")),
    **dict.fromkeys(("latitude", "longitude"), ("degrees", "degree", "deg", "°")),
    **dict.fromkeys(("azimuth", "elevation"), ("radians", "radian", "rad")),
    **dict.fromkeys(("doppler_hz", "carrier_hz"), ("hz",)),
    "bias": _METRES,
    "toa": ("s", "sec", "seconds"),
    "toa_ns": ("ns",),
}
_BY_LETTERS = {name.replace("_", ""): name for name in (*MEASUREMENT_COLUMNS, *TARGET_COLUMNS)}
_NUMBER = re.compile(r"\s*[+-]?\d[\d.,eE+-]*\s*")
_WITH_UNIT = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]")

# difflib's similarity of one wrong letter in seven. `range_true` is 0.8 from `range_rate`, and no typo.
_TYPO_SIMILARITY = 0.85
# No known column is near this long, even with its unit.
_LONGEST_NAME = 80


@dataclass(frozen=True)
class Header:
    """A row of column names."""

    cells: Sequence[str]
    index: dict[str, int]  # where each known column stands
    wrong_units: dict[str, str]  # the complaint about each known column whose header states another unit


def _letters(text: str) -> str:
    return re.sub(r"[\s_.#\"'\ufeff-]", "", text)


def _recognise(cell: str) -> tuple[str | None, str | None]:
    """The known column that a header cell names, and the complaint if it states a unit other than that column's."""
    if len(cell) > _LONGEST_NAME:
        return None, None
    text = unicodedata.normalize("NFKC", cell).casefold().strip()
    if name := _BY_LETTERS.get(_letters(text)):
        return name, None
    if not (match := _WITH_UNIT.fullmatch(text)):
        return None, None
    stem, unit = _letters(match[1]), match[2].strip()
    if name := _BY_LETTERS.get(stem + unit):
        return name, None
    name = _BY_LETTERS.get(stem)
    units = _UNITS.get((name or "").removesuffix("_sigma"))
    if units is None or unit in units:
        return name, None
    return name, f"column {quoted(cell)} must be in {units[0]}: convert it, and name it '{name}'"


def known_names(cells: Iterable[str]) -> set[str]:
    return {name for cell in cells if (name := _recognise(cell)[0])}


def read_header(
    cells: Sequence[str], wanted: Collection[str], origin: Origin, line: int | None, notes: list[str]
) -> Header:
    """Find the `wanted` columns among a header's cells."""
    recognised = [_recognise(cell) for cell in cells]
    in_right_unit = {name for name, complaint in recognised if complaint is None}
    index: dict[str, int] = {}
    wrong_units: dict[str, str] = {}
    for place, (name, complaint) in enumerate(recognised):
        if name is None or name not in wanted or (complaint and name in in_right_unit):
            continue
        if name in index:
            raise origin.error(f"two columns are named '{name}'", line)
        index[name] = place
        if complaint:
            wrong_units[name] = complaint
    if not index:
        raise origin.error(f"no known column among {listed(cells)}", line)
    absent = [name for name in wanted if name not in index]
    for cell, (name, _) in zip(cells, recognised):
        if name is None and (close := get_close_matches(cell.lower().strip(), absent, 1, _TYPO_SIMILARITY)):
            notes.append(origin.message(f"column {quoted(cell)} is ignored; did you mean '{close[0]}'?"))
    return Header(cells, index, wrong_units)


def check_titles(rows: Iterable[Sequence[str | None]], header: Header, origin: Origin, notes: list[str]) -> None:
    """Say so if one of the rows above the header, which are skipped as titles, looks like a row of the table."""
    places = [place for name, place in header.index.items() if name not in LABELS]
    for line, row in enumerate(rows, 1):
        numbers = sum(bool(_NUMBER.fullmatch(row[place] or "")) for place in places if place < len(row))
        if 2 * numbers > len(places):
            notes.append(origin.message("this looks like data, but is above the header and so is skipped", line))
            return
