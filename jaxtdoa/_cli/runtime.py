"""JAX's global settings, which belong to the command and never to the library, and its cache of compiled code."""

import contextlib
import glob
import os
import re
import stat
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jaxtdoa._batch.xla import store

CACHE_BYTES = 2**28  # This holds a hundred programs or more.
# Anything quicker to compile is not worth a file: there would be new ones for every size of table.
_LEAST_COMPILE_SECONDS = 0.2
_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def prepare_jax() -> list[str]:
    """Work in float64, and keep compiled code between runs if there is a safe place for it. Return any notes."""
    jax.config.update("jax_enable_x64", True)
    chosen = os.environ.get("JAXTDOA_CACHE")
    if chosen == "":
        return []
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxtdoa", appauthor=False)).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if exposed := _exposed(folder):
            return [
                f"compiled code is not kept, as others may write to {exposed}. Set JAXTDOA_CACHE to a private folder"
            ]
        _prune(folder)
    except (OSError, RuntimeError):
        return []
    store.folder = folder
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    _drop_damaged_entries(folder)
    return []


def _exposed(folder: Path) -> Path | None:
    """Return the folder, or a parent, through which another user could plant an entry. An entry is code that is run."""
    if not hasattr(os, "geteuid"):
        return None  # Windows has no such permission bits, and keeps a user's cache folder private.
    for path in (folder, *folder.parents):
        status = path.stat()
        if path == folder:
            foreign, writers = status.st_uid != os.geteuid(), stat.S_IWGRP | stat.S_IWOTH
        else:  # In a sticky folder, such as /tmp, no one can replace what is another's.
            foreign, writers = False, 0 if status.st_mode & stat.S_ISVTX else stat.S_IWOTH
        if foreign or status.st_mode & writers:
            return path
    return None


def _prune(folder: Path) -> None:
    """Drop the entries that others may have written, and the least recently used ones beyond `CACHE_BYTES`."""
    owner, entries, room = folder.stat(), [], CACHE_BYTES
    # Only users who may enter the folder can reach an entry. Shifting their execute bits gives their write bits.
    writers = (owner.st_mode & (stat.S_IXGRP | stat.S_IXOTH)) << 1 if hasattr(os, "geteuid") else 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another run has just dropped it.
            entries.append((path.lstat(), path))
    for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        if stat.S_ISDIR(status.st_mode):
            continue
        if status.st_size > room or status.st_uid != owner.st_uid or status.st_mode & writers:
            path.unlink(missing_ok=True)
        else:
            room -= status.st_size


def _drop_damaged_entries(folder: Path) -> None:
    """Delete an entry when JAX warns that it cannot read or write it, since JAX never replaces an existing one."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any) -> None:
        if not (trouble := re.match(_TROUBLE, str(message))):
            return show(message, *details)
        for path in folder.glob(f"{glob.escape(trouble[2])}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", _TROUBLE)
    warnings.showwarning = drop_or_show
