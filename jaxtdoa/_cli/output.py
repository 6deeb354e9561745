"""What a subcommand leaves behind: a table, and on request a picture."""

import io
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import polars as pl

from jaxtdoa.tables._errors import Origin
from jaxtdoa.tables._files import atomic_output, check_output, check_table_output, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_INCHES, _DOTS_PER_INCH = (8, 6), 150


@dataclass(frozen=True)
class Output:
    table: Path | None
    picture: Path | None

    @classmethod
    def checked(cls, table: Path | None, picture: Path | None, inputs: list[Path | None]) -> Self:
        """Refuse, before any long work, what could not be written after it."""
        check_table_output(table, inputs)
        if picture is not None:
            check_output(picture, inputs)
            if picture.suffix.lower() not in _FORMATS:
                raise Origin(str(picture)).error("name the picture .png, .svg or .pdf")
            if table is not None and os.path.realpath(table) == os.path.realpath(picture):
                raise Origin(str(picture)).error("the table and the picture need a name each")
        return cls(table, picture)

    def write(self, rows: pl.DataFrame | None, draw: "Callable[[Axes], object]") -> None:
        """The picture goes first, as it is the likelier to fail, and a reader may close the table's pipe early."""
        if self.picture is not None:
            content = _render(draw, self.picture)
            with atomic_output(self.picture) as stream:
                stream.write(content)
        if rows is not None:
            write_table(rows, self.table)


def _render(draw: "Callable[[Axes], object]", path: Path) -> bytes:
    from matplotlib.figure import Figure  # Half a second, which only those who draw should wait.

    figure, content = Figure(_INCHES, _DOTS_PER_INCH, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        # A label in a script that the font lacks shows as boxes, which needs no warning for each letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        try:
            draw(ax := figure.add_subplot())
            if legend := ax.get_legend():  # Below the map, where it hides no station.
                names = [text.get_text() for text in legend.get_texts()]
                handles = list(filter(None, legend.legend_handles))
                figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)
                legend.remove()
            figure.savefig(content, format=path.suffix[1:].lower(), bbox_inches="tight")
        except ValueError as error:
            raise Origin(str(path)).error(f"cannot draw it: {error}") from None
    return content.getvalue()
