"""Recognising unsupported formats by their content, so that the error can name the format and say what to do."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .._errors import Origin, TableError

# Enough for several of a receiver's messages, after any text that its log begins with.
_HEAD_BYTES = 2**14
# Text has no control codes but spacing, the escape of a terminal's colours, and DOS's mark for the end.
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A tenth of random bytes are control codes. A serial line's noise leaves far fewer in a log.
_BINARY_SHARE = 0.03
# Messages that follow one another this many times are no accident.
_CHAINED = 3


class Format(NamedTuple):
    name: str
    remedy: str
    start: bytes  # a pattern for its first bytes
    textual: bool = False  # whether these bytes identify it even if no control code follows


_EXPORT = "save the table in it as CSV or Parquet"
_UNPACK = "unpack it first, or pack the table with gzip, bzip2 or zip"
_TO_RINEX = "convert it to RINEX, as RTKLIB's convbin does, and give its navigation file as --nav"
_MEASURE = "measure the times of arrival in it first, and give those as a table"
_DELAYS = "jaxtdoa delays finds the times of arrival in it, and writes them as a table"
_TYPE = "give its numbers as CSV or a workbook"

NUMPY = Format("a NumPy file (.npy or .npz)", f"{_EXPORT}, or pass its arrays to jaxtdoa.solve", rb"\x93NUMPY", True)
_UBX = Format("a u-blox UBX log", _TO_RINEX, rb"\xb5\x62")
_RTCM = Format("an RTCM 3 stream", _TO_RINEX, rb"\xd3[\x00-\x03]")
_SIGMF = Format("a SigMF recording", _DELAYS, rb'\s*\{.*"global"\s*:.*"core:datatype"\s*:')
# SigMF samples have no header, so only the file's name identifies them.
_SIGMF_NAME = r"\.sigmf(-meta|-data|\.gz|\.xz|\.zip)?$"
_FORMATS = (
    Format("a MATLAB .mat file", f"{_EXPORT}, as writetable does", rb"MATLAB \d\.\d MAT-file", True),
    NUMPY,
    Format("an HDF5 or netCDF-4 file", _EXPORT, rb"(.{512}|.{1024}|.{2048})?\x89HDF", True),
    Format("a netCDF file", _EXPORT, rb"CDF[\x01\x02\x05]"),
    Format("an SQLite database", f"{_EXPORT}, as sqlite3 -header -csv does", rb"SQLite format 3"),
    Format("an Arrow or Feather file", _EXPORT, rb"ARROW1|FEA1"),
    Format("a Python pickle", f"if you trust it, load it and {_EXPORT}", rb"\x80[\x02-\x05]"),
    Format("an R data file", f"{_EXPORT}, as write.csv does", rb"RD[XB][23]\n|X\n\0\0\0[\x02\x03]"),
    Format("a LabVIEW TDMS file", _EXPORT, rb"TDSm"),
    Format("a ROS bag", "save one topic as CSV, as rostopic echo -b BAG -p TOPIC does", rb"#ROSBAG V\d", True),
    Format("an MCAP file, such as a ROS 2 bag", "save one topic as CSV or JSON Lines", rb"\x89MCAP", True),
    Format("a PX4 ULog file", "save one topic as CSV, as ulog2csv does", rb"ULog\x01"),
    Format("a packet capture", "save its fields as CSV", rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}M<\+"),
    Format("a shapefile", "save its points as CSV", rb"\0\0\x27\x0a\0\0"),
    _UBX,
    _RTCM,
    Format("a Septentrio SBF log", _TO_RINEX, rb"\$@"),
    Format("a NovAtel binary log", _TO_RINEX, rb"\xaa\x44[\x12\x13]"),
    Format("a WAV recording", _DELAYS, rb"(RIF[FX]|RF64|BW64).{4}WAVE", True),
    Format("a FLAC recording", _DELAYS, rb"fLaC"),
    Format("an AIFF recording", _DELAYS, rb"FORM.{4}AIF[FC]"),
    Format("an Ogg recording", _DELAYS, rb"OggS"),
    Format("an MP3 recording", _DELAYS, rb"ID3[\x02-\x04]|\xff[\xfb\xf3\xf2]"),
    Format("a recording or picture in MP4, AVI or Matroska", _MEASURE, rb".{4}ftyp|RIFF.{4}AVI |\x1aE\xdf\xa3"),
    Format("a miniSEED recording", _MEASURE, rb"\d{6}[DRQM][ \0][A-Z\d ]{12}[\x07\x08]|MS\x03"),
    Format("an xz archive", _UNPACK, rb"\xfd7zXZ", True),
    Format("a Zstandard (zstd) archive", _UNPACK, rb"\x28\xb5\x2f\xfd", True),
    Format("an LZ4 archive", _UNPACK, rb"\x04\x22\x4d\x18"),
    Format("a 7z archive", _UNPACK, rb"7z\xbc\xaf\x27\x1c"),
    Format("a RAR archive", _UNPACK, rb"Rar!\x1a\x07"),
    Format("a Unix compress (.Z) archive", _UNPACK, rb"\x1f\x9d"),
    Format("a tar archive", "unpack it, and give the tables in it", rb".{257}ustar[\0 ]"),
    Format("a PDF document", _TYPE, rb"%PDF-\d", True),
    Format("a PNG image", _TYPE, rb"\x89PNG", True),
    Format("a JPEG image", _TYPE, rb"\xff\xd8\xff", True),
    Format("a GIF, TIFF, BMP or WebP image", _TYPE, rb"GIF8[79]a|II\*\0|MM\0\*|BM.{4}\0{4}|RIFF.{4}WEBP"),
    Format("a web page", "download the file itself, or save its table as CSV", rb"(?i)\s*<(!doctype html|html)", True),
    Format("XML, such as KML or GPX", _EXPORT, rb"(\xef\xbb\xbf)?\s*<(\?xml|kml|gpx)\s", True),
    Format("a Git LFS pointer", "fetch the file itself, with git lfs pull", rb"version https://git-lfs", True),
)


def refuse_foreign(data: bytes, origin: Origin) -> None:
    """Raise if the file is in one of the formats that are known, but not read."""
    head = data[:_HEAD_BYTES]
    if re.search(_SIGMF_NAME, origin.name) or re.match(_SIGMF.start, head, re.DOTALL):
        raise refusal(_SIGMF, origin)
    has_controls = bool(_CONTROL.search(head))
    for each in _FORMATS:
        if (has_controls or each.textual) and re.match(each.start, head, re.DOTALL):
            raise refusal(each, origin)
    # A receiver's log may begin in the middle of a message, or with NMEA sentences.
    if has_controls and _has_messages(head, _UBX, lambda start: 8 + int.from_bytes(start[4:6], "little")):
        raise refusal(_UBX, origin)
    if has_controls and _has_messages(head, _RTCM, lambda start: 6 + int.from_bytes(start[1:3], "big")):
        raise refusal(_RTCM, origin)


def refusal(found: Format, origin: Origin) -> TableError:
    verdict = "not read as a table" if found.remedy == _DELAYS else "not read"
    return origin.error(f"this is {found.name}, which is {verdict}; {found.remedy}")


def is_binary(data: bytes) -> bool:
    """Whether the first bytes are not those of text."""
    head = data[:_HEAD_BYTES].replace(b"\0", b"")  # A logger that loses power leaves zeros among its lines.
    return b"\0" in data[:_HEAD_BYTES].partition(b"\n")[0] or len(_CONTROL.findall(head)) > _BINARY_SHARE * len(head)


def unknown_binary(origin: Origin) -> TableError:
    read = "text, JSON, Parquet, a workbook, or one of these in gzip, bzip2 or zip"
    return origin.error(f"this is not text, but a binary file of an unknown format; save the table as {read}")


def _has_messages(head: bytes, kind: Format, length: Callable[[bytes], int]) -> bool:
    """Whether messages of this kind follow one another, or NMEA sentences, by the `length` that each states."""
    starts = {match.start() for match in re.finditer(kind.start, head)}
    ends = {start: start + length(head[start : start + 6]) for start in starts}
    return sum(end in starts or head[end : end + 2] == b"$G" for end in ends.values()) >= _CHAINED - 1
