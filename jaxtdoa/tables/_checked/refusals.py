"""Refusals that other options would lift, and the search for those options."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, get_args

from .._errors import TableError, inert, listed
from .._files.read import Input
from .._files.table import Sheet, Table
from .._options import Options, flag

# Options that might read a table, each as its name and the text of its value.
Offer = tuple[tuple[str, str], ...]
_Read = TypeVar("_Read")

_SHOWN_HEADERS = 40
# Each trial reads the start of every table, which takes some hundredths of a second.
_MOST_TRIALS, _MOST_FILES = 16, 16


class Unclear(TableError):
    """What a column means is not known. `offers` are the likeliest meanings, the best first."""

    def __init__(self, table: Sheet | Table, cause: str, offers: Sequence[Offer] = ()) -> None:
        if any(table.cells):
            cause += f"; the header has {listed(table.cells, _SHOWN_HEADERS)}"
        elif isinstance(table, Sheet) and table.cells:
            cause += f"; the first row has {listed((column[0] for column in table.sample if column), _SHOWN_HEADERS)}"
        super().__init__(table.origin.message(cause, table.header_line))
        self.offers = offers


def column_offer(*pairs: tuple[str, str]) -> Offer:
    return tuple(("column", f"{name}={header}") for name, header in pairs)


def arguments(offer: Offer) -> tuple[str, ...]:
    return tuple(word for name, text in offer for word in (flag(name), text))


def shown(offer: Offer) -> str:
    return inert(shlex.join(arguments(offer)))


def with_offers(
    read: Callable[[list[Input], Options, list[str]], _Read], inputs: list[Input], options: Options, notes: list[str]
) -> _Read:
    """Call `read`. If that leaves a column unclear, try the offers on the first rows, and name those that do."""
    try:
        return read(inputs, options, notes)
    except Unclear as refusal:
        opened = max((place for place, each in enumerate(inputs) if each.start is not None), default=0)
        few = [each for place, each in enumerate(inputs) if place == 0 or 2 * abs(place - opened) < _MOST_FILES]
        excerpts, trials = [each.excerpt() for each in few], iter(range(_MOST_TRIALS))

        def search(offers: Sequence[Offer], before: Offer) -> tuple[Offer, TableError | None]:
            """The first offers that read the tables, or else the first of all and what they leave."""
            failures: list[tuple[Offer, TableError | None]] = []
            for offer, _ in zip((before + each for each in offers if not set(each) <= set(before)), trials):
                try:
                    read(excerpts, _with(options, offer), [])
                    return offer, None
                except TableError as error:
                    further = search(error.offers, offer) if isinstance(error, Unclear) else ((), None)
                    if further[0] and further[1] is None:
                        return further
                    failures.append(further if further[0] else (offer, error))
            return failures[0] if failures else ((), None)

        offer, left = search(refusal.offers, ())
        message = f"{refusal}; if that is what the columns hold, add {shown(offer)}" if offer else str(refusal)
        error = TableError(message if left is None else f"{message}, and then mend this: {left}")
        error.offer = arguments(offer) if left is None else ()
        raise error from None


def _with(options: Options, offer: Offer) -> Options:
    """The options, as they would be with the offer after them on the command line."""
    for name, text in offer:
        value: Any = float(text) if float in get_args(Options.__annotations__[name]) else text
        if name in ("column", "unit"):
            before, (key, _, text) = getattr(options, name) or {}, text.partition("=")
            value = {**before, key: (*before.get(key, ()), text) if name == "column" else text}
        options = replace(options, **{name: value})
    return options
