"""The rows of eq. (15), a few stations at a time. A kind's function gives the values, and `jax.jacfwd` gives A.

A loop over the stations compiles once however many there are, and keeps their rows in the processor's cache.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._problem import earth
from .._problem.measurements import Station, Target, at_reception, at_transmission
from .._problem.vector import Scalar, Vector, norm, total
from .constraints import each_constraint
from .operands import Problem, Unknowns
from .pairs import at, ends
from .structure import PARTS
from .system import PerRow, System

Row = dict[int, Scalar]
"""A sparse row: its entries that are not always zero, by column. The column after the last unknown is the residual."""
Point = Sequence[Scalar] | Unknowns
Carry = TypeVar("Carry")

# At most this many stations are taken together. Summing their products in registers saves a seventh of the time.
BLOCK = 8
# The fitted speed is kept above this share of the stated one, so that a wild step cannot make it zero or negative.
SLOWEST = 0.01


class Site(NamedTuple):
    """One station, with its measurements by channel. Kinds such as `Altitude` share a site that has no station."""

    observed: dict[int, Scalar]
    weight: dict[int, Scalar]
    position: Float[Array, "axes lanes"] | None = None
    velocity: Float[Array, "axes lanes"] | None = None
    position_sigma: Scalar | None = None
    group: Int[Array, ""] | None = None
    speed: Scalar | None = None
    """The station's own signal speed, if the speeds differ between stations."""
    other: "Site | None" = None
    """For a difference between a pair, the station whose value is subtracted."""
    velocity_sigma: Scalar | None = None
    drift_group: Int[Array, ""] | None = None
    parameters: dict[int, dict[str, Float[Array, "size lanes"]]] | None = None
    """The station's own row of each parameter, by channel and name."""

    @property
    def is_uncertain(self) -> bool:
        return self.position_sigma is not None or self.velocity_sigma is not None


def _sites(system: System) -> list[Site]:
    """Return stacks of sites: one for the stations, one for kinds with no station, and one per kind of pairs."""
    problem, structure = system.problem, system.structure

    def site(*chosen: int) -> Site:
        return Site({k: system.observed[k] for k in chosen}, {k: system.weight[k] for k in chosen})

    def for_each_station(values: Any) -> Any:
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (structure.stations, *jnp.atleast_2d(a).shape[1:])), values)

    def numbers(groups: tuple[int, ...] | None) -> Array | None:
        return None if groups is None else jnp.asarray(groups, jnp.int32)

    channels = list(enumerate(structure.channels))
    stations = site(*(index for index, channel in channels if channel.per_station))._replace(
        position=problem.position,
        velocity=problem.velocity,
        position_sigma=for_each_station(problem.position_sigma),
        velocity_sigma=for_each_station(problem.velocity_sigma),
        group=numbers(structure.groups),
        drift_group=numbers(structure.drift_groups),
        parameters=for_each_station(dict(enumerate(problem.station_parameters))),
        speed=problem.speed if structure.several_speeds else None,
    )
    alone = site(*(index for index, channel in channels if not channel.per_station and not channel.pairs))

    def pairs(index: int) -> Site:
        bare = stations._replace(observed={}, weight={}, group=None, drift_group=None, parameters=None)
        first, second = (jax.tree.map(lambda a, end=end: at(a, end), bare) for end in ends(problem, index)[:2])
        return first._replace(observed=site(index).observed, weight=site(index).weight, other=second)

    paired = [pairs(index) for index, channel in channels if channel.pairs]
    return [sites for sites in (stations, alone, *paired) if sites.weight]


def scan_blocks(
    system: System, visit: Callable[[Carry, Site], tuple[Carry, dict[int, Any]]], carry: Carry
) -> tuple[Carry, list[Any]]:
    """Visit the sites a block at a time, and concatenate what `visit` returns for each channel over its rows."""
    results: dict[int, Any] = {}
    for sites in _sites(system):
        count = len(jax.tree.leaves(sites)[0])
        size = max(size for size in range(1, BLOCK + 1) if count % size == 0)
        if size == count:
            carry, joined = visit(carry, sites)
        else:  # A reverse derivative computes a block's values again: that is cheaper than storing them.
            blocks = jax.tree.map(lambda a, size=size: a.reshape(-1, size, *a.shape[1:]), sites)
            carry, stacks = jax.lax.scan(jax.checkpoint(visit, prevent_cse=False), carry, blocks)
            joined = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacks)
        results |= joined
    return carry, [results[index] for index in sorted(results)]


def map_sites(system: System, function: Callable[[Site], dict[int, Any]]) -> list[Any]:
    """Apply `function` to every site, and stack its result for each channel over that channel's rows."""
    return scan_blocks(system, lambda _, block: (None, jax.vmap(function)(block)), None)[1]


def map_rows(system: System, function: Callable[[Site, int], Array]) -> list[Array]:
    """Apply `function(site, channel)` to every row, and stack the results for each channel."""
    return map_sites(system, lambda site: {index: function(site, index) for index in site.weight})


def predicted(problem: Problem, site: Site, index: int, x: Point) -> Scalar:
    """Predict a channel's value at one site."""
    structure = problem.structure
    channel, target = structure.channels[index], _target(problem, site, index, x)
    rest = [jnp.zeros(1, structure.dtype)] * structure.dimension
    place, motion = (Vector(rest if part is None else part) for part in (site.position, site.velocity))
    own = (site.parameters or {}).get(index, {})
    station = Station(place, motion, structure.frame, structure.surface, bool(structure.earth_rotation), own)
    if structure.earth_rotation and site.position is not None and not channel.has_transmitter:
        station = (at_transmission if structure.earth_rotation == "uplink" else at_reception)(target, station)
    value = channel.function(target, station, *problem.parameters[index])
    if channel.in_seconds:
        value = value / (problem.fastest if site.speed is None else site.speed)
    if site.other is not None:
        return value - predicted(problem, site.other, index, x)
    return value + x[structure.hidden[index]] if index in structure.hidden else value


def _target(problem: Problem, site: Site, index: int, x: Point) -> Target:
    """Assemble the `Target` that a channel's function receives at a site, from the vector of unknowns."""
    structure, channel = problem.structure, problem.structure.channels[index]
    zero = jnp.zeros(1, structure.dtype)
    position, biases, velocity, drift, error = ([x[column] for column in structure.sees(index, part)] for part in PARTS)
    if site.group is not None:
        biases = [jnp.where(site.group == group, bias, 0) for group, bias in enumerate(biases)]
    if site.drift_group is not None:
        drift = [jnp.where(site.drift_group == group, rate, 0) for group, rate in enumerate(drift)]
    if site.speed is not None and channel.timed:  # A clock's error is a time, so it is fewer metres of a slower signal.
        biases, drift = ([part * (site.speed / problem.fastest) for part in parts] for parts in (biases, drift))
    slowness = 1 / jnp.maximum(1 + error[0] / problem.fastest, SLOWEST) if error else None
    place, motion = Vector(position), Vector(velocity or [zero] * structure.dimension)
    if structure.surface and channel.reads_all:  # A user's function must not pull the target off the ground.
        place, motion = earth.foot(place), earth.level(motion, place)
    return Target(place, motion, total(biases or [zero]), total(drift or [zero]), slowness)


def wrapped(problem: Problem, index: int, difference: Scalar) -> Scalar:
    period = problem.structure.channels[index].period
    return difference if period is None else difference - period * jnp.round(difference / period)


def residual(problem: Problem, site: Site, index: int, x: Point) -> Scalar:
    return wrapped(problem, index, site.observed[index] - predicted(problem, site, index, x))


def changes(system: System, points: Float[Array, "3 unknowns lanes"]) -> list[tuple[Array, Array]]:
    """Return, by channel, how many sigmas each row changes by from the first point to the second, and to the third."""

    def change(site: Site, index: int) -> Array:
        values, weight = jax.vmap(lambda x: predicted(system.problem, site, index, x))(points), site.weight[index]
        return jnp.where(weight > 0, weight * wrapped(system.problem, index, values[1:] - values[:-1]), 0)

    return [(rows[:, 0], rows[:, 1]) for rows in map_rows(system, change)]


def slopes(function: Callable[[Any], Scalar], point: Point, columns: Sequence[int]) -> Row:
    """Compute partial derivatives, each by its own `jacfwd`, so that JAX drops the terms that it knows are zero.

    Targets are independent, so one perturbation that they all share gives each its own derivative.
    """
    values = list(point)

    def nudged(nudge: Array, column: int) -> Scalar:
        return function([value + nudge if place == column else value for place, value in enumerate(values)])

    return {column: jax.jacfwd(nudged)(jnp.zeros((), values[0].dtype), column) for column in columns}


def design_row(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """Compute one row of the Jacobian A, eq. (19), with its residual from b, eq. (16)."""
    structure = problem.structure
    columns = [column for part in PARTS for column in structure.sees(index, part)]
    columns += [structure.hidden[index]] if index in structure.hidden else []
    row = slopes(lambda x: predicted(problem, site, index, x), x, columns)
    return row | {structure.size: residual(problem, site, index, x)}


def cancelled(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """For a pair, return the norm of its first station's gradient by position, in the column after the residual."""
    if site.other is None:
        return {}
    row = slopes(lambda x: predicted(problem, site._replace(other=None), index, x), x, problem.structure.vectors[0])
    return {problem.structure.size + 1: norm(Vector(row.values()))}


def constraint_rows(system: System, x: Point, *, only_residuals: bool = False) -> Iterator[Row]:
    """Yield the whitened rows of the pseudo-measurements in `constraints`."""
    for function, columns, weight in each_constraint(system.structure, system.constraints):
        row = {} if only_residuals else slopes(function, x, columns)
        yield weighted(row | {system.structure.size: -function(x)}, weight)


def station_error_count(problem: Problem) -> int:
    """Count an uncertain station's independent errors: one for each axis of its position, and of its velocity."""
    return problem.structure.dimension * sum(s is not None for s in (problem.position_sigma, problem.velocity_sigma))


def station_slopes(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """Return how far a predicted value moves for one sigma of each of its station's errors."""
    axes = range(problem.structure.dimension)
    if site.position is None:
        return {error: jnp.zeros_like(x[0]) for error in range(station_error_count(problem))}
    effects = []
    if site.position_sigma is not None:
        row = slopes(lambda place: predicted(problem, site._replace(position=place), index, x), site.position, axes)
        effects += [slope * site.position_sigma for slope in row.values()]
    if site.velocity_sigma is not None:
        velocity = jnp.zeros_like(site.position) if site.velocity is None else site.velocity
        row = slopes(lambda motion: predicted(problem, site._replace(velocity=motion), index, x), velocity, axes)
        effects += [slope * site.velocity_sigma for slope in row.values()]
    return dict(enumerate(effects))


def weighted(row: Row, weight: Scalar) -> Row:
    """Multiply a row by its weight. A row of weight zero becomes zero, even if its function gave NaN."""
    return {column: jnp.where(weight > 0, entry * weight, 0) for column, entry in row.items()}


def stacked(row: Row, columns: Sequence[int], lanes: int) -> Float[Array, "columns *rows lanes"]:
    zero = jnp.zeros_like(next(iter(row.values())))
    return jnp.stack([jnp.broadcast_to(row.get(column, zero), (*zero.shape[:-1], lanes)) for column in columns])


def as_observed(problem: Problem, rows: Sequence[Array], *, differenced: bool = True) -> PerRow:
    """Drop the reference's row from each kind of differences. If `differenced`, first subtract it from the others."""
    results = list(rows)
    for index in problem.structure.hidden:
        reference = problem.structure.reference(index) or 0
        before, own, after = jnp.split(rows[index], [reference, reference + 1])
        others = jnp.concatenate([before, after])
        results[index] = others - own if differenced else others
    return tuple(results)
