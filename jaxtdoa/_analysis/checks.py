"""The checks of arguments that placement, calibration and surveys share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Numbers, detached, is_traced
from .._problem.kinds import whole_number
from .._solver.arguments import LARGEST_COUNT


def require(holds: Any, message: str) -> None:
    """Raise a ValueError unless every element of `holds` is true. A traced condition cannot be checked, and passes."""
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)


def at_least_one(name: str, value: Any) -> int:
    require((count := whole_number(name, value)) >= 1, f"{name} must be at least 1, but is {count}")
    return min(count, LARGEST_COUNT)


def station_mask(name: str, chosen: Numbers | None, count: int) -> Bool[Array, " stations"]:
    """A boolean for each station, from stations that are given by their indices or already as booleans."""
    array = jnp.asarray([] if chosen is None else detached(chosen))
    if array.size == 0:
        return jnp.zeros(count, bool)
    if array.dtype == bool and array.shape == (count,):
        return array
    wanted = f"{name} must be indices of the {count} stations, or a boolean for each, but is {chosen!r}"
    require(array.dtype.kind == "i" and array.ndim <= 1, wanted)
    require((array >= -count) & (array < count), wanted)
    return jnp.zeros(count, bool).at[array].set(True)
