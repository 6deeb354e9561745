"""Geodetic, Earth-fixed and east-north-up coordinates on WGS84. All broadcast, and all are differentiable."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers, common_batch, expect, floats
from . import earth
from .vector import Vector, angle

Point = Float[Array, "*points 3"]
Number = Float[Array, "*points"]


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


@jax.jit
def _to_ecef(latitude: Number, longitude: Number, height: Number) -> Point:
    latitude, longitude = jnp.radians(latitude), jnp.radians(longitude)
    radius = earth.EQUATORIAL_RADIUS / jnp.sqrt(1 - earth.ECCENTRICITY_SQUARED * jnp.sin(latitude) ** 2)
    axial = (radius + height) * jnp.cos(latitude)
    z = (radius * (1 - earth.ECCENTRICITY_SQUARED) + height) * jnp.sin(latitude)
    return jnp.stack([axial * jnp.cos(longitude), axial * jnp.sin(longitude), z], axis=-1)


@jax.jit
def _to_geodetic(position: Point) -> tuple[Number, Number, Number]:
    point = Vector(jnp.unstack(position, axis=-1))
    _, north, up = earth.east_north_up(point)
    return jnp.degrees(angle(up[2], north[2])), jnp.degrees(angle(point[1], point[0])), earth.height(point)


@jax.jit
def _rotation(origin: Point) -> Float[Array, "*points 3 3"]:
    axes = earth.east_north_up(Vector(jnp.unstack(origin, axis=-1)))
    return jnp.stack([jnp.stack(axis.components, axis=-1) for axis in axes], axis=-2)
