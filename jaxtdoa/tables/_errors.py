"""How a table is refused, and how its text is shown without acting on the terminal."""

from collections.abc import Iterable
from dataclasses import dataclass

# Enough of a cell or a list to recognise it, short enough to keep a message on a line or two.
_SHOWN_CHARACTERS = 60
_SHOWN_ITEMS = 12


class TableError(ValueError):
    """A table cannot be read or written. The message names the file, the line and the cause."""


@dataclass(frozen=True)
class Origin:
    """Where a table came from, for messages."""

    name: str
    unit: str = "line"

    def message(self, text: str, line: int | None = None) -> str:
        place = self.name if line is None else f"{self.name}, {self.unit} {line}"
        return inert(f"{place}: {text}")

    def error(self, cause: str, line: int | None = None) -> TableError:
        return TableError(self.message(cause, line))


def inert(text: str) -> str:
    """Spell out line breaks and terminal control codes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(cell: object) -> str:
    text = str(cell)
    return f"'{text}'" if len(text) <= _SHOWN_CHARACTERS else f"'{text[:_SHOWN_CHARACTERS]}...'"


def listed(cells: Iterable[object]) -> str:
    cells = list(cells)
    return ", ".join(map(quoted, cells[:_SHOWN_ITEMS])) + (", ..." if len(cells) > _SHOWN_ITEMS else "")
