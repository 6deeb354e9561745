"""Residuals by station."""

import numpy as np
from matplotlib.axes import Axes

from .._arrays import expect
from .._problem import bistatic, kinds
from .._problem.model import Model
from .._solver.fix import Fix
from ._canvas import BAD, FAINT, GOOD, INK, axes, counted, legend, sample
from ._stations import AS_TYPED, Labels, station_names

# The first entry that matches is used, because a `TimeOfArrival` is a `Range` too.
UNITS = {
    (kinds.TimeOfArrival, kinds.TimeDifference): " (s)",
    (kinds.Range, kinds.RangeDifference, kinds.Altitude, bistatic.BistaticRange): " (m)",
    (kinds.RangeRate, kinds.RangeRateDifference, bistatic.BistaticRangeRate): " (m/s)",
    (kinds.Azimuth, kinds.Elevation): " (rad)",
    (kinds.Bearing,): " (°)",
}
MOST_DOTS = 2000  # The most residuals that are drawn with each marker, over all stations.
FEW = 10  # Up to this many fixes get large dots, and no quartiles.
LINE = 60  # Names are turned upright if they take more than this many characters side by side.


def residuals(model: Model, fix: Fix, kind: int = 0, *, labels: Labels = None, ax: Axes | None = None) -> Axes:
    """Draw the residuals of one kind of measurement, observed minus predicted, in a column for each station.

    Excluded measurements, and those of a fix that is not `OK`, have markers of their own. Within a column the residuals
    are in the order of the batch, so that a trend shows.

    Args:
        model: The model that was solved.
        fix: One fix, or a batch of any shape. Of a large batch at most 2,000 residuals are drawn with each marker, but
            the counts and the quartiles are those of the whole batch.
        kind: The index of the kind in `model.kinds`.
        labels: A name for each of the n stations. By default they are numbered.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no such `kind`, `fix` does not match the model, or `labels` has the wrong length.

    Example:
        >>> from jaxtdoa import plot
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> fix = jt.solve(model, [[5.0, 27.3, 31.4, 16.3]])
        >>> plot.residuals(model, fix).get_ylabel()
        'Range residual (m)'
    """
    if not -len(model.kinds) <= kind < len(model.kinds):
        raise ValueError(f"kind is {kind}, but the model has {len(model.kinds)} kind(s)")
    measured, names = model.kinds[kind], station_names(model, labels)
    channel, title = kinds.describe(measured)[0], "station"
    if channel.reference is not None:
        title = f"station, less {names.pop(channel.reference)}"
    if (pairs := kinds.pairs_of(measured)) is not None:
        names, title = _pair_names(np.asarray(pairs), names), "pair"
    elif not channel.per_station:
        names, title = [type(measured).__name__], ""
    expect(f"fix.residuals[{kind}]", fix.residuals[kind].shape, (len(names),), "that is what the model measures")
    value, used = (np.asarray(array[kind]).reshape(fix.ok.size, len(names)) for array in (fix.residuals, fix.used))
    ok, present = np.asarray(fix.ok).reshape(-1, 1), np.isfinite(value)
    good, few = present & used & ok, len(value) <= FEW

    ax = axes(ax)
    ax.axhline(0, color=FAINT, linewidth=0.8, zorder=1)
    excluded = present & ~used
    sorts = [
        (good, "o", GOOD, counted("ok fixes", ok.sum()), ok.any()),
        (present & used & ~ok, "x", BAD, counted("fixes not ok", (~ok).sum()), not ok.all()),
        (excluded, "s", INK, counted("excluded measurements", excluded.sum()), excluded.any()),
    ]
    for chosen, marker, colour, name, occurs in sorts:
        if occurs:
            row, column = np.divmod(sample(np.flatnonzero(chosen), MOST_DOTS), len(names))
            across = column + 0.6 * ((row + 0.5) / len(value) - 0.5)  # In batch order, so that a trend shows.
            name += f" ({100 * len(row) / chosen.sum():.3g}% drawn)" if len(row) < chosen.sum() else ""
            size, alpha = (6, 1.0) if few else (2.5, 0.4)
            ax.plot(across, value[row, column], marker, color=colour, markersize=size, alpha=alpha, label=name)
    if not few and len(columns := np.flatnonzero(good.any(0))):
        low, middle, high = np.transpose([np.percentile(value[good[:, i], i], (25, 50, 75)) for i in columns])
        spread = (middle - low, high - middle)
        ax.errorbar(columns, middle, spread, fmt="_", color=INK, ms=16, capsize=4, zorder=3, label="quartiles of ok")
    upright = len(names) * max(map(len, names)) > LINE
    ax.set_xticks(range(len(names)), names, rotation=90 * upright, **AS_TYPED)
    ax.set_xlabel(title).set(**AS_TYPED)
    unit = next((unit for types, unit in UNITS.items() if isinstance(measured, types)), "")
    ax.set(xlim=(-0.6, len(names) - 0.4), ylabel=f"{type(measured).__name__} residual{unit}")
    legend(ax)
    return ax


def _pair_names(pairs: np.ndarray, stations: list[str]) -> list[str]:
    """Name the pairs by their stations if all targets have the same pairs, and otherwise by number."""
    if pairs.ndim > 2 or np.isnan(pairs).any():
        return [str(number) for number in range(pairs.shape[-2])]
    return [f"{stations[first]} − {stations[second]}" for first, second in pairs.astype(int)]
