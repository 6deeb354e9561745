"""The region in which a target is known to be: the argument `within` of `solve` and `track`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numbers, floats_in_place
from .geodesy import GEODETIC, coordinates, earth_fixed, within_half_turn
from .vector import Scalar, Vector

AXES = ("x", "y", "z")

Within = tuple[Numbers, Numbers] | Mapping[str, tuple[Numbers | None, Numbers | None]]
"""A region in the forms that users pass."""
Point = Float[Array, "axes lanes"]
Bounds = dict[str, tuple[Scalar, Scalar]]
Region = tuple[Point, Point] | Bounds
"""The lower and upper corners of a box, or the least and greatest value of each coordinate that is named."""


def as_region(within: Any) -> Any:
    """Check a user's `within`, and convert its numbers to arrays and its open sides to infinities."""
    if within is None:
        return None
    if not isinstance(within, Mapping):
        if not _is_pair(within):
            raise TypeError(f"within must be a pair of corners, (lower, upper), or bounds by name, not {within!r}")
        return tuple(floats_in_place(f"within[{index}]", corner) for index, corner in enumerate(within))
    region = {}
    for name, sides in within.items():
        if name not in (*AXES, *GEODETIC):
            raise ValueError(f"within may name {', '.join((*AXES, *GEODETIC))}, but names {name!r}")
        if not _is_pair(sides):
            raise TypeError(f"within[{name!r}] must be (least, greatest), with None for an open side, not {sides!r}")
        sides = (open_side if side is None else side for side, open_side in zip(sides, (-np.inf, np.inf)))
        region[name] = tuple(floats_in_place(f"within[{name!r}]", side) for side in sides)
    return region or None


def inside(within: Region | None, x: Float[Array, "unknowns lanes"]) -> Bool[Array, " lanes"]:
    if within is None:
        return jnp.ones(x.shape[-1], bool)
    if not isinstance(within, dict):
        position = x[: len(within[0])]
        return ((within[0] <= position) & (position <= within[1])).all(0)
    values: dict[str, Scalar] = dict(zip(AXES, x))
    if _is_geodetic(within):
        values.update(zip(GEODETIC, coordinates(Vector(x[:3]))))
    sides = (_aligned(name, values[name], *bounds) for name, bounds in within.items())
    return jnp.stack([(least <= value) & (value <= greatest) for value, least, greatest in sides]).all(0)


def moved_inside(within: Region | None, point: Point) -> Point:
    """Move a starting point into the region. This is for starts only: a solution is never moved."""
    if within is None:
        return point
    if not isinstance(within, dict):
        return _reflected(point, *within)

    def moved(names: tuple[str, ...], values: Any) -> list[Scalar]:
        return [_reflected(*_aligned(n, v, *within[n])) if n in within else v for n, v in zip(names, values)]

    if _is_geodetic(within):
        point = jnp.stack(earth_fixed(*moved(GEODETIC, coordinates(Vector(point)))).components)
    return jnp.stack(moved(AXES, point))


def _is_pair(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0 and len(value) == 2


def _is_geodetic(within: Bounds) -> bool:
    return not within.keys().isdisjoint(GEODETIC)


def _reflected(value: Array, least: Array, greatest: Array) -> Array:
    """Reflect a value in the bound that it passes, and then clip it.

    Clipping alone would put a start on the bound, which may be a plane of symmetry that the iteration cannot leave.
    """
    return jnp.clip(2 * jnp.clip(value, least, greatest) - value, least, greatest)


def _aligned(name: str, value: Scalar, least: Scalar, greatest: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Return a coordinate and its bounds in a form in which plain comparisons are valid.

    Longitudes run eastwards from the first bound to the second, across the date line if need be. An open side is the
    date line, or the prime meridian if the other bound is above 180°.
    """
    if name != "longitude":
        return value, least, greatest
    west = jnp.where(least == -jnp.inf, jnp.where((greatest > 180) & (greatest < jnp.inf), 0.0, -180.0), least)
    east = jnp.where(greatest == jnp.inf, jnp.where(least > 180, 360.0, 180.0), greatest)
    east = jnp.where(east < west, east + 360, east)
    middle = (west + east) / 2
    return middle + within_half_turn(value - middle), west, east
