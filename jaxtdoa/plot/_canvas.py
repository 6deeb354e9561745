"""What all the plots share: axes, colours, the legend, and how much of a large batch is drawn."""

import numpy as np
from jaxtyping import Shaped
from matplotlib.axes import Axes

# From Okabe and Ito's palette, which holds up under colour blindness.
GOOD, BAD, INK, FAINT = "#0072b2", "#d55e00", "#222222", "#999999"
MOST_POINTS = 5000  # Of one sort. More only hide each other, and slow the drawing.


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Those who bring their own axes need no backend.

    return plt.subplots(layout="constrained")[1]


def sample(rows: Shaped[np.ndarray, "rows ..."], most: int = MOST_POINTS) -> Shaped[np.ndarray, "kept ..."]:
    """At most `most` rows, the same each time. At random, as a stride would pick stripes out of a grid."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def counted(name: str, count: int, *notes: tuple[int, str]) -> str:
    """A legend entry such as "poor fit: 12 (3 off the map)". A note of zero is left out."""
    remarks = ", ".join(f"{number:,} {text}" for number, text in notes if number)
    return f"{name}: {count:,}" + (f" ({remarks})" if remarks else "")


def legend(ax: Axes) -> None:
    """One entry for each name, however many plots share the axes."""
    handles, names = ax.get_legend_handles_labels()
    if entries := dict(zip(names, handles)):
        box = ax.legend(entries.values(), entries.keys(), loc="best", fontsize="small", framealpha=0.85)
        for handle in filter(None, box.legend_handles):
            handle.set_alpha(1)
