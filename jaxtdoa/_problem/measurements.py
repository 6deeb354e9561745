"""The measurement functions. Each is pure, stands once, and gives one station's value; JAX derives the rest."""

from typing import NamedTuple

import jax.numpy as jnp

from . import earth
from .geodesic import geodesic, level_part
from .vector import Scalar, Vector, angle, dot, norm, reciprocal_norm


class Target(NamedTuple):
    """L, L̇, S and the clock's drift. A part that a kind does not use is zero."""

    position: Vector
    velocity: Vector
    bias: Scalar
    drift: Scalar
    slowness: Scalar | None = None
    """The signal's stated speed over its true one, where that is fitted."""


class Station(NamedTuple):
    """B_i and Ḃ_i."""

    position: Vector
    velocity: Vector
    frame: str
    surface: bool = False
    """Whether the signal follows the ground."""


def distance(target: Target, station: Station) -> Scalar:
    """f_i, eq. (5), in metres."""
    if station.surface:
        return geodesic(station.position, target.position).length
    return norm(station.position - target.position)


def range_rate(target: Target, station: Station) -> Scalar:
    """g_i, eq. (12): how fast the distance grows, in m/s."""
    if station.surface:
        path = geodesic(station.position, target.position)
        closing = level_part(path.heading, station.position, station.velocity)
        return -closing - level_part(path.back, target.position, target.velocity)
    line = station.position - target.position
    return dot(line, station.velocity - target.velocity) * reciprocal_norm(line)


def pseudorange(target: Target, station: Station) -> Scalar:
    """Eq. (4)."""
    return _as_timed(distance(target, station), target) + target.bias


def pseudorange_rate(target: Target, station: Station) -> Scalar:
    """Eq. (11), with the clock's drift."""
    return _as_timed(range_rate(target, station), target) + target.drift


def _as_timed(metres: Scalar, target: Target) -> Scalar:
    """A path reads long when its signal is slower than stated."""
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
    """From the station to the target, in the station's own axes."""
    if station.surface:
        return geodesic(station.position, target.position).heading
    line = target.position - station.position
    if station.frame == "ecef":
        return Vector(dot(axis, line) for axis in earth.east_north_up(station.position))
    return line


def at_reception(target: Target, station: Station) -> Station:
    """A station given at the time of transmission, in the Earth-fixed axes of the time of reception."""
    flight = distance(target, station)  # Not the pseudorange: a clock's bias does not turn the Earth.
    position, velocity = earth.turned(station.position, flight), earth.turned(station.velocity, flight)
    return station._replace(position=position, velocity=velocity)
