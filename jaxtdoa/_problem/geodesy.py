"""Geodetic, Earth-fixed and east-north-up coordinates on WGS84. All broadcast, and all are differentiable."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers, common_batch, expect, floats
from . import earth
from .vector import Scalar, Vector, angle, dot

Point = Float[Array, "*points 3"]
Number = Float[Array, "*points"]

GEODETIC = ("latitude", "longitude", "height")
ANTIPODE = 1e-12  # The least of 1 + cos: it keeps a stereographic map finite at the point opposite its origin.


def geodetic_to_ecef(latitude: Numbers, longitude: Numbers, height: Numbers) -> Point:
    """Earth-fixed metres, (..., 3), from degrees north, degrees east and metres above the ellipsoid."""
    parts = {"latitude": latitude, "longitude": longitude, "height": height}
    parts = {name: floats(name, value) for name, value in parts.items()}
    batch = common_batch({name: (value.shape, 0) for name, value in parts.items()})
    return _to_ecef(*(jnp.broadcast_to(value, batch) for value in parts.values()))


def ecef_to_geodetic(position: Numbers) -> tuple[Number, Number, Number]:
    """Latitude and longitude in degrees, and metres above the ellipsoid, from Earth-fixed metres, (..., 3)."""
    return _to_geodetic(_point("position", position))


def enu_rotation(origin: Numbers) -> Float[Array, "*points 3 3"]:
    """The matrix R whose rows are east, north and up at an Earth-fixed `origin`.

    An Earth-fixed velocity v becomes R v, and a covariance C becomes R C Rᵀ.
    """
    return _rotation(_point("origin", origin))


def ecef_to_enu(position: Numbers, origin: Numbers) -> Point:
    """Metres east, north and up of `origin`. Both arguments are Earth-fixed."""
    position, origin = _pair("position", position, origin)
    return (_rotation(origin) * (position - origin)[..., None, :]).sum(-1)


def enu_to_ecef(enu: Numbers, origin: Numbers) -> Point:
    """The Earth-fixed position that lies `enu` metres east, north and up of an Earth-fixed `origin`."""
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
    """Latitude, longitude and height."""
    _, north, up = earth.east_north_up(point)
    return jnp.degrees(angle(up[2], north[2])), jnp.degrees(angle(point[1], point[0])), earth.height(point)


def within_half_turn(degrees: Scalar) -> Scalar:
    return degrees - 360 * jnp.round(degrees / 360)


def metres_from(point: Vector, origin: dict[str, Scalar], known: dict[str, Array]) -> dict[str, Scalar]:
    """How far a point lies north, east and above an origin, for each coordinate that the origin has.

    From a parallel or a meridian alone, that is an arc of the ground. Where both are `known` it is a stereographic map
    about the origin, which agrees with the arcs nearby and is smooth at a pole.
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
    """The ellipsoid's radii of curvature across the meridian and along it."""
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
