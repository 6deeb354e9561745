"""The WGS84 ellipsoid and its rotation, written without trigonometry, which XLA does not vectorise on a CPU."""

import jax.numpy as jnp

from .vector import Scalar, Vector, dot, norm, unit

SPEED_OF_LIGHT = 299_792_458.0
"""The speed of light in a vacuum, in m/s."""
ROTATION_RATE = 7.2921151467e-5  # rad/s
EQUATORIAL_RADIUS = 6_378_137.0  # m
FLATTENING = 1 / 298.257223563
POLAR_RADIUS = EQUATORIAL_RADIUS * (1 - FLATTENING)
ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)
LATITUDE_ROUNDS = 2  # Bowring's iteration is then exact to rounding, from 1,000 km deep to beyond the Moon.


def _latitude(axial: Scalar, z: Scalar) -> Vector:
    """Return the cosine and sine of the geodetic latitude of a point that is `axial` metres from the Earth's axis."""
    bulge = ECCENTRICITY_SQUARED * EQUATORIAL_RADIUS
    normal = Vector((axial * (1 - ECCENTRICITY_SQUARED), z))
    for _ in range(LATITUDE_ROUNDS):
        cos, sin = unit(Vector((normal[0], normal[1] * (1 - FLATTENING))))
        normal = Vector((axial - bulge * cos**3, z + bulge / (1 - FLATTENING) * sin**3))
    return unit(normal)


def height(position: Vector) -> Scalar:
    """Return a point's height above the ellipsoid, in metres."""
    x, y, z = position
    axial = norm(Vector((x, y)))
    cos, sin = _latitude(axial, z)
    return axial * cos + z * sin - norm(Vector((EQUATORIAL_RADIUS * cos, POLAR_RADIUS * sin)))


def east_north_up(position: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the unit vectors east, north and up at an Earth-fixed point. A pole has those of longitude 0."""
    x, y, z = position
    cos_latitude, sin_latitude = _latitude(norm(Vector((x, y))), z)
    cos, sin = unit(Vector((jnp.where((x == 0) & (y == 0), 1, x), y)))
    return (
        Vector((-sin, cos, jnp.zeros_like(cos))),
        Vector((-sin_latitude * cos, -sin_latitude * sin, cos_latitude)),
        Vector((cos_latitude * cos, cos_latitude * sin, sin_latitude)),
    )


def foot(position: Vector) -> Vector:
    """Return the point of the ellipsoid that is straight below or above a position."""
    return position - east_north_up(position)[2] * height(position)


def level(velocity: Vector, position: Vector) -> Vector:
    """Return the horizontal part of a velocity."""
    up = east_north_up(position)[2]
    return velocity - up * dot(up, velocity)


def turned(vector: Vector, distance: Scalar) -> Vector:
    """Rotate an Earth-fixed vector into the axes that the Earth has after light has travelled `distance` metres."""
    a = distance * (ROTATION_RATE / SPEED_OF_LIGHT)
    # These series are exact to rounding for a flight of up to two minutes.
    cos, sin = 1 - a**2 * (1 / 2 - a**2 * (1 / 24)), a * (1 - a**2 * (1 / 6 - a**2 * (1 / 120)))
    x, y, z = vector
    return Vector((x * cos + y * sin, y * cos - x * sin, z))
