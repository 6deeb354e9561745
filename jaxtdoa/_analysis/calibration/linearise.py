"""The normal equations of what all targets share, once each target's own unknowns are eliminated.

All rows here are whitened. Let b be a target's residuals, A their Jacobian in its own unknowns, and B their Jacobian in
the shifts. With the projector P = I − A (AᵀA)⁻¹Aᵀ, the normal matrix is ΣBᵀPB and the right-hand side is ΣBᵀPb.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._batch import Operand, lane_count, per_target
from ..._equations.covariances import by_channel
from ..._equations.linalg import Column, Matrix, across, diagonal, invert, rank_tolerance
from ..._equations.operands import Problem, in_dtype, pack
from ..._equations.shared import Shifts, design, prior_design, shift_slopes, whitened, with_hidden_offsets
from ..._equations.structure import Structure
from ..._equations.system import screen
from ..._problem.state import State
from .parameters import Parameters, Point

Unknowns = Float[Array, "*targets unknowns"]
Each = Float[Array, "*targets"]


class ReducedTerms(NamedTuple):
    """Each target's contribution to the fit, with its own unknowns eliminated."""

    slope: Float[Array, "*targets rows shifts"]
    """PB, which is B minus what the target's unknowns can absorb."""
    residual: Float[Array, "*targets rows"]
    """Pb, the residuals that are left once the target's unknowns are fitted."""
    gross: Float[Array, "*targets shifts"]
    """The diagonal of BᵀB: the information before the elimination, against which rounding is judged."""
    sources: Float[Array, "*targets rows noises"] | None
    """If the noise is fitted, P times each station's noise at one sigma."""
    noisy: Bool[Array, "*targets noises"] | None
    """Which of those sources of noise the target's measurements have."""
    chi2: Each
    dof: Each
    sound: Bool[Array, "*targets"]
    estimate: Unknowns
    covariance: Float[Array, "*targets unknowns unknowns"]


class _Rows(NamedTuple):
    """A target's whitened rows. Those of its measurements come first, and only they have slopes and sources."""

    design: Array
    """The columns of A for the free unknowns, including the hidden offsets, and then b as the last column."""
    inverse: Array
    """The inverse of AᵀA."""
    slopes: Array
    sources: Array | None
    dof: Array
    sound: Array


def flatten(structure: Structure, state: State | None, batch: tuple[int, ...], absent: float) -> Unknowns:
    """A state as a vector in the order of A's columns, with the value `absent` for a part that it lacks."""
    columns = []
    for part, places in structure.parts.items():
        value = None if state is None or not places else getattr(state, part)
        if value is not None and not structure.has_axis(part):
            value = value[..., None]
        columns.append(jnp.full((*batch, len(places)), absent if value is None else value, structure.dtype))
    return jnp.concatenate(columns, axis=-1)


def linearise(
    parameters: Parameters, point: Point, observed: Sequence[Array], x: Unknowns, free: Bool[Array, "*targets unknowns"]
) -> ReducedTerms:
    """The targets' terms at the states `x`, with the `free` unknowns eliminated."""
    problem, size = pack(parameters.model_at(point), observed), x.shape[-1]
    # Each shift's own direction, with the shifts along a first axis.
    directions = jax.vmap(parameters.split)(jnp.eye(len(point.shift), dtype=x.dtype))
    arguments = (
        problem,
        [Operand("observed", array, 1) for array in observed],
        Operand("x", x, 1),
        Operand("free", free, 1),
        jax.tree.map(lambda array: Operand("shifts", array, array.ndim), directions),
    )
    rows: _Rows = per_target(_RowMaker(parameters.noise), arguments)
    a, b = rows.design[..., :-1], rows.design[..., -1:]
    gain = rows.inverse @ a.mT

    def projected(columns: Array) -> Array:
        padding = [*[(0, 0)] * (columns.ndim - 2), (0, a.shape[-2] - columns.shape[-2]), (0, 0)]
        columns = jnp.pad(columns, padding)
        return columns - a @ (gain @ columns)

    # P is idempotent, so it is applied to both factors of each product. Rounding errors then enter only squared.
    residual = projected(b)[..., 0]
    return ReducedTerms(
        slope=projected(rows.slopes),
        residual=residual,
        gross=(rows.slopes**2).sum(-2),
        sources=None if rows.sources is None else projected(rows.sources),
        noisy=None if rows.sources is None else (rows.sources != 0).any(-2),
        chi2=(residual**2).sum(-1),
        dof=rows.dof,
        sound=rows.sound,
        estimate=x + (gain @ b)[..., :size, 0],
        covariance=rows.inverse[..., :size, :size],
    )


@dataclasses.dataclass(frozen=True)
class _RowMaker:
    """The function that computes the whitened rows of a tile of targets."""

    with_sources: bool

    def __call__(self, arguments: tuple[Problem, list[Array], Column, Array, Shifts]) -> _Rows:
        structure, lanes = arguments[0].structure, lane_count(arguments)
        problem, observed, x, free, directions = in_dtype(structure, arguments)
        system = screen(_with_prior_on(problem, free), observed, lanes)
        x = with_hidden_offsets(system, jnp.broadcast_to(x, (len(x), lanes)))
        kept = jnp.pad(free, ((0, len(structure.hidden) + 1), (0, 0)), constant_values=True)
        measured, others = (jnp.where(kept, rows, 0) for rows in (design(system, x), prior_design(system, x)))
        # A row of a prior or a constraint counts only if it involves a free unknown.
        counts = (others[:, :-1] != 0).any(1)
        rows = jnp.concatenate([measured, jnp.where(counts[:, None], others, 0)])
        live = jnp.concatenate(system.weight) > 0
        sound = ~system.bad & across(jnp.logical_or, live) & across(jnp.logical_and, jnp.isfinite(rows.sum(1)))
        inverse, rank = _inverse(structure, rows[:, :-1])

        slopes = jnp.zeros((len(live), 0, lanes), x.dtype)
        if jax.tree.leaves(directions):
            like = jax.tree.map(lambda array: array[0], directions)
            slopes = jax.vmap(shift_slopes(system, x, like), out_axes=1)(directions)

        def source(row: Array) -> Array:
            sigmas = zip(by_channel(structure, live & row[:, None]), problem.sigmas)
            return whitened(system, x, tuple(jnp.where(chosen, sigma, 0) for chosen, sigma in sigmas))

        sources = jax.vmap(source, out_axes=1)(jnp.eye(len(live), dtype=bool)) if self.with_sources else None
        count = across(jnp.add, jnp.concatenate([live, counts]).astype(x.dtype))
        return _Rows(rows, inverse, slopes, sources, count - rank, sound)


def _with_prior_on(problem: Problem, free: Bool[Array, "unknowns lanes"]) -> Problem:
    """The problem with its prior restricted to the free unknowns, so that it says nothing of the surveyed ones."""
    if (prior := problem.prior) is None:
        return problem
    mean: dict[str, Any] = {}
    for part, columns in problem.structure.parts.items():
        if columns:
            mean[part] = jnp.where(free[columns.start : columns.stop], prior.mean.get(part, 0), jnp.nan)
    return problem._replace(prior=prior._replace(mean=mean))


def _inverse(structure: Structure, a: Float[Array, "rows unknowns lanes"]) -> tuple[Matrix, Array]:
    """The inverse of AᵀA over the pivots that exceed rounding error, and the number of those pivots: its rank."""
    normal = across(jnp.add, a[:, :, None] * a[:, None])
    sizes = jnp.stack(structure.pooled(list(diagonal(normal))))
    inverse = invert(normal, sizes * rank_tolerance(a.dtype))
    return inverse, across(jnp.add, (diagonal(inverse) != 0).astype(a.dtype))
