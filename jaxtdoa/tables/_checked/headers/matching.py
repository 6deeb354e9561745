"""Matching header cells to our names: first those that --column gives, and then those that are spelled as ours."""

import re
from collections.abc import Sequence

from ..._columns import (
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
from ..._errors import listed, quoted
from ..._files.degrees import SIDES
from ..._files.times import is_time, is_time_of_day
from ..refusals import column_offer
from .header import Column, Header, names_stations
from .spellings import SUFFIXED, letters, own_name, places_of, split_unit
from .station_columns import fit, is_pattern

_POSITIONS = (AXES, GEODETIC)
# A space may part these in several columns, which --header joins by naming each.
_IN_PARTS = ("epoch", "time", "toa", "latitude", "longitude", "bearing")


def take_given(header: Header) -> None:
    """The columns that --column names. Each wins over any other that could give the same."""
    sheet, purpose = header.sheet, header.purpose
    for name, text in purpose.given():
        if is_pattern(text):
            _take_wide(header, name, text)
        elif not text:
            header.claimed.add((name, text))
        elif places := places_of(text, sheet.cells) or _joined(text, sheet.cells):
            if len(places) > 1 and "+" not in text and len({sheet.cells[place] for place in places}) > 1:
                found = [sheet.cells[place] for place in places]
                raise header.refusal(f"--column {name}={text} could be {listed(found)}; give the whole header")
            if len(places) > 1 and "+" not in text and sheet.header_line is not None:
                raise header.refusal(f"two columns are named {quoted(text)}; name them anew with --header")
            header.claimed.add((name, text))
            # With two tables, a header that is meant for one may be in both.
            if name not in header.columns or name != "station" or names_stations(header, places[0]):
                header.take(name, header.column_at(places[0])._replace(places=tuple(places)))


def _joined(text: str, cells: Sequence[str]) -> list[int]:
    parts = [places_of(part.strip(), cells) for part in text.split("+")]
    return [places[0] for places in parts] if all(len(places) == 1 for places in parts) else []


def _take_wide(header: Header, name: str, pattern: str) -> None:
    labels, unknown = header.purpose.labels, []
    for place, cell in enumerate(header.sheet.cells):
        if not (found := fit(pattern, cell, labels)):
            continue
        if found.pair is None:
            unknown.append(cell)
        elif found.pair in header.wide.setdefault(name, {}):
            raise header.refusal(f"two columns give the {name} of station {quoted(found.pair[0])}")
        else:
            header.wide[name][found.pair] = Column((place,), found.unit)
            header.taken.add(place)
            header.claimed.add((name, pattern))
            # In US1, the letters may be microseconds or an ultrasonic sensor.
            doubtful = pattern.lower().endswith(f"{found.unit}{STATION_SLOT}")
            if doubtful and name not in (header.purpose.options.unit or {}):
                header.note(f"{quoted(pattern)} is read as in {found.unit}; if that is no unit, give --unit {name}=...")
    if (name, pattern) in header.claimed and (unknown := [cell for cell in unknown if not own_name(cell)]):
        header.note(f"left out, as they name no station of the stations table: {listed(unknown)}")


def take_own(header: Header) -> None:
    """The columns that have one of our names."""
    sheet, purpose = header.sheet, header.purpose
    barred = _outranked(header) | {name for name, text in header.claimed if not text and "range" in purpose.wanted}
    if header.wide:
        barred |= {"station", *AXES, *GEODETIC, *VELOCITY}  # Such a row's coordinates are no station's.
    if len(header.pairs) > 1:
        barred.update(BY_STATIONS)  # Nor can one cell be the measurement of every station.
    found: dict[str, list[Column]] = {}
    for place, cell in enumerate(sheet.cells):
        match = own_name(cell)
        also_time = match and match.name == "time" and header.columns.get("epoch", Column(())).places == (place,)
        if match and match.name in purpose.wanted and (place not in header.taken or also_time):
            header.taken.add(place)
            if match.name not in header and match.name not in barred:
                found.setdefault(match.name, []).append(Column((place,), match.unit, match.rank))
    if len(found.get("station", ())) > 1 and purpose.role == "measurements":
        _take_groups(header, found)
    for name, columns in found.items():
        best = [column for column in columns if column.rank == min(each.rank for each in columns)]
        places = tuple(column.places[0] for column in best)
        if len(best) == 1 or (purpose.names and name in _IN_PARTS):
            header.take(name, best[0]._replace(places=places))
        elif name == "time":
            header.spare[name] = best
        elif best[0].rank != SUFFIXED and name != "tdoa" and (name != "bearing" or header.counts(name)):
            offers = [column_offer((name, header.cell(column))) for column in best]
            raise header.refusal(f"two columns are named '{name}'", offers)
        else:
            header.taken.difference_update(places)


def _take_groups(header: Header, found: dict[str, list[Column]]) -> None:
    """The names that come as often as `station` does, as in station,range,station,range."""
    count = len(found["station"])
    names = [name for name, columns in found.items() if len(columns) == count and name not in (*FIX_LABELS, "time")]
    for name in names if len(names) > 1 else ():
        header.wide[name] = {(str(number), None): column for number, column in enumerate(found.pop(name))}


def _outranked(header: Header) -> set[str]:
    """The names that would give the same as one that an option gave."""
    groups = [{kind, *names} for kind, names in STAND_INS.items()]
    barred = {name for group in groups if header.among(*group) for name in group}
    for own, other in (_POSITIONS, _POSITIONS[::-1]):
        if header.among(*own[:2]):
            barred.update(other)
    return barred


def drop_idle(header: Header) -> list[str]:
    """Drop the columns that do not count, before anything in them is taken for a fault. Gives the remarks left out."""
    left_out = [name for name in header.among(*REMARKS) if not header.counts(name)]
    header.drop(*left_out)
    for name in header.among(*NEEDED):
        if name != "signal_speed" and not header.among(*users_of(name)):
            # A `transmitter` that starts no echo may yet be the station or the target.
            header.taken.difference_update(header.columns[name].places if name in header.columns else ())
            header.drop(name)
    if "bearing" not in header:
        header.drop("bearing_sigma")
    if not header.among(*RATES):
        header.drop(*VELOCITY)
    return left_out


def with_date(header: Header, column: Column) -> Column:
    """A time of day, joined to a column of dates beside it."""
    sheet, clock = header.sheet, header.sheet.first(column.places[0])
    dates = [place for place, cell in enumerate(sheet.cells) if letters(split_unit(cell).stem) == "date"]
    if len(dates) == len(column.places) == 1 and is_time_of_day(clock) and is_time(f"{sheet.first(dates[0])} {clock}"):
        return column._replace(places=(*dates, *column.places))
    return column


def take_hemispheres(header: Header) -> None:
    """Join a latitude and longitude with no signs to the columns of N or S and E or W beside them, as GPS logs have."""
    sheet, units = header.sheet, header.purpose.options.unit or {}
    places = {name: header.columns[name].places[-1] for name in GEODETIC[:2] if name in header.columns}
    beside = {name: set(sheet.filled(place + 1)) for name, place in places.items() if place + 1 in header.free()}
    sides = {name: found for name, found in beside.items() if found and found <= set(SIDES[name])}
    for name, place in places.items():
        column, (positive, negative) = header.columns[name], SIDES[name]
        if name in units or not all(re.fullmatch(r"[\d.,]+", each) for each in sheet.filled(place)):
            continue
        cell = quoted(header.cell(column))
        if len(sides) == 2:  # One such column alone may be something else, such as a seismic phase.
            header.note(f"the column after {cell} is read as its hemisphere")
            header.take(name, column._replace(places=(*column.places, place + 1)))
        elif negative in sides.get(name, ()) or re.search(rf"(?i)[\W_]{negative}(outh|est)?\W*$", cell):
            header.note(f"{cell} is read as positive towards {positive}; if not, give --unit {name}=-deg")
