"""Guesses at what the columns of a refused table are. They need not be good, as each is tried before it is shown."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise

from .._columns import AXES, GEODETIC, REFERENCE_SLOT, STATION_SLOT
from .._files.timestamps import is_time
from .._options import AUTO
from .._refusals import Offer, column_form, column_offer
from .._units import size_of
from .draft import Draft
from .spellings import split_unit, usual_name

# Parts of words that point to each measurement.
_SIGNS = {
    "tdoa": "tdoa|delay|lag",
    "range_difference": "diff",
    "range": "rang|dist|rng|rtt|twr",
    "toa": "toa|arriv|tof|pick|onset",
    "bearing": "bear|azim|brg|angle|aoa|doa",
}
# A column of true or computed values fits best of all, but is not what was measured.
_TRUTH = re.compile(r"(?i)true|truth|real|actual|expect|predict|ideal|(?<![a-z])gt(?![a-z])")
# Each entry has the axes, a pattern for the first coordinate's header, and the words that replace it in the other two.
_SIBLINGS = (
    (GEODETIC, "lat(itude)?", ("lon", "lng", "long", "longitude"), ()),
    (AXES, "x", ("y",), ("z",)),
    (AXES, "east(ing)?|e", ("north", "northing", "n"), ("up", "u")),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# No length that is measured is this large or this small, so such numbers are times.
_LONGEST, _SHORTEST = 1e9, 1e-3
_MOST_OFFERS, _MOST_BLANKS = 8, 12


def _numbers(draft: Draft, place: int) -> list[float]:
    """The first cells of a column that mostly holds numbers."""
    cells = [cell.replace(",", ".") for cell in draft.sheet.filled(place)]
    found = [float(cell) for cell in cells if _NUMBER.fullmatch(cell)]
    return found if 2 * len(found) > len(cells) else []


def _variety(draft: Draft, place: int) -> int:
    return len(set(draft.sheet.filled(place)))


def _holds_times(draft: Draft, place: int) -> bool:
    return is_time(draft.sheet.first(place))


def _rises(draft: Draft, place: int) -> bool:
    """Whether a column could count epochs."""
    numbers = _numbers(draft, place)
    return len(set(numbers)) > 1 and all(a <= b for a, b in pairwise(numbers))


def _meaning(text: str) -> str | None:
    """The measurement that a header points to."""
    unit = split_unit(text).unit or ""
    name = next((name for name, signs in _SIGNS.items() if re.search(signs, text, re.IGNORECASE)), None)
    if size_of("range", unit) and name != "range_difference":
        return "range"
    return "toa" if size_of("toa", unit) and name != "tdoa" else name


def _meaning_of_cells(draft: Draft, place: int) -> str:
    largest = max(map(abs, _numbers(draft, place)), default=0)
    timed = _holds_times(draft, place) or usual_name(draft.sheet.cells[place]) == "time"
    return "toa" if timed or largest > _LONGEST or largest < _SHORTEST else "range"


def _measured(draft: Draft, name: str, text: str) -> Offer:
    """Return the offer that reads the header `text` as the measurement `name`."""
    if name == "bearing" and not draft.counts(name):
        return (*column_offer((name, text)), ("bearing_sigma", AUTO))
    # A round trip that is given as a time is twice the flight.
    size = size_of("toa", split_unit(text).unit or "")
    if name == "toa" and size and re.search("rtt|twt|round|two.?way", text, re.IGNORECASE):
        return (*column_offer((name, text)), ("unit", f"toa={float(size / 2):g}"))
    return column_offer((name, text))


def measurement_form(draft: Draft, angles: Collection[str] = ()) -> str:
    if "azimuth" in angles:
        return f"{column_form('bearing')} --bearing-sigma DEGREES for compass bearings"
    if "bearing" in angles:
        return "--bearing-sigma DEGREES"
    wide = f", or for a column for each station --column 'range=TEXT{STATION_SLOT}TEXT'"
    return f"{column_form('range')}, or the like for toa, tdoa or bearing{wide * ('station' not in draft)}"


def measurements(draft: Draft, angles: Mapping[str, str]) -> list[Offer]:
    """Propose columns as the measurement. `angles` has the headers of angles that were left out for lack of a sigma."""
    found = [_measured(draft, "bearing", cell) for cell in angles.values()]
    found += [(("azimuth_sigma", AUTO),)] * ("azimuth" in angles)
    cells, times = draft.sheet.cells, draft.columns["time"].places if "time" in draft.columns else ()
    places = [
        place
        for place in (*draft.free(), *times)
        if cells[place] and _variety(draft, place) > 1 and (_numbers(draft, place) or _holds_times(draft, place))
        if usual_name(cells[place]) in (None, "time") and not _TRUTH.search(cells[place])
    ]
    places.sort(key=lambda place: _meaning(cells[place]) is None)
    single = [_measured(draft, _meaning(cells[at]) or _meaning_of_cells(draft, at), cells[at]) for at in places]
    return [*found, *_wide(draft), *single[:_MOST_OFFERS]]


def _wide(draft: Draft) -> list[Offer]:
    """Propose patterns that several headers fit, or else station labels for a numbered run of columns."""
    labels, cells = draft.purpose.labels, draft.sheet.cells
    if labels is None or "station" in draft:
        return []
    patterns, runs, meanings = Counter[str](), dict[str, list[int]](), dict[str, str]()
    for place, cell in enumerate(cells):
        if _TRUTH.search(cell) or (
            draft.sheet.filled(place) and not (_numbers(draft, place) or _holds_times(draft, place))
        ):
            continue
        spans = labels.within(cell)
        fitting = [cell[:start] + STATION_SLOT + cell[end:] for start, end in spans]
        if len(spans) == 2:
            (a, b), (c, d) = spans
            fitting.append(cell[:a] + STATION_SLOT + cell[b:c] + REFERENCE_SLOT + cell[d:])
        patterns.update(fitting)
        runs.setdefault(run := re.sub(r"\d+", "#", cell), []).append(place)
        for text in (*fitting, run) if draft.sheet.filled(place) else ():
            meanings.setdefault(text, _meaning(text.replace(STATION_SLOT, "x")) or _meaning_of_cells(draft, place))

    def offer(text: str) -> Offer:
        name = meanings[text]
        name = {"range": "range_difference", "toa": "tdoa"}.get(name, name) if REFERENCE_SLOT in text else name
        return _measured(draft, name, text)

    found = [offer(text) for text, count in patterns.most_common() if count > 1 and text in meanings]
    if found or "," in "".join([*cells, *labels.all]):
        return found[:_MOST_OFFERS]
    for run, places in runs.items():
        if len(places) == len(labels.all) > 1 and run in meanings:
            name, unit = meanings[run], split_unit(run).unit
            renamed = _renaming(draft, dict(zip(places, labels.all))) + _measured(draft, name, STATION_SLOT)
            found.append((*renamed, ("unit", f"{name}={unit}")) if size_of(name, unit or "") else renamed)
    return found[:_MOST_OFFERS]


def labels(draft: Draft) -> list[int]:
    """The columns of a stations table that could be its labels: text or whole numbers, with no cell twice."""
    rows = len(draft.sheet.sample[0])
    places = [place for place in draft.free() if _variety(draft, place) == rows]
    places = [place for place in places if usual_name(draft.sheet.cells[place]) not in (*AXES, *GEODETIC)]
    return [place for place in places if all(number.is_integer() for number in _numbers(draft, place))]


def stations(draft: Draft) -> list[Offer]:
    if draft.role == "stations":
        return [
            *(_naming(draft, {"station": at}) for at in labels(draft)[:_MOST_OFFERS]),
            column_offer(("station", "")),
        ]
    places = [place for place in draft.free() if draft.purpose.labels is None or draft.names_stations(place)]
    places = [place for place in places if _variety(draft, place) > 1] or places
    return [_naming(draft, {"station": place}) for place in places[:_MOST_OFFERS]]


def references(draft: Draft) -> list[Offer]:
    """Propose another column of labels as the reference, or a station that has no difference of its own."""
    places = [place for place in draft.free() if draft.names_stations(place)]
    found = [_naming(draft, {"reference": place}) for place in places[:_MOST_OFFERS]]
    seen = {station for station, _ in draft.pairs}
    if "station" in draft.columns:
        seen = set(draft.sheet.filled(draft.columns["station"].places[0]))
    absent = [label for label in draft.purpose.labels.all if label not in seen] if draft.purpose.labels and seen else []
    return [*found, *((("reference", label),) for label in absent[:_MOST_OFFERS])]


def has_positions(draft: Draft) -> bool:
    cells = draft.sheet.cells
    return bool(positions(draft)) or any(usual_name(cell) in ("x", "latitude") for cell in cells) or "x" in draft


def positions(draft: Draft) -> list[Offer]:
    """Propose headers that differ only in an axis, such as `gwLat` and `gwLng`.

    A stations table that has none gets its first numeric columns proposed.
    """
    cells = draft.sheet.cells
    places = {cells[place].lower(): place for place in draft.free() if _numbers(draft, place)}
    found: list[Offer] = []
    for axes, first, *others in _SIBLINGS:
        for cell, place in places.items():
            for match in re.finditer(first, cell):
                siblings = [[cell[: match.start()] + word + cell[match.end() :] for word in words] for words in others]
                rest = [next((places[each] for each in cells if each in places), None) for cells in siblings]
                if rest[0] is not None:
                    found.append(_naming(draft, {name: at for name, at in zip(axes, (place, *rest)) if at is not None}))
    if not found and len(places) > 1 and draft.role == "stations":
        found.append(_naming(draft, dict(zip((axis for axis in AXES if axis not in draft), places.values()))))
    return found[:_MOST_OFFERS]


def height(name: str, cell: str, downward: bool) -> Offer:
    unit = split_unit(cell).unit or "m"
    return column_offer((name, cell)) + ((("unit", f"{name}=-{unit}"),) if downward else ())


def _naming(draft: Draft, places: Mapping[str, int]) -> Offer:
    """Return the offer that names some columns. If one has no header, the offer must rename all the columns."""
    cells = draft.sheet.cells
    if all(cells[place] for place in places.values()):
        return column_offer(*((name, cells[place]) for name, place in places.items()))
    return _renaming(draft, {place: name for name, place in places.items()})


def _header_option(draft: Draft) -> str:
    return "stations_header" if draft.role == "stations" else "header"


def _renaming(draft: Draft, names: Mapping[int, str]) -> Offer:
    cells = (names.get(place, cell).replace(",", " ") for place, cell in enumerate(draft.sheet.cells))
    return ((_header_option(draft), ",".join(cells)),)


def header_form(draft: Draft) -> str:
    """Return the option to fill in for a file that has no header."""
    if draft.role == "targets" or not draft.sheet.cells:
        return ""
    width = len(draft.sheet.cells)
    blanks = ",".join(["NAME"] * min(width, _MOST_BLANKS)) + ",..." * (width > _MOST_BLANKS)
    form = f"--{_header_option(draft).replace('_', '-')} {blanks}, where an empty name skips its column"
    if draft.role == "measurements" and draft.purpose.labels:
        form += f"; a station's own column takes its label, with --column 'range={STATION_SLOT}'"
    return form


def names(draft: Draft) -> list[Offer]:
    """Propose column names for a file that has none."""
    if draft.role == "targets":
        return []
    if draft.purpose.lists_stations([column[0] for column in draft.sheet.sample if column]):
        return [column_offer(("range", STATION_SLOT))]
    numeric = [place for place in range(len(draft.sheet.cells)) if _numbers(draft, place)]
    found = _station_names(draft, numeric) if draft.role == "stations" else _measurement_names(draft, numeric)
    return [*found][:_MOST_OFFERS]


def _station_names(draft: Draft, numeric: Sequence[int]) -> Iterator[Offer]:
    """Propose names for a stations table: any label, and then the coordinates."""
    for label in (*labels(draft)[:1], None):
        places = [place for place in numeric if place != label]
        for axes in (AXES, GEODETIC) if len(places) > 1 else ():
            yield _renaming(draft, dict(zip(places, axes)) | ({} if label is None else {label: "station"}))


def _measurement_names(draft: Draft, numeric: list[int]) -> Iterator[Offer]:
    """Propose names for measurements.

    After any time, they may be repeated groups of columns, one measurement beside its station, or a run with one column
    for each station.
    """
    width, known = len(draft.sheet.cells), draft.purpose.labels
    clocks = [place for place in range(width) if _holds_times(draft, place)]
    timed = {place: "time" for place in clocks if place - clocks[0] < 2}  # A date and a time of day.
    if groups := _groups(draft):
        yield _renaming(draft, timed | groups)
    counter = {place: "time" for place in numeric[:1] if not timed and _rises(draft, place)}

    def offer(names: Mapping[int, str]) -> Offer:
        return _renaming(draft, {**timed, **counter, **names})

    if known is None:
        for axes in (AXES, AXES[:2]):
            for start in range(len(numeric) - len(axes)):
                # Stations with one x or one y are in a line, and fix nothing.
                if all(_variety(draft, place) > 1 for place in numeric[start : start + 2]):
                    yield offer(dict(zip(numeric[start:], (*axes, "range"))))
        return
    varying = [place for place in numeric if _variety(draft, place) > 1 and place not in counter]
    named = [place for place in range(width) if draft.names_stations(place) and _variety(draft, place) > 1]
    for station in [{place: "station"} for place in named] or [{}] * (draft.purpose.station is not None):
        yield from (offer(station | {at: _meaning_of_cells(draft, at)}) for at in varying if at not in station)
    for start in range(len(numeric) - len(known.all) + 1):
        name = _meaning_of_cells(draft, numeric[start])
        yield offer(dict(zip(numeric[start:], known.all))) + column_offer((name, STATION_SLOT))


def _groups(draft: Draft) -> dict[int, str]:
    """Find repeated groups of a label followed by numbers, which are either a range, or a position and a range."""

    def sort(place: int) -> str:
        if draft.names_stations(place):
            return "s"
        fractions = "." in draft.sheet.first(place) or draft.purpose.labels is not None
        return "n" if fractions and _numbers(draft, place) else "-"

    shape = "".join(map(sort, range(len(draft.sheet.cells))))
    for pattern, group in (("[s-]nnnn(?!n)", ["station", *AXES, "range"]), ("sn", ["station", "range"])):
        if len(starts := [match.start() for match in re.finditer(pattern, shape)]) > 2:
            return {start + step: name for start in starts for step, name in enumerate(group)}
    return {}
