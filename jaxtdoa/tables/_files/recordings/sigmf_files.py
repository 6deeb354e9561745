"""SigMF, through its own library: a pair of metadata and data, or an archive of the two."""

import json
import math
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

import numpy as np

from ..._errors import Origin, quoted
from ..table import reading
from .recording import Recording, Samples, Stretch, check_rate, cut_off, library

_META, _DATA, _ARCHIVE, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf-collection"
_COMPRESSED = (".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
# The library holds metadata, and all of a compressed archive, in memory.
_MOST_BYTES_HELD = 2**27
_DATATYPE = re.compile(r"[rc](f32|f64|[iu](8|16|32))(_[lb]e)?")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.(\d{1,18})\d*)?(Z|[+-]\d\d:?\d\d)?", re.ASCII)
# The standard's own limit on a frequency in Hz, and the most samples that a float counts exactly.
_MOST_FREQUENCY, _MOST_INDEX = 1e12, 2**53


def sigmf_suffix(path: str) -> str:
    """Return a path's SigMF suffix, or an empty string if it has none."""
    return next((each for each in (_META, _DATA, _ARCHIVE, _COLLECTION, *_COMPRESSED) if path.endswith(each)), "")


def sigmf_path(path: str) -> str:
    """The metadata's path, if `path` is the name that a pair shares. Otherwise `path` itself."""
    return path + _META if not os.path.exists(path) and os.path.exists(path + _META) else path


def open_sigmf(path: str) -> Recording:
    """Each capture has its own centre frequency, and follows the one before unless it states an index or a time."""
    origin, suffix = Origin(path), sigmf_suffix(path)
    if suffix == _COLLECTION:
        raise origin.error("it is a collection; name each of its recordings in the stations table, under 'file'")
    sigmf = library("sigmf.sigmffile")
    with _quietly(origin):
        if suffix in (_META, _DATA):
            handle, parts, is_whole = _open_pair(sigmf, path.removesuffix(suffix), origin)
        else:
            _check_archive(path, suffix, origin)
            handle, parts, is_whole = sigmf.fromarchive(path, skip_checksum=True), (), True
        fields, captures, count = handle.get_global_info(), handle.get_captures(), handle.sample_count
        rate, channels = _rate_and_channels(fields, origin)
        if any(each.get("core:header_bytes") for each in captures[1:]):
            raise origin.error("it has headers between its samples, which are not read")
        stretches, start = _stretches(captures or [{}], count, _number(fields, "offset", 0, origin), rate, origin)
        ends = [
            each.get("core:sample_start", 0) + each.get("core:sample_count", 0) for each in handle.get_annotations()
        ]
        is_whole &= max(ends, default=0) - fields.get("core:offset", 0) <= count
    is_complex = fields["core:datatype"].startswith("c")

    def read(first: int, count: int) -> Samples:
        with _quietly(origin):
            return np.asarray(handle.read_samples(first, count)).reshape(count, channels)

    clock, faults = None if start is None else "UTC", [] if is_whole else [cut_off(count / rate)]
    return Recording(
        path, rate, channels, is_complex, stretches, read, start=start, clock=clock, faults=faults, parts=parts
    )


@contextmanager
def _quietly(origin: Origin) -> Iterator[None]:
    """Silence the library's warnings, since this module reports the same faults in its own words."""
    with reading(origin, "SigMF"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _open_pair(sigmf: Any, stem: str, origin: Origin) -> tuple[Any, tuple[str, str], bool]:
    """The library's handle, the two files, and whether the data end with a whole sample, as the library needs."""
    meta = stem + _META
    if not os.path.isfile(meta):
        raise origin.error(f"its metadata, {quoted(os.path.basename(meta))}, are missing")
    if os.path.getsize(meta) > _MOST_BYTES_HELD:
        raise origin.error(f"its metadata are larger than {_MOST_BYTES_HELD // 2**20} MiB")
    with open(meta, "rb") as stream:
        metadata = json.load(stream)
    if not isinstance(metadata, dict) or not isinstance(fields := metadata.get("global"), dict):
        raise origin.error("its metadata have no object 'global'")
    metadata = {"captures": [], "annotations": []} | metadata
    channels = _rate_and_channels(fields, origin)[1]
    data = sigmf.get_dataset_filename_from_metadata(meta, metadata)
    if data is None:
        raise origin.error(f"its samples, {quoted(os.path.basename(stem + _DATA))}, are missing")
    handle = sigmf.SigMFFile(metadata)
    header = _number((metadata["captures"] or [{}])[0], "header_bytes", 0, origin)
    size = os.path.getsize(data) - header - _number(fields, "trailing_bytes", 0, origin)
    count, rest = divmod(size, handle.get_sample_size() * channels)
    if count < 1:
        raise origin.error("it holds no samples")
    handle.set_data_file(data, skip_checksum=True, offset=header, size_bytes=size - rest)
    return handle, (meta, str(data)), not rest


def _check_archive(path: str, suffix: str, origin: Origin) -> None:
    """Refuse one that would fill the memory, or of which the library would read one recording and not the others."""
    too_large = f"it unpacks to more than {_MOST_BYTES_HELD // 2**20} MiB; unpack it first"
    names, size = [], 0
    with zipfile.ZipFile(path) if suffix.endswith("zip") else tarfile.open(path) as archive:
        if isinstance(archive, zipfile.ZipFile):
            members = ((each.filename, each.file_size) for each in archive.infolist())
        else:
            members = ((each.name, each.size) for each in archive)
        for name, length in members:
            names.append(name)
            size += length if suffix in _COMPRESSED or name.endswith(_META) else 0
            if size > _MOST_BYTES_HELD:
                raise origin.error(too_large)
    if sum(name.endswith(_META) for name in names) > 1:
        raise origin.error("it holds several recordings; unpack it, and name each under 'file'")


def _rate_and_channels(fields: dict[str, Any], origin: Origin) -> tuple[float, int]:
    if not _DATATYPE.fullmatch(str(datatype := fields.get("core:datatype"))):
        raise origin.error(f"its core:datatype is {quoted(datatype)}, and not one such as cf32_le, ci16_le or cu8")
    if "core:sample_rate" not in fields:
        raise origin.error("its metadata lack core:sample_rate")
    if (channels := _number(fields, "num_channels", 1, origin)) < 1:
        raise origin.error("it has no channels")
    return check_rate(fields["core:sample_rate"], origin), channels


def _number(fields: dict[str, Any], name: str, default: int, origin: Origin) -> int:
    """A field that counts something."""
    value = fields.get(f"core:{name}", default)
    if not isinstance(value, int | float) or not 0 <= value < _MOST_INDEX or value % 1:
        raise origin.error(f"its core:{name} is {quoted(value)}, and not a whole number of 0 or more")
    return int(value)


def _stretches(
    captures: list[dict[str, Any]], count: int, offset: int, rate: float, origin: Origin
) -> tuple[list[Stretch], Fraction | None]:
    """The stretches, and the UTC from which their times count. `offset` is the index of the file's first sample."""
    firsts = [_number(each, "sample_start", 0, origin) for each in captures]
    firsts = [first - offset for first in firsts] if firsts[0] >= offset else firsts
    if firsts != sorted(firsts):
        raise origin.error("its captures are not in order of core:sample_start")
    stretches: list[Stretch] = []
    # Lost samples make the later ones late. `lead` is that delay, in seconds, relative to their index in the file.
    start, centre, lead, lost = None, None, 0.0, None
    for capture, first, stop in zip(captures, firsts, [*firsts[1:], count]):
        centre = capture.get("core:frequency", centre)
        if centre is not None and not (isinstance(centre, int | float) and abs(centre) <= _MOST_FREQUENCY):
            raise origin.error(f"its core:frequency is {quoted(centre)}, and not a frequency in Hz")
        before = lost
        lost = _number(capture, "global_index", 0, origin) - first if "core:global_index" in capture else None
        is_counted = before is not None and lost is not None
        if before is not None and lost is not None:
            lead += (lost - before) / rate
        if "core:datetime" in capture:
            stated, resolution = _utc(capture["core:datetime"], origin)
            start = stated - Fraction(first / rate + lead) if start is None else start
            if not is_counted and abs((late := float(stated - start) - first / rate) - lead) > resolution:
                lead = late
        if first >= (stop := min(stop, count)):
            continue
        time = first / rate + lead
        if stretches and time < stretches[-1].time[-1] - 1 / rate:
            raise origin.error(f"its capture at sample {first:,} begins before the one above it has ended")
        if stretches and stretches[-1].centre == centre and math.isclose(time, stretches[-1].time[-1], rel_tol=1e-15):
            last = stretches.pop()
            first, time = int(last.sample[0]), float(last.time[0])
        stretches.append(Stretch.steady(first, stop, time, rate, None if centre is None else float(centre)))
    return stretches, start


def _utc(text: object, origin: Origin) -> tuple[Fraction, float]:
    """Return the exact seconds since 1970, as a microsecond is 300 m of radio, and the value of the last digit."""
    if not (parts := _DATE.fullmatch(str(text))):
        raise origin.error(f"its core:datetime is {quoted(text)}, and not a time such as 2026-03-04T09:42:21.5Z")
    whole = datetime.fromisoformat(parts[1] + (parts[3] or "Z")).astimezone(UTC)
    digits = parts[2] or ""
    return int(whole.timestamp()) + Fraction(int(digits or 0), 10 ** len(digits)), 10.0 ** -len(digits)
