"""Preparing the text of a RINEX observation file for sidereon's parser.

sidereon takes a file whole or not at all, and its errors have no line number. So this module drops the last epoch of a
file that is cut off, traces an error to its line, and removes the header records that a fix does not need.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._messages import Origin, TableError, quoted
from .._extra import sidereon
from .unpack import File, check_size

_NEEDED_RECORDS = (
    "RINEX VERSION / TYPE",
    "# / TYPES OF OBSERV",
    "SYS / # / OBS TYPES",
    "SCALE FACTOR",
    "END OF HEADER",
)

# A header record has its label from column 61 on, where an observation has no word.
_LABELLED = re.compile(r"\n.{60}[A-Z#][A-Z /#:]{5}.*")
_COMMENT_LABEL = re.compile(r"COMMENT[ \t]*$", re.M)
EMPTY_COMMENT = "COMMENT".rjust(67)

# The line that begins an epoch or an event, in versions 3 and 4, and in version 2.
_EPOCH = re.compile(r"^(?:>|(?: [ \d]\d){5} [ \d]\d\.\d{7}  \d| {28}[2-5][ \d]{2}\d)", re.M)

# The count of lines that follow it in versions 3 and 4, after any date and the flag.
_ANNOUNCED = re.compile(r">(?:[ \d]+\.\d+ +| {20,})\d *(\d+)")

# An observation is a number of 14 characters and two flags.
_NUMBER, _FIELD = 14, 16

# Hatanaka's format takes a quarter to a third of the space.
_HATANAKA_RATIO = 3


def header_end(file: File) -> int:
    """Where the line after the header begins."""
    label = file.text.find("END OF HEADER")
    if label < 0:
        raise file.origin.error("the file ends within its header: there is no END OF HEADER")
    return file.text.find("\n", label) + 1 or len(file.text)


def parse(file: File, notes: list[str]) -> sidereon.RinexObs:
    if "CRINEX VERS" in file.text[:100]:
        file = _expanded(file)
    body = header_end(file)
    header = "\n".join(filter(_is_needed, file.text[:body].splitlines())) + "\n"
    file = replace(file, text=_with_plain_events(file.text, body))
    # Some receivers round a time up to 60 seconds. A tenth of a microsecond moves no satellite by a millimetre.
    file = replace(file, text=file.text.replace(" 60.0000000  ", " 59.9999999  "))

    end = _whole_epochs(header, file.text, body)
    try:
        parsed = sidereon.parse_rinex_obs(header + file.text[body:end])
    except sidereon.RinexObsParseError as error:
        raise _located(error, file, header, body, end) from None
    if parsed.header.version >= 3:
        _refuse_stray_lines(file, body, end)
    if file.cut or file.text[end:].strip():
        notes.append(file.origin.message("the file is cut off, so only its whole epochs are read"))
    return parsed


def _is_needed(record: str) -> bool:
    return any(name in record[55:] for name in _NEEDED_RECORDS)


def _with_plain_events(text: str, body: int) -> str:
    """The text with an empty comment in place of each record of an event that a fix does not need."""
    pieces, done = [], 0
    for record in _LABELLED.finditer(text, body):
        if not _is_needed(record[0]):
            pieces += [text[done : record.start() + 1], EMPTY_COMMENT]
            done = record.end()
    return "".join([*pieces, text[done:]])


def _without_comments(text: str) -> str:
    """The text with its comments emptied. They are free text, and may quote any label or record."""
    pieces, done = [], 0
    for label in _COMMENT_LABEL.finditer(text):
        pieces += [text[done : text.rfind("\n", 0, label.start()) + 1], EMPTY_COMMENT]
        done = label.end()
    return "".join([*pieces, text[done:]])


def _refuse_stray_lines(file: File, body: int, end: int) -> None:
    """Raise on a line that belongs to no epoch. sidereon would skip it, and any epoch whose first line is garbled."""
    starts = [match.start() + 1 for match in re.compile("\n>").finditer(file.text, body - 1, end)]
    for start, following in zip([body, *starts], [*starts, end]):
        announced = _ANNOUNCED.match(file.text, start)
        if not announced and file.text.startswith(">", start):
            continue  # A record within an event may begin as an epoch does, and has no count.
        lines = int(announced[1]) + 1 if announced else 0
        if file.text.count("\n", start, following) > lines:
            rest = file.text[start:following].split("\n", lines)[-1].lstrip()
            if rest:
                cause = f"{quoted(rest.splitlines()[0])} is neither an epoch's first line nor one that it announces"
                raise file.origin.error(f"a record is garbled: {cause}", file.line_at(following - len(rest)))


def separated(files: list[File]) -> Iterator[File]:
    """The files with their comments emptied. A file that was made by concatenating several is split into its parts."""
    for file in files:
        if file.kind in ("observations", "navigation"):
            file = replace(file, text=_without_comments(file.text))
        if file.text.count("END OF HEADER") < 2 or file.text.count("RINEX VERSION / TYPE") < 2:
            yield file
            continue
        label = "CRINEX VERS" if "CRINEX VERS" in file.text[:100] else "RINEX VERSION / TYPE"
        # A part begins 60 characters before its label, even where the one before it has no last line end.
        labels = (match.start() for match in re.finditer(label, file.text))
        starts = [max(file.text.rfind("\n", 0, place) + 1, place - 60) for place in labels]
        for number, (start, end) in enumerate(zip(starts, [*starts[1:], None]), 1):
            origin = Origin(f"{file.origin.name}, part {number}")
            yield replace(file, origin=origin, text=file.text[start:end], cut=file.cut and end is None)


def _whole_epochs(header: str, text: str, body: int) -> int:
    """Where the last whole epoch ends."""
    # Even 999 satellites take under a megabyte.
    starts = [match.start() for match in _EPOCH.finditer(text, max(body, len(text) - 2**20))] or [body]
    end = text.rfind("\n") + 1
    if end < body or not _is_part_of_line(text, end, body, starts[-1]):
        end = len(text)
    last = max((start for start in starts if start < end), default=end)
    return last if "truncated" in _fault(_in_force(header, text, body, last) + text[last:end]) else end


def _is_part_of_line(text: str, start: int, body: int, epoch: int) -> bool:
    """Whether what follows the last line end was cut short, or has only lost its own line end to an editor.

    A whole line ends with a field, and is as long as that satellite's was in the epoch before. Version 2 does not
    name the satellite, and that epoch's last line stands in.
    """
    line = text[start:].rstrip()
    if start == len(text) or line[60:61].isalpha():  # An event's record has a label there.
        return False
    name = line[:3] if text.startswith(">", epoch) else ""
    earlier = text.rfind("\n" + name, body, epoch - 1) + 1
    usual = len(text[earlier : text.find("\n", earlier)].rstrip()) if earlier else 0
    return len(line) <= len(name) or 0 < (len(line) - len(name)) % _FIELD < _NUMBER or len(line) + 2 < usual


def _in_force(header: str, text: str, body: int, place: int) -> str:
    """The header with any later lists of observation types, as an event that can go before the text at `place`."""
    lists = [
        text[text.rfind("\n", 0, match.start()) + 1 : match.end()]
        for match in re.compile("# / TYPES OF OBSERV").finditer(text, body, place)
    ]
    begins = [number for number, line in enumerate(lists) if line[:6].strip()]
    lists = lists[begins[-1] :] if begins else []
    return header + (f"{4:29}{len(lists):3}\n" + "\n".join(lists) + "\n" if lists else "")


def _fault(text: str) -> str:
    try:
        sidereon.parse_rinex_obs(text)
    except sidereon.RinexObsParseError as error:
        return str(error)
    return ""


def _located(error: Exception, file: File, header: str, body: int, end: int) -> TableError:
    """The parser's error, with the line that it quotes, or else the line of the first epoch that does not parse."""
    cause, _, line = str(error).removeprefix("parse error: ").removeprefix("RINEX OBS ").partition(' in "')
    place = file.text.find(line[:-1]) if len(line) > _FIELD else -1
    if _fault(header):
        return file.origin.error(f"the header is garbled: {cause}", file.line_at(place) if place >= 0 else None)
    if place < 0:
        starts = np.array([body, *(match.start() for match in _EPOCH.finditer(file.text, body + 1, end)), end])
        low, high = 0, len(starts) - 1
        while high - low > 1:
            middle = (low + high) // 2
            first_half = _in_force(header, file.text, body, starts[low]) + file.text[starts[low] : starts[middle]]
            low, high = (low, middle) if _fault(first_half) else (middle, high)
        place = starts[low]
    if number := re.search(r'not a valid \w+: "(.*)"', cause):
        cause = f"{quoted(number[1])} is not a number"
    elif "truncated" in cause:
        cause = "this epoch has fewer lines than it announces"
    return file.origin.error(f"a record is garbled: {cause}", file.line_at(place))


def _expanded(file: File) -> File:
    """A file in Hatanaka's compact format, as plain RINEX."""
    check_size(_HATANAKA_RATIO * len(file.text), file.origin)
    end = _whole_compact_epochs(file)
    try:
        text = sidereon.decode_crinex(file.text[:end])
    except sidereon.CrinexParseError as error:
        cause = str(error).removeprefix("parse error: ")
        raise file.origin.error(f"a record of this Hatanaka file is garbled: {cause}") from None
    check_size(len(text), file.origin)
    origin = replace(file.origin, unit="unpacked line")
    return replace(file, origin=origin, text=text, cut=file.cut or bool(file.text[end:].strip()))


def _whole_compact_epochs(file: File) -> int:
    """Where the last whole epoch ends. An epoch's line gives only the characters that differ from the last one's."""
    body = header_end(file)
    ends = body + 1 + np.flatnonzero(np.frombuffer(file.text[body:].encode(), np.uint8) == ord("\n"))
    starts = [body, *ends.tolist()]
    flag = 28 if file.text.lstrip().startswith("1") else 31  # its column; the count of lines follows it
    line, fields = 0, "    "
    while line < len(ends):
        change = file.text[starts[line] : starts[line + 1] - 1]
        if change.startswith(("&", ">")):
            fields = "    "
        fields = "".join(old if new == " " else new for old, new in zip(fields, change[flag : flag + 4].ljust(4)))
        count = fields[1:].replace("&", " ").strip()
        if not count.isdigit():
            return len(file.text)  # The decoder will say what is wrong.
        following = line + 1 + int(count) + (fields[0] in "01")  # An epoch has a line for the clock; an event has none.
        if following > len(ends):
            break
        line = following
    return starts[line]
