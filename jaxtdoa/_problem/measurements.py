"""The measurement functions. Each is pure, stands once, and gives one station's value; JAX derives the rest."""

from typing import NamedTuple

from . import earth
from .vector import Scalar, Vector, angle, dot, norm, reciprocal_norm


class Target(NamedTuple):
    """L, L̇, S and the clock's drift. A part that a kind does not use is zero."""

    position: Vector
    velocity: Vector
    bias: Scalar
    drift: Scalar


class Station(NamedTuple):
    """B_i and Ḃ_i."""

    position: Vector
    velocity: Vector
    frame: str


def distance(target: Target, station: Station) -> Scalar:
    """f_i, eq. (5), in metres."""
    return norm(station.position - target.position)


def range_rate(target: Target, station: Station) -> Scalar:
    """g_i, eq. (12): how fast the distance grows, in m/s."""
    line = station.position - target.position
    return dot(line, station.velocity - target.velocity) * reciprocal_norm(line)


def pseudorange(target: Target, station: Station) -> Scalar:
    """Eq. (4)."""
    return distance(target, station) + target.bias


def pseudorange_rate(target: Target, station: Station) -> Scalar:
    """Eq. (11), with the clock's drift."""
    return range_rate(target, station) + target.drift


def altitude(target: Target, station: Station) -> Scalar:
    return earth.height(target.position) if station.frame == "ecef" else target.position[2]


def azimuth(target: Target, station: Station) -> Scalar:
    line = _line_of_sight(target, station)
    return angle(line[1], line[0])


def elevation(target: Target, station: Station) -> Scalar:
    east, north, up = _line_of_sight(target, station)
    return angle(up, norm(Vector((east, north))))


def _line_of_sight(target: Target, station: Station) -> Vector:
    """From the station to the target, in the station's own axes."""
    line = target.position - station.position
    if station.frame == "ecef":
        return Vector(dot(axis, line) for axis in earth.east_north_up(station.position))
    return line


def at_reception(target: Target, station: Station) -> Station:
    """A station given at the time of transmission, in the Earth-fixed axes of the time of reception."""
    flight = distance(target, station)  # Not the pseudorange: a clock's bias does not turn the Earth.
    return Station(earth.turned(station.position, flight), earth.turned(station.velocity, flight), station.frame)
