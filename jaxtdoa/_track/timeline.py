"""From the times that users give to the lapses between epochs, before any narrower float type can round them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import floats_in_place, is_traced
from .flow import is_numpy, lenient, namespace
from .series import at, last_marked, later

# Times are too coarse if their rounding exceeds both this share of the mean lapse and this many seconds.
COARSEST_SHARE, COARSEST_TIME = 0.1, 1e-3


class Timeline(NamedTuple):
    """Arrays of the times' shape, or their operands. The faults are a whole track's, repeated for each epoch."""

    lapse: Any
    present: Any
    disordered: Any
    coarse: Any


def seconds(name: str, time: Any) -> Float[Array | np.ndarray, "..."]:
    """Dates count from 1970. What is known now stays in NumPy, which keeps float64 whatever JAX is set to."""
    if isinstance(time, jax.Array):
        known = not is_traced(time) and time.is_fully_addressable and len(time.devices()) == 1
        return floats_in_place(name, np.asarray(time) if known else time)
    if not is_traced(time) and not np.ma.isMaskedArray(time) and (array := np.asarray(time)).dtype.kind in "mM":
        return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
    return floats_in_place(name, time)


@lenient()
def timeline(given: Any) -> Timeline:
    time = seconds("time", given)
    if time.ndim == 0 or time.shape[-1] == 0:
        raise ValueError(f"time has shape {time.shape}, but needs (..., T): a time for each epoch, and at least one")
    xp = namespace(time)
    flat = xp.reshape(time, (-1, time.shape[-1]))
    present = xp.isfinite(flat)
    latest = last_marked(present)
    filled = at(xp.where(present, flat, 0), latest)
    lapse = xp.where(latest >= 0, later(filled) - filled, 0)
    disordered = ((lapse < 0) | xp.isinf(flat)).any(1, keepdims=True)
    if is_numpy(time) and time.ndim == 1 and disordered.any():
        place = int(np.argmax((lapse < 0) | np.isinf(later(flat)))) + 1
        raise ValueError(f"time must be finite and never decrease, but time[{place}] is {time[place]}: sort the epochs")
    rounding = xp.abs(filled).max(1, keepdims=True) * float(np.finfo(time.dtype).eps)
    usual = lapse.sum(1, keepdims=True) / xp.maximum(present.sum(1, keepdims=True) - 1, 1)
    coarse = (rounding > COARSEST_TIME) & (rounding > COARSEST_SHARE * usual)
    parts = xp.where(disordered, 0, lapse), present, disordered, coarse
    return Timeline(*(xp.broadcast_to(part, flat.shape).reshape(time.shape) for part in parts))
