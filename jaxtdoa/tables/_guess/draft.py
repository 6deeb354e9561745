"""A layout while it is being guessed."""

from collections.abc import Sequence
from dataclasses import fields

from .._columns import REMARKS
from .._errors import listed
from .._files.table import Sheet
from .._plan import Field, Layout
from .._refusals import Offer, Unclear, column_form, column_offer
from .purpose import Purpose
from .spellings import EXACT, split_unit

# A column holds stations if more than this share of its first cells are their labels.
_NEARLY_ALL = 0.8


class Draft(Layout):
    """A layout that is filled in step by step, and that knows what the sheet is read for."""

    def __init__(self, sheet: Sheet, purpose: Purpose, notes: list[str]) -> None:
        super().__init__(sheet, purpose.role)
        self.purpose, self.notes = purpose, notes
        self.taken: set[int] = set()  # the places that have a meaning, even if they are not read
        self.ranks: dict[str, int] = {}  # how closely each header is spelled as its name

    def finished(self) -> Layout:
        return Layout(**{each.name: getattr(self, each.name) for each in fields(Layout)})

    @property
    def wide_places(self) -> list[int]:
        return [column.places[0] for each in self.wide.values() for column in each.values()]

    def note(self, text: str) -> None:
        if (note := self.sheet.origin.message(text)) not in self.notes:
            self.notes.append(note)

    def refusal(self, cause: str, offers: Sequence[Offer] = (), form: str = "") -> Unclear:
        return Unclear(self.sheet, cause, offers, form)

    def free(self) -> list[int]:
        return [place for place in range(len(self.sheet.cells)) if place not in self.taken]

    def column_at(self, place: int, reason: str) -> Field:
        return Field((place,), split_unit(self.sheet.cells[place]).unit, reason)

    def take(self, name: str, column: Field, rank: int = EXACT) -> None:
        self.columns[name], self.ranks[name] = column, rank
        self.taken.update(column.places)

    def drop(self, name: str, reason: str) -> None:
        """Leave a name unread, if there is any such."""
        self.ignored |= {place: reason for column in self.fields(name) for place in column.places}
        self.columns.pop(name, None)
        self.wide.pop(name, None)

    def counts(self, name: str) -> bool:
        """Return whether a column is used.

        One that is often given only for information is used only if it has a sigma.
        """
        sigma, purpose = f"{name}_sigma", self.purpose
        if name not in REMARKS:
            return True
        return sigma in self or sigma in purpose.sigmas or getattr(purpose.options, sigma) is not None

    def names_stations(self, place: int) -> bool:
        """Whether nearly all of a column's first cells are labels of the stations table."""
        labels, cells = self.purpose.labels, self.sheet.filled(place)
        return labels is not None and sum(bool(labels.find(cell)) for cell in cells) > _NEARLY_ALL * len(cells)


def rivals(sheet: Sheet, name: str, cells: Sequence[str]) -> Unclear:
    """Return the error for a sheet in which several headers could be the same standard column."""
    offers = [column_offer((name, cell)) for cell in cells]
    return Unclear(sheet, f"any of {listed(cells)} could be '{name}'", offers, column_form(name))
