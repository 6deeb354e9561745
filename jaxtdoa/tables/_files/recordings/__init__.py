"""Recordings of sound and IQ. Each format is opened as a `Recording`, whose samples are read on demand."""

import os
import stat

from ..._errors import Origin
from .kiwi import is_kiwi, open_kiwi
from .recording import MissingExtra, Recording, Stretch
from .sigmf_files import open_sigmf, sigmf_path, sigmf_suffix
from .sound import open_sound

__all__ = ["MissingExtra", "Recording", "Stretch", "open_recording", "recording_name"]

# Enough for the chunks that come before the samples of a KiwiSDR's file.
_HEAD_BYTES = 64


def open_recording(path: str) -> Recording:
    """Read a file's header. SigMF is recognised by its name, and other formats by their content.

    Raises:
        TableError: The file is absent or empty, is not a recording, or is damaged beyond use.
    """
    path, origin = sigmf_path(path), Origin(path)
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise origin.error("cannot read it: a recording must be a file, not a folder or a pipe")
        with open(path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) and "\0" not in path:
            raise
        raise origin.error(f"cannot read it: {(getattr(error, 'strerror', None) or str(error)).lower()}") from None
    if not head:
        raise origin.error("it is empty")
    recording = open_sigmf(path) if sigmf_suffix(path) else open_kiwi(path) if is_kiwi(head) else open_sound(path)
    recording.check()
    return recording


def recording_name(path: str) -> str:
    """The file's name without its folder and suffix."""
    name = os.path.basename(path)
    return name[: -len(suffix)] if (suffix := sigmf_suffix(name)) else os.path.splitext(name)[0]
