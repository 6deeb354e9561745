"""The files and options as the user gave them, checked before any is parsed."""

import os
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from .._messages import Origin, TableError, quoted
from ._formats.observations import NO_ORBITS
from ._formats.unpack import File, check_size, unpack
from ._signals import SYSTEMS

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# Below this many degrees, reflections and the atmosphere's errors cost more than the satellite adds.
MASK = 10.0

# This column and value tell the jobs on tables that the satellites are Earth-fixed at the time of transmission, that
# the receiver's clock drifts, and that dates are in GPS time.
CONVENTION = "convention", "gnss"


def load(paths: Paths | None) -> list[File]:
    files = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths or ():
        origin = Origin(os.fspath(path))
        try:
            check_size(Path(path).stat().st_size, origin)
            files.append(unpack(Path(path).read_bytes(), origin))
        except OSError as error:
            raise origin.error(f"cannot read it: {(error.strerror or str(error)).lower()}") from None
    return files


def read_files(
    observations: list[File], navigation: Paths | None, systems: str | None, mask: float | None, notes: list[str]
) -> pl.DataFrame:
    """The measurement table of some observation files. What was assumed or left out is added to `notes`."""
    letters = "".join(SYSTEMS if systems is None else systems).upper().replace(",", "").replace(" ", "")
    if not letters or not set(letters) <= SYSTEMS.keys():
        choices = ", ".join(f"{letter} for {name}" for letter, name in SYSTEMS.items())
        raise TableError(f"--systems takes letters, as in GE, and not {quoted(systems)}: {choices}")
    if mask is not None and not -90 <= mask < 90:
        raise TableError(f"--mask must be an elevation in degrees, below 90, not {mask}")
    orbits = load(navigation)
    _check_kinds(observations, orbits)
    if orbits and observations[0].kind == "decimeter":
        notes.append(observations[0].origin.message("the table has its own orbits, so --nav is not used"))
        orbits = []

    from ._table import measurement_table  # It needs the extra, and says so.

    if not orbits and (rinex := [file for file in observations if file.kind == "observations"]):
        raise rinex[0].origin.error(NO_ORBITS)
    table = measurement_table(observations, orbits, letters, MASK if mask is None else mask, notes)
    # Programs may read columns by position, so `lasting_sigma` must stay after `convention`.
    return table.select(pl.exclude("lasting_sigma"), pl.lit(CONVENTION[1]).alias(CONVENTION[0]), "lasting_sigma")


def _check_kinds(observations: list[File], navigation: list[File]) -> None:
    if not observations:
        raise TableError("no observation file is given")
    misplaced = [file for file in navigation if file.kind in ("observations", "log", "decimeter")]
    for file in observations:
        if file.kind == "navigation" and misplaced:
            other = misplaced[0].origin.name
            raise file.origin.error(
                f"the files are swapped: this is navigation, for --nav, and {other} has the observations"
            )
        if file.kind == "navigation":
            raise file.origin.error("this is a navigation file: give it with --nav, after the observations")
        if file.kind in (None, "other RINEX"):
            raise file.origin.error("this is not a RINEX observation file, a GnssLogger log or a device_gnss.csv")
        if (file.kind == "decimeter") != (observations[0].kind == "decimeter"):
            raise file.origin.error("a table that has its own orbits cannot be joined to raw observations")
    for file in navigation:
        if file.kind != "navigation":
            found = "observations" if file in misplaced else "something else"
            raise file.origin.error(f"--nav takes a RINEX navigation file, and this holds {found}")
