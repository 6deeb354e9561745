"""The syntax of JSON and JSON Lines: text to values, each with its line. Numbers stay text, so no digit is lost."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

from .._errors import Origin, TableError
from .._limits import MAX_JSON_DEPTH
from .header_row import first_lines
from .table import counted

Numbered = tuple[int, Any]  # a value, after the number of its line or record

# Spaces, and lines that are remarks or the fence of a Markdown block.
_SPACE = r"[\s,]*(?:(?:#|//|```).*(?:\n[\s,]*|\Z))*"
_OPENING = re.compile(_SPACE.encode() + rb"""(\{\s*(["'}]|$)|\[\s*(\{|\[\s*[-\d"\[{]|\[{2}|\]\s*$))""")
_BETWEEN = re.compile(_SPACE)
_CLOSING = re.compile(r"[\]}]")
# Besides spaces, a comma after each record, the record separator of RFC 7464, and what a power cut or DOS leaves.
_AROUND_LINE = " \t\n,\x1e\0\x1a"
_REMARKS = ("#", "//", "```")


class Decoder(json.JSONDecoder):
    """A decoder that keeps numbers as text.

    `repeated` collects the names that had two different values in one object.
    """

    def __init__(self, decimal: str | None = None) -> None:
        # JSON's numbers have points, which --decimal comma would misread.
        fraction = (lambda text: text.replace(".", ",")) if decimal == "comma" else str
        super().__init__(
            parse_float=fraction, parse_int=str, parse_constant=str, strict=False, object_pairs_hook=self._object
        )
        self.repeated: dict[str, None] = {}

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            self.repeated |= {name: None for name, value in pairs if value != fields[name]}
        return fields


class TooDeep(TableError):
    """JSON is nested past the limit."""


def too_deep(origin: Origin, line: int | None) -> TooDeep:
    return TooDeep(origin.message(f"the JSON is nested more than {MAX_JSON_DEPTH} levels deep", line))


def is_json_lines(data: bytes) -> bool:
    """Whether there are several lines, and most of the first ones are each a whole record."""
    lines = [line.decode(errors="replace").strip(_AROUND_LINE) for line in first_lines(data)]
    lines = [line for line in lines if line and not line.startswith(_REMARKS)]
    if len(lines) < 2:
        return False
    first = lines[0]
    # An array may be written with a record on each line.
    if _OPENING.match(data) and (first.count("[") > first.count("]") or first == "{"):
        return False
    return 2 * sum(map(_is_whole, lines)) >= len(lines)


def is_json(data: bytes) -> bool:
    """Whether it begins as JSON does."""
    return bool(_OPENING.match(data))


def _is_whole(line: str) -> bool:
    try:
        return line.startswith(("{", "[")) and Decoder().raw_decode(line)[1] == len(line)
    except (ValueError, RecursionError):
        return False


def values_of_lines(data: bytes, decoder: Decoder, origin: Origin, notes: list[str]) -> Iterator[Numbered]:
    """Yield the records of JSON Lines.

    Banners and truncated lines are skipped, as the other records do not depend on them.
    """
    first, skipped, number, line = 0, 0, 0, ""
    for number, raw in enumerate(io.BytesIO(data), 1):
        line = raw.decode().strip(_AROUND_LINE)
        try:
            value, end = decoder.raw_decode(line)
        except RecursionError:
            raise too_deep(origin, number) from None
        except ValueError:
            value, end = None, 0
        if end == len(line) and isinstance(value, dict | list):
            yield number, value
        elif line and not line.startswith(_REMARKS):
            first, skipped = first or number, skipped + 1
    if skipped:
        is_cut = first == number and line.count("{") > line.count("}")
        fault = "the last line is cut off" if is_cut else "the line is not a whole JSON record"
        notes.append(origin.message(counted(f"{fault}, so it is skipped", skipped), first))


class Document:
    """JSON that is laid out in any way: one array, or objects that follow one another."""

    def __init__(self, data: bytes, decoder: Decoder, origin: Origin) -> None:
        self._text, self._decoder, self._origin = data.decode().rstrip(_AROUND_LINE), decoder, origin
        self.is_array = self._text.startswith("[", self._skip(0))

    def only_object(self) -> tuple[dict[str, Any] | None, bool]:
        """Return the object if the document is a single one, and whether what follows the first object is JSON too."""
        try:
            value, end = self._value(self._skip(0))
        except json.JSONDecodeError as error:
            raise self._fault(error) from None
        rest = self._skip(end)
        return (value, True) if rest == len(self._text) else (None, self._text[rest] in "{[")

    def values(self, notes: list[str]) -> Iterator[Numbered]:
        """The array's items or the objects, one at a time, since all of them would take ten times the text's memory."""
        text, line, counted_to, is_open = self._text, 1, 0, False
        place, has_values = self._skip(0), False
        while place < len(text):
            # A logger that is started again appends another array.
            if self.is_array and text[place] == "[]"[is_open]:
                place, is_open = self._skip(place + 1), not is_open
                continue
            line, counted_to = line + text.count("\n", counted_to, place), place
            try:
                value, end = self._value(place)
            except json.JSONDecodeError as error:
                if _CLOSING.search(text, error.pos) or not has_values:
                    raise self._fault(error) from None
                notes.append(self._origin.message("the last record is cut off, so it is skipped", line))
                return
            yield line, value
            place, has_values = self._skip(end), True
        if is_open:
            notes.append(self._origin.message("the array is not closed, so the file may be cut off", line))

    def _skip(self, place: int) -> int:
        between = _BETWEEN.match(self._text, place)
        return between.end() if between else place

    def _value(self, place: int) -> tuple[Any, int]:
        try:
            return self._decoder.raw_decode(self._text, place)
        except RecursionError:
            raise too_deep(self._origin, self._text.count("\n", 0, place) + 1) from None

    def _fault(self, error: json.JSONDecodeError) -> TableError:
        if not _CLOSING.search(self._text, error.pos):
            return self._origin.error("the JSON is cut off here", error.lineno)
        cause = f"{error.msg[0].lower()}{error.msg[1:].removesuffix(' at')} at character {error.colno:,}"
        return self._origin.error(f"this is not valid JSON: {cause}", error.lineno)
