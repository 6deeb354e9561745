"""The files that a job writes: its table, and on request residuals, offsets, clocks and a picture."""

import io
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import polars as pl

from .._errors import Origin
from .._files.write import Destination, check_output, check_table_output, is_map, write_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf")
_INCHES, _DOTS_PER_INCH = (8, 6), 150


class Outputs:
    """A job's output paths, which are checked before the long work starts. `residuals=True` names no file."""

    def __init__(
        self,
        sources: Iterable[object],
        table: Destination,
        picture: Destination,
        residuals: Destination | bool,
        offsets: Destination = None,
        clocks: Destination | bool = None,
    ) -> None:
        self.table, self.picture, self.residuals, self.offsets, self.clocks = (
            None if path is None or isinstance(path, bool) else Path(path)
            for path in (table, picture, residuals, offsets, clocks)
        )
        inputs = list(_paths(sources))
        check_table_output(self.table, inputs)
        for role, path in (("residuals", self.residuals), ("offsets", self.offsets), ("clocks", self.clocks)):
            check_table_output(path, inputs)
            if is_map(path):
                raise Origin(str(path)).error(
                    f"{role} cannot be written as a map; name the file .csv, .tsv or .parquet"
                )
        if self.picture is not None:
            check_output(self.picture, inputs)
            if self.picture.suffix.lower() not in _PICTURES:
                raise Origin(str(picture)).error("name the picture .png, .svg or .pdf")
        taken: dict[str, str] = {}
        for role, path in vars(self).items():
            if path is not None and (other := taken.setdefault(os.path.realpath(path), role)) != role:
                raise Origin(str(path)).error(f"the {other} and the {role} need different names")

    def check_frame(self, frame: str) -> None:
        """Refuse a map format for a problem in local coordinates."""
        if is_map(self.table) and frame != "ecef":
            raise Origin(str(self.table)).error(
                "this format is for places on the Earth, but the stations are in local x and y: give them as latitude "
                "and longitude, or --frame ecef if x, y and z are Earth-fixed, or --crs if they are projected, as in "
                "UTM; or else write .csv and draw with --plot"
            )

    def write(
        self,
        table: pl.DataFrame,
        draw: "Callable[[Axes], object] | None" = None,
        residuals: pl.DataFrame | None = None,
        lines: bool = False,
        times: pl.Series | None = None,
        offsets: pl.DataFrame | None = None,
        clocks: pl.DataFrame | None = None,
    ) -> None:
        """Write the files that were asked for. `lines` and `times` are used only by map formats."""
        picture = None if self.picture is None or draw is None else _render(draw, self.picture)
        beside = (self.picture, picture), (self.residuals, residuals), (self.offsets, offsets), (self.clocks, clocks)
        contents = *beside, (self.table, table)
        write_files({path: content for path, content in contents if path and content is not None}, lines, times)


def _paths(sources: Iterable[object]) -> Iterable[Path]:
    for source in sources:
        if isinstance(source, list | tuple):
            yield from _paths(source)
        elif isinstance(source, str | os.PathLike):
            yield Path(source)


def _render(draw: "Callable[[Axes], object]", path: Path) -> bytes:
    from matplotlib.figure import Figure  # This import takes half a second, so it waits until a picture is drawn.

    figure, content = Figure(_INCHES, _DOTS_PER_INCH, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(), jax.enable_x64(True):
        # A label in a script that the font lacks shows as boxes, which needs no warning for each letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        try:
            draw(ax := figure.add_subplot())
            if legend := ax.get_legend():  # The legend goes below the map, where it hides no station.
                names = [text.get_text() for text in legend.get_texts()]
                handles = list(filter(None, legend.legend_handles))
                figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)
                legend.remove()
            figure.savefig(content, format=path.suffix[1:].lower(), bbox_inches="tight")
        except ValueError as error:
            raise Origin(str(path)).error(f"cannot draw it: {error}") from None
    return content.getvalue()
