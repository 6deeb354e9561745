"""Finding the columns of the tables of `sync`: detections, each timed by its station's clock, and beacons."""

import re

from .._columns import AXES, GEODETIC, TIMES
from .._errors import quoted
from .._refusals import column_form
from . import needs
from .draft import Draft
from .matching import drop_idle, take_hemispheres, with_date
from .spellings import own_name

_AT_REST = "the stations are at rest where --stations has them"
_SET_ELSEWHERE = {"signal_speed": "--speed gives the speed", "x": _AT_REST, "latitude": _AT_REST}


def need_detections(draft: Draft) -> None:
    """Find the columns of the detections. A single column of times is the time of arrival, whatever its name."""
    if "time" in draft.columns and not draft.among(*TIMES):
        draft.take("toa", draft.columns.pop("time"))
    draft.drop("time", "the times of arrival are used instead")
    if not draft.among(*TIMES) and not needs.stand_in(
        draft, "toa", needs.usual(draft, "toa") or needs.usual(draft, "time")
    ):
        raise draft.refusal("missing column 'toa', the time of arrival", form=column_form("toa"))
    if len(times := draft.among(*TIMES)) > 1:
        raise draft.refusal(
            f"columns '{times[0]}' and '{times[1]}' are both times of arrival; keep one", form=column_form("toa")
        )
    if times[0] in draft.columns:
        draft.columns[times[0]] = with_date(draft, draft.columns[times[0]])
    for name in drop_idle(draft):
        draft.note(needs.without_sigma(name))
    for place in draft.free():
        match = own_name(cell := draft.sheet.cells[place])
        if match and match.name in _SET_ELSEWHERE and any(draft.sheet.sample[place]):
            draft.note(f"column {quoted(cell)} is left out: {_SET_ELSEWHERE[match.name]}")
    needs.need_station(draft)
    _need_target(draft, needs.usual(draft, "target", "transmitter"))


def need_beacons(draft: Draft) -> None:
    """Find the columns of the beacons. In other tables `beacon` names a station, but here it names the target."""
    cells = draft.sheet.cells
    named = [place for place in draft.free() if re.search("(?i)beacon", cells[place])]
    _need_target(draft, needs.usual(draft, "target", "transmitter") or named or needs.usual(draft, "some label"))
    if "station" not in draft:
        needs.stand_in(draft, "station", needs.usual(draft, "station"))
    if "station" not in draft or draft.among(*AXES, *GEODETIC) or needs.usual(draft, "x", "latitude"):
        needs.need_position(draft)
        take_hemispheres(draft)
        needs.need_height(draft)


def _need_target(draft: Draft, places: list[int]) -> None:
    """Find the column `target`, which is optional if `epoch` labels the pings."""
    if "target" in draft or (("target", "") in draft.claimed and "epoch" in draft):
        return
    if not needs.stand_in(draft, "target", places) and "epoch" not in draft:
        raise draft.refusal("missing column 'target', the label of what was heard", form=column_form("target"))
