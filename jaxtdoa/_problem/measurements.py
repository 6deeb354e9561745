"""The measurement functions. Each is pure, is written once, and gives one station's value. JAX derives the rest."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import earth
from .channel import TRANSMITTER, TRANSMITTER_VELOCITY
from .geodesic import geodesic, level_part
from .vector import Scalar, Vector, angle, dot, norm, reciprocal_norm


class Target(NamedTuple):
    """The target's position L, velocity L̇, clock bias S and drift. A part that a kind does not use is zero."""

    position: Vector
    velocity: Vector
    bias: Scalar
    drift: Scalar
    slowness: Scalar | None = None
    """The signal's stated speed divided by its true speed, if that is fitted."""


class Station(NamedTuple):
    """One station's position B_i and velocity Ḃ_i, with the options of the model that affect its measurements."""

    position: Vector
    velocity: Vector
    frame: str
    surface: bool = False
    """Whether the signal follows the ground."""
    earth_rotation: bool = False
    """Whether the Earth's rotation during the signal's flight is allowed for."""
    parameters: Mapping[str, Float[Array, "size lanes"]] = MappingProxyType({})
    """This station's own row of each parameter that the kind declares."""


def distance(target: Target, station: Station) -> Scalar:
    """The distance from the station to the target in metres: f_i of eq. (5)."""
    if station.surface:
        return geodesic(station.position, target.position).length
    return norm(station.position - target.position)


def range_rate(target: Target, station: Station) -> Scalar:
    """The rate at which that distance grows, in m/s: g_i of eq. (12)."""
    if station.surface:
        path = geodesic(station.position, target.position)
        closing = level_part(path.heading, station.position, station.velocity)
        return -closing - level_part(path.back, target.position, target.velocity)
    line = station.position - target.position
    return dot(line, station.velocity - target.velocity) * reciprocal_norm(line)


def pseudorange(target: Target, station: Station) -> Scalar:
    """The distance plus the clock's bias, eq. (4)."""
    return _as_timed(distance(target, station), target) + target.bias


def pseudorange_rate(target: Target, station: Station) -> Scalar:
    """The range rate of eq. (11), plus the clock's drift."""
    return _as_timed(range_rate(target, station), target) + target.drift


def bistatic_range(target: Target, station: Station) -> Scalar:
    """The path from the transmitter via the target to the station, minus the direct path, plus the clock's bias."""
    out, back, direct = (distance(*leg) for leg in _legs(target, station))
    return _as_timed(out + back - direct, target) + target.bias


def bistatic_range_rate(target: Target, station: Station) -> Scalar:
    """The rate at which the bistatic range grows, plus the clock's drift."""
    out, back, direct = (range_rate(*leg) for leg in _legs(target, station))
    return _as_timed(out + back - direct, target) + target.drift


def _legs(target: Target, station: Station) -> list[tuple[Target, Station]]:
    """Return the receiver and the sender of each leg: the one to the target, the one from it, and the direct one."""
    at_rest = station.velocity * 0
    velocity = station.parameters.get(TRANSMITTER_VELOCITY, at_rest)
    transmitter = station._replace(position=Vector(station.parameters[TRANSMITTER]), velocity=Vector(velocity))
    echo = station._replace(position=target.position, velocity=target.velocity)
    receiver = target._replace(position=station.position, velocity=station.velocity)
    legs = [(target, transmitter), (receiver, echo), (receiver, transmitter)]
    return [(end, at_reception(end, sender) if station.earth_rotation else sender) for end, sender in legs]


def _as_timed(metres: Scalar, target: Target) -> Scalar:
    """Scale a true length to the measured one. A path reads long when its signal is slower than stated."""
    return metres if target.slowness is None else metres * target.slowness


def altitude(target: Target, station: Station) -> Scalar:
    return earth.height(target.position) if station.frame == "ecef" else target.position[2]


def azimuth(target: Target, station: Station) -> Scalar:
    line = _line_of_sight(target, station)
    return angle(line[1], line[0])


def bearing(target: Target, station: Station) -> Scalar:
    return jnp.degrees(jnp.pi / 2 - azimuth(target, station))


def elevation(target: Target, station: Station) -> Scalar:
    east, north, up = _line_of_sight(target, station)
    return angle(up, norm(Vector((east, north))))


def _line_of_sight(target: Target, station: Station) -> Vector:
    """Return the vector from the station to the target, in the station's own local axes."""
    if station.surface:
        return geodesic(station.position, target.position).heading
    line = target.position - station.position
    if station.frame == "ecef":
        return Vector(dot(axis, line) for axis in earth.east_north_up(station.position))
    return line


def at_reception(target: Target, station: Station) -> Station:
    """Rotate a station that is given at the time of transmission into the Earth-fixed axes at reception."""
    return _turned(station, distance(target, station))  # Not the pseudorange: a clock's bias does not turn the Earth.


def at_transmission(target: Target, station: Station) -> Station:
    """Rotate a station that is given at the time of reception into the Earth-fixed axes at transmission."""
    return _turned(station, -distance(target, station))


def _turned(station: Station, flight: Scalar) -> Station:
    position, velocity = earth.turned(station.position, flight), earth.turned(station.velocity, flight)
    return station._replace(position=position, velocity=velocity)
