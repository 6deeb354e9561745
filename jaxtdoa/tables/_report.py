"""What a job tells its user, beside the table that it gives."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import inert


class Report:
    """Notes and hints become warnings, and the rest is dropped. A subclass can print them, as the command's does."""

    def say(self, kind: str, text: str) -> None:
        """One line, once the job is done. `kind` is "note", "hint", "warning", "undetermined" or "summary"."""
        if kind != "summary":
            warnings.warn(text, stacklevel=_depth())

    @staticmethod
    def line(kind: str, text: str) -> str:
        """As the command prints it, with any control codes in a label spelled out."""
        return inert(text if kind == "summary" else f"{kind}: {text}")

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Surrounds a stage of the work. The function that it gives is told of each further part of `total` done."""
        yield lambda done: None


def _depth() -> int:
    """A warning points at the user's own line."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, depth = frame.f_back, depth + 1
    return depth
