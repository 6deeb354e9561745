"""Atomic output. A file is written as a temporary draft and then renamed, so it is either complete or unchanged."""

import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import BinaryIO

import polars as pl

from .._errors import Origin, TableError

# The signals that end a process with no exception, and so with no chance to tidy up. Windows has only the first.
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_MOST_LINKS = 40  # As many as Linux follows.

_drafts: set[Path] = set()


@contextmanager
def atomic_output(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only if the block ends without an error."""
    try:
        if (descriptor := _descriptor(path)) is not None:
            # The shell has opened it, perhaps to append. Opening it again would truncate it.
            for printed in filter(None, (sys.stdout, sys.stderr)):
                printed.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                yield stream
        elif path.exists() and not path.is_file():
            # A device or a pipe must not be replaced by a file.
            with path.open("wb") as stream:
                yield stream
        else:
            target = Path(os.path.realpath(path))
            with _draft_of(target) as draft:
                with draft.open("xb") as stream:
                    yield stream
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise write_failure(str(path), error) from None


def write_failure(name: str, error: Exception) -> TableError:
    return Origin(name).error(f"cannot write it: {(getattr(error, 'strerror', None) or str(error)).lower()}")


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _draft_of(target: Path) -> Iterator[Path]:
    """Yield a temporary path that is removed afterwards. Meanwhile, catch termination signals that have no handler."""
    draft = target.with_name(f".jaxtdoa-{secrets.token_hex(8)}.part")
    is_main = threading.current_thread() is threading.main_thread()
    caught = [number for number in _ENDINGS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _drafts.add(draft)
    for number in caught:
        signal.signal(number, _tidy_and_end)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _tidy_and_end(number: int, _: FrameType | None) -> None:
    for draft in list(_drafts):
        with suppress(OSError):
            draft.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # The first process of a container is not ended by a signal of its own.
