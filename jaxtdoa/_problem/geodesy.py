"""Conversions between geodetic, Earth-fixed and east-north-up coordinates on WGS84. All are differentiable."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers, common_batch, expect, floats
from . import earth
from .vector import Scalar, Vector, angle, dot

Point = Float[Array, "*points 3"]
Number = Float[Array, "*points"]

GEODETIC = ("latitude", "longitude", "height")
ANTIPODE = 1e-12  # This floor on 1 + cos keeps a stereographic map finite at the point opposite its origin.


def geodetic_to_ecef(latitude: Numbers, longitude: Numbers, height: Numbers) -> Point:
    """Convert latitude, longitude and height on WGS84 to Earth-centred, Earth-fixed (ECEF) coordinates.

    Args:
        latitude: The geodetic latitude in degrees north, (...).
        longitude: The longitude in degrees east, (...).
        height: The height in metres above the ellipsoid, and not above sea level, (...).

    Returns:
        The Earth-fixed position in metres, (..., 3).

    Raises:
        ValueError: If the shapes do not broadcast.

    Example:
        >>> np.round(jt.geodetic_to_ecef(0.0, 90.0, 100.0)).tolist()
        [0.0, 6378237.0, 0.0]
    """
    parts = {"latitude": latitude, "longitude": longitude, "height": height}
    parts = {name: floats(name, value) for name, value in parts.items()}
    batch = common_batch({name: (value.shape, 0) for name, value in parts.items()})
    return _to_ecef(*(jnp.broadcast_to(value, batch) for value in parts.values()))


def ecef_to_geodetic(position: Numbers) -> tuple[Number, Number, Number]:
    """Convert Earth-centred, Earth-fixed (ECEF) coordinates to latitude, longitude and height on WGS84.

    Args:
        position: The Earth-fixed position in metres, (..., 3).

    Returns:
        A tuple of three arrays, each (...). They are the geodetic latitude in degrees north, the longitude in degrees
        east from −180 to 180, and the height in metres above the ellipsoid.

    Raises:
        ValueError: If the last axis of `position` is not of length 3.

    Example:
        >>> position = jt.geodetic_to_ecef(48.2, 16.4, 200.0)
        >>> [round(float(part), 3) for part in jt.ecef_to_geodetic(position)]
        [48.2, 16.4, 200.0]
    """
    return _to_geodetic(_point("position", position))


def enu_rotation(origin: Numbers) -> Float[Array, "*points 3 3"]:
    """Compute the rotation from Earth-fixed axes to the east, north and up (ENU) axes at a point.

    An Earth-fixed velocity v becomes R v, and an Earth-fixed covariance C becomes R C Rᵀ.

    Args:
        origin: The Earth-fixed position of the point in metres, (..., 3).

    Returns:
        The matrix R, (..., 3, 3), whose rows are the unit vectors east, north and up.

    Raises:
        ValueError: If the last axis of `origin` is not of length 3.

    Example:
        >>> rotation = jt.enu_rotation(jt.geodetic_to_ecef(0.0, 0.0, 0.0))
        >>> np.round(rotation @ np.array([1.0, 2, 3]), 6).tolist()
        [2.0, 3.0, 1.0]
    """
    return _rotation(_point("origin", origin))


def ecef_to_enu(position: Numbers, origin: Numbers) -> Point:
    """Convert Earth-fixed positions to east, north and up (ENU) coordinates about an origin.

    Args:
        position: The Earth-fixed position in metres, (..., 3).
        origin: The Earth-fixed position of the origin in metres, (..., 3).

    Returns:
        The metres east, north and up of the origin, (..., 3). East and north span the tangent plane at the origin.

    Raises:
        ValueError: If a last axis is not of length 3, or the leading axes do not broadcast.

    Example:
        >>> origin = jt.geodetic_to_ecef(48.2, 16.4, 200.0)
        >>> position = jt.geodetic_to_ecef(48.201, 16.401, 230.0)
        >>> np.round(jt.ecef_to_enu(position, origin)).tolist()
        [74.0, 111.0, 30.0]
    """
    position, origin = _pair("position", position, origin)
    return (_rotation(origin) * (position - origin)[..., None, :]).sum(-1)


def enu_to_ecef(enu: Numbers, origin: Numbers) -> Point:
    """Convert east, north and up (ENU) coordinates about an origin to Earth-fixed positions.

    Args:
        enu: The metres east, north and up of the origin, (..., 3).
        origin: The Earth-fixed position of the origin in metres, (..., 3).

    Returns:
        The Earth-fixed position in metres, (..., 3).

    Raises:
        ValueError: If a last axis is not of length 3, or the leading axes do not broadcast.

    Example:
        >>> origin = jt.geodetic_to_ecef(0.0, 0.0, 0.0)
        >>> np.round(jt.enu_to_ecef([10.0, 20, 3], origin)).tolist()
        [6378140.0, 10.0, 20.0]
    """
    enu, origin = _pair("enu", enu, origin)
    return origin + (_rotation(origin) * enu[..., None]).sum(-2)


def _point(name: str, value: Numbers) -> Point:
    point = floats(name, value)
    expect(name, point.shape, (3,), "a point on the Earth has three coordinates")
    return point


def _pair(name: str, value: Numbers, origin: Numbers) -> tuple[Point, Point]:
    point, origin = _point(name, value), _point("origin", origin)
    rank = len(common_batch({name: (point.shape, 1), "origin": (origin.shape, 1)})) + 1
    return jax.lax.broadcast_to_rank(point, rank), jax.lax.broadcast_to_rank(origin, rank)


def earth_fixed(latitude: Scalar, longitude: Scalar, height: Scalar) -> Vector:
    latitude, longitude = jnp.radians(latitude), jnp.radians(longitude)
    radius = _radii(jnp.sin(latitude))[0]
    axial = (radius + height) * jnp.cos(latitude)
    z = (radius * (1 - earth.ECCENTRICITY_SQUARED) + height) * jnp.sin(latitude)
    return Vector((axial * jnp.cos(longitude), axial * jnp.sin(longitude), z))


def coordinates(point: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """Return the latitude and longitude in degrees, and the height in metres, of an Earth-fixed point."""
    _, north, up = earth.east_north_up(point)
    return jnp.degrees(angle(up[2], north[2])), jnp.degrees(angle(point[1], point[0])), earth.height(point)


def within_half_turn(degrees: Scalar) -> Scalar:
    return degrees - 360 * jnp.round(degrees / 360)


def metres_from(point: Vector, origin: dict[str, Scalar], known: dict[str, Array]) -> dict[str, Scalar]:
    """Return how far a point lies north, east and above an origin, for each coordinate that the origin has.

    The distance from a parallel or a meridian alone is an arc on the ellipsoid. Where both are `known`, the distances
    are those of a stereographic map about the origin, which agrees with the arcs nearby and is smooth at a pole.
    """
    (latitude, longitude, height), (_, north, up) = coordinates(point), earth.east_north_up(point)
    metres = {}
    if "height" in origin:
        metres["height"] = height - origin["height"]
    if "longitude" in origin:
        metres["longitude"] = (
            jnp.radians(within_half_turn(longitude - origin["longitude"])) * north[2] * _radii(up[2])[0]
        )
    if "latitude" in origin:
        across, along = _radii(jnp.sin(jnp.radians(origin["latitude"])))
        metres["latitude"] = jnp.radians(latitude - origin["latitude"]) * along
        if "longitude" in origin:
            axes = earth.east_north_up(earth_fixed(origin["latitude"], origin["longitude"], jnp.zeros_like(across)))
            scale, both = 2 / jnp.maximum(1 + dot(axes[2], up), ANTIPODE), known["latitude"] & known["longitude"]
            metres["longitude"] = jnp.where(both, across * scale * dot(axes[0], up), metres["longitude"])
            metres["latitude"] = jnp.where(both, along * scale * dot(axes[1], up), metres["latitude"])
    return metres


def _radii(sin_latitude: Scalar) -> tuple[Scalar, Scalar]:
    """Return the ellipsoid's radii of curvature in the prime vertical and in the meridian."""
    squared = 1 - earth.ECCENTRICITY_SQUARED * sin_latitude**2
    across = earth.EQUATORIAL_RADIUS / jnp.sqrt(squared)
    return across, across * (1 - earth.ECCENTRICITY_SQUARED) / squared


@jax.jit
def _to_ecef(latitude: Number, longitude: Number, height: Number) -> Point:
    return jnp.stack(earth_fixed(latitude, longitude, height).components, axis=-1)


@jax.jit
def _to_geodetic(position: Point) -> tuple[Number, Number, Number]:
    return coordinates(Vector(jnp.unstack(position, axis=-1)))


@jax.jit
def _rotation(origin: Point) -> Float[Array, "*points 3 3"]:
    axes = earth.east_north_up(Vector(jnp.unstack(origin, axis=-1)))
    return jnp.stack([jnp.stack(axis.components, axis=-1) for axis in axes], axis=-2)
