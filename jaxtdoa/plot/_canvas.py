"""What all the plots share: axes, colours, the legend, and how much of a large batch is drawn."""

from typing import Any

import numpy as np
from jaxtyping import Shaped
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

# From Okabe and Ito's palette, which holds up under colour blindness.
GOOD, BAD, INK, FAINT = "#0072b2", "#d55e00", "#222222", "#999999"
# The most points that are drawn with one marker. More would only hide each other, and slow the drawing.
MOST_POINTS = 5000
AXIS_DEPTH = 0.45  # The room for the ticks and the label of the horizontal axis, in inches.
LEGEND_WIDTH = 85  # The width of a legend under a map, in characters.


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Imported here, because a caller who gives the axes needs no backend.

    return plt.subplots(layout="compressed")[1]


def sample(rows: Shaped[np.ndarray, "rows ..."], most: int = MOST_POINTS) -> Shaped[np.ndarray, "kept ..."]:
    """Choose at most `most` rows at random, the same each time. A regular stride would pick stripes out of a grid."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def counted(name: str, count: int, *notes: tuple[int, str]) -> str:
    """A legend entry such as "poor fit: 12 (3 off the map)". A note of zero is left out."""
    remarks = ", ".join(f"{number:,} {text}" for number, text in notes if number)
    return f"{name}: {count:,}" + (f" ({remarks})" if remarks else "")


def legend(ax: Axes, *, below: bool = False) -> None:
    """Draw a legend with one entry for each label, however many plots share the axes.

    On a map it goes `below`, where it hides no station, if the figure has a layout engine to make room for it.
    """
    handles, names = ax.get_legend_handles_labels()
    entries, figure = dict(zip(names, handles)), ax.figure.figure
    place: dict[str, Any] = {"loc": "best"}
    if below and figure.get_layout_engine() is not None:
        under = ax.transAxes + ScaledTranslation(0, -AXIS_DEPTH, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under, "frameon": False}
        place["ncols"] = max(1, LEGEND_WIDTH // (max(map(len, names), default=0) + 6))
    if entries:
        drawn = ax.legend(entries.values(), entries.keys(), fontsize="small", **place)
        for handle in filter(None, drawn.legend_handles):
            handle.set_alpha(1)
