"""The path of one tile from its input to a `Fix`: screen the input, search, assign a status, and report."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._batch import Outcome, lane_count
from .._batch.stragglers import Stragglers
from .._equations.normal import invert_normal, linearise, unknown_parts
from .._equations.operands import Problem, in_dtype, to_unknowns
from .._equations.system import System, screen
from .exclusion import search_excluding
from .fix import Fix
from .implicit import cut, solution
from .report import Estimate, assemble_fix
from .search import Settings
from .status import has_gradient, too_coarse
from .verdict import judge


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SolveOptions:
    """The options of `solve` that are static, so that each combination of them compiles once."""

    max_steps: int
    exclude: int
    cold: bool
    """Whether any target may lack an initial position. Code for finding starts is compiled only if so."""


class Request(NamedTuple):
    """The arguments of `solve`."""

    problem: Problem
    observed: list[Any]
    initial: dict[str, Any] | None
    within: Any
    loss: Any
    options: SolveOptions


def fix_tile(request: Request, allowance: Int[Array, ""]) -> Outcome:
    """Solve a tile. The outcome holds its `Fix`, what `replay_tile` needs, and which targets were finished."""
    request, system = _screened(request)
    structure, options, initial = system.structure, request.options, request.initial
    settings = Settings(
        None if initial is None else to_unknowns(structure, initial, system.lanes),
        request.within,
        request.loss,
        options.max_steps,
        options.cold,
        partial=bool(structure.hidden) or len(initial or ()) < sum(map(bool, structure.parts.values())),
    )
    if request.loss is not None:
        system = system._replace(bad=system.bad | ~(request.loss.scale > 0))
    refused = system.bad | (system.rows_used() < structure.dimension) | too_coarse(system)
    stragglers = Stragglers(allowance, jnp.zeros(system.lanes, bool))
    kept, ranking, stragglers = search_excluding(system, settings, options.exclude, ~refused, stragglers)
    best = ranking.best
    inverse = invert_normal(kept, best.normal)
    verdict = judge(kept, ranking, inverse, request.within, refused)
    unknown = unknown_parts(structure, inverse)
    estimate = Estimate(
        structure=structure,
        x=best.x,
        rival=verdict.rival,
        covariance=inverse.covariance,
        undetermined=unknown,
        status=verdict.status,
        chi2=best.normal.chi2,
        dof=verdict.dof,
        steps=best.steps,
    )
    fix = assemble_fix(request.problem, request.observed, kept, best.x, estimate)
    memo = (best.x, unknown, verdict.status, [weight > 0 for weight in kept.weight] if options.exclude else [])
    return Outcome(fix, memo, ~stragglers.deferred)


def replay_tile(request: Request, memo: Sequence[Array]) -> Fix:
    """Rebuild the fix from its known solution, as a differentiable function of the request."""
    x, unknown, status, *kept = memo
    # A failed target's inputs may be NaN or infinite. Stopping their derivatives keeps them out of every gradient.
    smooth = has_gradient(status)
    request, system = _screened(jax.tree.map(lambda a: cut(smooth, a), request), lanes=len(status))
    system = system.keeping(kept) if kept else system
    x = solution(system, request.loss, x)
    normal = linearise(system, x, request.loss)
    estimate = Estimate(
        structure=system.structure,
        x=x,
        rival=jnp.full_like(x, jnp.nan),
        covariance=invert_normal(system, normal).covariance,
        undetermined=unknown,
        status=status,
        chi2=normal.chi2,
        dof=status,  # Integers have no derivative, so any value serves here.
        steps=status,
    )
    fix = assemble_fix(request.problem, request.observed, system, x, estimate)
    return jax.tree.map(lambda a: cut(smooth, a), fix)


def _screened(request: Request, lanes: int | None = None) -> tuple[Request, System]:
    request = in_dtype(request.problem.structure, request)
    return request, screen(request.problem, request.observed, lanes or lane_count(request))
