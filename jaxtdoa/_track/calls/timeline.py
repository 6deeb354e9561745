"""From the times that users give to the steps between epochs, before any narrower float type can round them."""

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
    """Arrays of the times' shape, or their operands."""

    dt: Any
    """To the next epoch. In a causal track, since the one before."""
    status: Any
    """`OK`, or why the time rules the epoch out. Padding is `TOO_FEW`."""


def seconds(name: str, time: Any) -> Float[Array | np.ndarray, "..."]:
    """Dates count from 1970. What is known now stays in NumPy, which keeps float64 whatever JAX is set to."""
    if isinstance(time, jax.Array):
        known = not is_traced(time) and time.is_fully_addressable and len(time.devices()) == 1
        return floats_in_place(name, np.asarray(time) if known else time)
    if not is_traced(time) and not np.ma.isMaskedArray(time) and (array := np.asarray(time)).dtype.kind in "mM":
        array = array.astype(np.result_type(array, f"{array.dtype.kind}8[s]"))  # Months and years have no one length.
        return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
    return floats_in_place(name, time)


@lenient()
def timeline(given: Any, *, causal: bool) -> Timeline:
    """Times that decrease raise an error if they are those of one track, and are otherwise that track's status."""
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
    rounding = xp.abs(filled) * float(np.finfo(time.dtype).eps)
    coarse = follows & (rounding > COARSEST_TIME) & (rounding > COARSEST_SHARE * dt)
    if not causal:
        dt, coarse = xp.roll(dt, -1, 1), coarse | later(coarse)
    disordered = wrong.any(1, keepdims=True)
    status = xp.select([~present, disordered, coarse], [Status.TOO_FEW, Status.BAD_INPUT, Status.LOW_PRECISION])
    return Timeline(xp.where(disordered, 0, dt).reshape(time.shape), status.astype("int32").reshape(time.shape))
