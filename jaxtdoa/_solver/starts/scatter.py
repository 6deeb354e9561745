"""Starts that need no closed form: the best fit's mirror image, the middle of the array, and a scatter around it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._equations.constraints import on_ground
from ..._equations.linalg import across, reciprocal, trace
from ..._equations.system import System
from ..._problem import earth
from ..._problem.geodesy import GEODETIC, coordinates, earth_fixed
from ..._problem.region import Point, Region, moved_inside
from ..._problem.vector import Scalar, Vector, dot, reciprocal_norm, unit
from .bancroft import ranging_channel, solve_squared, weakest_direction, weighted_mean
from .chart import FAR_SIDE_SPREAD

MIRROR, MIDDLE = 2, 3  # These starts come after the closed form's two roots.
MOST_STARTS = 96
RADII = (0.3, 30.0)  # The scattered starts lie between these multiples of the stations' spread.
FAR_SIDE_EVERY = 3  # On the surface, one in this many starts of a wide network lies on the far side of the Earth.


class ArrayShape(NamedTuple):
    """The centroid, RMS radius and best plane of the stations and transmitters in use."""

    centre: Point
    spread: Scalar
    normal: Point
    """The unit normal of the plane that fits them best."""


def scattered(system: System, array: ArrayShape, within: Region | None, index: Int[Array, ""], best: Point) -> Point:
    """Return the main start with this index, for a target that does not take a root of the closed form there."""
    structure, (centre, spread, normal) = system.structure, array
    offset = jnp.asarray(_scatter(system.structure.dimension), centre.dtype)[index][:, None]
    point = centre + spread * offset
    if structure.surface:
        point = jnp.where((index % FAR_SIDE_EVERY == 1) & (spread > FAR_SIDE_SPREAD), -point, point)
    elif structure.frame == "ecef":  # Most targets are near the ground, but the centroid of satellites is not.
        grounded = point * reciprocal_norm(Vector(point)) * earth.EQUATORIAL_RADIUS
        point = jnp.where(index % 2 == MIDDLE % 2, grounded, point)
    point = moved_inside(within, point)
    if system.prior_mean is not None:
        point = jnp.where(index == MIDDLE, system.prior_mean[: len(point)], point)
    if system.problem.geodetic_prior is not None:
        point = jnp.where(index == MIDDLE, _at_geodetic_prior(system, point), point)
    if structure.fits_speed or structure.several_speeds:
        point = lax.cond(index < MIRROR, lambda: _guess(system, index, point), lambda: point)
    point = jnp.where(index == MIRROR, best - 2 * dot(best - centre, normal) * normal, point)
    return on_ground(structure, point)


def _guess(system: System, index: Int[Array, ""], otherwise: Point) -> Point:
    """Return a root at the stated signal speeds. It rules nothing out, but it is usually near the fix."""
    if (channel := ranging_channel(system.structure)) is None:
        return otherwise
    roots = solve_squared(system, channel, roughly=True)
    return jnp.where(roots.usable, jnp.where(index == 0, roots.first, roots.second), otherwise)


def _at_geodetic_prior(system: System, point: Point) -> Point:
    """Move a point so that each geodetic coordinate that has a prior is at its mean."""
    assert system.constraints is not None
    weight, mean = system.constraints
    values = zip(GEODETIC, coordinates(Vector(point)))
    moved = (jnp.where(weight[name] > 0, mean[name], value) if name in mean else value for name, value in values)
    return jnp.stack(earth_fixed(*moved).components)


def array_shape(system: System) -> ArrayShape:
    structure, (stations, used) = system.structure, system.places()
    used = used.astype(structure.dtype)
    centre = weighted_mean(stations, used)

    def add(scatter: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        offset = (row[0] - centre) * row[1]
        return scatter + offset[:, None] * offset, None

    scatter, _ = lax.scan(add, jnp.zeros((len(centre), *centre.shape), structure.dtype), (stations, used))
    size = trace(scatter)
    spread = jnp.sqrt(size / jnp.maximum(across(jnp.add, used), 1))
    if structure.surface:  # On the surface, the plane of the mirror image must be vertical.
        up = jnp.stack(unit(Vector(centre)).components)
        scatter, size = scatter + size * up[:, None] * up, 2 * size
    normal = weakest_direction(scatter * reciprocal(size, size > 0))
    return ArrayShape(centre, jnp.where(spread > 0, spread, 1), normal)


@functools.cache
def _scatter(dimension: int) -> Float[np.ndarray, "starts axes"]:
    points = spiral(dimension, MOST_STARTS + 1, RADII)
    first = points[: MIDDLE + 1]  # These go near the centroid but not on it, where a symmetric array has a saddle.
    first *= RADII[0] / np.linalg.norm(first, axis=1, keepdims=True)
    return points


def spiral(dimension: int, count: int, radii: tuple[float, float]) -> Float[np.ndarray, "starts axes"]:
    """Spread points evenly over direction and the logarithm of the radius, by a low-discrepancy sequence."""
    plastic = 1.2207440846  # This root of x⁴ = x + 1 generalises the golden ratio to three dimensions.
    turn, height, size = (0.5 + np.arange(1, count + 1) * plastic ** -np.arange(1.0, 4)[:, None]) % 1
    z = 2 * height - 1 if dimension == 3 else 0 * height
    flat = np.sqrt(1 - z**2) * np.exp(2j * np.pi * turn)
    radius = radii[0] * (radii[1] / radii[0]) ** size
    return np.stack([flat.real, flat.imag, z][:dimension], axis=1) * radius[:, None]
