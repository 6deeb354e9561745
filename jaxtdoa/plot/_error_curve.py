"""The error of simulated fixes against the noise, beside the bound."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._analysis.forward import crlb
from .._arrays import Numbers
from .._problem.model import Model
from .._problem.state import State
from .._solver.fix import Fix
from ._canvas import BAD, axes, legend

UNITS = {"position": "m", "velocity": "m/s"}
HEADROOM = 30  # The scale ends at this multiple of the largest bound, or one wild fix would flatten all the rest.
# A level is marked if this fraction of its fixes fail. One good fix in a thousand is POOR_FIT by chance.
NOTABLE = 0.01


def error_curve(
    model: Model,
    fix: Fix,
    truth: State,
    noise: Numbers,
    *,
    part: str = "position",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the root-mean-square error (RMSE) of simulated fixes against the noise, beside the Cramér-Rao bound.

    The errors are points, and the bound is a line. Every fix with a value counts, whatever its status, because leaving
    out the failures would flatter the error. A level at which over 1% of the fixes are not `OK`, or have no value, is
    ringed and labelled with that percentage. An error over 30 times the largest bound is marked as off the scale.

    Args:
        model: The model that was solved, with sigmas for each noise level, such as an array of shape (levels, 1, 1).
        fix: The fixes, as a batch of shape (levels, ...) with the trials after the first axis.
        truth: The true states. They broadcast against the batch.
        noise: (levels,), the values for the horizontal axis, in any unit.
        part: `"position"` or `"velocity"`: the error to draw.
        label: The name of this curve in the legend, for when several share the axes.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `noise` does not have one value for each level, or the model has no such `part`.

    Example:
        >>> from jaxtdoa import plot
        >>> sigma = np.array([0.01, 0.1, 1.0])
        >>> stations = jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> model = jt.Model(stations, [jt.Range(sigma[:, None, None], bias=False)])
        >>> truth = jt.State(np.full((3, 50, 2), 5.0))
        >>> fix = jt.solve(model, jt.simulate(jax.random.key(0), model, truth))
        >>> plot.error_curve(model, fix, truth, sigma).get_ylabel()
        'RMS position error (m)'
    """
    levels, batch = np.asarray(noise, float), fix.ok.shape
    if part not in UNITS:
        raise ValueError(f"part must be 'position' or 'velocity', not {part!r}")
    if levels.ndim != 1 or levels.shape != batch[:1]:
        raise ValueError(f"noise has shape {levels.shape}, but needs one value for each row of the fixes, {batch}")
    if (estimate := getattr(fix, part)) is None:
        raise ValueError("part is 'velocity', but the model has no such unknown")
    true = getattr(truth, part)
    squares = ((np.asarray(estimate) - (0 if true is None else np.asarray(true))) ** 2).sum(-1)
    trace = np.trace(np.asarray(getattr(crlb(model, truth), part)), axis1=-2, axis2=-1)
    error, bound = _rms(squares), _rms(np.broadcast_to(trace, batch))
    failures = (~np.asarray(fix.ok) | np.isnan(squares)).reshape(len(levels), -1)
    failed = failures.mean(-1)

    ax, prefix = axes(ax), "" if label is None else f"{label}: "
    name = f"{prefix}error" + (f" ({np.count_nonzero(failures):,} of {failures.size:,} not ok)" if failed.any() else "")
    ceiling = HEADROOM * np.max(bound, initial=0, where=np.isfinite(bound)) or np.inf
    above = error > ceiling
    (points,) = ax.loglog(levels, np.where(above, np.nan, error), "o", markersize=5, zorder=3, label=name)
    ax.plot(levels, bound, color=points.get_color(), linewidth=1.2, label=f"{prefix}bound")
    if above.any():
        ax.plot(levels[above], np.full(above.sum(), ceiling), "^", color=points.get_color(), label="off the scale")
    if (marked := failed > NOTABLE).any():
        where = np.where(np.isnan(error), bound, np.minimum(error, ceiling))[marked]
        ring = {"color": BAD, "mfc": "none", "markersize": 11}
        ax.plot(levels[marked], where, "o", zorder=4, label=f"over {NOTABLE:.0%} not ok", **ring)
        for level, value, share in zip(levels[marked], where, failed[marked]):
            note = ax.annotate(f"{share:.0%}", (level, value), (0, 8), textcoords="offset points", ha="center")
            note.set(color=BAD, fontsize="x-small")
    ax.set(xlabel="noise", ylabel=f"RMS {part} error ({UNITS[part]})")
    ax.margins(y=0.1)
    ax.grid(True, alpha=0.3)
    legend(ax)
    return ax


def _rms(squares: Float[np.ndarray, "levels *trials"]) -> Float[np.ndarray, " levels"]:
    return np.sqrt(np.ma.masked_invalid(squares.reshape(len(squares), -1)).mean(-1).filled(np.nan))
