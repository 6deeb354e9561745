"""The derivatives of the measurements by what many targets share: the stations' offsets, positions and parameters.

Fitting those is least squares in the targets' unknowns x and the stations' shifts e together. Near a point, the
whitened residuals are b − A Δx − B Δe. This file gives A, b and B for a tile, in rows that all have independent noise
of unit variance. `calibrate` eliminates each target's x from them, and a track passes them to its smoother.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.vector import total
from .linalg import across, reciprocal
from .operands import Problem, Unknowns
from .rows import Row, Site, constraint_rows, design_row, map_rows, map_sites, residual, stacked
from .system import PerRow, System
from .whiten import Maker, dense_rows, site_rows

Whitened = Float[Array, "rows lanes"]
"""One number for each measurement, in the order of the channels, and zero for one that is missing."""
Design = Float[Array, "rows columns lanes"]
"""Whitened rows of A, each with its residual in a last column."""


class Shifts(NamedTuple):
    """Corrections to the stations' offsets, positions, velocities and parameters, each in the shape of its original."""

    offsets: dict[int, Any]
    """The corrections to the offsets, by channel."""
    position: Any = None
    velocity: Any = None
    parameters: dict[str, Any] | None = None
    """The corrections by name. Each applies to every channel that has a station parameter of that name."""


def shifted(problem: Problem, shifts: Shifts) -> Problem:
    """Return the problem with the shifts added to its stations' values."""

    def moved(value: Any, shift: Any) -> Any:
        return value if shift is None else shift if value is None else value + shift

    return problem._replace(
        position=moved(problem.position, shifts.position),
        velocity=moved(problem.velocity, shifts.velocity),
        offsets=tuple(moved(offset, shifts.offsets.get(index)) for index, offset in enumerate(problem.offsets)),
        station_parameters=tuple(
            {name: moved(rows, (shifts.parameters or {}).get(name)) for name, rows in own.items()}
            for own in problem.station_parameters
        ),
    )


def scaled_errors(problem: Problem, errors: Shifts) -> Shifts:
    """Convert a tile's station errors from multiples of their sigmas to shifts in their own units."""

    def of_vectors(error: Any, sigma: Any) -> Any:
        return None if error is None else error * jnp.atleast_2d(sigma)[:, None]

    return Shifts(
        {index: error * problem.offset_sigma(index) for index, error in errors.offsets.items()},
        of_vectors(errors.position, problem.position_sigma),
        of_vectors(errors.velocity, problem.velocity_sigma),
    )


def is_steady(vectors: Float[Array, "*tracks epochs stations axes"]) -> Bool[Array, "*tracks 1 stations 1"]:
    """Whether each station's position, or velocity, is the same at all the epochs that give one."""
    known = ~jnp.isnan(vectors)
    highest = vectors.max(-3, keepdims=True, where=known, initial=-jnp.inf)
    return (highest <= vectors.min(-3, keepdims=True, where=known, initial=jnp.inf)).all(-1, keepdims=True)


def residuals(system: System, x: Unknowns) -> PerRow:
    """Return observed minus predicted, in each kind's own unit, with zero for a missing measurement."""
    values = map_rows(system, lambda site, index: residual(system.problem, site, index, x))
    return tuple(jnp.where(weight > 0, value, 0) for value, weight in zip(values, system.weight))


def with_hidden_offsets(system: System, x: Unknowns) -> Unknowns:
    """Set each hidden offset in `x` to a weighted mean of its residuals, so that the residuals keep their digits."""
    structure = system.structure
    if not structure.hidden:
        return x
    public = x[: structure.public]
    values = residuals(system, jnp.concatenate([public, jnp.zeros_like(x[: len(structure.hidden)])]))
    means = []
    for index in structure.hidden:
        mass = across(jnp.add, system.weight[index])
        means.append(across(jnp.add, system.weight[index] * values[index]) * reciprocal(mass, mass > 0))
    return jnp.concatenate([public, jax.lax.stop_gradient(jnp.stack(means))])


def whitened(system: System, x: Unknowns, values: PerRow) -> Whitened:
    """Whiten values that are in the kinds' own units, as the residuals are whitened, by the V that holds at `x`."""
    values = tuple(jnp.broadcast_to(value, weight.shape) for value, weight in zip(values, system.weight))
    column = system.structure.size

    def make(site: Site, index: int) -> Row:
        return {column: site.observed[index]}

    return _all_rows(system._replace(observed=values), x, make, range(column, column + 1))[:, 0]


def design(system: System, x: Unknowns) -> Design:
    """Return the whitened rows of A and b for the measurements."""

    def make(site: Site, index: int) -> Row:
        return design_row(system.problem, site, index, x)

    return _all_rows(system, x, make, range(system.structure.size + 1))


def prior_design(system: System, x: Unknowns) -> Design:
    """Return the whitened rows of A and b for the priors, the signal's speed and the surface constraint."""
    structure, lanes = system.structure, system.lanes
    blocks = [stacked(row, range(structure.size + 1), lanes)[None] for row in constraint_rows(system, x)]
    if (rows := system.prior_rows) is not None and system.prior_mean is not None:
        gap = total(rows[:, column] * (system.prior_mean[column] - x[column]) for column in range(structure.public))
        blocks.append(jnp.concatenate([jnp.broadcast_to(rows, (*rows.shape[:2], lanes)), gap[:, None]], axis=1))
    return jnp.concatenate([jnp.zeros((0, structure.size + 1, lanes), structure.dtype), *blocks])


def shift_slopes(system: System, x: Unknowns, like: Shifts) -> Callable[[Shifts], Whitened]:
    """Return B as a linear function, from shifts that are shaped as `like` to changes of the whitened predictions."""

    def predictions(shifts: Shifts) -> PerRow:
        # `screen` has subtracted the offsets from the observations, so the predictions lack them and their shifts are
        # added here.
        values = residuals(system._replace(problem=shifted(system.problem, shifts)), x)
        return tuple(shifts.offsets.get(index, 0) - value for index, value in enumerate(values))

    def slopes(shifts: Shifts) -> Whitened:
        return whitened(system, x, jax.jvp(predictions, (jax.tree.map(jnp.zeros_like, like),), (shifts,))[1])

    return slopes


def _all_rows(system: System, x: Unknowns, make: Maker, columns: range) -> Float[Array, "rows columns lanes"]:
    if system.correlation is not None:
        return dense_rows(system, x, make, columns)

    def of_site(site: Site) -> dict[int, Array]:
        rows = site_rows(system, site, x, make)
        return {index: stacked(row, columns, system.lanes) for index, row in zip(site.weight, rows)}

    return jnp.concatenate(map_sites(system, of_site))
