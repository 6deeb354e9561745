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
HEADROOM = 30  # The scale ends at so many times the largest bound. One wild fix would flatten all the rest.
NOTABLE = 0.01  # The share of failures that marks a level. One sound fix in a thousand is POOR_FIT by chance.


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
    """Draw the root-mean-square error at each noise level as points, and the Cramér-Rao bound as a line.

    Every fix with a value counts, whatever its status: leaving out the failures would flatter the error. A level at
    which over 1% are not `OK`, or have no value, is ringed and shows that share.

    Args:
        model: The model that was solved, with sigmas for each level, such as (levels, 1, 1).
        fix: A batch of (levels, ...), with the trials after the first axis.
        truth: The true states. They broadcast against the batch.
        noise: (levels,), the values for the horizontal axis.
        part: `"position"` or `"velocity"`.
        label: This curve's name, where several share the axes.
        ax: The axes to draw on.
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
