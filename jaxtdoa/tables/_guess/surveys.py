"""Finding the columns of a survey's tables: two stations and a range on each row, and any known coordinates."""

import re

from .._columns import AXES, GEODETIC
from .._errors import quoted
from .._refusals import column_form
from .draft import Draft, rivals
from .spellings import letters, usual_name

_ENDS = ("station", "reference")
# What people call the two ends of a range. It is the same either way round, so their order does not matter.
_AN_END = re.compile(
    r"(from|to|source|src|destination|dest|dst|initiator|responder)(station|anchor|node|id)*"
    r"|(station|anchor|node|receiver|sensor|beacon|id|)(from|to|[abij])|(station|anchor|node|receiver|sensor|beacon|id)[12]"
)


def need_ranges_between(draft: Draft) -> None:
    """Find the range and its two stations. Alternative names are used only if there are exactly as many as needed."""
    cells = draft.sheet.cells
    if draft.wide:
        raise draft.refusal("a survey reads one range on each row", form=column_form(*_ENDS, "range"))
    if "range" not in draft:
        places = [place for place in draft.free() if usual_name(cells[place]) == "range"]
        if len(places) > 1:
            raise rivals(draft.sheet, "range", [cells[place] for place in places])
        _take(draft, ["range"], places)
    ends = [
        place
        for place in draft.free()
        if usual_name(cells[place]) in (*_ENDS, "transmitter") or _AN_END.fullmatch(letters(cells[place]))
    ]
    _take(draft, [name for name in _ENDS if name not in draft], ends)
    if missing := [name for name in (*_ENDS, "range") if name not in draft]:
        cause = f"missing column {' and '.join(map(quoted, missing))}: each row needs two stations and their range"
        raise draft.refusal(cause, form=column_form(*missing) if any(cells) else "--header NAMES")


def has_heights_alone(draft: Draft) -> bool:
    """Whether a stations table gives heights, and nothing that could be a place on the map."""
    flat = (*AXES[:2], *GEODETIC[:2])
    unread = (usual_name(draft.sheet.cells[place]) for place in draft.free())
    return bool(draft.among("z", "height")) and not draft.among(*flat) and set(flat).isdisjoint(unread)


def _take(draft: Draft, names: list[str], places: list[int]) -> None:
    if len(names) == len(places):
        for name, place in zip(names, places):
            draft.take(name, draft.column_at(place, "a usual name"))
            draft.note(f"column {quoted(draft.sheet.cells[place])} is read as '{name}'")
