"""Converting text in any encoding, and with any line ends, to UTF-8 with line feeds."""

import codecs

from .._errors import Origin
from .foreign import is_binary

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_SAMPLE_BYTES = 4096


def to_utf8(data: bytes, encoding: str | None, origin: Origin) -> tuple[bytes, int | None]:
    """The text, and the first line where Windows-1252 had to be guessed, if any.

    What the file itself shows wins over `encoding`, so that one option serves two files of which one is Unicode.
    """
    data = data.removeprefix(codecs.BOM_UTF8)
    guessed_at = None
    if wide := _wide_encoding(data):
        data = _decode(data, wide, origin).encode()
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if encoding is None:
                guessed_at = len(data[: error.start + 1].splitlines())
            data = (_decode(data, encoding, origin) if encoding else _decode_western(data)).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guessed_at


def _wide_encoding(data: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # With no mark, UTF-16 shows in digits and separators: every second byte is zero.
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 2 * low.count(0) < len(low):
            # Quiet sound and small integers have the zeros too, but beside control codes.
            latin = bytes(code for code, page in zip(low, high) if code and not page)
            return None if is_binary(latin) else encoding
    return None


def _decode(data: bytes, encoding: str, origin: Origin) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise origin.error(f"the text is not valid {encoding}; save the file as UTF-8", line) from None


def _decode_western(data: bytes) -> str:
    """Decode as UTF-8 where that is valid and as Windows-1252 elsewhere, so labels match in a file edited in both."""
    text = data.decode(errors="surrogateescape")
    for byte in range(0x80, 0x100):
        # The five bytes that Windows-1252 leaves undefined stay distinct, so that no two labels merge.
        text = text.replace(chr(0xDC00 + byte), bytes([byte]).decode("cp1252", "ignore") or chr(byte))
    return text
