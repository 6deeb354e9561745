"""Conversions of times, several speeds, pairs and bistatic ranges to the plain ranges that the closed form takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._equations.linalg import Matrix, across, count_rows, diagonal, invert, matrix_vector, rank_tolerance, reciprocal
from ..._equations.pairs import ends
from ..._equations.system import System
from ..._problem.channel import TRANSMITTER
from ..._problem.geodesic import geodesic
from ..._problem.vector import Vector, norm

ByStation = Float[Array, "stations lanes"]


class Ranges(NamedTuple):
    stations: Float[Array, "stations axes lanes"]
    metres: ByStation
    weight: ByStation
    biased: bool
    """Whether the ranges share an unknown bias."""
    error: ByStation | None = None
    """How far each range may be from a straight path's length, beyond its noise."""
    signed: bool = False
    """Whether a range, less the bias, may be the negative of a distance."""


def plain_ranges(system: System, index: int, *, roughly: bool = False) -> Ranges:
    """Convert the largest subset of a channel that shares one bias. `roughly` ignores differences between speeds."""
    structure, problem = system.structure, system.problem
    channel, values, weight = structure.channels[index], system.observed[index], system.weight[index]
    biased = bool(structure.sees(index, "bias") or channel.pairs) or index in structure.hidden
    if channel.pairs:
        values, weight = _from_pairs(system, index)
    weight = _largest_group(system, index, weight)
    if channel.in_seconds:
        values, weight = values * problem.speed, weight / problem.speed
    if structure.several_speeds and biased and (channel.in_seconds or "bias" in channel.uses):
        if roughly:  # Counted from the first arrival, the bias is small, and so are its differences.
            first = across(jnp.minimum, jnp.where(weight > 0, values / problem.speed, jnp.inf))
            values = jnp.where(weight > 0, values - first[None] * problem.speed, 0)
        else:
            weight = _of_one_speed(problem.speed, weight)
    ranges = Ranges(problem.position, values, weight, biased)
    return _from_bistatic(system, index, ranges) if channel.closed_form == "bistatic" else ranges


def _from_bistatic(system: System, index: int, bistatic: Ranges) -> Ranges:
    """Convert the paths that share one end: a transmitter that many stations hear, or a station that hears many.

    With its baseline added, a path is the range to its other end, with the distance r to the shared end as a bias. The
    shared end is then one more station with a range of zero, since |L − end| = r and |L − end| = −r have one square.
    That does not hold if the clock adds a bias of its own.
    """
    stations, metres, weight = bistatic[:3]
    shape = (*stations.shape[:2], system.lanes)
    transmitters = system.problem.parameters_by_station(index)[TRANSMITTER]
    ends = [jnp.broadcast_to(end, shape) for end in (transmitters, stations)]
    one, other = (Vector(end.swapaxes(0, 1)) for end in ends)
    metres = metres + (geodesic(one, other).length if system.structure.surface else norm(one - other))

    rows, heaviest = jnp.arange(len(weight), dtype=jnp.int32)[:, None], across(jnp.maximum, weight)
    is_best = rows == across(jnp.maximum, jnp.where(weight == heaviest, rows, 0))
    best = [across(jnp.add, jnp.where(is_best[:, None], end, 0)) for end in ends]
    sharing = [(weight > 0) & (end == place).all(1) for end, place in zip(ends, best)]
    by_transmitter = count_rows(sharing[0]) >= count_rows(sharing[1])
    shared, others = jnp.where(by_transmitter, *best), jnp.where(by_transmitter, *ends[::-1])
    weight = jnp.where(jnp.where(by_transmitter, *sharing), weight, 0)
    if not (bistatic.biased or system.structure.surface):  # On the surface, a negative distance means the far side.
        others = jnp.concatenate([others, shared[None]])
        metres = jnp.concatenate([metres, jnp.zeros_like(metres[:1])])
        weight = jnp.concatenate([weight, heaviest[None]])
    return Ranges(others, metres, weight, biased=True, signed=True)


def _from_pairs(system: System, index: int) -> tuple[ByStation, ByStation]:
    """Fit a value to each station from the pairs' differences. Only those linked to the best measured count."""
    count, dtype = system.structure.stations, system.structure.dtype
    stations = jnp.arange(count, dtype=jnp.int32)[:, None]

    def add(sums: tuple[Matrix, ByStation], pair: tuple[Array, ...]) -> tuple[tuple[Matrix, ByStation], None]:
        first, second, difference, weight = pair
        row = ((stations == first).astype(dtype) - (stations == second).astype(dtype)) * weight
        return (sums[0] + row[:, None] * row, sums[1] + row * (difference * weight)), None

    zeros = jnp.zeros((count, count, system.lanes), dtype)
    pairs = (*ends(system.problem, index)[:2], system.observed[index], system.weight[index])
    (laplacian, right), _ = lax.scan(add, (zeros, zeros[0]), pairs)
    degree = diagonal(laplacian)
    best = across(jnp.maximum, jnp.where(degree == across(jnp.maximum, degree), stations, 0))
    held = jnp.where(stations == best, degree, 0)  # One more row holds that station's value at zero.
    inverse = invert(laplacian + jnp.eye(count, dtype=dtype)[..., None] * held, degree * rank_tolerance(dtype) ** 0.5)
    connected = (
        matrix_vector(inverse, held) > 0.5
    )  # It is 1 for a station that moves with the held one, and otherwise 0.
    return matrix_vector(inverse, right), jnp.sqrt(reciprocal(diagonal(inverse), connected))


def _largest_group(system: System, index: int, weight: ByStation) -> ByStation:
    """Keep only the weights of the clock group with the most ranges, since the closed form has one bias."""
    structure = system.structure
    if structure.groups is None or not structure.sees(index, "bias"):
        return weight
    groups = jnp.asarray(structure.groups, jnp.int32)[:, None]
    counts = [count_rows((weight > 0) & (groups == group)) for group in range(max(structure.groups) + 1)]
    largest, most = jnp.zeros_like(counts[0]), counts[0]
    for group, count in enumerate(counts):
        largest, most = jnp.where(count > most, group, largest), jnp.maximum(count, most)
    return jnp.where(groups == largest, weight, 0)


def _of_one_speed(speed: ByStation, weight: ByStation) -> ByStation:
    """Keep only the weights of the fastest signal or of the slowest, whichever reached more stations."""
    used = weight > 0
    fast = used & (speed == across(jnp.maximum, jnp.where(used, speed, 0)))
    slow = used & (speed == across(jnp.minimum, jnp.where(used, speed, jnp.inf)))
    return jnp.where(jnp.where(count_rows(fast) > count_rows(slow), fast, slow), weight, 0)
