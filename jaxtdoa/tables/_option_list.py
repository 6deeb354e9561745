"""The jobs' options as a list, from which the command builds its own."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ._options import Declaration, Options, flag


@dataclass(frozen=True)
class Option:
    keyword: str
    flag: str
    type: Any
    default: Any
    group: str
    help: str
    metavar: str | None
    parse: Callable[[list[str]], Any] | None  # for one that may be repeated, from its texts to the keyword's value
    used: bool  # whether the job has a use for it


def list_options(job: str) -> list[Option]:
    """The options that all jobs share. `job` is a subcommand's name, such as "solve"."""
    options = []
    for field in fields(Options):
        declared: Declaration = field.metadata[Declaration]
        name = flag(f"no_{field.name}" if field.default is True else field.name)
        about = declared.panel, declared.help, declared.metavar, declared.parse
        options.append(Option(field.name, name, field.type, field.default, *about, job in (declared.jobs or (job,))))
    return options
