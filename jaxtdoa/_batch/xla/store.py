"""Whole programs on disk, compiled or interpreted, for the command.

JAX's own cache is asked only after a program has been traced and lowered, which would take a second and a half of
each later run.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import math
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from . import skipped, trick

# It keeps these programs out of JAX's own cache: one that was loaded from there cannot be stored again.
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"

folder: Path | None = None  # Its entries are code that will be run, so no one else may be able to write there.


def find(routine: Any, variant: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """A compiled program from an earlier run, and then facts about it. `variant` ends in a device."""
    content = _read(_path(routine, variant))
    return None if content is None else _load(content, variant[-1])


def keep(routine: Any, variant: tuple[Any, ...], make: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
    """Compile a program by `make`, and store it for `find`."""
    if (path := _path(routine, variant)) is None:
        return make()
    threshold = jax.config.values[_THRESHOLD]
    jax.config.update(_THRESHOLD, math.inf)
    try:
        made = make()
    finally:
        jax.config.update(_THRESHOLD, threshold)
    _write(path, _dump(made))
    return made


def fetch_plain(routine: Any, variant: tuple[Any, ...], make: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
    """What `make` gives, or gave in an earlier run, if that holds no compiled code."""
    if (path := _path(routine, variant)) is None:
        return make()
    if (content := _read(path)) is not None:
        return pickle.loads(content)
    made = make()
    _write(path, _pickled(tuple(made)))
    return made


def _path(routine: Any, variant: tuple[Any, ...]) -> Path | None:
    if folder is None:
        return None
    pickler = _KeyPickler(key := io.BytesIO())
    pickler.fast = True  # Otherwise the bytes would depend on which equal parts happen to be one object.
    try:
        pickler.dump((routine.function, routine.slots, repr((routine.settings, variant)), _surroundings()))
    except (pickle.PicklingError, AttributeError, TypeError):  # A user's function has no name that lasts.
        return None
    return folder / f"program-{hashlib.sha256(key.getvalue()).hexdigest()}-cache"


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """Leave out a dataclass's cached properties, since tracing fills them in and would so change the key."""
        if not dataclasses.is_dataclass(obj) or isinstance(obj, type):
            return NotImplemented
        return tuple, ([type(obj), *(getattr(obj, field.name) for field in dataclasses.fields(obj))],)


def _read(path: Path | None) -> memoryview | None:
    """An entry's content, unless it is missing or damaged."""
    with contextlib.suppress(OSError):
        entry = memoryview(path.read_bytes() if path else b"")
        if path and hashlib.sha256(entry[32:]).digest() == entry[:32]:
            os.utime(path)  # The entries that were used longest ago are dropped first.
            return entry[32:]
    return None


def _write(path: Path, content: bytes | None) -> None:
    if content:
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "entry").write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(Path(scratch, "entry"), path)


def _pickled(value: Any) -> bytes:
    _Pickler(content := io.BytesIO()).dump(value)
    return content.getvalue()


@trick("stored programs", lambda made: None)
def _dump(made: tuple[Any, ...]) -> bytes:
    from jax.experimental.serialize_executable import serialize

    return _pickled((serialize(made[0]), made[1:]))


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """Equinox knows a marker in its trees' structures by identity, so a structure is stored as a tree."""
        if isinstance(obj, jax.tree_util.PyTreeDef):
            return jax.tree.structure, (jax.tree.unflatten(obj, range(obj.num_leaves)),)
        return NotImplemented


@trick("stored programs", lambda content, device: None)
def _load(content: bytes, device: Any) -> tuple[Any, ...]:
    from jax.experimental.serialize_executable import deserialize_and_load

    program, facts = pickle.loads(content)
    return deserialize_and_load(*program, backend=device.client, execution_devices=[device]), *facts


def _surroundings() -> str:
    """All else that a program depends on."""
    libraries = [getattr(sys.modules.get(name), "__version__", "") for name in ("jax", "jaxlib", "equinox", "numpy")]
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), sorted(skipped)
    return repr((sys.version, libraries, settings, _source_and_processor()))


@functools.cache
def _source_and_processor() -> tuple[str, list[str]]:
    package = Path(__file__).parents[2]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        return source, [line for line in first if line.startswith(("model name", "flags", "Features", "CPU part"))]
    return source, [platform.node(), platform.machine()]
