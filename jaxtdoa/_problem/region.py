"""Where a target is known to be: the `within` of `solve`, inside a tile."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Point = Float[Array, "axes lanes"]
Region = tuple[Point, Point]
"""The lower and upper corners of a box."""


def inside(within: Region | None, x: Float[Array, "unknowns lanes"]) -> Bool[Array, " lanes"]:
    if within is None:
        return jnp.ones(x.shape[-1], bool)
    position = x[: len(within[0])]
    return ((within[0] <= position) & (position <= within[1])).all(0)


def moved_inside(within: Region | None, point: Point) -> Point:
    """A start, brought into the region. It is reflected before it is clipped: a side may be a plane of symmetry."""
    return point if within is None else jnp.clip(2 * jnp.clip(point, *within) - point, *within)
