"""Starts that need no closed form: the best fit's mirror image, the middle of the array, and a scatter around it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._equations.linalg import across, reciprocal, trace
from ..._equations.system import System
from ..._problem import earth
from ..._problem.region import Point, Region, moved_inside
from ..._problem.vector import Scalar, Vector, dot, reciprocal_norm
from .bancroft import weakest_direction, weighted_mean

MIRROR, MIDDLE = 2, 3  # Their places among the starts, after the closed form's two roots.
MOST_STARTS = 96
RADII = (0.3, 30.0)  # The scatter's nearest and farthest, in multiples of the stations' spread.


class Survey(NamedTuple):
    """Of the stations in use."""

    centre: Point
    spread: Scalar
    normal: Point
    """Of the plane that fits them best."""


def scattered(system: System, array: Survey, within: Region | None, index: Int[Array, ""], best: Point) -> Point:
    centre, spread, normal = array
    offset = jnp.asarray(_scatter(system.structure.dimension), centre.dtype)[index][:, None]
    point = centre + spread * offset
    if system.structure.frame == "ecef":  # Most targets are near the ground, which satellites' centroid is not.
        grounded = point * reciprocal_norm(Vector(point)) * earth.EQUATORIAL_RADIUS
        point = jnp.where(index % 2 == MIDDLE % 2, grounded, point)
    point = moved_inside(within, point)
    if system.prior_mean is not None:
        point = jnp.where(index == MIDDLE, system.prior_mean[: len(point)], point)
    return jnp.where(index == MIRROR, best - 2 * dot(best - centre, normal) * normal, point)


def survey(system: System) -> Survey:
    structure, stations = system.structure, system.problem.position
    used = system.stations_used().astype(structure.dtype)
    centre = weighted_mean(stations, used)

    def add(scatter: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        offset = (row[0] - centre) * row[1]
        return scatter + offset[:, None] * offset, None

    scatter, _ = lax.scan(add, jnp.zeros((len(centre), *centre.shape), structure.dtype), (stations, used))
    size = trace(scatter)
    spread = jnp.sqrt(size / jnp.maximum(across(jnp.add, used), 1))
    normal = weakest_direction(scatter * reciprocal(size, size > 0))
    return Survey(centre, jnp.where(spread > 0, spread, 1), normal)


@functools.cache
def _scatter(dimension: int) -> Float[np.ndarray, "starts axes"]:
    """Points spread evenly over directions and over the logarithm of the radius, from a low-discrepancy sequence."""
    plastic = 1.2207440846  # The root of x⁴ = x + 1, which is to three dimensions what the golden ratio is to one.
    turn, height, size = (0.5 + np.arange(1, MOST_STARTS + MIRROR) * plastic ** -np.arange(1.0, 4)[:, None]) % 1
    z = 2 * height - 1 if dimension == 3 else 0 * height
    flat = np.sqrt(1 - z**2) * np.exp(2j * np.pi * turn)
    radius = RADII[0] * (RADII[1] / RADII[0]) ** size
    radius[: MIDDLE + 1] = RADII[0]  # Near the centroid but not on it, where a symmetric array has a saddle.
    return np.stack([flat.real, flat.imag, z][:dimension], axis=1) * radius[:, None]
