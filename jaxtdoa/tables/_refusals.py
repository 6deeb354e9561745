"""Errors in reading a table that other options might resolve."""

import shlex
from collections.abc import Sequence
from typing import Any

from ._errors import TableError, inert, listed
from ._files.table import Sheet, Table
from ._options import flag

# Options that might read a table, each as its name and the text of its value. A switch has no text.
Offer = tuple[tuple[str, str | None], ...]

_SHOWN_HEADERS = 40


class Unclear(TableError):
    """The error for a table in which the meaning of a column is not known.

    The message lists the headers. It ends with `form`, which is the options that would resolve it, with placeholders in
    capitals. `offers` are guesses at how to fill those in, the likeliest first. An offer is shown to the user only if a
    trial confirms it.
    """

    def __init__(self, table: Sheet | Table, cause: str, offers: Sequence[Offer] = (), form: str = "") -> None:
        if any(table.cells):
            cause += f"; the header has {listed(table.cells, _SHOWN_HEADERS)}"
        elif isinstance(table, Sheet) and table.cells:
            cause += f"; the first row has {listed((column[0] for column in table.sample if column), _SHOWN_HEADERS)}"
        self.cause = table.origin.message(cause, table.header_line)
        self.offers = offers
        super().__init__(f"{self.cause}; fill in {inert(form)}" if form else self.cause)

    def __reduce__(self) -> tuple[Any, ...]:
        return TableError, self.args


def column_offer(*pairs: tuple[str, str]) -> Offer:
    return tuple(("column", f"{name}={header}") for name, header in pairs)


def column_form(*names: str) -> str:
    return " ".join(f"--column {name}=HEADER" for name in names)


def arguments(offer: Offer) -> tuple[str, ...]:
    """Return an offer as the words of a command line."""
    return tuple(word for name, text in offer for word in (flag(name), text) if word is not None)


def shown(offer: Offer) -> str:
    return inert(shlex.join(arguments(offer)))
