"""The normal equations of what all targets share, once each target's own unknowns are eliminated.

With B the slope of the observations in the shifts, and P = V⁻¹ − V⁻¹A (AᵀV⁻¹A)⁻¹AᵀV⁻¹, they are ΣBᵀPB and ΣBᵀPb.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..._equations.linalg import rank_tolerance
from ..._equations.structure import Structure
from ..._problem.kinds import Kind, pairs_of
from ..._problem.model import Model
from ..._problem.state import State
from ..forward import constraints_at, jacobian, predict
from .parameters import Parameters, Point

Unknowns = Float[Array, "*targets unknowns"]
Each = Float[Array, "*targets"]


class Terms(NamedTuple):
    """Each target's whole part in the fit."""

    slope: Float[Array, "*targets observations shifts"]
    """B, less what the target's unknowns can absorb."""
    pull: Float[Array, "*targets observations shifts"]
    """PB."""
    score: Float[Array, "*targets shifts"]
    """BᵀPb, with the prior's part."""
    gross: Float[Array, "*targets shifts"]
    """The diagonal of BᵀV⁻¹B: the information before the elimination, against which rounding is judged."""
    sources: Float[Array, "*targets observations rows"]
    """Each station's noise as it shows in the observations, at one sigma."""
    projector: Float[Array, "*targets observations observations"]
    weighted: Float[Array, "*targets observations"]
    """Pb."""
    chi2: Each
    dof: Each
    sound: Bool[Array, "*targets"]
    estimate: Unknowns
    covariance: Float[Array, "*targets unknowns unknowns"]


def flatten(structure: Structure, state: State | None, batch: tuple[int, ...], absent: float) -> Unknowns:
    """A state as the columns of A, with `absent` for a part that it lacks."""
    columns = []
    for part, places in structure.parts.items():
        value = None if state is None or not places else getattr(state, part)
        if value is not None and (part in ("drift", "speed_error") or (part == "bias" and structure.groups is None)):
            value = value[..., None]
        columns.append(jnp.full((*batch, len(places)), absent if value is None else value, structure.dtype))
    return jnp.concatenate(columns, axis=-1)


def _state(structure: Structure, x: Unknowns) -> State:
    position, bias, velocity, *numbers = (x[..., c.start : c.stop] if c else None for c in structure.parts.values())
    assert position is not None
    bias = bias if bias is None or structure.groups is not None else bias[..., 0]
    return State(position, velocity, bias, *(None if number is None else number[..., 0] for number in numbers))


def linearise(
    parameters: Parameters, point: Point, observed: Sequence[Array], x: Unknowns, free: Bool[Array, "*targets unknowns"]
) -> Terms:
    """The terms at `x`, of which the `free` unknowns are eliminated."""
    structure, model = parameters.structure, parameters.model_at(point)
    state, batch = _state(structure, x), x.shape[:-1]
    residual = _residual(structure, observed, predict(model, state))
    a = jacobian(model, state).astype(structure.dtype)
    sources = _sources(structure, model, batch)
    covariance = sources @ sources.mT if model.covariance is None else model.covariance.astype(structure.dtype)
    covariance = jnp.broadcast_to(covariance, (*residual.shape, residual.shape[-1]))
    present = ~jnp.isnan(residual)

    def kept(rows: Array) -> Array:
        return jnp.where(present[..., None] & jnp.isfinite(rows), rows, 0)

    b = [jnp.broadcast_to(_offset_slopes(parameters), (*residual.shape, len(parameters.ranges) * structure.stations))]
    if parameters.positions:
        b.append(kept(_station_slopes(structure, model, state)))
    elif (spread := model.stations.position_sigma) is not None:
        spread = jnp.broadcast_to(spread.astype(structure.dtype), (*batch, structure.stations))
        spread = jnp.repeat(spread, structure.dimension, -1)[..., None, :]
        errors = kept(_station_slopes(structure, model, state) * spread)
        covariance += errors @ errors.mT
    # A measurement with an infinite sigma is as good as missing.
    present &= (_diagonal(covariance) != jnp.inf) & ~jnp.isinf(sources).any(-1)
    sound = ~(present & ~jnp.isfinite(residual)).any(-1)
    covariance = jnp.where(present[..., None] & present[..., None, :], covariance, 0)
    weight, count = _inverse(covariance, _diagonal(covariance))
    sound &= count == present.sum(-1)

    a, b = jnp.where(free[..., None, :], kept(a), 0), kept(jnp.concatenate(b, axis=-1))
    residual, sources = kept(residual[..., None]), kept(sources)
    sound &= count > 0
    if (rows := constraints_at(model, state)) is not None:
        # They are more observations, of unit weight, that no shift and no station's noise bears on.
        more = jnp.where(free[..., None, :], rows[..., :-1].astype(a.dtype), 0)
        counts = (more != 0).any(-1)
        a, added = jnp.concatenate([a, more], -2), counts.shape[-1]
        residual = jnp.concatenate([residual, jnp.where(counts[..., None], rows[..., -1:].astype(a.dtype), 0)], -2)
        b, sources, weight = (_padded(array, added) for array in (b, sources, _padded(weight, added).mT))
        places = np.arange(present.shape[-1], weight.shape[-1])
        weight, count = weight.at[..., places, places].set(1), count + counts.sum(-1)
    gap, belief = _prior(structure, model, x, free)
    normal = a.mT @ weight @ a + belief
    inverse, rank = _inverse(normal, jnp.stack(structure.pooled(jnp.unstack(_diagonal(normal), axis=-1)), axis=-1))
    gain = inverse @ a.mT @ weight
    move, absorbed = gain @ residual + inverse @ belief @ gap, gain @ b
    residual, gap = residual - a @ move, gap - move
    weighted, slope = weight @ residual, b - a @ absorbed
    # Without a prior, P is a projection, and B may be reduced on both sides. Rounding then enters only squared.
    return Terms(
        slope=slope if model.prior is None or model.prior.mean is None else b,
        pull=weight @ slope,
        score=(slope.mT @ weighted - absorbed.mT @ belief @ gap)[..., 0],
        gross=(b * (weight @ b)).sum(-2),
        sources=sources,
        projector=weight - weight @ a @ gain,
        weighted=weighted[..., 0],
        chi2=(residual.mT @ weighted + gap.mT @ belief @ gap)[..., 0, 0],
        dof=(count + (_diagonal(belief) > 0).sum(-1) - rank).astype(structure.dtype),
        sound=sound,
        estimate=x + move[..., 0],
        covariance=inverse,
    )


def _padded(matrix: Array, rows: int) -> Array:
    return jnp.pad(matrix, [*[(0, 0)] * (matrix.ndim - 2), (0, rows), (0, 0)])


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _inverse(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """A symmetric matrix's inverse over the pivots that stand out from rounding at these sizes, and their number.

    It is Gauss-Jordan in plain operations: two batched LAPACK calls at once can deadlock.
    """
    floors = sizes * rank_tolerance(matrix.dtype)

    def sweep(matrix: Array, index: Array) -> tuple[Array, Array]:
        here = jnp.broadcast_to(jnp.arange(matrix.shape[-1]) == index, sizes.shape)
        row, column, pivot = matrix[..., index, :], matrix[..., index], matrix[..., index, index]
        counts = (pivot > floors[..., index]) & (pivot > 0)
        row = jnp.where(counts[..., None], jnp.where(here, 1, row) / jnp.where(counts, pivot, 1)[..., None], 0)
        rest = jnp.where(here[..., None] | here[..., None, :], 0, matrix)
        return rest - jnp.where(here, -1, column)[..., None] * row[..., None, :], counts

    inverse, counts = jax.lax.scan(sweep, matrix, jnp.arange(matrix.shape[-1]))
    return inverse, counts.sum(0)


def _residual(structure: Structure, observed: Sequence[Array], predicted: Sequence[Array]) -> Array:
    residuals = []
    for channel, seen, expected in zip(structure.channels, observed, predicted):
        gap = jnp.broadcast_to(seen, expected.shape) - expected
        residuals.append(gap if channel.period is None else gap - channel.period * jnp.round(gap / channel.period))
    return jnp.concatenate(residuals, axis=-1)


def _sources(structure: Structure, model: Model, batch: tuple[int, ...]) -> Array:
    blocks, sigmas = [], []
    for index, (kind, rows) in enumerate(zip(model.kinds, structure.row_counts)):
        block, reference = np.eye(rows, dtype=structure.dtype), structure.reference(index)
        blocks.append(block if reference is None else np.delete(block - block[reference], reference, axis=0))
        sigma = _row_sigma(kind, structure, batch) if model.covariance is None else 1
        sigmas.append(jnp.full((*batch, rows), sigma, structure.dtype))
    sigma = jnp.concatenate(sigmas, axis=-1)[..., None, :]
    pattern = jax.lax.broadcast_to_rank(block_diag(*blocks), sigma.ndim)
    return jnp.where(pattern != 0, pattern * jnp.where(sigma > 0, sigma, jnp.nan), 0)


def _row_sigma(kind: Kind, structure: Structure, batch: tuple[int, ...]) -> Array:
    if (pairs := pairs_of(kind)) is None:
        return kind.sigma
    sigma = jnp.full((*batch, structure.stations), kind.sigma, structure.dtype)
    ends = jnp.full((*batch, *pairs.shape[-2:]), jnp.nan_to_num(pairs), jnp.int32)
    return jnp.hypot(*(jnp.take_along_axis(sigma, end, -1) for end in jnp.unstack(ends, axis=-1)))


def _offset_slopes(parameters: Parameters) -> np.ndarray:
    structure, kinds = parameters.structure, range(len(parameters.model.kinds))
    kind_of = np.repeat(kinds, [structure.observations(index) for index in kinds])
    return np.eye(len(kind_of), dtype=structure.dtype)[:, np.isin(kind_of, parameters.ranges)]


def _station_slopes(
    structure: Structure, model: Model, state: State
) -> Float[Array, "*targets observations coordinates"]:
    position = model.stations.position.astype(structure.dtype)

    def moved(nudge: Array) -> Array:
        there = position + jnp.broadcast_to(nudge.reshape(position.shape[-2:]), position.shape)
        return jnp.concatenate(predict(eqx.tree_at(lambda model: model.stations.position, model, there), state), -1)

    return jax.jacfwd(moved)(jnp.zeros(structure.stations * structure.dimension, structure.dtype))


def _prior(
    structure: Structure, model: Model, x: Unknowns, free: Bool[Array, "*targets unknowns"]
) -> tuple[Array, Array]:
    """How far the prior's mean lies from `x`, as a column, and its information on the free unknowns."""
    batch, size, prior = x.shape[:-1], x.shape[-1], model.prior
    matrix = jnp.zeros((*batch, size, size), x.dtype)
    if prior is None or prior.mean is None:
        return matrix[..., :1], matrix
    if prior.covariance is None:
        places = np.arange(size)
        matrix = matrix.at[..., places, places].set(flatten(structure, prior.sigma, batch, jnp.nan) ** 2)
    else:
        span = prior.covariance.shape[-1]
        matrix = matrix.at[..., :span, :span].set(jnp.full((*batch, span, span), prior.covariance, x.dtype))
    gap = flatten(structure, prior.mean, batch, 0.0) - x
    speaks = free & jnp.isfinite(gap) & jnp.isfinite(_diagonal(matrix))
    matrix = jnp.where(speaks[..., None] & speaks[..., None, :], matrix, 0)
    return jnp.where(speaks, gap, 0)[..., None], _inverse(matrix, _diagonal(matrix))[0]
