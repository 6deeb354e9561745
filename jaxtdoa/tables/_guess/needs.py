"""Finding the columns that a table needs, under alternative names if necessary. Ambiguous headers are refused."""

import re
from collections.abc import Sequence

from .._columns import (
    AXES,
    BY_STATIONS,
    GEODETIC,
    MEASURED,
    NEEDED,
    RATES,
    REMARKS,
    SCHEMA,
    STAND_INS,
    TIMED,
    TIMES,
    users_of,
)
from .._errors import listed, quoted
from .._options import flag
from .._plan import DOUBTFUL
from .._refusals import column_form, column_offer, shown
from . import proposals
from .draft import Draft, rivals
from .matching import drop_idle, with_date
from .spellings import EXACT, SUFFIXED, usual_name

_HEIGHTS = ("height", "z", "some altitude", "some elevation", "some depth")
_POSITION_FORM = f"{column_form('x', 'y')}, or {column_form('latitude', 'longitude')}"
# Like `--column`, these options show that the table does not follow the standard names and units.
_OTHER_TERMS = ("header", "unit", "carrier", "reference")
# Words in the headers of columns that often name what is located, but as often something else.
_THINGS = re.compile(r"(?i)dev|phone|user|uid|imei|robot|uav|drone|badge|asset|object|fish|bird|source")


def usual(draft: Draft, *names: str) -> list[int]:
    """Return the free columns that have an alternative name for any of `names`. Columns that are empty are skipped."""
    cells, sample = draft.sheet.cells, draft.sheet.sample
    return [at for at in draft.free() if usual_name(cells[at]) in names and (any(sample[at]) or not sample[at])]


def stand_in(draft: Draft, name: str, places: Sequence[int]) -> bool:
    """Take the one column that could be `name`."""
    cells = [draft.sheet.cells[place] for place in places]
    if len(places) > 1:
        raise rivals(draft.sheet, name, cells)
    if places:
        draft.take(name, draft.column_at(places[0], "a usual name"))
        draft.note(f"column {quoted(cells[0])} is read as '{name}'")
    return bool(places)


def keep_to_own_names(draft: Draft) -> None:
    """Ignore columns such as `z_mm` or `tdoa` if the exact standard names make the table complete.

    If an option about headers or units is given, the table evidently has its own conventions, so such columns are read.
    Either way, a note says so.
    """
    purpose, options = draft.purpose, draft.purpose.options
    exact = {name for name in draft.columns if draft.ranks[name] == EXACT}
    measures = any(name in exact for name in BY_STATIONS if name not in ("bearing", "tdoa") and draft.counts(name))
    placed = "station" in exact if purpose.labels else {"x", "y"} <= exact or set(GEODETIC) <= exact
    labelled = "station" in exact or purpose.role != "stations"
    if not (placed and labelled and (measures or purpose.role != "measurements")):
        return
    given = ["column"] * bool(draft.claimed) + [name for name in _OTHER_TERMS if getattr(options, name)]
    draft.own_names_only = not given
    named = {*(options.unit or ()), *(name for name, _ in draft.claimed)}
    for name, column in list(draft.columns.items()):
        asked = name == "time" or name.removesuffix("_sigma") in (*REMARKS, "carrier_hz", "signal_speed")
        if asked or name in named or not (draft.ranks[name] == SUFFIXED or name == "tdoa"):
            continue
        cell = draft.cell(column)
        if draft.own_names_only:
            draft.drop(name, f"the standard names are enough; --column {name}={cell} reads it")
            draft.note(f"column {quoted(cell)} is ignored; --column {name}={cell} reads it")
        elif not purpose.names:
            effect = ", so the problem is 3D" * (name == "z")
            cause = f"with {flag(given[0])}, column {quoted(cell)} is read as '{name}' too{effect}"
            draft.note(f"{cause}; --column {name}= leaves it unread")


def need_measurements(draft: Draft) -> None:
    options = draft.purpose.options
    if "bearing" not in draft and draft.counts("bearing"):
        stand_in(draft, "bearing", usual(draft, "bearing"))
    if not any(map(draft.counts, draft.among(*BY_STATIONS))):
        lengths = [name for name in BY_STATIONS if name not in (*RATES, *REMARKS)]
        for names in (lengths, RATES):
            found = {name: places for name in names if (places := usual(draft, name))}
            if len(found) > 1:
                cells = [(name, draft.sheet.cells[place]) for name in found for place in found[name]]
                cause = f"any of {listed(cell for _, cell in cells)} could be the measurement"
                raise draft.refusal(cause, [column_offer(pair) for pair in cells], proposals.measurement_form(draft))
            for name, places in found.items():
                stand_in(draft, name, places)
    remarks = {name: draft.columns.get(name) for name in ("azimuth", "bearing")}
    left_out = drop_idle(draft)
    if not draft.among(*BY_STATIONS) and ("altitude" not in draft or draft.purpose.labels is None):
        cause = "missing column 'range', 'toa', 'tdoa', 'range_rate', 'bearing' or the like"
        if angles := [name for name in left_out if name != "altitude"]:
            cause = f"nothing to solve from: {without_sigma(angles[-1])}"
            cause += ", if it is in radians from east towards north" * (angles[-1] == "azimuth")
        for name, text in draft.purpose.given():
            if name in MEASURED and (name, text) not in draft.claimed:
                cause = f"no header fits --column {name}={text}"
        angles = {name: draft.cell(column) for name, column in remarks.items() if column}
        if draft.purpose.labels is None and not proposals.has_positions(draft):
            raise draft.refusal(f"{cause}; there are no positions either, so first give --stations")
        raise draft.refusal(cause, proposals.measurements(draft, angles), proposals.measurement_form(draft, angles))
    if "signal_speed" in draft and options.speed_sigma is None and not draft.among(*TIMED):
        draft.drop("signal_speed", "there is no toa, tdoa or doppler_hz")
        draft.note("signal_speed converts nothing, as there is no toa, tdoa or doppler_hz")
    for name in left_out:
        draft.note(without_sigma(name))
    for kind, names in STAND_INS.items():
        if len(present := draft.among(kind, *names)) > 1:
            choices = [column_offer((name, draft.texts()[name])) for name in present if not draft.wide]
            raise draft.refusal(
                f"columns {listed(present)} give the same measurement; keep one", choices, column_form("NAME")
            )
    for name in NEEDED:
        option, users = SCHEMA[name].option, draft.among(*users_of(name))
        in_headers = name == "reference" and any(reference for _, reference in draft.pairs)
        if (
            users
            and name != "signal_speed"
            and not in_headers
            and not (option and getattr(options, option) is not None)
        ):
            _need(draft, name, f"'{name}', which {users[0]} needs" + (f" (or give {flag(option)})" if option else ""))


def without_sigma(name: str) -> str:
    return f"{name} is left out because it has no sigma; give {flag(f'{name}_sigma')} to use it"


def _need(draft: Draft, name: str, missing: str) -> None:
    if name not in draft and not stand_in(draft, name, usual(draft, name)):
        offers = proposals.references(draft) if name == "reference" else ()
        raise draft.refusal(f"missing column {missing}", offers, column_form(name))


def need_station(draft: Draft) -> None:
    """Find the column `station`.

    In measurements, a header such as `id` is accepted only if it holds stations' labels.
    """
    purpose = draft.purpose
    if "station" in draft or draft.wide:
        return
    named, vague = usual(draft, "station"), usual(draft, "some label", "transmitter")
    if purpose.role == "stations":
        places = named or vague
    else:
        borne_out = [[place for place in places if draft.names_stations(place)] for places in (named, vague)]
        places = borne_out[0] or borne_out[1] or ([] if purpose.station else named)
    if purpose.role == "stations" and ("station", "") in draft.claimed:
        places = []
    if stand_in(draft, "station", places):
        return
    if purpose.role == "stations" and (
        purpose.names or ("station", "") in draft.claimed or not proposals.labels(draft)
    ):
        draft.numbers_stations = True
        draft.note("it has no labels, so its stations are numbered from 1")
        return
    if purpose.station is None:
        missing = "'station'" if purpose.labels is None else "'station', which joins it to the stations table"
        form = column_form("station") + ", or --column station= to number the rows from 1" * (
            purpose.role == "stations"
        )
        raise draft.refusal(f"missing column {missing}", proposals.stations(draft), form)
    draft.note("with no column 'station', each file's name is read as its station")


def need_position(draft: Draft) -> None:
    if draft.wide and not draft.grouped and not draft.among("x", "latitude"):
        raise draft.refusal("a wide table's stations need their positions: give --stations")
    systems = [names for names in (AXES, GEODETIC) if draft.among(*names[:2])]
    if any(names[0] in draft and names[1] in draft for names in systems):
        return
    systems = systems or [names for names in (AXES, GEODETIC) if usual(draft, names[0]) and usual(draft, names[1])]
    if len(systems) == 2:
        cells = draft.sheet.cells
        pairs = [[(name, cells[at]) for name in names[:2] for at in usual(draft, name)[:1]] for names in systems]
        raise draft.refusal(
            "it has two sets of coordinates", [column_offer(*each) for each in pairs if each], _POSITION_FORM
        )
    for names in systems:
        for name in names:
            if name not in draft and not stand_in(draft, name, usual(draft, name)) and name != names[2]:
                raise draft.refusal(f"missing column '{name}'", proposals.positions(draft), column_form(name))
    if not systems:
        missing = "'x' and 'y', or 'latitude' and 'longitude'"
        elsewhere = " (or give --stations)" * (draft.purpose.role == "measurements")
        raise draft.refusal(f"missing column {missing}{elsewhere}", proposals.positions(draft), _POSITION_FORM)


def need_height(draft: Draft) -> None:
    """Find the third coordinate. Without one the problem is 2D, which must not happen because a header was missed."""
    name = "z" if "x" in draft and "y" in draft else "height" if "latitude" in draft else None
    if name is None or name in draft or (name, "") in draft.claimed or (name == "z" and "height" in draft):
        return
    if name == "height" and (draft.purpose.options.surface or draft.purpose.options.station_height is not None):
        return
    read = {place for column in draft.columns.values() for place in column.places}
    sorts = {place: usual_name(cell) for place, cell in enumerate(draft.sheet.cells) if place not in read}
    sorts = {place: sort for place, sort in sorts.items() if sort in _HEIGHTS and any(draft.sheet.sample[place])}
    # Among measurements, an altitude may be the target's.
    sure = (name, "some altitude") if draft.purpose.role != "measurements" else (name,)
    if name == "height" and len(sorts) == 1 and set(sorts.values()) <= set(sure):
        stand_in(draft, name, list(sorts))
    elif sorts:
        cells = {draft.sheet.cells[place]: sort for place, sort in sorts.items()}
        choices = [proposals.height(name, cell, downward=sort == "some depth") for cell, sort in cells.items()]
        if name == "height":
            cause = f"missing column 'height': {listed(cells)} may be it (if not, give --surface or --station-height)"
            raise draft.refusal(cause, [*choices, (("surface", None),)], column_form("height"))
        if not draft.own_names_only or draft.purpose.role != "measurements":
            draft.note(f"the problem is 2D; if {listed(cells)} is the third coordinate, add {shown(choices[0])}")


def need_labels(draft: Draft) -> None:
    """Find the labels that join a table of true positions to the fixes."""
    stand_in(draft, "epoch", usual(draft, "time") or usual(draft, "epoch"))
    stand_in(draft, "target", usual(draft, "target"))


def find_spares(draft: Draft) -> None:
    """Find the columns that could separate the fixes. Whether they are needed is known only once all rows are read."""
    unlabelled = "station" not in draft and not draft.wide and draft.purpose.labels is None
    if unlabelled and not draft.own_names_only and len(places := usual(draft, "station")) == 1:
        stand_in(draft, "station", places)
    for name in ("epoch", "target", "time"):
        # Where something else is the station, a transmitter is the target.
        sorts = (name, "transmitter") if name == "target" and "station" in draft else (name,)
        if name not in draft and (name, "") not in draft.claimed and (places := usual(draft, *sorts)):
            draft.spare.setdefault(name, [draft.column_at(place, "a usual name") for place in places])
    for name in ("time", *TIMES):
        if name in draft.columns:
            draft.columns[name] = with_date(draft, draft.columns[name])
    if "time" in draft.spare:
        draft.spare["time"] = [with_date(draft, column) for column in draft.spare["time"]]
    if "target" not in draft and "target" not in draft.spare and ("target", "") not in draft.claimed:
        _find_doubtful_target(draft)


def _find_doubtful_target(draft: Draft) -> None:
    """Among columns such as `device` or `id` whose cells repeat, note the first that varies, or else the first."""
    sheet, vague = draft.sheet, usual(draft, "some label")
    places = [place for place in draft.free() if place in vague or _THINGS.search(sheet.cells[place])]
    variety = {place: len(set(sheet.filled(place))) for place in places}
    if places := [place for place in places if 0 < 2 * variety[place] <= len(sheet.sample[place])]:
        draft.spare[DOUBTFUL] = [draft.column_at(min(places, key=lambda place: variety[place] == 1), "")]
