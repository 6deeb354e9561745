"""The one assembly of a `Fix`, for `solve` and for each epoch of a track.

Each NaN is put in by a last `where`, which also stops a NaN cotangent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._equations.constraints import without_vertical
from .._equations.linalg import Mask, Matrix
from .._equations.operands import Problem, Unknowns, to_state
from .._equations.rows import as_observed, map_rows, residual
from .._equations.structure import Structure
from .._equations.system import System, place_stations
from .._problem.vector import Scalar
from .fix import Covariance, Fix, Status
from .status import has_values


class Estimate(NamedTuple):
    """What is reported of a tile of targets, with finite numbers still in place of those that are unknown."""

    structure: Structure
    """It orders the unknowns here. A track has some that its measurements lack, such as a velocity."""
    x: Unknowns
    rival: Unknowns
    """NaN unless there is a close one."""
    covariance: Matrix
    undetermined: Bool[Array, "unknowns lanes"]
    """Which of the public unknowns the data leave open."""
    status: Int[Array, " lanes"]
    chi2: Scalar
    dof: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]


def assemble_fix(given: Problem, observed: list[Array], system: System, x: Unknowns, estimate: Estimate) -> Fix:
    """`given` and `observed` are as they were before screening made `system`, and `x` is in that system's order."""
    structure, status = estimate.structure, estimate.status
    failed = ~has_values(status)
    unknown = estimate.undetermined | failed
    residuals, used = _residuals(given, observed, system, x, failed)
    state = to_state(structure, jnp.where(unknown, jnp.nan, estimate.x[: structure.public]))
    covariance = without_vertical(structure, estimate.covariance, x)
    return Fix(
        state=state,
        covariance=report_covariance(structure, covariance, unknown | (status == int(Status.DEGENERATE))),
        status=status,
        ok=status == int(Status.OK),
        chi2=jnp.where(failed, jnp.nan, estimate.chi2),
        dof=jnp.where(failed, 0, estimate.dof),
        steps=estimate.steps,
        residuals=residuals,
        used=used,
        alternate=to_state(structure, jnp.where(unknown, jnp.nan, estimate.rival[: structure.public])),
        signal_speed=None if state.speed_error is None else system.problem.fastest + state.speed_error,
    )


def report_covariance(structure: Structure, covariance: Matrix, unknown: Bool[Array, "unknowns lanes"]) -> Covariance:
    """The covariance of the public unknowns, with NaN in the rows and columns of the `unknown` ones."""
    matrix = covariance[: structure.public, : structure.public]
    matrix = jnp.where(unknown | unknown[:, None], jnp.nan, matrix)
    return Covariance(matrix, structure.parts["position"], structure.parts["velocity"])


def _residuals(
    given: Problem, observed: list[Array], system: System, x: Unknowns, failed: Mask
) -> tuple[list[Array], list[Array]]:
    """Each kind's residuals, and which of them counted."""
    problem = system.problem
    residuals = as_observed(problem, map_rows(system, lambda site, index: residual(problem, site, index, x)))
    known = as_observed(problem, place_stations(given)[1], differenced=False)
    absent = [jnp.isnan(values) | ~station | failed for values, station in zip(observed, known)]
    used = [(weight > 0) & ~failed for weight in as_observed(problem, system.weight, differenced=False)]
    return [jnp.where(gap, jnp.nan, value) for gap, value in zip(absent, residuals)], used
