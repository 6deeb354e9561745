"""Functions that read tables of measurements and write tables or maps of fixes. There is one for each subcommand."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports
from ._errors import TableError as TableError
from ._options import list_options as list_options
from ._report import Report as Report

if TYPE_CHECKING:
    from ._exports import *  # noqa: F403
else:
    __getattr__, __dir__ = lazy_exports(__name__)
