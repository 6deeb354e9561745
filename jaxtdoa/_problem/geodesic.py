"""The shortest path along WGS84 between two points, by Vincenty's series (1975), written with vectors.

A geodesic is a great circle on an auxiliary sphere, on which its ends lie a little farther apart in longitude. Newton's
method finds by how much. No angle but the arc itself is formed, so poles and the date line are ordinary places.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from . import earth
from .earth import EQUATORIAL_RADIUS, FLATTENING, POLAR_RADIUS
from .vector import Scalar, Vector, angle, cross, dot, norm, reciprocal_norm, unit

ROUNDS = 2  # After this many Newton steps, the series' own error of 0.1 mm dominates up to 19,800 km.
SECOND_ECCENTRICITY_SQUARED = (EQUATORIAL_RADIUS / POLAR_RADIUS) ** 2 - 1
# Within 70 km of a point's antipode several geodesics compete, and the distance has a ridge. Newton's method loses
# accuracy near there, and is 0.6 m off at 100 km. This radius also leaves room for a fix's own error.
ANTIPODAL_RADIUS = 300e3  # m

Components = tuple[Scalar, ...]


class Geodesic(NamedTuple):
    length: Scalar
    heading: Vector
    """The east and north components of the path's direction at its first end. It is not of unit length."""
    back: Vector
    """The same components of the direction from the second end back to the first."""


class _Arc(NamedTuple):
    """A great circle's arc on the auxiliary sphere, in Vincenty's terms."""

    sigma: Scalar
    sin: Scalar
    cos: Scalar
    per_sin: Scalar
    sin_alpha: Scalar
    """The sine of the azimuth at which the great circle crosses the equator."""
    cos2_alpha: Scalar
    middle: Scalar
    """The product cos²α cos 2σₘ, which unlike its second factor is smooth on the equator."""
    level: Scalar
    """The dot product of the two ends, after they are projected on the equatorial plane."""


def geodesic(first: Vector, second: Vector) -> Geodesic:
    """Find the geodesic between two Earth-fixed points, after projecting them on the ellipsoid."""
    length, *headings = _geodesic(first.components, second.components)
    return Geodesic(length, *map(Vector, headings))


def level_part(heading: Vector, position: Vector, velocity: Vector) -> Scalar:
    """Return the component of a point's velocity along a horizontal heading."""
    east, north, _ = earth.east_north_up(position)
    return dot(unit(heading), (dot(east, velocity), dot(north, velocity)))


def is_antipodal(first: Vector, second: Vector) -> Scalar:
    """Whether two points are too nearly opposite for `geodesic`."""
    return norm(unit(first) + unit(second)) < ANTIPODAL_RADIUS / EQUATORIAL_RADIUS


@jax.jit  # With `jit`, this is traced once, however many derivatives are taken.
def _geodesic(first: Components, second: Components) -> tuple[Scalar, Components, Components]:
    (east, _, up), (far_east, _, far_up) = (earth.east_north_up(Vector(point)) for point in (first, second))
    start, end = _on_sphere(up), _on_sphere(far_up)
    # A Newton step from a root has the root's own derivative, so only the last round is differentiated. That
    # compiles much sooner. Second derivatives lack a term of the order of the flattening squared.
    turn = _turn(*jax.lax.stop_gradient((start.components, end.components)))
    arc = _arc(start, _about_axis(end, turn))
    miss = _extra_longitude(arc) - turn
    # The arc ends beside the second point, by `miss` in longitude. Clairaut's relation gives the length's slope there.
    length = _length(arc) + EQUATORIAL_RADIUS * arc.sin_alpha * miss
    turn += miss * _newton_factor(arc)
    return length, _heading(start, east, _about_axis(end, turn)), _heading(end, far_east, _about_axis(start, -turn))


def _turn(start: Components, end: Components) -> Scalar:
    """Solve for how much farther apart in longitude the ends are on the auxiliary sphere than on the ellipsoid."""
    turn = jnp.zeros_like(start[0] * end[0])
    for _ in range(ROUNDS):
        arc = _arc(Vector(start), _about_axis(Vector(end), turn))
        turn += (_extra_longitude(arc) - turn) * _newton_factor(arc)
    return turn


def _heading(point: Vector, east: Vector, towards: Vector) -> Components:
    return dot(east, towards), dot(cross(point, east), towards)


def _on_sphere(up: Vector) -> Vector:
    """Return the unit vector at a point's longitude and reduced latitude."""
    x, y, z = up
    return unit(Vector((x, y, z * (1 - FLATTENING))))


def _about_axis(point: Vector, turn: Scalar) -> Vector:
    """Rotate a point about the polar axis. The turn is at most π times the flattening, so short series are exact."""
    square = turn * turn
    cos, sin = 1 - square * (1 / 2 - square * (1 / 24 - square / 720)), turn * (1 - square * (1 / 6 - square / 120))
    return Vector((point[0] * cos - point[1] * sin, point[0] * sin + point[1] * cos, point[2]))


def _arc(start: Vector, end: Vector) -> _Arc:
    pole = cross(start, end)
    sin, cos, per_sin = norm(pole), dot(start, end), reciprocal_norm(pole)
    sin_alpha = pole[2] * per_sin
    cos2_alpha = 1 - sin_alpha**2
    axial = start[2] * end[2]
    return _Arc(angle(sin, cos), sin, cos, per_sin, sin_alpha, cos2_alpha, cos2_alpha * cos - 2 * axial, cos - axial)


def _extra_longitude(arc: _Arc) -> Scalar:
    """Return the longitude on the sphere minus that on the ellipsoid: Vincenty's (10) and (11), with C = c cos²α."""
    k, m = arc.cos2_alpha, arc.middle
    c = FLATTENING / 16 * (4 + FLATTENING * (4 - 3 * k))
    return (1 - c * k) * FLATTENING * arc.sin_alpha * (arc.sigma + c * arc.sin * (m + c * arc.cos * (2 * m**2 - k**2)))


def _newton_factor(arc: _Arc) -> Scalar:
    """Return Newton's factor 1 / (1 − slope), where the slope is that of the extra longitude's leading term."""
    slope = FLATTENING * (arc.sin_alpha**2 + arc.sigma * arc.per_sin * (arc.level - arc.cos * arc.sin_alpha**2))
    return 1 / (1 - slope.clip(max=0.5))


def _length(arc: _Arc) -> Scalar:
    """Return the geodesic's length, by Vincenty's (3), (4), (6) and (19), with B = b cos²α."""
    k, m = arc.cos2_alpha, arc.middle
    u2 = k * SECOND_ECCENTRICITY_SQUARED
    a = 1 + u2 / 16384 * (4096 + u2 * (-768 + u2 * (320 - 175 * u2)))
    b = SECOND_ECCENTRICITY_SQUARED / 1024 * (256 + u2 * (-128 + u2 * (74 - 47 * u2)))
    inner = arc.cos * (2 * m**2 - k**2) - b / 6 * m * (4 * arc.sin**2 - 3) * (4 * m**2 - 3 * k**2)
    return POLAR_RADIUS * a * (arc.sigma - b * arc.sin * (m + b / 4 * inner))
