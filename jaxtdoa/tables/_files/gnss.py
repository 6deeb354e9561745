"""Reading GNSS observation files, which are recognised by content and become one frame of standard columns."""

from collections.abc import Sequence

from ...gnss._formats.unpack import kind_of, unpack
from ...gnss._sources import CONVENTION, read_files
from .._options import Options, flag
from .read import Input
from .table import Sheet

# The options that a table of GNSS observations implies.
IMPLIED = {"earth_rotation": True, "drift": True}


def is_gnss(data: bytes, options: Options) -> bool:
    """Whether a file is for `read_gnss`. With --column, the user reads one of Google's tables in their own way."""
    kind = kind_of(data)
    return bool(options.nav) or (kind is not None and not (kind == "decimeter" and options.column))


def read_gnss(inputs: Sequence[Input], found: Input, data: bytes, options: Options, notes: list[str]) -> Input:
    """Read all the inputs as one table, since they share their navigation files. `data` is the content of `found`."""
    if other := next((each for each in inputs if each.path is None), None if found is inputs[0] else inputs[0]):
        raise found.origin.error(f"a GNSS file cannot be joined to a table, such as {other.origin.name}")
    files = [unpack(data if each is found else each.content(), each.origin) for each in inputs]
    return Input(read_files(files, options.nav, options.systems, options.mask, notes), found.origin.name)


def has_gnss_convention(sheet: Sheet) -> bool:
    """Whether the table is one that `gnss.read` gave, perhaps filtered or saved since."""
    name, value = CONVENTION
    return any(cell == name and value in sample for cell, sample in zip(sheet.cells, sheet.sample))


def unused_options(options: Options) -> list[str]:
    """Notes on the options for GNSS files, where none was read."""
    names = (name for name in ("nav", "systems", "mask") if getattr(options, name) is not None)
    return [f"{flag(name)} is left out: it applies to GNSS observation files, and not to tables" for name in names]
