"""Screening: checking the values of a tile's input, and turning it into a system of measurement equations.

Every number that leaves here is finite. A missing or invalid measurement becomes one with a weight of zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.channel import TRANSMITTER
from .._problem.geodesic import is_antipodal
from .._problem.vector import Vector, total
from .constraints import Constraints, constrain
from .covariances import by_channel, correlate, deviations, isolate, over_rows, whiten_prior
from .linalg import Mask, Matrix, Root, across, cholesky, count_rows, diagonal, identity, reciprocal
from .operands import Problem, Tree, Unknowns
from .pairs import at_both, ends, row_sigmas
from .structure import Structure

PerRow = tuple[Float[Array, "rows lanes"], ...]
"""One array for each channel."""

STAND_IN = 1234.5678  # A missing station is given this coordinate, since no target is likely to be exactly there.


class System(NamedTuple):
    """The measurement equations of a tile of targets. `bad` marks the targets whose input is invalid."""

    problem: Problem
    observed: PerRow
    """The observations minus their known offsets."""
    weight: PerRow
    """The reciprocal of each row's sigma, or zero for a row that is not used."""
    correlation: Matrix | None
    root: Root | None
    """The Cholesky factor of `correlation`, over the rows in use."""
    prior_mean: Unknowns | None
    prior_rows: Float[Array, "rows unknowns lanes"] | None
    """The prior's whitened rows of A."""
    bad: Mask
    constraints: Constraints | None = None

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def lanes(self) -> int:
        return len(self.bad)

    def magnitude(self) -> Float[Array, " lanes"]:
        """Return the chi2 of predicting zero. Times epsilon², this is the chi2 of the observations' rounding."""
        return total(across(jnp.add, (value * weight) ** 2) for value, weight in zip(self.observed, self.weight))

    def rows_used(self) -> Int[Array, " lanes"]:
        used = list(self.weight) if self.prior_rows is None else [*self.weight, diagonal(self.prior_rows)]
        if self.constraints is not None:
            used.append(jnp.stack(list(self.constraints.weight.values())))
        return total(count_rows(rows > 0) for rows in used)

    def stations_used(self) -> Bool[Array, "stations lanes"]:
        structure = self.structure
        weights = [weight for weight, channel in zip(self.weight, structure.channels) if channel.per_station]
        used = total([jnp.zeros((structure.stations, self.lanes), structure.dtype), *weights]) > 0
        stations = jnp.arange(structure.stations, dtype=jnp.int32)[:, None]

        def mark(used: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            first, second, weight = row
            return used | (((stations == first) | (stations == second)) & (weight > 0)), None

        for index, channel in enumerate(structure.channels):
            if channel.pairs:
                used = jax.lax.scan(mark, used, (*ends(self.problem, index)[:2], self.weight[index]))[0]
        return used

    def places(self) -> tuple[Float[Array, "places axes lanes"], Bool[Array, "places lanes"]]:
        """Return the positions of the stations and then of any transmitters, and which of them are in use."""
        places, used = [self.problem.position], [self.stations_used()]
        for index, channel in enumerate(self.structure.channels):
            if channel.has_transmitter:
                transmitters, heard = self.problem.parameters_by_station(index)[TRANSMITTER], self.weight[index] > 0
                places.append(transmitters)
                used.append(heard if len(transmitters) > 1 else across(jnp.logical_or, heard)[None])
        if len(places) == 1:
            return places[0], used[0]
        places = [jnp.broadcast_to(place, (*place.shape[:-1], self.lanes)) for place in places]
        return jnp.concatenate(places), jnp.concatenate(used)

    def has_antipode(self, x: Unknowns) -> Mask:
        """Whether `x` is nearly opposite a station in use, so that no single geodesic joins them."""
        return across(jnp.logical_or, self._antipodal(x) & self.stations_used())

    def is_far_side(self, x: Unknowns) -> Mask:
        """Whether `x` is opposite all the stations, where differences along the ground have a spurious solution."""
        if not self.structure.surface:
            return jnp.zeros(self.lanes, bool)
        used = self.stations_used()
        return across(jnp.logical_or, used) & across(jnp.logical_and, self._antipodal(x) | ~used)

    def _antipodal(self, x: Unknowns) -> Bool[Array, "stations lanes"]:
        return is_antipodal(Vector(self.problem.position.swapaxes(0, 1)), Vector(x[:3, None]))

    def rows_using(self, part: str) -> Int[Array, " lanes"]:
        weights = (weight for weight, channel in zip(self.weight, self.structure.channels) if part in channel.uses)
        return sum((count_rows(weight > 0) for weight in weights), jnp.zeros(self.lanes, jnp.int32))

    def lacks_rates(self) -> Mask:
        """Whether the rows that depend on the velocity are too few to determine it."""
        return self.rows_using("velocity") < self._unknowns_of_rates()

    def _unknowns_of_rates(self) -> Int[Array, " lanes"] | int:
        """Count the unknowns that only rates can determine. The drift of a group with no measurement does not count."""
        structure = self.structure
        if structure.drift_groups is None:
            return structure.motion
        weight = total(weight for weight, channel in zip(self.weight, structure.channels) if "drift" in channel.uses)
        groups = jnp.asarray(structure.drift_groups, jnp.int32)[:, None]
        heard = (across(jnp.logical_or, (weight > 0) & (groups == group)) for group in set(structure.drift_groups))
        return structure.motion - 1 + jnp.maximum(total(map(jnp.int32, heard)), 1)

    def spare_rows(self) -> Int[Array, " lanes"]:
        """Estimate the degrees of freedom by counting rows and unknowns, ignoring the geometry. It may be too high."""
        structure = self.structure
        taken = jnp.minimum(self.rows_using("velocity"), self._unknowns_of_rates())
        taken += jnp.minimum(self.rows_using("bias"), 1)
        for index in structure.hidden:
            if "velocity" not in structure.channels[index].uses:
                taken += jnp.minimum(count_rows(self.weight[index] > 0), 1)
        if fixed := structure.fits_speed + (structure.surface and bool(structure.parts["velocity"])):
            taken += fixed  # The speed and the vertical velocity each have a row of their own.
        return self.rows_used() - taken - structure.dimension

    def keeping(self, kept: Sequence[Bool[Array, "rows lanes"]]) -> "System":
        """Return the system with only the `kept` rows in use."""
        weight = tuple(jnp.where(keep, weight, 0) for keep, weight in zip(kept, self.weight))
        system = self._replace(weight=weight)
        return system if self.correlation is None else system._replace(root=cholesky(system.live_correlation()))

    def live_correlation(self) -> Matrix:
        assert self.correlation is not None
        return isolate(self.correlation, jnp.concatenate(self.weight) > 0)


def place_stations(problem: Problem) -> tuple[Problem, list[Bool[Array, "rows lanes"]]]:
    """Replace the NaNs of missing stations by finite numbers, and mark each channel's rows whose station is known."""
    structure, position, velocity = problem.structure, problem.position, problem.velocity
    placed = _on_all_axes(~jnp.isnan(position))
    moving = placed if velocity is None else placed & _on_all_axes(~jnp.isnan(velocity))
    known = [
        _by_row(problem, index, moving if "velocity" in channel.uses else placed)
        for index, channel in enumerate(structure.channels)
    ]
    for index, parameters in enumerate(problem.station_parameters):
        for rows in parameters.values():
            known[index] &= _on_all_axes(~jnp.isnan(rows))
    parameters = jax.tree.map(lambda rows: jnp.where(jnp.isnan(rows), 1, rows), problem.station_parameters)
    position = jnp.where(placed[:, None], position, STAND_IN)
    velocity = None if velocity is None else jnp.where(jnp.isnan(velocity), 0, velocity)
    return problem._replace(position=position, velocity=velocity, station_parameters=parameters), known


def screen(problem: Problem, observed: Sequence[Float[Array, "observations lanes"]], lanes: int) -> System:
    """Build the `System` of a tile: weigh each measurement, whiten the prior, and flag invalid input."""
    structure = problem.structure
    problem, known = place_stations(problem)
    values = [_with_reference(structure, index, value) for index, value in enumerate(observed)]
    present = [~jnp.isnan(value) & station for value, station in zip(values, known)]
    covariance, sigmas = None, _with_offset_sigmas(problem, row_sigmas(problem))
    if problem.covariance is not None:
        covariance = _with_offset_variances(problem, over_rows(structure, problem.covariance, present))
        sigmas = by_channel(structure, deviations(covariance))

    faults, weight, shifted = [], [], []
    for index, (value, here, sigma, offset) in enumerate(zip(values, present, sigmas, problem.offsets)):
        sound = sigma > 0
        if offset is not None:
            sound &= jnp.isfinite(offset)
        if (offset_sigma := problem.offset_sigma(index)) is not None:
            sound &= is_spread(offset_sigma)
        for rows in problem.parameters_by_station(index).values():
            sound &= _on_all_axes(jnp.isfinite(rows))
        if (channel := structure.channels[index]).per_station or channel.pairs:
            sound &= _by_row(problem, index, _sound_stations(problem))
        if channel.timed and problem.speed is not None:
            sound &= _by_row(problem, index, _is_speed(problem.speed))
        faults.append(across(jnp.logical_or, jnp.isinf(value) | (here & ~sound)))
        live = jnp.isfinite(value) & here & sound
        weight.append(jnp.where(live, reciprocal(sigma, (sigma > 0) & (sigma < jnp.inf)), 0))
        shifted.append(jnp.where(live, value if offset is None else value - offset, 0))
    spreads = {"position_sigma": problem.position_sigma, "velocity_sigma": problem.velocity_sigma}
    problem = problem._replace(**jax.tree.map(lambda spread: jnp.where(jnp.isfinite(spread), spread, 0), spreads))
    if problem.speed is not None:
        fastest = across(jnp.maximum, jnp.atleast_2d(jnp.where(_is_speed(problem.speed), problem.speed, 0)))
        fastest = jnp.where(fastest > 0, fastest, 1)
        speed = jnp.where(_is_speed(speed := jnp.atleast_2d(problem.speed)), speed, fastest[None])
        problem = problem._replace(speed=speed, fastest=fastest)

    weight, shifted = (tuple(jnp.broadcast_to(a, (len(a), lanes)) for a in rows) for rows in (weight, shifted))
    correlation = root = mean = prior_rows = None
    if covariance is not None:
        correlation, root, fault = correlate(covariance, jnp.concatenate(weight))
        faults.append(fault)
    elif problem.has_uncertain_stations and structure.has_pairs:
        # An uncertain station correlates all the pairs that it is in, which needs a full V.
        rows = sum(structure.row_counts)
        correlation = jnp.broadcast_to(jnp.eye(rows, dtype=structure.dtype)[..., None], (rows, rows, lanes))
        root = cholesky(isolate(correlation, jnp.concatenate(weight) > 0))
    if problem.prior is not None:
        mean, prior_rows, fault = whiten_prior(structure, problem.prior, lanes)
        faults.append(fault)
    constraints, more_faults = constrain(problem, weight, prior_rows, lanes)
    bad = jnp.stack([jnp.broadcast_to(fault, lanes) for fault in (*faults, *more_faults)]).any(0)
    return System(problem, shifted, weight, correlation, root, mean, prior_rows, bad, constraints)


def choose(mask: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def is_spread(sigma: Array) -> Array:
    """Mark the values that are valid as the sigma of a station's error: finite, and zero or more."""
    return (sigma >= 0) & (sigma < jnp.inf)


def _offset_variance(problem: Problem, index: int) -> Array | None:
    sigma = problem.offset_sigma(index)
    return None if sigma is None else jnp.where(is_spread(sigma), sigma, 0) ** 2


def _with_offset_sigmas(problem: Problem, sigmas: list[Array]) -> list[Array]:
    """Add each offset's variance to its measurement's, as is right for one epoch. An invalid sigma stays invalid."""
    widened = []
    for index, sigma in enumerate(sigmas):
        if (variance := _offset_variance(problem, index)) is not None:
            plain = (sigma > 0) & (sigma < jnp.inf)
            sigma = jnp.where(plain, jnp.sqrt(jnp.where(plain, sigma, 1) ** 2 + variance), sigma)
        widened.append(sigma)
    return widened


def _with_offset_variances(problem: Problem, covariance: Matrix) -> Matrix:
    """Add each offset's variance to the diagonal of a full V."""
    if not problem.offset_sigmas:
        return covariance
    lanes = max(sigma.shape[-1] for sigma in problem.offset_sigmas if sigma is not None)
    variances = []
    for index, rows in enumerate(problem.structure.row_counts):
        variance = _offset_variance(problem, index)
        variances.append(jnp.full((rows, lanes), 0 if variance is None else variance, covariance.dtype))
    is_variance = identity(covariance).astype(bool) & (covariance > 0)
    return covariance + jnp.where(is_variance, jnp.concatenate(variances), 0)


def _by_row(problem: Problem, index: int, holds: Bool[Array, "*stations lanes"]) -> Bool[Array, "*rows lanes"]:
    """Mark the rows of a channel for which `holds` is true of every station that the row needs."""
    channel = problem.structure.channels[index]
    if channel.pairs:
        return at_both(problem, index, holds)
    return holds if channel.per_station else jnp.ones((1, 1), bool)


def _is_speed(speed: Array) -> Array:
    return (speed > 0) & (speed < jnp.inf)


def _on_all_axes(holds: Bool[Array, "stations axes lanes"]) -> Bool[Array, "stations lanes"]:
    return across(jnp.logical_and, holds.swapaxes(0, 1))


def _sound_stations(problem: Problem) -> Bool[Array, "stations lanes"]:
    sound = _on_all_axes(jnp.isfinite(problem.position))
    if problem.velocity is not None:
        sound &= _on_all_axes(jnp.isfinite(problem.velocity))
    for spread in (problem.position_sigma, problem.velocity_sigma):
        if spread is not None:
            sound &= is_spread(spread)
    return sound


def _with_reference(structure: Structure, index: int, values: Array) -> Array:
    """Insert the reference's row among differences. It is observed as zero, unless all the differences are missing."""
    if (reference := structure.reference(index)) is None:
        return values
    own = jnp.where(across(jnp.logical_or, ~jnp.isnan(values)), jnp.zeros_like(values[:1]), jnp.nan)
    return jnp.concatenate([values[:reference], own, values[reference:]])
