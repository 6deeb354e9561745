"""Unpacking gzip, bzip2 and a zip archive of one table, within the limit on size."""

import bz2
import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from .._errors import Origin, TableError, listed, quoted
from .._limits import MAX_ARCHIVE_LAYERS
from .foreign import NUMPY, refusal
from .table import reading

_GZIP, _BZIP2 = re.compile(rb"\x1f\x8b"), re.compile(rb"BZh\d(1AY&SY|\x17rE8P\x90)")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_ENCRYPTED = 0x1  # among the flags of a zip's member

_BLOCK_BYTES = 2**22
# A stream does not state its size. Beyond this many bytes it is measured before it is kept, so that a refusal takes
# little memory.
_TRUSTED_BYTES = 2**27
# A stream is fed in at least this many pieces, so that its progress is known to a thousandth.
_PIECES = 1000

# What operating systems and publishers put beside a table.
_LITTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^/.]|(thumbs\.db|desktop\.ini)$)")
_PAPERS = re.compile(r"(?i)(^|/)(readme|licen[cs]e|copying|citation)[^/]*$")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def is_stream(data: bytes) -> bool:
    """Return whether the data are gzip or bzip2."""
    return bool(_GZIP.match(data) or _BZIP2.match(data))


def unpacked(data: bytes, origin: Origin, limit: int, too_large: str) -> tuple[bytes, list[str]]:
    """The content, and what it was packed in, the innermost first. A workbook stays as it is.

    Content of more than `limit` bytes is refused, with the words `too_large`.
    """
    layers: list[str] = []
    while True:
        if is_stream(data):
            layer = "gzip" if _GZIP.match(data) else "bzip2"
            data = _from_stream(data, layer, origin, limit, too_large)
        elif data.startswith(_ZIP) and (member := _from_zip(data, origin, limit, too_large)) is not None:
            layer, data = "a zip archive", member
        else:
            return data, layers
        layers.insert(0, layer)
        if len(layers) > MAX_ARCHIVE_LAYERS:
            raise origin.error(f"it is packed more than {MAX_ARCHIVE_LAYERS} times over; unpack it first")


class _Pieces(io.BytesIO):
    """A stream that returns a little at a time, so that its position shows how much a decompressor has consumed."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._piece = max(len(data) // _PIECES, 16)

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None or size < 0 else min(size, self._piece))


def _from_stream(data: bytes, form: str, origin: Origin, limit: int, too_large: str) -> bytes:
    module, packed, content, size = gzip if form == "gzip" else bz2, _Pieces(data), io.BytesIO(), 0
    try:
        with module.open(packed, "rb") as stream:
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                if size > limit:
                    raise origin.error(f"unpacked, it is {too_large}")
                if size <= _TRUSTED_BYTES:
                    content.write(block)
                elif size * len(data) > limit * packed.tell():
                    raise origin.error(f"unpacked, and to judge by its first {size // 2**20:,} MiB, it is {too_large}")
        # Parallel packers write many streams, and Python takes one whose start is damaged for the end of the file.
        if data[packed.tell() :].strip(b"\0"):
            raise origin.error(f"the {form} archive is damaged before byte {packed.tell():,}")
        if size <= _TRUSTED_BYTES:
            return content.getvalue()
        content.close()
        with module.open(io.BytesIO(data), "rb") as stream:
            return stream.read(size)
    except EOFError:
        raise origin.error(f"the {form} archive is cut off; copy it again, or unpack what is left of it") from None
    except (OSError, zlib.error) as error:
        raise origin.error(f"the {form} archive is damaged ({error})") from None


def _from_zip(data: bytes, origin: Origin, limit: int, too_large: str) -> bytes | None:
    """Return the one table in a zip archive, or None if the archive is a workbook."""
    with reading(origin, "a workbook or a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if _WORKBOOK_PARTS & {name.lower().replace("\\", "/") for name in archive.namelist()}:
            return None
        files = [each for each in archive.infolist() if not (each.is_dir() or _LITTER.search(each.filename))]
        files = [each for each in files if not _PAPERS.search(each.filename)] or files
        if len(files) != 1 or files[0].filename.endswith(".npy"):
            raise _not_one_table([each.filename for each in files], origin)
        (member,) = files
        if member.flag_bits & _ENCRYPTED:
            raise origin.error(f"{quoted(member.filename)} in the zip archive is encrypted; unpack it first")
        # Python unpacks the other methods with no bound, whatever size the member states.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise origin.error(f"{quoted(member.filename)} is zipped by a method other than deflate; unpack it first")
        if member.file_size > limit:
            raise origin.error(f"unpacked, it is {too_large}")
        with archive.open(member) as stream:
            return stream.read(member.file_size + 1)


def _not_one_table(names: list[str], origin: Origin) -> TableError:
    if not names:
        return origin.error("the zip archive holds no file")
    if {PurePosixPath(name).suffix for name in names} == {".npy"}:
        return refusal(NUMPY, origin)
    if "[Content_Types].xml" in names:
        return origin.error("this is an Office document, but not a workbook; save its table as CSV or .xlsx")
    cause = f"the zip archive holds {len(names):,} files: {listed(names)}"
    return origin.error(f"{cause}; unpack it, and give those that are to be read")
