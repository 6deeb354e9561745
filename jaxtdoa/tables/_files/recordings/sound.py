"""WAV, FLAC, MP3 and the other formats of libsndfile."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from ..._errors import Origin
from .recording import Recording, Samples, Stretch, check_rate, cut_off, library

# The number of frames that are decoded at a time, where a file has to be read in order.
_BLOCK = 2**14
# libsndfile's log gives the bytes of samples that a WAV or AIFF header states, and those that the file has.
_SHORTFALL = re.compile(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
# A program that writes to a pipe cannot know the length, and states about the most that 31 bits hold, or more.
_UNKNOWN_BYTES, _UNKNOWN_FRAMES = 0x7FFF0000, 2**62
# An MP3 with no table of contents has its length guessed from its size, which may be this share too much.
_GUESSED_LENGTH = 0.02
# An MP3's first frame has the mark of its Xing or LAME header within this many bytes.
_FIRST_FRAME_BYTES = 48
# No header of a file without samples is longer than this.
_HEADER_BYTES = 2**16


def open_sound(path: str) -> Recording:
    """A file that ends before its header says is used as far as it goes."""
    origin = Origin(path)
    with _decoding(origin, quietly=True), _open(path) as sound:
        rate, stated, channels = check_rate(sound.samplerate, origin), sound.frames, sound.channels
        is_mp3, shortfall = sound.format == "MP3", _SHORTFALL.search(sound.extra_info)
        frames = stated if not is_mp3 and _reaches_its_end(sound) else _count_frames(path)
    if not stated and (size := os.path.getsize(path)) > _HEADER_BYTES:
        cause = f"its header states no samples, though it has {size:,} bytes"
        raise origin.error(f"{cause}, as when a recorder stops before it can close the file")
    if shortfall and 0 < int(shortfall[2]) < int(shortfall[1]) < _UNKNOWN_BYTES:
        stated = frames * int(shortfall[1]) // int(shortfall[2])
    is_short = frames < stated * (1 - _GUESSED_LENGTH * is_mp3) and stated < _UNKNOWN_FRAMES
    reader = _Reader(path, channels, in_order=is_mp3 or stated >= _UNKNOWN_FRAMES)
    stretches = [Stretch.steady(0, frames, 0.0, rate)] if frames else []
    faults = [cut_off(frames / rate, stated / rate)] * is_short
    if is_mp3 and not _has_lame_header(path):
        faults = [
            "it is an MP3 with no LAME header, so its sound may be some 25 ms late against other files, "
            f"and only the {frames / rate:.6g} s that were guessed as its length are read"
        ]
    return Recording(path, rate, channels, False, stretches, reader.read, reader.close, faults=faults)


class _Reader:
    """Reads samples. An MP3 is decoded `in_order`, since its frames depend on earlier ones and a seek garbles some."""

    def __init__(self, path: str, channels: int, in_order: bool) -> None:
        self.path, self.channels, self.in_order = path, channels, in_order
        self.sound: Any = None
        self.close()

    def close(self) -> None:
        if self.sound is not None:
            self.sound.close()
        # `kept` holds the samples last decoded, which end at `place`, as the next reading often overlaps them.
        self.sound, self.place, self.kept = None, 0, np.zeros((0, self.channels), np.float32)

    def read(self, first: int, count: int) -> Samples:
        with _decoding(origin := Origin(self.path), quietly=self.in_order):
            if self.in_order:
                samples = self._decode(first, count)
            else:
                with _open(self.path) as sound:
                    sound.seek(first)
                    samples = _next(sound, count)
        if len(samples) < count:
            raise origin.error("it is damaged: some of its samples cannot be decoded")
        return samples

    def _decode(self, first: int, count: int) -> Samples:
        if self.sound is None or first < self.place - len(self.kept):
            self.close()
            self.sound = _open(self.path)
        while self.place < first and (skipped := len(_next(self.sound, min(_BLOCK, first - self.place)))):
            self.place += skipped
        overlap = self.kept[len(self.kept) - max(self.place - first, 0) :]
        fresh = _next(self.sound, max(count - len(overlap), 0))
        self.place, self.kept = self.place + len(fresh), np.concatenate([overlap, fresh])
        return self.kept[:count]


def _open(path: str) -> Any:
    class Sound(library("soundfile").SoundFile):
        def seekable(self) -> bool:
            """Stop soundfile from seeking after each read, which garbles an MP3 and fails in a truncated FLAC."""
            return False

    # Given a name, soundfile would take one that ends in .raw for samples with no header.
    return Sound(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))


def _next(sound: Any, count: int) -> Samples:
    return sound.read(count, dtype="float32", always_2d=True)


def _reaches_its_end(sound: Any) -> bool:
    with suppress(RuntimeError):
        return sound.seek(sound.frames - 1) >= 0 and len(_next(sound, 1)) == 1
    return False


def _has_lame_header(path: str) -> bool:
    """Return whether an MP3 has the header that gives its length and the encoder's delay, which the decoder removes."""
    with open(path, "rb") as stream:
        while len(tag := stream.read(10)) == 10 and tag.startswith(b"ID3"):  # Its size has seven bits in each byte.
            stream.seek(sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1])), os.SEEK_CUR)
        frame = tag + stream.read(_FIRST_FRAME_BYTES)
    return b"Xing" in frame or b"Info" in frame


def _count_frames(path: str) -> int:
    """Count the frames that can be decoded."""
    frames = 0
    with suppress(RuntimeError), _open(path) as sound:
        while count := len(_next(sound, _BLOCK // 16)):
            frames += count
    return frames


@contextmanager
def _decoding(origin: Origin, quietly: bool) -> Iterator[None]:
    """Turn decoding errors into `TableError`.

    `quietly` hides what the MP3 decoder prints directly to standard error.
    """
    with ExitStack() as restore:
        with suppress(OSError, ValueError):
            if quietly and sys.__stderr__ is not None:
                terminal = os.dup(descriptor := sys.__stderr__.fileno())
                restore.callback(os.close, terminal)
                restore.callback(os.dup2, terminal, descriptor)
                with open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), descriptor)
        try:
            yield
        except (RuntimeError, OSError) as error:
            cause = str(getattr(error, "error_string", error)).removeprefix("Error : ").rstrip(".")
            raise origin.error(f"cannot read it as WAV, FLAC, MP3 or the like ({cause})") from None
