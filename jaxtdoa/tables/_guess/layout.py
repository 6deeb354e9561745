"""What each header of a sheet means."""

from collections.abc import Sequence
from pathlib import PurePath

from .._columns import AXES, GEODETIC, REFERENCED
from .._errors import quoted
from .._files.table import Sheet
from .._plan import Layout
from . import needs, proposals
from .detections import need_beacons, need_detections
from .draft import Draft
from .events import need_events
from .matching import take_given, take_hemispheres, take_own
from .patterns import Labels
from .purpose import Purpose
from .slips import note_strangers, note_titles, note_typos
from .spellings import places_of
from .surveys import has_heights_alone, need_ranges_between
from .units import choose_units


def guess_layout(sheet: Sheet, purpose: Purpose, notes: list[str]) -> Layout:
    """Match the headers that options name, then the standard names, and then alternatives for what is still needed.

    Raises `Unclear` if a column that the table needs cannot be identified.
    """
    draft = Draft(sheet, purpose, notes)
    if not any(sheet.cells):
        usual = "epoch, start, end" if purpose.role == "events" else "epoch, station, x, y, range"
        cause = f"expected a header with columns such as {usual}, or an option that names them"
        raise draft.refusal(cause, proposals.names(draft), proposals.header_form(draft))
    take_given(draft)
    take_own(draft)
    if purpose.surveying and purpose.role == "measurements":
        need_ranges_between(draft)
    elif purpose.role == "events":
        need_events(draft)
    elif purpose.syncing:
        (need_detections if purpose.role == "measurements" else need_beacons)(draft)
    else:
        _need_usual_columns(draft)
    if purpose.role in ("measurements", "events"):
        _find_selection(draft)
    note_typos(draft)
    note_strangers(draft)
    note_titles(draft)
    choose_units(draft)
    if "station" not in draft and not draft.wide:
        draft.station = purpose.station
    return draft.finished()


def _need_usual_columns(draft: Draft) -> None:
    """Find the columns that a table of measurements, stations or targets needs."""
    purpose = draft.purpose
    needs.keep_to_own_names(draft)
    if purpose.role == "measurements":
        needs.need_measurements(draft)
    if purpose.role == "stations" or purpose.labels is not None or draft.among(*REFERENCED):
        needs.need_station(draft)
    if purpose.labels is None:
        if not (purpose.surveying and has_heights_alone(draft)):
            needs.need_position(draft)
    elif not draft.own_names_only:
        _drop_empty_positions(draft)
    take_hemispheres(draft)
    needs.need_height(draft)
    if purpose.role == "measurements":
        needs.find_spares(draft)
    if purpose.labelled and not draft.among("epoch", "target") and len(draft.sheet.sample[0]) > 1:
        needs.need_labels(draft)


def _drop_empty_positions(draft: Draft) -> None:
    """Drop an export's empty coordinate columns, since a stations table gives the positions."""
    names = [name for name in (*AXES, *GEODETIC) if name in draft.columns]
    if not any(any(draft.sheet.sample[draft.columns[name].places[0]]) for name in names):
        for name in names:
            draft.drop(name, "it is empty")


def _find_selection(draft: Draft) -> None:
    for cell in draft.purpose.options.only or ():
        if len(places := places_of(cell, draft.sheet.cells)) != 1:
            raise draft.refusal(f"--only names {quoted(cell)}, which is not one of the headers")
        draft.selection[cell] = places[0]


def stations_named(paths: Sequence[str | None], labels: Labels | None) -> list[str | None]:
    """Return the one station in each file's name, or else in its folder's. A label in all the names is ignored."""
    if labels is not None and len(paths) > 1:
        parts = [PurePath(each or "") for each in paths]
        for texts in ([path.stem for path in parts], [path.parent.name for path in parts]):
            found = [{labels.find(text[start:end]) for start, end in labels.within(text)} for text in texts]
            shared = set.intersection(*found)
            if any(named := [each.pop() if len(each := own - shared) == 1 else None for own in found]):
                return named
    return [None] * len(paths)
