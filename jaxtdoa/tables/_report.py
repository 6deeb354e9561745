"""The messages and progress that a job reports to its user."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import inert


class Report:
    """Receives a job's messages and progress. Pass a subclass as `report` to print or log them.

    This base class turns each message into a `UserWarning`, and discards the summary and the progress.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import Report, inspect_table
        >>> class Printed(Report):
        ...     def say(self, kind, text):
        ...         print(self.line(kind, text))
        >>> found = inspect_table(pl.DataFrame({"x": [0, 9], "y": 0, "range": [5.0, 7.2]}), report=Printed())
        note: measurements: no sigma for range, so 1 m is assumed; --range-sigma sets it
    """

    def say(self, kind: str, text: str) -> None:
        """Receive one message. Messages arrive once the job has finished and has written its files.

        Args:
            kind: `"note"` for an assumption, `"hint"` for advice, `"warning"` for a doubt about the result,
                `"undetermined"` for something that the data cannot determine, or `"summary"`.
            text: The message, as one line.
        """
        if kind != "summary":
            warnings.warn(text, stacklevel=_depth())

    @staticmethod
    def line(kind: str, text: str) -> str:
        """Format a message as the command prints it, with any control characters escaped.

        Args:
            kind: The kind of message, as for `say`.
            text: The message.

        Returns:
            The text, preceded by its kind unless it is a summary.
        """
        return inert(text if kind == "summary" else f"{kind}: {text}")

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """A context manager that surrounds one stage of the work. Override it to show progress.

        Args:
            name: The stage's name, such as `"Reading"` or `"Solving"`.
            total: The number of items in the stage, or `None` if it is not known.

        Yields:
            A function that the job calls with the number of items finished since its last call.
        """
        yield lambda done: None


def _depth() -> int:
    """Return the stack level that makes a warning point at the user's own line."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, depth = frame.f_back, depth + 1
    return depth
