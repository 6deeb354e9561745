"""Screening a tile's input into a system of measurement equations.

What leaves here is finite: a missing or bad measurement is one with a weight of zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.vector import total
from .covariances import by_channel, correlate, deviations, isolate, over_rows, whiten_prior
from .linalg import Mask, Matrix, Root, across, cholesky, diagonal, reciprocal
from .operands import Problem, Tree, Unknowns
from .structure import Structure

PerRow = tuple[Float[Array, "rows lanes"], ...]
"""One array for each channel."""

STAND_IN = 1234.5678  # Where a missing station is put: anywhere that a target is not likely to be exactly.


class System(NamedTuple):
    problem: Problem
    observed: PerRow
    """Less their offsets."""
    weight: PerRow
    """1 / sigma."""
    correlation: Matrix | None
    root: Root | None
    """Of `correlation`, over the rows in use."""
    prior_mean: Unknowns | None
    prior_rows: Float[Array, "rows unknowns lanes"] | None
    """Whitened."""
    bad: Mask

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def lanes(self) -> int:
        return len(self.bad)

    def magnitude(self) -> Float[Array, " lanes"]:
        """The chi2 of predicting zero. Times epsilon², it is what rounding the observations costs."""
        return total(across(jnp.add, (value * weight) ** 2) for value, weight in zip(self.observed, self.weight))

    def rows_used(self) -> Int[Array, " lanes"]:
        used = list(self.weight) if self.prior_rows is None else [*self.weight, diagonal(self.prior_rows)]
        return total(_count(rows > 0) for rows in used)

    def rows_using(self, part: str) -> Int[Array, " lanes"]:
        counts = (
            _count(weight > 0) for weight, channel in zip(self.weight, self.structure.channels) if part in channel.uses
        )
        return sum(counts, jnp.zeros(self.lanes, jnp.int32))

    def stations_used(self) -> Bool[Array, "stations lanes"]:
        weights = [weight for weight, channel in zip(self.weight, self.structure.channels) if channel.per_station]
        return total([jnp.zeros((self.structure.stations, self.lanes), self.structure.dtype), *weights]) > 0

    def lacks_rates(self) -> Mask:
        """Whether the rows that bear on the velocity are too few to fix it."""
        return self.rows_using("velocity") < self.structure.motion

    def spare_rows(self) -> Int[Array, " lanes"]:
        """The degrees of freedom that a count promises, before any geometry is known. It errs upwards."""
        structure = self.structure
        taken = jnp.minimum(self.rows_using("velocity"), structure.motion) + jnp.minimum(self.rows_using("bias"), 1)
        for index in structure.hidden:
            if "velocity" not in structure.channels[index].uses:
                taken += jnp.minimum(_count(self.weight[index] > 0), 1)
        return self.rows_used() - taken - structure.dimension

    def keeping(self, kept: Sequence[Bool[Array, "rows lanes"]]) -> "System":
        weight = tuple(jnp.where(keep, weight, 0) for keep, weight in zip(kept, self.weight))
        system = self._replace(weight=weight)
        return system if self.correlation is None else system._replace(root=cholesky(system.live_correlation()))

    def live_correlation(self) -> Matrix:
        assert self.correlation is not None
        return isolate(self.correlation, jnp.concatenate(self.weight) > 0)


def place_stations(problem: Problem) -> tuple[Problem, list[Bool[Array, "rows lanes"]]]:
    """The problem with finite stations, and the rows of each channel whose station is known."""
    structure, position, velocity = problem.structure, problem.position, problem.velocity
    placed = _on_all_axes(~jnp.isnan(position))
    moving = placed if velocity is None else placed & _on_all_axes(~jnp.isnan(velocity))
    known = [
        (moving if "velocity" in channel.uses else placed) if channel.per_station else jnp.ones((1, 1), bool)
        for channel in structure.channels
    ]
    position = jnp.where(placed[:, None], position, STAND_IN)
    velocity = None if velocity is None else jnp.where(jnp.isnan(velocity), 0, velocity)
    return problem._replace(position=position, velocity=velocity), known


def screen(problem: Problem, observed: Sequence[Float[Array, "observations lanes"]], lanes: int) -> System:
    structure = problem.structure
    problem, known = place_stations(problem)
    values = [_with_reference(structure, index, value) for index, value in enumerate(observed)]
    present = [~jnp.isnan(value) & station for value, station in zip(values, known)]
    covariance, sigmas = None, problem.sigmas
    if problem.covariance is not None:
        covariance = over_rows(structure, problem.covariance, present)
        sigmas = by_channel(structure, deviations(covariance))

    faults, weight, shifted = [], [], []
    for index, (value, here, sigma, offset) in enumerate(zip(values, present, sigmas, problem.offsets)):
        sound = sigma > 0
        if offset is not None:
            sound &= jnp.isfinite(offset)
        if structure.channels[index].per_station:
            sound &= _sound_stations(problem)
        faults.append(across(jnp.logical_or, jnp.isinf(value) | (here & ~sound)))
        live = jnp.isfinite(value) & here & sound
        weight.append(jnp.where(live, reciprocal(sigma, (sigma > 0) & (sigma < jnp.inf)), 0))
        shifted.append(jnp.where(live, value if offset is None else value - offset, 0))
    if (spread := problem.position_sigma) is not None:
        problem = problem._replace(position_sigma=jnp.where(jnp.isfinite(spread), spread, 0))

    weight, shifted = (tuple(jnp.broadcast_to(a, (len(a), lanes)) for a in rows) for rows in (weight, shifted))
    correlation = root = mean = prior_rows = None
    if covariance is not None:
        correlation, root, fault = correlate(covariance, jnp.concatenate(weight))
        faults.append(fault)
    if problem.prior is not None:
        mean, prior_rows, fault = whiten_prior(structure, problem.prior, lanes)
        faults.append(fault)
    bad = jnp.stack([jnp.broadcast_to(fault, lanes) for fault in faults]).any(0)
    return System(problem, shifted, weight, correlation, root, mean, prior_rows, bad)


def choose(mask: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def _count(rows: Bool[Array, "rows lanes"]) -> Int[Array, " lanes"]:
    return across(jnp.add, rows.astype(jnp.int32))


def _on_all_axes(holds: Bool[Array, "stations axes lanes"]) -> Bool[Array, "stations lanes"]:
    return across(jnp.logical_and, holds.swapaxes(0, 1))


def _sound_stations(problem: Problem) -> Bool[Array, "stations lanes"]:
    sound = _on_all_axes(jnp.isfinite(problem.position))
    if problem.velocity is not None:
        sound &= _on_all_axes(jnp.isfinite(problem.velocity))
    spread = problem.position_sigma
    return sound if spread is None else sound & (spread >= 0) & (spread < jnp.inf)


def _with_reference(structure: Structure, index: int, values: Array) -> Array:
    if (reference := structure.reference(index)) is None:
        return values
    own = jnp.where(across(jnp.logical_or, ~jnp.isnan(values)), jnp.zeros_like(values[:1]), jnp.nan)
    return jnp.concatenate([values[:reference], own, values[reference:]])
