"""One tile from input to `Fix`: screen, search, judge, report."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._batch import Outcome, lane_count
from .._batch.stragglers import Stragglers
from .._equations.constraints import without_vertical
from .._equations.normal import Inverse, Normal, invert_normal, linearise, unknown_parts
from .._equations.operands import Problem, Unknowns, in_dtype, to_state, to_unknowns
from .._equations.rows import as_observed, map_rows, residual
from .._equations.structure import Structure
from .._equations.system import System, place_stations, screen
from .exclusion import search_excluding
from .fix import Covariance, Fix, Status
from .implicit import cut, solution
from .search import Settings
from .verdict import Verdict, has_values, judge, too_coarse


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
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
    options: Options


def fix_tile(request: Request, allowance: Int[Array, ""]) -> Outcome:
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
    unknown = unknown_parts(structure, inverse) | ~has_values(verdict.status)
    fix = _report(request, kept, best.x, unknown, best.normal, inverse, verdict, best.steps)
    memo = (best.x, unknown, verdict.status, [weight > 0 for weight in kept.weight] if options.exclude else [])
    return Outcome(fix, memo, ~stragglers.deferred)


def replay_tile(request: Request, memo: Sequence[Array]) -> Fix:
    """The same fix, from the known solution, as a differentiable function of the request."""
    x, unknown, status, *kept = memo
    # A failed target's numbers may be anything. Cutting its inputs off keeps them out of every gradient.
    smooth = has_values(status) & (status != int(Status.DEGENERATE))
    request, system = _screened(jax.tree.map(lambda a: cut(smooth, a), request), lanes=len(status))
    system = system.keeping(kept) if kept else system
    x = solution(system, request.loss, x)
    normal = linearise(system, x, request.loss)
    verdict = Verdict(status, status, jnp.full_like(x, jnp.nan))
    fix = _report(request, system, x, unknown, normal, invert_normal(system, normal), verdict, status)
    return jax.tree.map(lambda a: cut(smooth, a), fix)


def _screened(request: Request, lanes: int | None = None) -> tuple[Request, System]:
    request = in_dtype(request.problem.structure, request)
    return request, screen(request.problem, request.observed, lanes or lane_count(request))


def report_covariance(structure: Structure, inverse: Inverse, unknown: Array) -> Covariance:
    matrix = inverse.covariance[: structure.public, : structure.public]
    matrix = jnp.where(unknown | unknown[:, None], jnp.nan, matrix)
    return Covariance(matrix, structure.parts["position"], structure.parts["velocity"])


def report_residuals(
    given: Problem, observed: list[Array], system: System, x: Unknowns, failed: Array
) -> tuple[list[Array], list[Array]]:
    """Each kind's residuals, and which of them counted. `given` and `observed` are as they were before screening."""
    problem = system.problem
    residuals = as_observed(problem, map_rows(system, lambda site, index: residual(problem, site, index, x)))
    known = as_observed(problem, place_stations(given)[1], differenced=False)
    absent = [jnp.isnan(values) | ~station | failed for values, station in zip(observed, known)]
    used = [(weight > 0) & ~failed for weight in as_observed(problem, system.weight, differenced=False)]
    return [jnp.where(gap, jnp.nan, value) for gap, value in zip(absent, residuals)], used


def _report(
    request: Request,
    system: System,
    x: Unknowns,
    unknown: Array,
    normal: Normal,
    inverse: Inverse,
    verdict: Verdict,
    steps: Array,
) -> Fix:
    """Put the NaNs back, each with a last `where`, which also stops a NaN cotangent."""
    structure, problem, status = system.structure, system.problem, verdict.status
    failed = ~has_values(status)
    residuals, used = report_residuals(request.problem, request.observed, system, x, failed)
    state = to_state(structure, jnp.where(unknown, jnp.nan, x[: structure.public]))
    inverse = inverse._replace(covariance=without_vertical(structure, inverse.covariance, x))
    return Fix(
        state=state,
        covariance=report_covariance(structure, inverse, unknown | (status == int(Status.DEGENERATE))),
        status=status,
        ok=status == int(Status.OK),
        chi2=jnp.where(failed, jnp.nan, normal.chi2),
        dof=verdict.dof,
        steps=steps,
        residuals=residuals,
        used=used,
        alternate=to_state(structure, jnp.where(unknown, jnp.nan, verdict.rival[: structure.public])),
        signal_speed=None if state.speed_error is None else problem.fastest + state.speed_error,
    )
