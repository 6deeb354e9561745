"""Ranges along the ground as ranges on a plane, where the closed form solves them.

On a unit sphere, a station at u_i with range r_i and bias s gives u · u_i = cos(r_i − s). Let (e_i, n_i, U_i) be its
parts east, north and up of the stations' centre, and g_i = (U_i + cos r_i) / 2. Then P_i = (e_i, n_i) / g_i and
ρ_i = sin(r_i) / g_i satisfy |P − P_i|² = (ρ_i − S)² exactly, where P and S come from u and s in the same way. A root
that needs negative distances on the plane is one on the far side of the sphere.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._equations.linalg import Column, Mask, across, reciprocal
from ..._problem import earth
from ..._problem.region import Point
from ..._problem.vector import Scalar, Vector, dot, norm, unit
from .plain_ranges import Ranges

RADIUS = 6_371_000.0  # This is in metres. The ellipsoid's own radii of curvature are within 0.6% of it.
LEAST_SCALE = 0.1  # A station with a smaller g_i is too far round the globe for the chart, and is left out.
FAR_SIDE_SPREAD = 100e3  # Stations spread over fewer metres are taken to hear only their own side of the Earth.


class Chart(NamedTuple):
    origin: Vector
    axes: tuple[Vector, Vector, Vector]
    is_wide: Mask

    def point(self, root: Column) -> Point:
        """Map a root to its place on the ground. A root holds P, and then −S if there is a bias."""
        east, north, *rest = root / RADIUS
        up = 1 - (east**2 + north**2 - sum(part**2 for part in rest)) / 4
        direction = unit(Vector((east, north, up)))
        if rest:
            direction *= jnp.where((rest[0] < 0) & self.is_wide, -1, 1).astype(root.dtype)
        offset = (direction[0], direction[1], direction[2] - 1)
        place = self.origin + Vector(dot(offset, parts) for parts in zip(*self.axes)) * RADIUS
        return jnp.stack(earth.foot(place).components)


def on_chart(ranges: Ranges, centre: Point, level: Scalar | float) -> tuple[Ranges, Chart]:
    """Map the ranges onto a plane, about the stations' centre and the ranges' mean level."""
    origin = earth.foot(unit(Vector(centre)) * RADIUS)
    axes = earth.east_north_up(origin)
    offset = (earth.foot(Vector(ranges.stations.swapaxes(0, 1))) - _by_station(origin)) * (1 / RADIUS)
    east, north, up = (dot(_by_station(axis), offset) for axis in axes)
    east, north, up = unit(Vector((east, north, up + 1)))
    arc = (ranges.metres - jnp.atleast_2d(level)) / RADIUS
    scale = (up + jnp.cos(arc)) / 2
    stretch = RADIUS * reciprocal(scale, scale > LEAST_SCALE)
    weight = jnp.where(scale > LEAST_SCALE, ranges.weight * scale, 0)
    place, metres = Vector((east * stretch, north * stretch)), jnp.sin(arc) * stretch
    # Taking the ellipsoid for a sphere gives a relative error of about the flattening, but far less at short range.
    error = earth.FLATTENING * (norm(place) + jnp.abs(metres) * jnp.minimum(jnp.abs(arc), 1))
    used = (ranges.weight > 0).astype(weight.dtype)
    is_wide = across(jnp.add, used * dot(offset, offset)) > (FAR_SIDE_SPREAD / RADIUS) ** 2 * across(jnp.add, used)
    flat = Ranges(jnp.stack(place.components, axis=1), metres, weight, ranges.biased, error, ranges.signed)
    return flat, Chart(origin, axes, is_wide)


def _by_station(vector: Vector) -> Vector:
    return Vector(part[None] for part in vector)
