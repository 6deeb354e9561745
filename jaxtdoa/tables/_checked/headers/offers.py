"""What the columns of a refused table might be, by their headers and first cells. These are only ever offered."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

from ..._columns import AXES, GEODETIC, REFERENCE_SLOT, STATION_SLOT
from ..._files.header_row import is_value
from ..._files.times import is_time
from ..._units import size_of
from ..refusals import Offer, column_offer
from .header import Column, Header, names_stations
from .spellings import split_unit, usual_name

# Parts of words that point to each measurement, and to those that are no measurement at all.
_SIGNS = {
    "tdoa": "tdoa|delay|lag",
    "range_difference": "diff",
    "range": "rang|dist|rng|rtt|twr",
    "toa": "toa|arriv|tof|pick|onset",
    "bearing": "bear|azim|brg|angle|aoa|doa",
}
_REMARK = re.compile(
    "rss|pow|pwr|snr|db|qual|std|sig|err|var|true|truth|los|stat|count|temp|score|ampl|freq", re.IGNORECASE
)
_ID = re.compile(r"^id|id$|from|^to$|src|dst|source|dest", re.IGNORECASE)
_MOST_OFFERS = 4


def _numbers(header: Header, place: int) -> list[float]:
    """The first cells of a column that mostly holds numbers."""
    cells = header.sheet.filled(place)
    found = [cell.replace(",", ".") for cell in cells]
    found = [float(cell) for cell in found if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", cell)]
    return found if 2 * len(found) > len(cells) else []


def _variety(header: Header, place: int) -> int:
    return len(set(header.sheet.filled(place)))


def _holds_times(header: Header, place: int) -> bool:
    return is_time(header.sheet.first(place))


def _rises(header: Header, place: int) -> bool:
    """Whether a column could count epochs."""
    numbers = _numbers(header, place)
    return len(set(numbers)) > 1 and all(a <= b for a, b in pairwise(numbers))


def _meaning(text: str) -> str | None:
    """The measurement that a header points to."""
    unit = split_unit(text).unit or ""
    name = next((name for name, signs in _SIGNS.items() if re.search(signs, text, re.IGNORECASE)), None)
    if size_of("range", unit) and name != "range_difference":
        return "range"
    return "toa" if size_of("toa", unit) and name != "tdoa" else name


def _measured(header: Header, name: str, text: str) -> Offer:
    if name == "bearing" and not header.counts(name):
        return (*column_offer((name, text)), ("bearing_sigma", "1"))
    # A round trip that is given as a time is twice the flight.
    size = size_of("toa", split_unit(text).unit or "")
    if name == "toa" and size and re.search("rtt|twt|round|two.?way", text, re.IGNORECASE):
        return (*column_offer((name, text)), ("unit", f"toa={float(size / 2):g}"))
    return column_offer((name, text))


def measurements(header: Header, angles: Mapping[str, str]) -> list[Offer]:
    """`angles` has the headers of the azimuth or bearing that were left out for want of a sigma."""
    found: list[Offer] = []
    if "bearing" in angles:
        found.append((("bearing_sigma", "1"),))
    elif "azimuth" in angles:
        place = header.sheet.cells.index(angles["azimuth"])
        degrees = max(_numbers(header, place), default=0) > 7 or header.counts("bearing")
        found.append(_measured(header, "bearing", angles["azimuth"]) if degrees else (("azimuth_sigma", "0.02"),))
    long = "station" in header or any(names_stations(header, place) for place in _labelled(header))
    cells = header.sheet.cells
    free = [place for place in header.free() if cells[place] and not names_stations(header, place)]
    times = header.columns.get("time", Column(())).places
    ranked: list[tuple[int, str, str]] = []
    for place in dict.fromkeys((*times, *free)):
        cell, numbers = cells[place], _numbers(header, place)
        timed = usual_name(cell) == "time" or _holds_times(header, place)
        if timed or (numbers and not usual_name(cell)):
            name = "toa" if timed else _meaning(cell)
            plain = not re.search(_SIGNS["toa"], cell, re.IGNORECASE)
            doubt = 2 * (plain and (timed or _rises(header, place))) + (name is None) + 4 * bool(_REMARK.search(cell))
            ranked.append((doubt + (min(numbers, default=0) < 0), name or "range", cell))
    single = [_measured(header, name, cell) for _, name, cell in sorted(ranked, key=lambda each: each[0])]
    wide = _wide(header)
    return [*found, *([*single[:2], *wide] if long else [*wide, *single])][:_MOST_OFFERS]


def _labelled(header: Header) -> list[int]:
    """The columns that may hold labels. Small numbers under any other header could match the stations' by chance."""
    cells = header.sheet.cells
    named = {at for at in header.free() if usual_name(cells[at]) in ("station", "some label") or _ID.search(cells[at])}
    return [at for at in header.free() if at in named or not _numbers(header, at)]


def _wide(header: Header) -> list[Offer]:
    """Patterns that several headers fit, or else new names for a numbered run with a column for each station."""
    labels, cells = header.purpose.labels, header.sheet.cells
    if labels is None:
        return []
    patterns, runs, clocks = Counter[str](), dict[str, list[int]](), set[str]()
    for place, cell in enumerate(cells):
        if _numbers(header, place) or _holds_times(header, place) or not header.sheet.filled(place):
            spans = labels.within(cell)
            fitting = [cell[:start] + STATION_SLOT + cell[end:] for start, end in spans]
            patterns.update(fitting)
            clocks.update(fitting if _holds_times(header, place) else ())
            if len(spans) == 2:
                (a, b), (c, d) = spans
                patterns[cell[:a] + STATION_SLOT + cell[b:c] + REFERENCE_SLOT + cell[d:]] += 1.5  # pyright: ignore[reportArgumentType]
            runs.setdefault(re.sub(r"\d+", "#", cell), []).append(place)

    def merit(text: str) -> tuple[bool, bool, int]:
        return not _REMARK.search(text.replace(STATION_SLOT, "")), _meaning(text) is not None, patterns[text]

    def meaning(text: str) -> str:
        name = "toa" if text in clocks else _meaning(text.replace(STATION_SLOT, "x")) or "range"
        if REFERENCE_SLOT in text:
            return {"range": "range_difference", "toa": "tdoa"}.get(name, name)
        return name

    repeated = [text for text in patterns if patterns[text] > 1.5]
    found = [_measured(header, meaning(text), text) for text in sorted(repeated, key=merit, reverse=True)]
    for run in sorted(runs, key=merit, reverse=True):
        if len(runs[run]) == len(labels.all) > 1 and not found and "," not in "".join([*cells, *labels.all]):
            renamed = dict(zip(runs[run], labels.all))
            unit = split_unit(run).unit
            offer = (("header", ",".join(renamed.get(place, cell) for place, cell in enumerate(cells))),)
            offer += _measured(header, meaning(run), STATION_SLOT)
            found.append((*offer, ("unit", f"{meaning(run)}={unit}")) if size_of(meaning(run), unit or "") else offer)
    return found[:2]


def stations(header: Header) -> list[Offer]:
    places = header.free()
    if header.purpose.role == "stations":
        places = [place for place in places if _variety(header, place) == len(header.sheet.sample[place])]
    else:
        places = [place for place in places if header.purpose.labels is None or names_stations(header, place)]
        places = [place for place in places if _variety(header, place) > 1] or places
    places.sort(key=lambda place: bool(_numbers(header, place)))
    return [_naming(header, {"station": place}) for place in places[:_MOST_OFFERS]]


def references(header: Header) -> list[Offer]:
    places = [place for place in header.free() if names_stations(header, place)]
    # Of two columns of labels, the reference changes less often, or else comes first.
    places.sort(key=lambda place: _variety(header, place))
    places = [place for place in places if place in _labelled(header)] or places
    enough = "station" in header or header.wide or len(places) > 1
    found = [_naming(header, {"reference": place}) for place in places[:2] if enough]
    if labels := header.purpose.labels:
        seen = {station for station, _ in header.pairs}
        if "station" in header.columns:
            seen = set(header.sheet.filled(header.columns["station"].places[0]))
        found += [(("reference", label),) for label in labels.all if label not in seen and seen][:1]
    return found


def has_positions(header: Header) -> bool:
    cells = header.sheet.cells
    return bool(positions(header)) or any(usual_name(cell) in ("x", "latitude") for cell in cells) or "x" in header


def positions(header: Header) -> list[Offer]:
    """Headers that end or begin with an axis, or else the first columns of numbers."""
    cells = header.sheet.cells
    places = [place for place in header.free() if _numbers(header, place)]
    for axes, signs in ((GEODETIC, ("lat", "lon|lng", "h(ei)?gh?t")), (AXES, [f"^{axis}|{axis}$" for axis in AXES])):
        stems = {place: split_unit(cells[place]).stem for place in places}
        found = {
            name: next((at for at in places if re.search(sign, stems[at])), None) for name, sign in zip(axes, signs)
        }
        if all(found[name] is not None or name in header for name in axes[:2]):
            return [_naming(header, {name: at for name, at in found.items() if at is not None and name not in header})]
    absent = [axis for axis in AXES if axis not in header]
    if len(places) > 1 and header.purpose.role != "measurements":
        return [_naming(header, dict(zip(absent, places)))]
    return []


def height(name: str, cell: str, downward: bool) -> Offer:
    unit = split_unit(cell).unit or "m"
    return column_offer((name, cell)) + ((("unit", f"{name}=-{unit}"),) if downward else ())


def _naming(header: Header, places: Mapping[str, int]) -> Offer:
    """A column with no header of its own can be named only along with all the others."""
    cells = header.sheet.cells
    if all(cells[place] for place in places.values()):
        return column_offer(*((name, cells[place]) for name, place in places.items()))
    renamed = {place: name for name, place in places.items()}
    return _header(header, [renamed.get(place, cell) for place, cell in enumerate(cells)])


def _header(header: Header, cells: Sequence[str]) -> Offer:
    option = "stations_header" if header.purpose.role == "stations" else "header"
    return ((option, ",".join(cell.replace(",", " ") for cell in cells)),)


def _groups(header: Header) -> list[str] | None:
    """A label and the same number of numbers, again and again: a range, or a position and a range."""
    shape = "".join("n" if _fractions(header, place) else "-" for place in range(len(header.sheet.cells)))
    if header.purpose.labels:
        shape = "".join("s" if names_stations(header, at) else each for at, each in enumerate(shape))
    for pattern, group in (("[s-]nnnn(?!n)", ["station", *AXES, "range"]), ("sn", ["station", "range"])):
        if len(starts := [match.start() for match in re.finditer(pattern, shape)]) > 2:
            cells = ["time" if _holds_times(header, place) else "" for place in range(starts[-1])]
            for start in starts:
                cells[start : start + len(group)] = group
            return cells
    return None


def _fractions(header: Header, place: int) -> bool:
    """Whether a column holds numbers that are no labels."""
    return bool(_numbers(header, place)) and ("." in header.sheet.first(place) or header.purpose.labels is not None)


def names(header: Header) -> list[Offer]:
    """Names for a file that has none."""
    purpose, width = header.purpose, len(header.sheet.cells)
    if purpose.role == "targets" or not any(is_value(cell) for column in header.sheet.sample for cell in column[:5]):
        return []
    numeric = [place for place in range(width) if _numbers(header, place)]
    if purpose.role == "stations":
        label = next((place for place in range(width) if place not in numeric), 0)
        found = {label: "station"} | dict(zip((place for place in numeric if place != label), AXES))
        return [_header(header, [found.get(place, "") for place in range(width)])]
    if purpose.lists_stations([column[0] for column in header.sheet.sample]):
        return [column_offer(("range", STATION_SLOT))]
    if groups := _groups(header):
        return [_header(header, groups)]
    found = {place: "time" for place in range(width) if _holds_times(header, place)}
    found = {place: "time" for place in found if place - min(found) < 2}
    labels = purpose.labels.all if purpose.labels else []
    station = next((place for place in range(width)[::-1] if names_stations(header, place)), None)
    values = [place for place in numeric if place != station]
    needed = 3 if not labels else len(labels) if station is None and purpose.station is None else 1
    if not found and len(values) > needed and (_rises(header, values[0]) or len(header.sheet.filled(values[0])) == 1):
        found[values.pop(0)] = "time"
    wide = needed > 1 and bool(labels)
    if station is not None:
        found[station] = "station"
    if wide:
        found |= dict(zip(values, labels))
    elif labels:
        values.sort(key=lambda place: (len(set(_numbers(header, place))) == 1, min(_numbers(header, place)) < 0))
        found |= dict(zip(values, ["range"]))
    elif len(values) not in (3, 4):
        return []
    else:
        found |= dict(zip(values, [*AXES[: len(values) - 1], "range"]))
    offer = _header(header, [found.get(place, "") for place in range(width)])
    return [offer + column_offer(("range", STATION_SLOT)) if wide else offer]
