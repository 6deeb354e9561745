"""The measurement equations of a batch, linearised at its fixes, with the parts of their noise kept apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import jaxtdoa as jt

from ...._batch import lane_count, per_target
from ...._equations.operands import Problem, in_dtype, pack, pack_state, to_unknowns
from ...._equations.pairs import ends, row_sigmas
from ...._equations.rows import Site, design_row, map_rows, stacked, station_error_count, station_slopes
from ...._equations.shared import prior_design, with_hidden_offsets
from ...._equations.structure import Structure
from ...._equations.system import System, screen
from ...._solver.arguments import as_observations, pack_observations
from ..packing.batches import Batch


class LinearisedRows(NamedTuple):
    """The rows of each kind in turn, and then those of any prior. Differences have a row for their reference too."""

    design: Float[np.ndarray, "*fixes rows columns"]
    """The design matrix A, with the residual as a last column."""
    sigma: Float[np.ndarray, "*fixes rows"]
    """The standard deviation of the row's own noise. It is zero where there is no measurement."""
    slot: Int[np.ndarray, "*fixes rows ends"]
    """The slot of the row's station and, for differences whose pairs change, also that of its reference."""
    effect: Float[np.ndarray, "*fixes rows ends errors"]
    """The change in the row from one sigma of each of that station's errors. The first error is its offset."""


def linearise(batch: Batch, state: jt.State) -> tuple[Structure, LinearisedRows]:
    """Linearise the equations at `state`, in which NaN is treated as zero."""
    arrays = as_observations(batch.model, batch.observed)
    problem = pack(batch.model, arrays)
    structure = problem.structure
    operands = problem, pack_observations(batch.model, structure, arrays), pack_state(structure, "state", state)
    return structure, LinearisedRows(*map(np.asarray, per_target(_tile, operands)))


def _tile(operands: tuple[Problem, list[Any], dict[str, Any]]) -> tuple[Array, ...]:
    structure, lanes = operands[0].structure, lane_count(operands)
    problem, observed, state = in_dtype(structure, operands)
    system = screen(problem, observed, lanes)
    x = with_hidden_offsets(system, jnp.nan_to_num(to_unknowns(structure, state, lanes)))

    def design(site: Site, index: int) -> Array:
        return stacked(design_row(system.problem, site, index, x), range(structure.size + 1), lanes)

    sigmas = [jnp.where(weight > 0, sigma, 0) for weight, sigma in zip(system.weight, row_sigmas(system.problem))]
    prior = prior_design(system, x)
    # The rows of a prior are whitened already, and belong to no station.
    of_stations = (jnp.pad(part, [(0, len(prior))] + [(0, 0)] * (part.ndim - 1)) for part in _stations(system, x))
    return (
        jnp.concatenate([*map_rows(system, design), prior]),
        jnp.concatenate([*sigmas, jnp.any(prior[:, :-1] != 0, axis=1).astype(prior.dtype)]),
        *of_stations,
    )


def _stations(system: System, x: Array) -> tuple[Int[Array, "rows ends lanes"], Float[Array, "rows ends errors lanes"]]:
    """The `slot` and `effect` of the measurements' rows."""
    problem, structure, lanes = system.problem, system.structure, system.lanes
    errors, count = station_error_count(problem), 1 + structure.has_pairs

    def of_site(site: Site, index: int) -> Array:
        effects = []
        for sign, end in [(1, site), (-1, site.other or Site({}, {}))][:count]:
            # The first place is kept for the offset.
            slopes = {-1: jnp.zeros_like(x[0])} | station_slopes(problem, end, index, x)
            effects.append(sign * stacked(slopes, range(-1, errors), lanes))
        return jnp.stack(effects)

    slots, effects = [], []
    for index, slopes in enumerate(map_rows(system, of_site)):
        rows, offset = len(slopes), problem.offset_sigma(index)
        own = [jnp.arange(rows, dtype=jnp.int32)[:, None]] * count
        stations = ends(problem, index)[:2] if structure.channels[index].pairs else own
        slots.append(jnp.stack([jnp.broadcast_to(end, (rows, lanes)) for end in stations], axis=1))
        effects.append(slopes if offset is None else slopes.at[:, 0, 0].set(jnp.broadcast_to(offset, (rows, lanes))))
    return jnp.concatenate(slots), jnp.concatenate(effects)
