"""What a table needs, and the usual names that stand in for it. What could mean two things is refused, with offers."""

from collections.abc import Sequence

from ..._columns import (
    AXES,
    BY_STATIONS,
    GEODETIC,
    MEASURED,
    NEEDED,
    REFERENCED,
    REMARKS,
    SCHEMA,
    STAND_INS,
    TIMED,
    TIMES,
    users_of,
)
from ..._errors import listed, quoted
from ..._files.table import Sheet
from ..._options import flag
from ..refusals import column_offer, shown
from . import offers
from .header import Header, names_stations, note_strangers, note_titles, note_typos
from .matching import drop_idle, take_given, take_hemispheres, take_own, with_date
from .purpose import Purpose
from .spellings import EXACT, SUFFIXED, usual_name

_HEIGHTS = ("height", "z", "some altitude", "some elevation", "some depth")


def choose_columns(sheet: Sheet, purpose: Purpose, notes: list[str]) -> Header:
    """Raises `Unclear` if a column that the table needs cannot be told."""
    header = Header(sheet, purpose, notes)
    if not any(sheet.cells):
        cause = "expected a header with columns such as epoch, station, x, y, range, or an option that names them"
        raise header.refusal(cause, offers.names(header))
    take_given(header)
    take_own(header)
    _keep_complete_table(header)
    if purpose.role == "measurements":
        _need_measurements(header)
    if purpose.role == "stations" or purpose.labels is not None or header.among(*REFERENCED):
        _need_station(header)
    if purpose.labels is None:
        _need_position(header)
    elif not header.complete:
        places = {name: header.columns[name].places[0] for name in (*AXES, *GEODETIC) if name in header.columns}
        if not any(any(sheet.sample[place]) for place in places.values()):
            header.drop(*places)
    take_hemispheres(header)
    _need_height(header)
    if purpose.role == "measurements":
        _find_spares(header)
    if purpose.labelled and not header.among("epoch", "target") and len(sheet.sample[0]) > 1:
        _need_labels(header)
    note_typos(header)
    note_strangers(header)
    note_titles(header)
    return header


def _usual(header: Header, *names: str) -> list[int]:
    """Exports often have columns that are empty throughout, and those stand in for nothing if there are rows."""
    cells, sample = header.sheet.cells, header.sheet.sample
    return [at for at in header.free() if usual_name(cells[at]) in names and (any(sample[at]) or not sample[at])]


def _stand_in(header: Header, name: str, places: Sequence[int]) -> bool:
    """Take the one column that could be `name`."""
    cells = [header.sheet.cells[place] for place in places]
    if len(places) > 1:
        raise header.rivals(name, cells)
    if places:
        header.take(name, header.column_at(places[0]))
        header.note(f"column {quoted(cells[0])} is read as '{name}'")
    return bool(places)


def _keep_complete_table(header: Header) -> None:
    """Where our exact names are enough, a column such as `z_mm` or `tdoa` is one more unknown one, as it always was."""
    purpose, options = header.purpose, header.purpose.options
    exact = {name for name, column in header.columns.items() if column.rank == EXACT}
    measures = any(name in exact for name in BY_STATIONS if name not in ("bearing", "tdoa") and header.counts(name))
    placed = "station" in exact if purpose.labels else {"x", "y"} <= exact or set(GEODETIC) <= exact
    labelled = "station" in exact or purpose.role != "stations"
    plain = not (header.claimed or options.header or options.unit or options.carrier or options.reference)
    header.complete = plain and placed and labelled and (measures or purpose.role != "measurements")
    for name, column in list(header.columns.items()):
        asked = name == "time" or name.removesuffix("_sigma") in (*REMARKS, "carrier_hz", "signal_speed")
        if header.complete and (column.rank == SUFFIXED or name == "tdoa") and not asked:
            header.drop(name)
            cell = header.cell(column)
            header.note(f"column {quoted(cell)} is ignored; --column {name}={cell} reads it")


def _need_measurements(header: Header) -> None:
    options = header.purpose.options
    if "bearing" not in header and header.counts("bearing"):
        _stand_in(header, "bearing", _usual(header, "bearing"))
    if not any(map(header.counts, header.among(*BY_STATIONS))):
        for names in (("range", "toa", "tdoa"), ("range_rate", "doppler_hz")):
            found = {name: places for name in names if (places := _usual(header, name))}
            if len(found) > 1:
                cells = [(name, header.sheet.cells[place]) for name in found for place in found[name]]
                cause = f"any of {listed(cell for _, cell in cells)} could be the measurement"
                raise header.refusal(cause, [column_offer(pair) for pair in cells])
            for name, places in found.items():
                _stand_in(header, name, places)
    remarks = {name: header.columns.get(name) for name in ("azimuth", "bearing")}
    left_out = drop_idle(header)
    if not header.among(*BY_STATIONS) and ("altitude" not in header or header.purpose.labels is None):
        cause = "missing column 'range', 'toa', 'tdoa', 'range_rate', 'bearing' or the like"
        if angles := [name for name in left_out if name != "altitude"]:
            cause = f"nothing to solve from: {_without_sigma(angles[-1])}"
        for name, text in header.purpose.given():
            if name in MEASURED and (name, text) not in header.claimed:
                cause = f"no header fits --column {name}={text}"
        angles = {name: header.cell(column) for name, column in remarks.items() if column}
        if header.purpose.labels is None and not offers.has_positions(header):
            raise header.refusal(f"{cause}; there are no positions either, so first give --stations")
        raise header.refusal(cause, offers.measurements(header, angles))
    if "signal_speed" in header and options.speed_sigma is None and not header.among(*TIMED):
        header.drop("signal_speed")
        header.note("signal_speed converts nothing, as there is no toa, tdoa or doppler_hz")
    for name in left_out:
        header.note(_without_sigma(name))
    for kind, names in STAND_INS.items():
        if len(present := header.among(kind, *names)) > 1:
            choices = [column_offer((name, header.texts()[name])) for name in present if not header.wide]
            raise header.refusal(f"columns {listed(present)} give the same measurement; keep one", choices)
    for name in NEEDED:
        option, users = SCHEMA[name].option, header.among(*users_of(name))
        in_headers = name == "reference" and any(reference for _, reference in header.pairs)
        if (
            users
            and name != "signal_speed"
            and not in_headers
            and not (option and getattr(options, option) is not None)
        ):
            _need(header, name, f"'{name}', which {users[0]} needs" + (f" (or give {flag(option)})" if option else ""))


def _without_sigma(name: str) -> str:
    return f"{name} is left out because it has no sigma; give {flag(f'{name}_sigma')} to use it"


def _need(header: Header, name: str, missing: str) -> None:
    if name not in header and not _stand_in(header, name, _usual(header, name)):
        raise header.refusal(f"missing column {missing}", offers.references(header) if name == "reference" else ())


def _need_station(header: Header) -> None:
    """Such as `id` could be the target's too, so in measurements it counts only if its cells are stations' labels."""
    purpose = header.purpose
    if "station" in header or header.wide:
        return
    named, vague = _usual(header, "station"), _usual(header, "some label", "transmitter")
    if purpose.role == "stations":
        places = named or vague
    else:
        borne_out = [[place for place in places if names_stations(header, place)] for places in (named, vague)]
        places = borne_out[0] or borne_out[1] or ([] if purpose.station else named)
    if _stand_in(header, "station", places):
        return
    if purpose.station is None:
        missing = "'station'" if purpose.labels is None else "'station', which joins it to the stations table"
        raise header.refusal(f"missing column {missing}", offers.stations(header))
    header.note("with no column 'station', each file's name is read as its station")


def _need_position(header: Header) -> None:
    if header.wide and not header.grouped and not header.among("x", "latitude"):
        raise header.refusal("a wide table's stations need their positions: give --stations")
    systems = [names for names in (AXES, GEODETIC) if header.among(*names[:2])]
    if any(names[0] in header and names[1] in header for names in systems):
        return
    systems = systems or [names for names in (AXES, GEODETIC) if _usual(header, names[0]) and _usual(header, names[1])]
    if len(systems) == 2:
        cells = header.sheet.cells
        pairs = [[(name, cells[at]) for name in names[:2] for at in _usual(header, name)[:1]] for names in systems]
        raise header.refusal("it has two sets of coordinates", [column_offer(*each) for each in pairs if each])
    for names in systems:
        for name in names:
            if name not in header and not _stand_in(header, name, _usual(header, name)) and name != names[2]:
                raise header.refusal(f"missing column '{name}'", offers.positions(header))
    if not systems:
        missing = "'x' and 'y', or 'latitude' and 'longitude'"
        elsewhere = " (or give --stations)" * (header.purpose.role == "measurements")
        raise header.refusal(f"missing column {missing}{elsewhere}", offers.positions(header))


def _need_height(header: Header) -> None:
    """Positions with no third coordinate make a flat problem, which must not come of a header that went unseen."""
    name = "z" if "x" in header and "y" in header else "height" if "latitude" in header else None
    if name is None or name in header or (name, "") in header.claimed or (name == "z" and "height" in header):
        return
    if name == "height" and (header.purpose.options.surface or header.purpose.options.station_height is not None):
        return
    read = {place for column in header.columns.values() for place in column.places}
    sorts = {place: usual_name(cell) for place, cell in enumerate(header.sheet.cells) if place not in read}
    sorts = {place: sort for place, sort in sorts.items() if sort in _HEIGHTS and any(header.sheet.sample[place])}
    # Among measurements, an altitude may be the target's.
    sure = (name, "some altitude") if header.purpose.role != "measurements" else (name,)
    if name == "height" and len(sorts) == 1 and set(sorts.values()) <= set(sure):
        _stand_in(header, name, list(sorts))
    elif sorts:
        cells = {header.sheet.cells[place]: sort for place, sort in sorts.items()}
        choices = [offers.height(name, cell, downward=sort == "some depth") for cell, sort in cells.items()]
        if name == "height":
            cause = f"missing column 'height': {listed(cells)} may be it (if not, give --surface or --station-height)"
            raise header.refusal(cause, choices)
        if not header.complete or header.purpose.role != "measurements":
            header.note(f"the problem is 2D; if {listed(cells)} is the third coordinate, add {shown(choices[0])}")


def _need_labels(header: Header) -> None:
    """A survey is joined to the fixes by its labels."""
    _stand_in(header, "epoch", _usual(header, "time") or _usual(header, "epoch"))
    _stand_in(header, "target", _usual(header, "target"))


def _find_spares(header: Header) -> None:
    """The columns that could tell the fixes apart. Whether they are needed shows only in all the rows."""
    unlabelled = "station" not in header and not header.wide and header.purpose.labels is None
    if unlabelled and not header.complete and len(places := _usual(header, "station")) == 1:
        _stand_in(header, "station", places)
    for name in ("epoch", "target", "time"):
        # Where something else is the station, a transmitter is the target.
        sorts = (name, "transmitter") if name == "target" and "station" in header else (name,)
        if name not in header and (name, "") not in header.claimed and (places := _usual(header, *sorts)):
            header.spare.setdefault(name, [header.column_at(place) for place in places])
    for name in ("time", *TIMES):
        if name in header.columns:
            header.columns[name] = with_date(header, header.columns[name])
    if "time" in header.spare:
        header.spare["time"] = [with_date(header, column) for column in header.spare["time"]]
