"""The error that refuses a file, and the quoting that makes a file's text safe to show in a terminal."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

# These show enough of a cell or a list to recognise it, and keep a message to a line or two.
_SHOWN_CHARACTERS = 60
_SHOWN_ITEMS = 12


class TableError(ValueError):
    """A table cannot be read or written. The message names the file, the line and the cause.

    Attributes:
        offer: Command-line arguments to add, with which a trial on the table's first fixes gave a good fit. It is empty
            if none were found.
    """

    offer: tuple[str, ...] = ()

    def for_command(self, given: Sequence[str]) -> str:
        """Return the message as the command prints it, with a whole command line in place of the offer.

        Args:
            given: The words of the command line that failed.

        Returns:
            The message. If there is an `offer`, it ends with `given` followed by the offered arguments.
        """
        if not self.offer:
            return str(self)
        return (
            str(self).removesuffix(inert(f"add {shlex.join(self.offer)}")) + f"run: {shlex.join([*given, *self.offer])}"
        )


@dataclass(frozen=True)
class Origin:
    """Where a table came from, for use in messages.

    When a table joins several files, its line numbers run on from one file to the next. `parts` then holds the number
    at which each file starts, with that file's own origin.
    """

    name: str
    unit: str = "line"
    parts: tuple[tuple[int, "Origin"], ...] = ()

    def locate(self, line: int) -> tuple["Origin", int]:
        """Return the file that a line of the table came from, and the line's number in that file."""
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
    """Escape line breaks and control codes, so that text from a file cannot act on the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(cell: object) -> str:
    text = str(cell)
    return f"'{text}'" if len(text) <= _SHOWN_CHARACTERS else f"'{text[:_SHOWN_CHARACTERS]}...'"


def listed(cells: Iterable[object], most: int = _SHOWN_ITEMS) -> str:
    cells = list(cells)
    return ", ".join(map(quoted, cells[:most])) + (", ..." if len(cells) > most else "")
