"""Refusing options and columns that refer to something that a table's problem does not have."""

from collections.abc import Collection, Mapping

import numpy as np

from .._columns import GEODETIC, VELOCITY
from .._errors import listed, quoted
from .._files.table import Table
from .._options import Options
from .._refusals import Unclear
from .station_table import Located


def check_unknowns(
    table: Table, located: Located, kinds: Collection[str], moving: bool, options: Options, notes: list[str]
) -> None:
    axes, on_earth = located.axes, located.frame(options) == "ecef"
    places = (*axes, *GEODETIC) if on_earth else axes
    if isinstance(options.within, Mapping):
        _check_names(table, "--within", options.within, places)
        named = set(options.within)
    else:
        for corner in options.within or ():
            if len(corner) < len(axes) or np.isfinite(corner[len(axes) :]).any():
                raise table.origin.error(f"the problem is {len(axes)}D, but --within is {len(corner)}D")
        named = {axis for corner in options.within or () for axis, side in zip(axes, corner) if np.isfinite(side)}
    _check_names(table, "--prior", options.prior or (), (*places, *VELOCITY[: len(axes)] * moving))
    if located.geodetic and "z" in {*named, *(options.prior or ())}:
        notes.append("z in --within or --prior runs from the Earth's centre to the north pole; up is height")

    if located.surface(options):
        aloft = [kind for kind in ("altitude", "elevation") if kind in kinds]
        aloft += ["--within height"] * ("height" in named) + ["--prior height"] * ("height" in (options.prior or ()))
        aloft += [options.rotation_flag] if options.rotation_flag else []
        if aloft and options.surface:
            raise table.origin.error(f"{aloft[0]} cannot go with --surface, where target and signal are on the ground")
        if aloft:
            column = "z" if located.projected else "height"
            cause = f"missing column '{column}': {aloft[0]} needs the stations' heights, or one for them all"
            raise Unclear(table, cause, [(("station_height", "0"),)], "--station-height M")
        if not options.surface:
            text = "the stations have no heights, so target and signal are taken to be on the ground (--surface)"
            notes.append(table.origin.message(f"{text}; if they are not, give the heights, or --station-height"))


def _check_names(table: Table, option: str, names: Collection[str], allowed: tuple[str, ...]) -> None:
    for name in names:
        if name not in allowed:
            raise table.origin.error(f"{option} names {quoted(name)}, but here it can name only {listed(allowed)}")
