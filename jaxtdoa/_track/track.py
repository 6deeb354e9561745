"""`track`: checking its arguments, and choosing how to run it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arrays import Numbers, is_at_hand, is_traced, without_gradient
from .._batch import Operand, batch_of
from .._problem.losses import Loss
from .._problem.model import Model
from .._problem.region import Within
from .._problem.state import State
from .._solver.arguments import as_count
from .._solver.solve import MAX_STEPS
from .request import Options, pack_acceleration, pack_request, with_own_fixes
from .result import Track
from .running import run
from .timeline import Timeline, timeline


def track(
    model: Model,
    observed: Sequence[Numbers],
    time: Numbers,
    *,
    acceleration: Numbers | None = None,
    loss: Loss | None = None,
    causal: bool = False,
    jackknife: bool | Numbers = False,
    within: Within | None = None,
    initial: State | None = None,
    exclude: int = 0,
    max_steps: int = MAX_STEPS,
) -> Track:
    """Estimate the most probable track of each target from all its epochs together, under white acceleration.

    Args:
        model: As for `solve`, with time as its last target axis.
        observed: One (..., T, n) array for each kind. An epoch may have one measurement, or none.
        time: (..., T), in seconds, never decreasing. Leading axes are independent tracks, and NaN pads the shorter.
        acceleration: By how many m/s the velocity wanders in one second: a scalar, or one for each axis, which in
            `"ecef"` are east, north and up; (..., 1) or (..., d) for each track. `None` fits one scalar to each track.
        loss: `Nlos()`, `Cauchy()` or `Huber()`, for data with outliers.
        causal: Each epoch uses only itself and earlier ones, as with a `Tracker`.
        jackknife: Widen the covariance for errors that persist at a station. Where a station changes its place among
            the n, give integers, (..., T, n), that name the one in each place.
        within: As for `solve`: it chooses among the candidates, and bends none.
        initial: A track to refine, which may have gaps of NaN; no rival is then looked for.
        exclude: How many measurements may be dropped from each epoch, worst first, while it fits poorly.
        max_steps: The most iterations from each start.

    Returns:
        An estimate for every epoch, with its own status. Look at `ok` before trusting one.
    """
    request = pack_request(model, observed, within, loss, initial)
    labels, stations = _labels(jackknife, request.problem.structure.stations)
    if causal and (stations or initial is not None):
        raise ValueError("causal=True takes neither jackknife nor initial, which both rest on the whole track")
    fits = acceleration is None and not model.static
    options = Options(as_count("max_steps", max_steps), as_count("exclude", exclude), bool(causal), fits, stations)
    if causal and fits:
        arguments, keywords = without_gradient(((model, observed, time), {"loss": loss, "within": within}))
        fitted = track(*arguments, **keywords, exclude=exclude, max_steps=max_steps).acceleration
        acceleration = (np if is_at_hand(fitted) else jnp).nan_to_num(fitted)
    times = Timeline(*(Operand("time", part, 0) for part in timeline(time, causal=options.causal)))
    q = pack_acceleration(model, 1.0 if acceleration is None else acceleration)
    request = request._replace(acceleration=q, timeline=times, labels=labels)
    epochs = batch_of(request)[-1]
    if epochs != times.dt.array.shape[-1]:
        raise ValueError(f"time has shape {times.dt.array.shape}, but needs (..., {epochs}): one for each epoch")
    return run(with_own_fixes(request, model, within, loss, options) if _lacks_a_start(initial) else request, options)


def _labels(jackknife: Any, count: int) -> tuple[Operand | None, int]:
    """The stations' names as numbers from zero, and how many there are."""
    if isinstance(jackknife, bool | np.bool_):
        return (Operand("jackknife", np.arange(count, dtype=np.int32), 1), count) if jackknife else (None, 0)
    if is_traced(jackknife):
        raise TypeError("jackknife sets the number of passes, so it must be concrete, not traced")
    names = np.asarray(jackknife)
    if names.shape[-1:] != (count,) or names.dtype.kind not in "iu":
        given = f"{names.dtype} of shape {names.shape}"
        raise ValueError(f"jackknife must be True, False or integers of shape (..., {count}), but is {given}")
    distinct, numbers = np.unique(names, return_inverse=True)
    return Operand("jackknife", numbers.reshape(names.shape).astype(np.int32), 1), len(distinct)


def _lacks_a_start(initial: State | None) -> bool:
    """Whether some track is known to have no initial position. Otherwise such a track starts from windows."""
    if initial is None or not is_at_hand(initial.position):
        return initial is None
    return not np.isfinite(np.atleast_2d(initial.position)).all(-1).any(-1).all()
