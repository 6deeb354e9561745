"""Where a JSON file has its records: on its lines, in an array, or somewhere within one object."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from .._errors import Origin, TableError, listed, quoted
from .._limits import MAX_JSON_DEPTH, MAX_SPREAD_ITEMS
from .header_row import is_value
from .json_records import Rating, Records, flatten, rate
from .json_text import Decoder, Document, Numbered, TooDeep, is_json, is_json_lines, too_deep, values_of_lines
from .table import SAMPLE_ROWS, Judge

_Objects = list[dict[str, Any]]

# An object with more tables than this is a dictionary of similar items, and the first ones are enough to show that.
_MOST_LAYOUTS = 50
# Fields that label a record, so that its key in an object need not.
_LABELS = {"id", "name", "node"}


class _Layout(NamedTuple):
    """One way to see an object as records."""

    path: str  # the field that holds the records, or empty for the object itself
    records: list[Any]


def parse_json(data: bytes, judge: Judge, first_epoch: int, origin: Origin, notes: list[str]) -> Records | None:
    """Parse JSON or JSON Lines. It returns None if the text is not JSON, or has JSON only as a title."""
    decoder = Decoder(judge.options.decimal)

    def flat(values: Iterable[Numbered], form: str, origin: Origin) -> Records:
        records = flatten(_as_objects(values, origin), Records(origin, form, first_epoch), len(data))
        if decoder.repeated:
            text = f"where a name stands twice in one object, only its last value is read: {listed(decoder.repeated)}"
            notes.append(origin.message(text))
        return records

    if is_json_lines(data):
        return flat(values_of_lines(data, decoder, origin, notes), "JSON Lines", origin)
    if not is_json(data):
        return None
    document = Document(data, decoder, origin)
    whole, is_all_json = (None, True) if document.is_array else document.only_object()
    if whole is None:
        return flat(document.values(notes), "JSON", origin) if is_all_json else None
    del document
    path, records = _choose_layout(whole, judge, origin, notes)
    name = f"{origin.name}, in {quoted(path)}" if path else origin.name
    return flat(enumerate(records, 1), "JSON", Origin(name, "record"))


def _as_objects(values: Iterable[Numbered], origin: Origin) -> Iterator[Numbered]:
    """Yield each value as an object.

    An array of objects is one epoch's rows, and any other array is a row or the header.
    """
    header: list[str] | None = None
    for line, value in values:
        if type(value) is dict:
            yield line, value
        elif type(value) is not list:
            if value is not None:
                raise origin.error(f"{quoted(value)} stands where a record is expected, as an object or a list", line)
        elif not value or any(type(item) is dict for item in value):
            yield line, {"": value}
        elif header is None and len(value) > 1 and all(type(item) is str and not is_value(item) for item in value):
            header = value
            if len(set(header)) < len(header):
                raise origin.error("the header has a name twice", line)
        else:
            if header and len(value) != len(header):
                raise origin.error(f"{len(value)} cells where the header has {len(header)}", line)
            header = header or []
            yield line, dict(zip(header, value)) if header else _numbered(value)


def _choose_layout(whole: dict[str, Any], judge: Judge, origin: Origin, notes: list[str]) -> _Layout:
    """Choose the layout whose columns suit best, so that one file can hold both measurements and stations."""
    layouts = islice(_layouts(whole, "", 1, origin), _MOST_LAYOUTS)
    headers = ((_header(layout, judge, origin), layout) for layout in layouts)
    rated: list[tuple[Rating, _Layout]] = [(rate(names, judge), layout) for names, layout in headers if names]
    alone = _Layout("", [whole])
    if not rated:
        return alone
    rating, best = max(rated, key=lambda each: each[0])
    # A log of one record is such an object too. It is read as a longer log is, if --column names its fields so.
    if judge.options.column and rate(_header(alone, judge, origin), judge).given > rating.given:
        return alone
    beside = [key for key, value in whole.items() if type(value) is str]
    if rate(beside, judge).has_own_names and not rating.has_names:
        return alone
    if others := [each.path for other, each in rated if other == rating and each.path not in ("", best.path)]:
        chosen = quoted(best.path) if best.path else "all of it"
        notes.append(origin.message(f"read {chosen}, and not {listed(others)}"))
    if best.path and (telling := [key for key in beside if judge.merit([key])[1] or "unit" in key.lower()]):
        notes.append(origin.message(f"only {quoted(best.path)} is read, and not {listed(telling)} beside it"))
    return best


def _header(layout: _Layout, judge: Judge, origin: Origin) -> list[str]:
    """The names that the first records give, or none if they make no table."""
    first = _as_objects(enumerate(layout.records[:SAMPLE_ROWS], 1), origin)
    try:
        return flatten(first, Records(origin, ""), 0).header(judge)
    except TooDeep:
        raise too_deep(origin, None) from None
    except TableError:
        return []


def _layouts(held: dict[str, Any], path: str, depth: int, origin: Origin) -> Iterator[_Layout]:
    """Yield layouts, likeliest first: a header with rows, arrays of records, whole columns, and records by label."""
    if depth > MAX_JSON_DEPTH:
        raise too_deep(origin, None)
    if records := _under_header(held):
        yield _Layout(path, records)
        return
    if records := _points(held):
        yield _Layout(f"{path}.features".lstrip("."), records)
        return
    prefix, values = f"{path}." if path else "", list(held.values())
    yield from (_Layout(prefix + key, each) for key, each in held.items() if _all(each, dict) or _all(each, list))
    yield from (_Layout(path, records) for records in _from_lists(held))
    if len(values) > 1 and all(type(each) is dict for each in values):
        yield from (_Layout(path, records) for records in _from_objects(held))
        if all(each.keys() == values[0].keys() for each in values):
            return
    for key, value in held.items():
        if type(value) is dict:
            yield from _layouts(value, prefix + key, depth + 1, origin)


def _under_header(held: dict[str, Any]) -> _Objects:
    """The records of pandas' `split` layout, or none."""
    columns, rows, index = held.get("columns", []), held.get("data", held.get("values", [])), held.get("index", [])
    if not (_all(columns, str) and _all(rows, list) and all(row and len(row) == len(columns) for row in rows)):
        return []
    records = [dict(zip(map(str, columns), row)) for row in rows]
    return _labelled(index, records) if _all(index, str) and len(index) == len(records) else records


def _points(held: dict[str, Any]) -> _Objects:
    """The features of GeoJSON, or none. A point's coordinates get their names, or degrees might pass for metres."""
    if held.get("type") != "FeatureCollection" or not _all(held.get("features"), dict):
        return []
    crs = str(held.get("crs") or "CRS84")
    axes = ("longitude", "latitude", "height") if "CRS84" in crs or "4326" in crs else ("x", "y", "z")
    records: _Objects = []
    for feature in filter(None, held["features"]):
        match feature.get("geometry"):
            case {"type": "Point", "coordinates": list(coordinates)}:
                place = dict(zip(axes, coordinates))
            case _:
                place = {}
        records.append({"id": feature.get("id"), "properties": feature.get("properties"), **place})
    return records


def _from_lists(held: dict[str, Any]) -> Iterator[_Objects]:
    """Yield the ways to read lists of one length: as columns, or as rows keyed by their labels."""
    lists = {key: each for key, each in held.items() if type(each) is list and each and not _holds_more(each)}
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
        yield [dict(zip(lists, row)) for row in zip(*lists.values())]
        if len(lists) == len(held) and len(next(iter(lists.values()))) <= MAX_SPREAD_ITEMS:
            yield _labelled(lists, [_numbered(row) for row in lists.values()])


def _from_objects(held: dict[str, dict[str, Any]]) -> Iterator[_Objects]:
    """Yield the ways to read objects that share fields: as rows keyed by label, or as the columns of pandas."""
    first, *others = held.values()
    alike = all(each.keys() == first.keys() for each in others)
    # pandas numbers the rows, so the level whose keys are numbers holds the rows.
    numbered = alike and all(map(is_value, first))
    rows = [_labelled(held, list(held.values()))] if set(first).intersection(*others) else []
    columns = [_labelled(first, [{key: held[key][row] for key in held} for row in first])] if alike else []
    yield from columns + rows if numbered else rows + columns


def _numbered(row: list[Any]) -> dict[str, Any]:
    return {str(number): item for number, item in enumerate(row, 1)}


def _all(values: Any, kind: type) -> bool:
    """Whether it is a list of such values, apart from nulls."""
    return type(values) is list and set(map(type, values)) - {type(None)} == {kind}


def _holds_more(values: Iterable[Any]) -> bool:
    return not {dict, list}.isdisjoint(map(type, values))


def _labelled(keys: Iterable[str], records: _Objects) -> _Objects:
    """Each record with its key, as `id` unless it has such a label already."""
    name = "key" if records and _LABELS & {field.lower() for field in records[0]} else "id"
    return [{name: key} | record for key, record in zip(keys, records)]
