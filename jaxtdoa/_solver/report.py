"""The assembly of a `Fix`, which `solve` and each epoch of a track share.

Each NaN is put in by a final `where`, which also keeps a NaN cotangent out of the gradient.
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
    """The results for a tile of targets, with finite numbers still in place of those that will be reported as NaN."""

    structure: Structure
    """The order of the unknowns in these fields. A track has some that its measurements lack, such as a velocity."""
    x: Unknowns
    rival: Unknowns
    """The second solution, or NaN if none fits about as well."""
    covariance: Matrix
    undetermined: Bool[Array, "unknowns lanes"]
    """Which of the public unknowns the data leave undetermined."""
    status: Int[Array, " lanes"]
    chi2: Scalar
    dof: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]


def assemble_fix(given: Problem, observed: list[Array], system: System, x: Unknowns, estimate: Estimate) -> Fix:
    """Build the `Fix`. `given` and `observed` are the inputs before screening, and `x` is in the order of `system`."""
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
    """Return the covariance of the public unknowns, with NaN in the rows and columns of the `unknown` ones."""
    matrix = covariance[: structure.public, : structure.public]
    matrix = jnp.where(unknown | unknown[:, None], jnp.nan, matrix)
    return Covariance(matrix, structure.parts["position"], structure.parts["velocity"])


def _residuals(
    given: Problem, observed: list[Array], system: System, x: Unknowns, failed: Mask
) -> tuple[list[Array], list[Array]]:
    """Return each kind's residuals, and which of its measurements were used."""
    problem = system.problem
    residuals = as_observed(problem, map_rows(system, lambda site, index: residual(problem, site, index, x)))
    known = as_observed(problem, place_stations(given)[1], differenced=False)
    absent = [jnp.isnan(values) | ~station | failed for values, station in zip(observed, known)]
    used = [(weight > 0) & ~failed for weight in as_observed(problem, system.weight, differenced=False)]
    return [jnp.where(gap, jnp.nan, value) for gap, value in zip(absent, residuals)], used
