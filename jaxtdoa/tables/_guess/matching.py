"""Matching headers to standard columns: first those that `--column` names, and then those with a standard name."""

import re
from collections.abc import Sequence

from .._columns import (
    AXES,
    BY_STATIONS,
    FIX_LABELS,
    GEODETIC,
    NEEDED,
    RATES,
    REMARKS,
    STAND_INS,
    STATION_SLOT,
    VELOCITY,
    users_of,
)
from .._errors import listed, quoted
from .._files.degrees import SIDES
from .._files.timestamps import is_time, is_time_of_day
from .._plan import Field
from .._refusals import column_form, column_offer
from .draft import Draft
from .patterns import fit, is_pattern
from .spellings import SUFFIXED, letters, own_name, places_of, split_unit

_POSITIONS = (AXES, GEODETIC)
# In a file separated by spaces, these values may span several columns, which `--header` joins if it repeats the name.
_IN_PARTS = ("epoch", "time", "toa", "latitude", "longitude", "bearing")


def take_given(draft: Draft) -> None:
    """Take the columns that `--column` names. Each takes precedence over any other column with the same meaning."""
    sheet, purpose = draft.sheet, draft.purpose
    for name, text in purpose.given():
        if is_pattern(text):
            _take_wide(draft, name, text)
        elif not text:
            draft.claimed.add((name, text))
        elif places := places_of(text, sheet.cells) or _joined(text, sheet.cells):
            if len(places) > 1 and "+" not in text and len({sheet.cells[place] for place in places}) > 1:
                found = [sheet.cells[place] for place in places]
                raise draft.refusal(f"--column {name}={text} could be {listed(found)}; give the whole header")
            if len(places) > 1 and "+" not in text and sheet.header_line is not None:
                raise draft.refusal(f"two columns are named {quoted(text)}; rename them with --header")
            draft.claimed.add((name, text))
            # With two tables, a header that is meant for one may be in both.
            if name not in draft.columns or name != "station" or draft.names_stations(places[0]):
                draft.take(name, draft.column_at(places[0], "--column")._replace(places=tuple(places)))


def _joined(text: str, cells: Sequence[str]) -> list[int]:
    parts = [places_of(part.strip(), cells) for part in text.split("+")]
    return [places[0] for places in parts] if all(len(places) == 1 for places in parts) else []


def _take_wide(draft: Draft, name: str, pattern: str) -> None:
    labels, unknown = draft.purpose.labels, []
    for place, cell in enumerate(draft.sheet.cells):
        if not (found := fit(pattern, cell, labels)):
            continue
        if found.pair is None:
            unknown.append(cell)
        elif found.pair in draft.wide.setdefault(name, {}):
            raise draft.refusal(f"two columns give the {name} of station {quoted(found.pair[0])}")
        else:
            draft.wide[name][found.pair] = Field((place,), found.unit, "--column")
            draft.taken.add(place)
            draft.claimed.add((name, pattern))
            # In US1, the letters may be microseconds or an ultrasonic sensor.
            doubtful = pattern.lower().endswith(f"{found.unit}{STATION_SLOT}")
            if doubtful and name not in (draft.purpose.options.unit or {}):
                draft.note(f"{quoted(pattern)} is read as in {found.unit}; if that is no unit, give --unit {name}=...")
    if (name, pattern) in draft.claimed and (unknown := [cell for cell in unknown if not own_name(cell)]):
        draft.note(f"left out, as they name no station of the stations table: {listed(unknown)}")


def take_own(draft: Draft) -> None:
    """Take the columns that have a standard name."""
    sheet, purpose = draft.sheet, draft.purpose
    barred = _outranked(draft) | {name for name, text in draft.claimed if not text and "range" in purpose.wanted}
    if purpose.labels is not None:
        barred.discard("station")  # Beside a stations table, `--column station=` is meant for that table.
    if draft.wide:
        barred |= {"station", *AXES, *GEODETIC, *VELOCITY}  # The plain coordinates of a wide row belong to no station.
    if len(draft.pairs) > 1:
        barred.update(BY_STATIONS)  # Nor can one cell be the measurement of every station.
    found: dict[str, list[Field]] = {}
    ranks: dict[int, int] = {}
    for place, cell in enumerate(sheet.cells):
        match = own_name(cell)
        also_time = match and match.name == "time" and draft.columns.get("epoch", Field(())).places == (place,)
        if match and match.name in purpose.wanted and (place not in draft.taken or also_time):
            draft.taken.add(place)
            if match.name not in draft and match.name not in barred:
                found.setdefault(match.name, []).append(Field((place,), match.unit))
                ranks[place] = match.rank
            else:
                draft.ignored[place] = f"it is not taken for '{match.name}', as an option or another column gives that"
    if len(found.get("station", ())) > 1 and purpose.role == "measurements":
        _take_groups(draft, found)
    for name, columns in found.items():
        rank = min(ranks[column.places[0]] for column in columns)
        best = [column for column in columns if ranks[column.places[0]] == rank]
        places = tuple(column.places[0] for column in best)
        if len(best) == 1 or (purpose.names and name in _IN_PARTS):
            draft.take(name, best[0]._replace(places=places), rank)
        elif name == "time":
            draft.spare[name] = best
        elif rank != SUFFIXED and name != "tdoa" and (name != "bearing" or draft.counts(name)):
            offers = [column_offer((name, draft.cell(column))) for column in best]
            raise draft.refusal(f"two columns are named '{name}'", offers, column_form(name))
        else:
            draft.taken.difference_update(places)


def _take_groups(draft: Draft, found: dict[str, list[Field]]) -> None:
    """Take the names that appear as often as `station` does, as in station,range,station,range."""
    count = len(found["station"])
    names = [name for name, columns in found.items() if len(columns) == count and name not in (*FIX_LABELS, "time")]
    for name in names if len(names) > 1 else ():
        draft.wide[name] = {(str(number), None): column for number, column in enumerate(found.pop(name))}


def _outranked(draft: Draft) -> set[str]:
    """Return the names that would give the same quantity as a column that an option named."""
    groups = [{kind, *names} for kind, names in STAND_INS.items()]
    barred = {name for group in groups if draft.among(*group) for name in group}
    for own, other in (_POSITIONS, _POSITIONS[::-1]):
        if draft.among(*own[:2]):
            barred.update(other)
    return barred


def drop_idle(draft: Draft) -> list[str]:
    """Drop the unused columns, so that their cells cause no errors.

    Return the measurements dropped for lack of a sigma.
    """
    left_out = [name for name in draft.among(*REMARKS) if not draft.counts(name)]
    for name in left_out:
        draft.drop(name, "it has no sigma")
    for name in draft.among(*NEEDED):
        if name != "signal_speed" and not draft.among(*users_of(name)):
            # In a table with no bistatic range, `transmitter` may still be the station or the target.
            draft.taken.difference_update(draft.columns[name].places if name in draft.columns else ())
            draft.drop(name, f"there is no {users_of(name)[0]}")
    if "bearing" not in draft:
        draft.drop("bearing_sigma", "there is no bearing")
    if not draft.among(*RATES):
        for name in VELOCITY:
            draft.drop(name, "there are no rates")
    return left_out


def with_date(draft: Draft, column: Field) -> Field:
    """Join a column of times of day to a column of dates, if the sheet has one."""
    sheet, clock = draft.sheet, draft.sheet.first(column.places[0])
    dates = [place for place, cell in enumerate(sheet.cells) if letters(split_unit(cell).stem) == "date"]
    if len(dates) == len(column.places) == 1 and is_time_of_day(clock) and is_time(f"{sheet.first(dates[0])} {clock}"):
        return column._replace(places=(*dates, *column.places))
    return column


def take_hemispheres(draft: Draft) -> None:
    """Join a latitude and longitude with no signs to the columns of N or S and E or W beside them, as GPS logs have."""
    sheet, units = draft.sheet, draft.purpose.options.unit or {}
    places = {name: draft.columns[name].places[-1] for name in GEODETIC[:2] if name in draft.columns}
    beside = {name: set(sheet.filled(place + 1)) for name, place in places.items() if place + 1 in draft.free()}
    sides = {name: found for name, found in beside.items() if found and found <= set(SIDES[name])}
    for name, place in places.items():
        column, (positive, negative) = draft.columns[name], SIDES[name]
        if name in units or not all(re.fullmatch(r"[\d.,]+", each) for each in sheet.filled(place)):
            continue
        cell = quoted(draft.cell(column))
        if len(sides) == 2:  # One such column alone may be something else, such as a seismic phase.
            draft.note(f"the column after {cell} is read as its hemisphere")
            draft.take(name, column._replace(places=(*column.places, place + 1)), draft.ranks[name])
        elif negative in sides.get(name, ()) or re.search(rf"(?i)[\W_]{negative}(outh|est)?\W*$", cell):
            draft.note(f"{cell} is read as positive towards {positive}; if not, give --unit {name}=-deg")
