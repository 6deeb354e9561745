"""Turning the user's times into steps between epochs, before a narrower float type can round them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import floats_in_place, is_traced
from ..._solver.fix import Status
from ..flow import is_numpy, lenient, namespace
from ..series import at, earlier, last_marked, later

# A time is too coarse if its rounding exceeds both this share of a step to or from it, and this many seconds.
COARSEST_SHARE, COARSEST_TIME = 0.1, 1e-3


class Timeline(NamedTuple):
    """Each epoch's time step and status, as arrays of the times' shape or as operands."""

    dt: Any
    """The seconds until the next epoch or, in a causal track, since the previous one."""
    status: Any
    """`OK`, or why the time rules the epoch out. Padding is `TOO_FEW`."""


def seconds(name: str, time: Any) -> Float[Array | np.ndarray, "..."]:
    """Convert times to seconds, with dates counted from 1970.

    Concrete values stay in NumPy, which keeps float64 however JAX is configured.
    """
    if isinstance(time, jax.Array):
        known = not is_traced(time) and time.is_fully_addressable and len(time.devices()) == 1
        return floats_in_place(name, np.asarray(time) if known else time)
    if not is_traced(time) and not np.ma.isMaskedArray(time) and (array := np.asarray(time)).dtype.kind in "mM":
        array = array.astype(np.result_type(array, f"{array.dtype.kind}8[s]"))  # Months and years have no one length.
        return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
    return floats_in_place(name, time)


@lenient()
def timeline(given: Any, *, causal: bool) -> Timeline:
    """Find each epoch's time step and status.

    Decreasing times raise an error for a single track, and give the status `BAD_INPUT` in a batch.
    """
    time = seconds("time", given)
    if time.ndim == 0 or time.shape[-1] == 0:
        raise ValueError(f"time has shape {time.shape}, but needs (..., T): a time for each epoch, and at least one")
    xp = namespace(time)
    flat = xp.reshape(time, (-1, time.shape[-1]))
    present = xp.isfinite(flat)
    latest = last_marked(present)
    filled = at(xp.where(present, flat, 0), latest)
    follows = present & (earlier(latest, xp.full_like(latest[:, :1], -1)) >= 0)
    dt = xp.where(follows, filled - earlier(filled), 0)
    wrong = (dt < 0) | xp.isinf(flat)
    if is_numpy(time) and time.ndim == 1 and wrong.any():
        place = int(np.argmax(wrong))
        raise ValueError(f"time must be finite and never decrease, but time[{place}] is {time[place]}: sort the epochs")
    coarse = follows & _is_coarse(filled, dt)
    if not causal:
        dt, coarse = xp.roll(dt, -1, 1), coarse | later(coarse)
    disordered = wrong.any(1, keepdims=True)
    status = xp.select([~present, disordered, coarse], [Status.TOO_FEW, Status.BAD_INPUT, Status.LOW_PRECISION])
    return Timeline(xp.where(disordered, 0, dt).reshape(time.shape), status.astype("int32").reshape(time.shape))


@lenient()
def since(last: Any, given: Any) -> tuple[Any, Timeline]:
    """Apply the rules of `timeline` to one new epoch. Return each target's latest time, and the epoch's timeline."""
    now = seconds("now", given)
    last = np.full((), np.nan, now.dtype) if last is None else seconds("now", last)
    xp = namespace(now) if is_numpy(last) else namespace(last)
    dt = now - last  # It is NaN for padding and at the first epoch, and then fails every comparison.
    if xp is np and dt.ndim == 0 and (dt < 0 or np.isinf(now)):
        raise ValueError(f"now must be finite and never decrease, but is {now} after {last}")
    status = xp.where(_is_coarse(now.astype(dt.dtype), dt), int(Status.LOW_PRECISION), int(Status.OK))
    status = xp.where(xp.isfinite(now), xp.where(dt < 0, int(Status.BAD_INPUT), status), int(Status.TOO_FEW))
    dt = xp.where(xp.isfinite(dt) & (dt >= 0), dt, 0)
    return xp.where(is_refused(status), last, now), Timeline(dt, status.astype("int32"))


def is_refused(status: Any) -> Any:
    """Whether an epoch's time is missing or out of order, so that it does not move a filter's clock on."""
    return (status == int(Status.TOO_FEW)) | (status == int(Status.BAD_INPUT))


def _is_coarse(time: Any, dt: Any) -> Any:
    rounding = abs(time) * float(np.finfo(time.dtype).eps)
    return (rounding > COARSEST_TIME) & (rounding > COARSEST_SHARE * dt)
