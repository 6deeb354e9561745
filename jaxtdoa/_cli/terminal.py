"""The command's messages and progress bars. Text from a table is never interpreted as markup."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxtdoa import tables

from .device import Device, use_device


class Terminal(tables.Report):
    def say(self, kind: str, text: str) -> None:
        print(self.line(kind, text), file=sys.stderr)

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Show a progress bar if standard error is a terminal, and erase it at the end."""
        if not sys.stderr.isatty():
            yield lambda done: None
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(name, total=total)
            yield lambda done: bar.advance(task, done)


def show(text: str) -> None:
    """Print to standard output, with escapes for the letters that its encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def start(device: Device | None) -> Terminal:
    """Load and set up JAX. This is left until a subcommand runs, so that its help is quick."""
    use_device(device)
    if not gc.isenabled():
        dir(tables)  # Listing the package's names imports its modules, which are otherwise loaded on first use.
        gc.freeze()
        gc.enable()
    from .runtime import prepare_jax

    terminal = Terminal()
    for note in prepare_jax():
        terminal.say("note", note)
    return terminal
