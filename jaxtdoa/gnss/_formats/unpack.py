"""A file's bytes as text, whatever it was packed with, and the kind of GNSS file that it is."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ...tables._errors import Origin, TableError

# A day of all systems at 1 Hz. Parsing takes about six times a file's size in memory.
MAX_BYTES = 2**30

# Enough for a log's comments, or a table's header.
_HEAD_BYTES = 2**14
_CHUNK_BYTES = 2**24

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


def kind_of(data: bytes, origin: Origin) -> Kind | None:
    """What the file's first lines show it to be. None if it is no GNSS file."""
    head = _text(_unpacked(data, origin, _HEAD_BYTES)[0][:_HEAD_BYTES])
    first = head.lstrip("\n").partition("\n")[0]
    if "CRINEX VERS" in first[50:]:
        return "observations"
    if "RINEX VERSION / TYPE" in first[50:]:
        if first[20] in "Oo":
            return "observations"
        return "navigation" if first[20] in "Nn" or "NAV" in first[20:60].upper() else "other RINEX"
    # A table that has measurements under our own names is one of ours, whatever else it carries.
    names = {name.strip(' "').lower() for name in re.split("[,;\t]", first)}
    if not names & {"range", "toa", "toa_ns", "range_rate", "range_difference"}:
        if {"svid", "rawprm", "xsatposm"} <= names or {
            "svid",
            "rawpseudorangemeters",
            "svpositionxecefmeters",
        } <= names:
            return "decimeter"
        if {"svid", "timenanos", "receivedsvtimenanos"} <= names:
            return "log"
    return "log" if re.search(r"^# *Raw,.*TimeNanos|^Raw,\d+,\d+,([^,\n]*,){24}", head, re.M) else None


def unpack(data: bytes, origin: Origin) -> File:
    kind = kind_of(data, origin)
    if kind is None:
        return File(origin, None, "", False)
    content, cut = _unpacked(data, origin, MAX_BYTES)
    check_size(len(content), origin)
    return File(origin, kind, _text(content), cut)


def check_size(size: int, origin: Origin) -> None:
    if size > MAX_BYTES:
        raise origin.error(f"unpacked, it is over the limit of {MAX_BYTES / 2**30:g} GiB for a GNSS file; split it")


def _text(content: bytes | bytearray) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode("ascii", "replace")
    text = content.removeprefix(codecs.BOM_UTF8).decode("ascii", "replace").replace("\ufffd", "?")
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    # A logger that loses power leaves zeros, and DOS ended a file with control-Z.
    return text.rstrip("\0\x1a")


class _Full(Exception):
    pass


class _Buffer:
    """Takes what is unpacked, and stops the unpacking as soon as it has more than it may."""

    def __init__(self, limit: int) -> None:
        self.content, self.limit = bytearray(), limit

    def write(self, chunk: bytes) -> int:
        self.content += chunk
        if len(self.content) > self.limit:
            raise _Full
        return len(chunk)


def _unpacked(data: bytes, origin: Origin, limit: int) -> tuple[bytes | bytearray, bool]:
    """The content, or a little more than `limit` bytes of it, and whether the archive ended early."""
    buffer, packed = _Buffer(limit), io.BytesIO(data)
    try:
        with suppress(_Full):
            if data.startswith(b"\x1f\x9d"):
                from .._extra import ncompress

                ncompress.decompress(packed, buffer)
            elif data.startswith(b"\x1f\x8b") or re.match(rb"BZh\d1AY&SY", data):
                with gzip.GzipFile(fileobj=packed) if data[0] == 0x1F else bz2.BZ2File(packed) as stream:
                    while chunk := stream.read1(min(limit, _CHUNK_BYTES)):
                        buffer.write(chunk)
            else:
                return data, False
    except EOFError:
        return buffer.content, True
    except TableError:
        raise
    except (OSError, ValueError, zlib.error) as error:
        if limit < MAX_BYTES:  # Damage is for whoever reads the whole file to report.
            return buffer.content, False
        raise origin.error(f"the archive is damaged ({error})") from None
    return buffer.content, False
