"""A start from angles, by triangulation (after Stansfield): each puts the target on a plane through its station."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._equations.linalg import Column, Matrix, across, matrix_vector, rank_tolerance, small_inverse, trace
from ..._equations.structure import Structure
from ..._equations.system import System
from ..._problem import earth
from ..._problem.region import Point
from ..._problem.vector import Scalar, Vector, dot, total
from .bancroft import weighted_mean

_HORIZONTAL = {"azimuth", "bearing"}
_Sums = tuple[Matrix, Column]


def has_only_angles(structure: Structure) -> bool:
    """Whether the model has only angles, with or without an altitude.

    Each angle confines the target to a convex wedge, so a sharp fit to angles alone has no distant rival.
    """
    forms = {channel.closed_form for channel in structure.channels}
    return not forms.isdisjoint(_HORIZONTAL) and forms <= {*_HORIZONTAL, "elevation", "altitude"}


def triangulate(system: System) -> Point:
    """Return the point nearest to all the planes, or NaN where they do not meet in a point."""
    structure, stations = system.structure, system.problem.position
    found = {c.closed_form: (system.observed[k], system.weight[k]) for k, c in enumerate(structure.channels)}
    azimuths, elevations, altitude = map(found.get, ("azimuth", "elevation", "altitude"))
    if azimuths is None:
        bearing, weight = found["bearing"]
        azimuths = jnp.radians(90 - bearing), weight
    centre, axes = weighted_mean(stations, azimuths[1]), structure.dimension

    def with_plane(sums: _Sums, normal: Column, offset: Scalar, weight: Scalar) -> _Sums:
        return sums[0] + (weight**2 * normal)[:, None] * normal, sums[1] + weight**2 * offset * normal

    def direction(place: Point, *components: Scalar | float) -> Column:
        """Build a vector from its east, north and up components at `place`."""
        if structure.frame == "ecef":
            frame = earth.east_north_up(Vector(place))
            components = tuple(total(part * axis[k] for part, axis in zip(components, frame)) for k in range(axes))
        return jnp.stack([jnp.broadcast_to(part, system.lanes) for part in components[:axes]])

    def add(sums: _Sums, row: tuple[Point, tuple[Array, Array], tuple[Array, Array] | None]) -> tuple[_Sums, None]:
        station, (azimuth, weight), elevation = row
        cos, sin = jnp.cos(azimuth), jnp.sin(azimuth)
        normal = direction(station, -sin, cos, jnp.zeros_like(cos))
        sums = with_plane(sums, normal, dot(normal, station - centre), weight)
        if elevation is not None:
            rise = jnp.sin(elevation[0])
            normal = direction(station, -rise * cos, -rise * sin, jnp.cos(elevation[0]))
            sums = with_plane(sums, normal, dot(normal, station - centre), jnp.where(weight > 0, elevation[1], 0))
        return sums, None

    zeros = jnp.zeros((axes, axes, system.lanes), structure.dtype)
    sums = lax.scan(add, (zeros, zeros[0]), (stations, azimuths, elevations))[0]
    if structure.surface:
        altitude = zeros[0, :1], zeros[0, :1] + 1
    if altitude is not None:
        level = earth.height(Vector(centre)) if structure.frame == "ecef" else centre[2]
        up = direction(centre, zeros[0, 0], zeros[0, 0], zeros[0, 0] + 1)
        weight = jnp.where(altitude[1][0] > 0, across(jnp.maximum, azimuths[1]), 0)
        sums = with_plane(sums, up, altitude[0][0] - level, weight)
    matrix, right = sums
    inverse = small_inverse([matrix[k, k:] for k in range(axes)])
    meets = trace(inverse) * trace(matrix) * rank_tolerance(structure.dtype) ** 0.5 < 1
    point = centre + matrix_vector(inverse, right)
    return jnp.where(meets, jnp.stack(earth.foot(Vector(point)).components) if structure.surface else point, jnp.nan)
