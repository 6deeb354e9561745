"""Choosing each column's unit: that of `--unit`, else that of its cells or header, else the standard one."""

import re
from fractions import Fraction

from .._columns import AXES, SCHEMA, SIGMAS
from .._errors import listed, quoted
from .._files.timestamps import is_time
from .._plan import Field
from .._refusals import column_offer, shown
from .._units import is_unit, scale_of, size_of, units_of
from .draft import Draft
from .spellings import own_name, split_unit

_IN_OTHER_TERMS = {"range": "toa", "toa": "range", "tdoa": "range_difference", "range_difference": "tdoa"}
_WITH_UNIT = re.compile(r"\s*[+-]?[\d.,]*\d ?([^\W\d_]+(?:/[sh])?)\s*")


def choose_units(draft: Draft) -> None:
    """Give each field its scale."""
    names = [name for name in (*draft.columns, *draft.wide) if SCHEMA[name].unit]
    for name in names:
        suffix = None if name in ("time", "epoch") else _unit_in_cells(draft, name)
        if name in draft.columns:
            draft.columns[name] = _with_scale(draft, name, draft.columns[name], suffix)
        else:
            draft.wide[name] = {pair: _with_scale(draft, name, each, suffix) for pair, each in draft.wide[name].items()}
    for name in ("time", "epoch"):
        if len(draft.spare.get(name, ())) == 1:
            draft.spare[name] = [_with_scale(draft, name, draft.spare[name][0], None)]
    _note_odd_units(draft, [name for name in names if name not in ("time", "epoch")])


def _unit_in_cells(draft: Draft, name: str) -> str | None:
    """Return the unit in cells such as `5.02 m`, unless the header states a different one."""
    columns = draft.fields(name)
    cells = (cell for column in columns for cell in draft.sheet.sample[column.places[0]])
    match = _WITH_UNIT.fullmatch(next((cell for cell in cells if any(map(str.isdigit, cell))), ""))
    if match is None or not (size := size_of(name, match[1].lower())):
        return None
    return match[1] if all(size_of(name, column.unit or "") in (None, size) for column in columns) else None


def _with_scale(draft: Draft, name: str, column: Field, suffix: str | None) -> Field:
    stated = column.unit if suffix is None else suffix.lower()
    column, size = column._replace(suffix=suffix), size_of(name, stated or "")
    if (unit := (draft.purpose.options.unit or {}).get(name)) is not None:
        scale = scale_of(name, unit) or Fraction(1)
        if size not in (None, abs(scale)):
            draft.note(f"{quoted(draft.cell(column))} is read in the unit of --unit, and not in that of its header")
        return column._replace(unit=unit, scale=scale)
    if size is not None:
        return column._replace(scale=size)
    if stated is not None and name != "epoch" and not is_time(draft.sheet.first(column.places[0])):
        _doubt_unit(draft, name, draft.cell(column), stated)
    return column._replace(unit=None)


def _doubt_unit(draft: Draft, name: str, cell: str, unit: str) -> None:
    """Refuse a header that clearly ends in a wrong unit. If its ending may not be a unit, only add a note."""
    units, remedy = units_of(name), f"--unit {name}=... says which, or gives a factor"
    is_ours = (match := own_name(cell)) is not None and match.name == name
    if name != "time" and (is_ours or (split_unit(cell).bracketed and is_unit(unit))):
        other = _IN_OTHER_TERMS.get(name, "")
        offers = [column_offer((other, cell))] if size_of(other, unit) else []
        remedy += f"; as '{other}' it takes {shown(offers[0])}" if offers else ""
        raise draft.refusal(f"column {quoted(cell)} must be in {', '.join(units)}; {remedy}", offers)
    draft.note(f"{name} is read in {units[0]}, as {quoted(unit)} is none of {', '.join(units)}; {remedy}")


def _note_odd_units(draft: Draft, names: list[str]) -> None:
    """Note columns that usually share a unit, if only some of them were given one."""
    converted = [name for name in names if any(abs(column.scale) != 1 for column in draft.fields(name))]
    bare = {name: [draft.cell(each) for each in draft.fields(name) if not (each.unit or each.suffix)] for name in names}
    unitless = {name for name in names if len(bare[name]) == len(draft.fields(name))}
    for group in (AXES, *((name.removesuffix("_sigma"), name) for name in SIGMAS)):
        if other := next((name for name in group if name in converted), None):
            for name in (name for name in group if name in unitless):
                draft.note(
                    f"{other} is converted, but {name} states no unit and is not; --unit {name}=... gives it one"
                )
    for name in converted:
        if bare[name]:
            draft.note(f"some columns of {name} are converted, but not those with no unit: {listed(bare[name])}")
    if "azimuth" in converted:
        draft.note(
            "azimuth turns from east towards north; for a compass bearing, give --column bearing= and its header"
        )
