"""How a file is refused, and how its text is shown without acting on the terminal."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

# Enough of a cell or a list to recognise it, short enough to keep a message on a line or two.
_SHOWN_CHARACTERS = 60
_SHOWN_ITEMS = 12


class TableError(ValueError):
    """A table cannot be read or written. The message names the file, the line and the cause.

    Attributes:
        offer: Further arguments of the command with which the table's first fixes were seen to fit, if any were found.
    """

    offer: tuple[str, ...] = ()

    def for_command(self, given: Sequence[str]) -> str:
        """The message, with the whole command line in place of the offer."""
        if not self.offer:
            return str(self)
        return (
            str(self).removesuffix(inert(f"add {shlex.join(self.offer)}")) + f"run: {shlex.join([*given, *self.offer])}"
        )


@dataclass(frozen=True)
class Origin:
    """Where a table came from, for messages.

    Lines are counted on from one file to the next. `parts` has each file, and where its count starts.
    """

    name: str
    unit: str = "line"
    parts: tuple[tuple[int, "Origin"], ...] = ()

    def locate(self, line: int) -> tuple["Origin", int]:
        """The file of a line, and its number there."""
        return next(((part, line - start) for start, part in reversed(self.parts) if start <= line), (self, line))

    def place(self, line: int | None) -> str:
        if line is None:
            return self.name
        part, line = self.locate(line)
        return f"{part.name}, {part.unit} {line}"

    def message(self, text: str, line: int | None = None) -> str:
        return inert(f"{self.place(line)}: {text}")

    def error(self, cause: str, line: int | None = None) -> TableError:
        return TableError(self.message(cause, line))


def inert(text: str) -> str:
    """Spell out line breaks and terminal control codes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(cell: object) -> str:
    text = str(cell)
    return f"'{text}'" if len(text) <= _SHOWN_CHARACTERS else f"'{text[:_SHOWN_CHARACTERS]}...'"


def listed(cells: Iterable[object], most: int = _SHOWN_ITEMS) -> str:
    cells = list(cells)
    return ", ".join(map(quoted, cells[:most])) + (", ..." if len(cells) > most else "")
