"""Notes on what is left unread, though it looks as if it was meant to be read."""

import re
from difflib import get_close_matches

from .._columns import LABELS, STATION_SLOT
from .._errors import listed, quoted
from .._files.header_row import is_value
from .draft import Draft
from .spellings import own_name, usual_name

# This is difflib's similarity for one wrong letter in seven. `range_true` and `range_rate` score 0.8, which is no typo.
_TYPO_SIMILARITY = 0.85


def note_typos(draft: Draft) -> None:
    absent = [name for name in draft.purpose.wanted if name not in draft and name not in ("time", "transmitter")]
    for place in draft.free():
        cell = draft.sheet.cells[place]
        # A name with a further word, as in `target_x`, means something else and is no slip of the pen.
        words = re.findall(r"[^\W_]+", cell.lower())
        others = [name for name in absent if len(words) == 1 or name not in words]
        if not own_name(cell) and (close := get_close_matches(cell.lower(), others, 1, _TYPO_SIMILARITY)):
            draft.note(f"column {quoted(cell)} is ignored; did you mean '{close[0]}'?")


def note_strangers(draft: Draft) -> None:
    """Note a numeric column among headers that are bare labels. It may be a station that is not listed."""
    if draft.wide and any(text == STATION_SLOT for _, text in draft.claimed):
        cells, sample, places = draft.sheet.cells, draft.sheet.sample, draft.wide_places
        beside = [at for at in draft.free() if min(places) - 1 <= at <= max(places) + 1 and cells[at]]
        if found := [cells[at] for at in beside if not usual_name(cells[at]) and any(map(is_value, sample[at]))]:
            draft.note(f"left out, as they name no station of the stations table: {listed(found)}")


def note_titles(draft: Draft) -> None:
    """Say so if one of the rows above the header, which are skipped as titles, looks like a row of the table."""
    places = [column.places[0] for name, column in draft.columns.items() if name not in (*LABELS, "time")]
    places += draft.wide_places
    for line, row in enumerate(draft.sheet.titles, 1):
        cells = [row[place] for place in places if place < len(row) and row[place].strip()]
        # With no header to show where the data begin, a row with few measurements may have been taken for a title.
        if 2 * sum(map(is_value, cells)) > len(places if draft.sheet.header_line else cells):
            above = "the header" if draft.sheet.header_line else "the first full row"
            text = f"this looks like data, but is above {above} and so is skipped"
            draft.notes.append(draft.sheet.origin.message(text, line))
            return
