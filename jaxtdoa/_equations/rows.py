"""The rows of eq. (15), a few stations at a time: values from a kind's function, and A from `jax.jacfwd`.

A loop over the stations compiles once however many there are, and keeps their rows in cache.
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
"""The entries that are not always zero, by column. The column after the last unknown is the residual."""
Point = Sequence[Scalar] | Unknowns
Carry = TypeVar("Carry")

BLOCK = 8  # The most stations taken together. Their products are summed in registers, which saves a seventh.
SLOWEST = 0.01  # Of the stated speed. A wild step must not take the fitted one to zero or below.


class Site(NamedTuple):
    """One station and its measurements, by channel. The kinds that need no station share a site with none."""

    observed: dict[int, Scalar]
    weight: dict[int, Scalar]
    position: Float[Array, "axes lanes"] | None = None
    velocity: Float[Array, "axes lanes"] | None = None
    position_sigma: Scalar | None = None
    group: Int[Array, ""] | None = None
    speed: Scalar | None = None
    """The station's own signal speed, where they differ."""
    other: "Site | None" = None
    """For one of changing pairs, the station whose value is taken off."""
    velocity_sigma: Scalar | None = None
    drift_group: Int[Array, ""] | None = None
    parameters: dict[int, dict[str, Float[Array, "size lanes"]]] | None = None
    """By channel and name, the station's own row of each parameter."""

    @property
    def is_uncertain(self) -> bool:
        return self.position_sigma is not None or self.velocity_sigma is not None


def _sites(system: System) -> list[Site]:
    """The stations' sites, stacked; the site of the kinds that need no station; and those of each kind of pairs."""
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
    """Visit the sites a block at a time. What `visit` gives for each channel comes back joined over its rows."""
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
    """What `function` gives for each channel, stacked over that channel's rows."""
    return scan_blocks(system, lambda _, block: (None, jax.vmap(function)(block)), None)[1]


def map_rows(system: System, function: Callable[[Site, int], Array]) -> list[Array]:
    """The same, of a function of a site and one of its channels."""
    return map_sites(system, lambda site: {index: function(site, index) for index in site.weight})


def predicted(problem: Problem, site: Site, index: int, x: Point) -> Scalar:
    """A channel's value at one site."""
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
    """The unknowns as a channel sees them from a site."""
    structure, channel = problem.structure, problem.structure.channels[index]
    zero = jnp.zeros(1, structure.dtype)
    position, biases, velocity, drift, error = ([x[column] for column in structure.sees(index, part)] for part in PARTS)
    if site.group is not None:
        biases = [jnp.where(site.group == group, bias, 0) for group, bias in enumerate(biases)]
    if site.drift_group is not None:
        drift = [jnp.where(site.drift_group == group, rate, 0) for group, rate in enumerate(drift)]
    if site.speed is not None and channel.timed:  # A clock's error is a time, and so fewer metres of a slower signal.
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
    """By channel, how many sigmas its rows change by from the first point to the second, and on to the third."""

    def change(site: Site, index: int) -> Array:
        values, weight = jax.vmap(lambda x: predicted(system.problem, site, index, x))(points), site.weight[index]
        return jnp.where(weight > 0, weight * wrapped(system.problem, index, values[1:] - values[:-1]), 0)

    return [(rows[:, 0], rows[:, 1]) for rows in map_rows(system, change)]


def slopes(function: Callable[[Any], Scalar], point: Point, columns: Sequence[int]) -> Row:
    """Partial derivatives, each from its own `jacfwd`, so that JAX drops the terms that it knows are zero.

    Targets are independent, so one nudge shared by all the lanes gives each its own derivative.
    """
    values = list(point)

    def nudged(nudge: Array, column: int) -> Scalar:
        return function([value + nudge if place == column else value for place, value in enumerate(values)])

    return {column: jax.jacfwd(nudged)(jnp.zeros((), values[0].dtype), column) for column in columns}


def design_row(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """One row of A, eq. (19), with its residual."""
    structure = problem.structure
    columns = [column for part in PARTS for column in structure.sees(index, part)]
    columns += [structure.hidden[index]] if index in structure.hidden else []
    row = slopes(lambda x: predicted(problem, site, index, x), x, columns)
    return row | {structure.size: residual(problem, site, index, x)}


def cancelled(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """For a pair, the size of one station's own slope in position. It stands in the column after the residual's."""
    if site.other is None:
        return {}
    row = slopes(lambda x: predicted(problem, site._replace(other=None), index, x), x, problem.structure.vectors[0])
    return {problem.structure.size + 1: norm(Vector(row.values()))}


def constraint_rows(system: System, x: Point, *, only_residuals: bool = False) -> Iterator[Row]:
    """The whitened rows that no station measures."""
    for function, columns, weight in each_constraint(system.structure, system.constraints):
        row = {} if only_residuals else slopes(function, x, columns)
        yield weighted(row | {system.structure.size: -function(x)}, weight)


def station_error_count(problem: Problem) -> int:
    """How many independent errors an uncertain station has: one for each axis of its position, and of its velocity."""
    return problem.structure.dimension * sum(s is not None for s in (problem.position_sigma, problem.velocity_sigma))


def station_slopes(problem: Problem, site: Site, index: int, x: Point) -> Row:
    """How far a value moves with each of its station's errors, at one sigma."""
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
    """A row times its weight. One with no weight is zero, whatever its function gave."""
    return {column: jnp.where(weight > 0, entry * weight, 0) for column, entry in row.items()}


def stacked(row: Row, columns: Sequence[int], lanes: int) -> Float[Array, "columns *rows lanes"]:
    zero = jnp.zeros_like(next(iter(row.values())))
    return jnp.stack([jnp.broadcast_to(row.get(column, zero), (*zero.shape[:-1], lanes)) for column in columns])


def as_observed(problem: Problem, rows: Sequence[Array], *, differenced: bool = True) -> PerRow:
    """Each channel's rows without the reference's, which by default is taken off the others."""
    results = list(rows)
    for index in problem.structure.hidden:
        reference = problem.structure.reference(index) or 0
        before, own, after = jnp.split(rows[index], [reference, reference + 1])
        others = jnp.concatenate([before, after])
        results[index] = others - own if differenced else others
    return tuple(results)
