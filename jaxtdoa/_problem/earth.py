"""The WGS84 ellipsoid and its rotation, with no trigonometry: XLA's CPU code calls that one number at a time."""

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
    """Cosine and sine of the geodetic latitude of a point `axial` metres from the Earth's axis."""
    bulge = ECCENTRICITY_SQUARED * EQUATORIAL_RADIUS
    normal = Vector((axial * (1 - ECCENTRICITY_SQUARED), z))
    for _ in range(LATITUDE_ROUNDS):
        cos, sin = unit(Vector((normal[0], normal[1] * (1 - FLATTENING))))
        normal = Vector((axial - bulge * cos**3, z + bulge / (1 - FLATTENING) * sin**3))
    return unit(normal)


def height(position: Vector) -> Scalar:
    """Metres above the ellipsoid."""
    x, y, z = position
    axial = norm(Vector((x, y)))
    cos, sin = _latitude(axial, z)
    return axial * cos + z * sin - norm(Vector((EQUATORIAL_RADIUS * cos, POLAR_RADIUS * sin)))


def east_north_up(position: Vector) -> tuple[Vector, Vector, Vector]:
    """The local axes at an Earth-fixed position. At a pole they are those of longitude 0."""
    x, y, z = position
    cos_latitude, sin_latitude = _latitude(norm(Vector((x, y))), z)
    cos, sin = unit(Vector((jnp.where((x == 0) & (y == 0), 1, x), y)))
    return (
        Vector((-sin, cos, jnp.zeros_like(cos))),
        Vector((-sin_latitude * cos, -sin_latitude * sin, cos_latitude)),
        Vector((cos_latitude * cos, cos_latitude * sin, sin_latitude)),
    )


def foot(position: Vector) -> Vector:
    """The point of the ellipsoid straight below or above a position."""
    return position - east_north_up(position)[2] * height(position)


def level(velocity: Vector, position: Vector) -> Vector:
    """A velocity without its vertical part."""
    up = east_north_up(position)[2]
    return velocity - up * dot(up, velocity)


def turned(vector: Vector, distance: Scalar) -> Vector:
    """An Earth-fixed vector, in the axes as they stand once a signal has flown `distance` metres."""
    a = distance * (ROTATION_RATE / SPEED_OF_LIGHT)
    # These series are exact to rounding for a flight of up to two minutes.
    cos, sin = 1 - a**2 * (1 / 2 - a**2 * (1 / 24)), a * (1 - a**2 * (1 / 6 - a**2 * (1 / 120)))
    x, y, z = vector
    return Vector((x * cos + y * sin, y * cos - x * sin, z))
