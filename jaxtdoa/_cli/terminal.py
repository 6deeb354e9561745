"""What the command says on standard error. Text from a table is never taken for markup."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jaxtdoa.tables._errors import inert


def say(text: str) -> None:
    print(inert(text), file=sys.stderr)


def say_each(kind: str, texts: Iterable[str]) -> None:
    """One line for each note or hint."""
    for text in texts:
        say(f"{kind}: {text}")


def progress_bar() -> Progress:
    """A bar that shows only on a terminal, and leaves nothing behind."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


@contextmanager
def working(description: str) -> Iterator[None]:
    """A bar for work that cannot tell how far it is."""
    with progress_bar() as bar:
        bar.add_task(description, total=None)
        yield
