"""Finding the columns of a table of events, under the standard names or those of Raven and similar programs."""

import re

from .._errors import quoted
from .._refusals import column_form
from .draft import Draft
from .needs import stand_in, usual
from .spellings import letters, split_unit

_USUAL = {
    "start": r"(start|begin|onset)(time)?|t(ime)?(start|begin)",
    "end": r"(end|stop)(time)?|t(ime)?(end|stop)",
    "low": r"(low|min)freq(uency)?|f(req(uency)?)?(low|min)",
    "high": r"(high|max)freq(uency)?|f(req(uency)?)?(high|max)",
    "epoch": r"selection|event(id)?",
}


def need_events(draft: Draft) -> None:
    cells = draft.sheet.cells
    for name, pattern in _USUAL.items():
        if name not in draft and (name, "") not in draft.claimed:
            places = [at for at in draft.free() if re.fullmatch(pattern, letters(split_unit(cells[at]).stem))]
            stand_in(draft, name, places or (usual(draft, name)[:1] if name == "epoch" else ()))
    if missing := [name for name in ("start", "end") if name not in draft]:
        cause = f"missing column {' and '.join(map(quoted, missing))}: each event needs its start and end in seconds"
        raise draft.refusal(cause, form=column_form(*missing) if any(cells) else "--header NAMES")
