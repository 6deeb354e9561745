"""A file's bytes as text, whatever it was packed with, and the kind of GNSS file that it is."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from dataclasses import dataclass
from typing import Any, Literal

from ..._messages import Origin

# These limits allow a day of all systems at 1 Hz. Parsing takes up to ten times a file's size in memory.
MAX_BYTES = 2**30
MAX_LINES = 20_000_000

# This many bytes hold a log's comments, or a table's header.
_HEAD_BYTES = 2**14
_CHUNK_BYTES = 2**24

_GZIP, _COMPRESS, _BZIP2 = b"\x1f\x8b", b"\x1f\x9d", rb"BZh\d1AY&SY"

# This matches a table's header, below any titles. It does not match a log's header, which is in a comment.
TABLE_HEADER = r"(?im)^[^#\n]*\bsvid\b.*"

Kind = Literal["observations", "navigation", "other RINEX", "log", "decimeter"]


@dataclass(frozen=True)
class File:
    """A file's text, with plain line ends and one character for each byte, so that columns keep their places."""

    origin: Origin
    kind: Kind | None
    text: str
    cut: bool  # whether its archive ended early

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1


def kind_of(data: bytes) -> Kind | None:
    """The kind of file, from its first lines. It is None if this is not a GNSS file."""
    head = _text(_unpacked(data, _HEAD_BYTES)[0][:_HEAD_BYTES])
    first = head.lstrip("\n").partition("\n")[0]
    if "CRINEX VERS" in first[50:]:
        return "observations"
    if "RINEX VERSION / TYPE" in first[50:]:
        if first[20] in "Oo":
            return "observations"
        return "navigation" if first[20] in "Nn" or "NAV" in first[20:60].upper() else "other RINEX"
    header = re.search(TABLE_HEADER, head)
    # A table that has measurements under our own names is one of ours, whatever else it carries.
    names = {name.strip(' "').lower() for name in re.split("[,;\t]", header[0] if header else "")}
    if not names & {"range", "toa", "toa_ns", "range_rate", "range_difference"}:
        if {"rawprm", "xsatposm"} <= names or {"rawpseudorangemeters", "svpositionxecefmeters"} <= names:
            return "decimeter"
        if {"timenanos", "receivedsvtimenanos"} <= names:
            return "log"
    return "log" if re.search(r"^# *Raw,.*TimeNanos|^Raw,\d+,\d+,([^,\n]*,){24}", head, re.M) else None


def unpack(data: bytes, origin: Origin) -> File:
    kind = kind_of(data)
    content, fault = _unpacked(data, MAX_BYTES)
    check_size(len(content), origin)
    cut = isinstance(fault, EOFError)
    if fault and not cut:
        raise origin.error(f"the archive is damaged ({fault})")
    text = _text(content) if kind else ""
    if text.count("\n") > MAX_LINES:
        raise origin.error(f"unpacked, it is over the limit of {MAX_LINES:,} lines for a GNSS file; split it")
    return File(origin, kind, text, cut)


def check_size(size: int, origin: Origin) -> None:
    if size > MAX_BYTES:
        raise origin.error(f"unpacked, it is over the limit of {MAX_BYTES / 2**30:g} GiB for a GNSS file; split it")


def _text(content: bytes | bytearray) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode("ascii", "replace")
    text = content.removeprefix(codecs.BOM_UTF8).decode("ascii", "replace").replace("\ufffd", "?")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A logger that loses power leaves zeros, and DOS ended a file with control-Z.
    return text.rstrip("\0\x1a")


class _Pipe:
    """The input and output of ncompress. At the limit the input ends, as an exception there can abort the process."""

    def __init__(self, data: bytes, content: bytearray, limit: int) -> None:
        self._packed, self._content, self._limit = io.BytesIO(data), content, limit

    def read(self, size: int) -> bytes:
        return self._packed.read(size if len(self._content) <= self._limit else 0)

    def write(self, chunk: bytes) -> int:
        if len(self._content) <= self._limit:
            self._content += chunk
        return len(chunk)


def _unpacked(data: bytes, limit: int) -> tuple[bytes | bytearray, Exception | None]:
    """The content, or a little more than `limit` bytes of it; and what ended it early, if anything did."""
    content = bytearray()
    if data.startswith(_COMPRESS):
        from .._extra import ncompress

        pipe: Any = _Pipe(data, content, limit)
        try:
            ncompress.decompress(pipe, pipe)
        except ValueError as error:
            return content, error
    elif data.startswith(_GZIP) or re.match(_BZIP2, data):
        try:
            with (gzip if data.startswith(_GZIP) else bz2).open(io.BytesIO(data)) as stream:
                while len(content) <= limit and (chunk := stream.read1(min(limit, _CHUNK_BYTES))):
                    content += chunk
        except (EOFError, OSError, zlib.error) as error:
            return content, error
    else:
        return data, None
    return content, None
