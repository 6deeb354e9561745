"""One epoch's fields of a `Track`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import without_gradient
from .._equations.constraints import without_vertical
from .._equations.linalg import Column, Mask, Matrix, across, diagonal
from .._equations.operands import to_state
from .._equations.rows import Row, Site, map_sites
from .._equations.structure import Structure
from .._equations.system import System
from .._equations.whiten import dense_rows, site_rows
from .._problem.vector import Scalar, total
from .._solver.estimate import report_residuals
from .._solver.fix import Covariance, Fix, Status
from .._solver.implicit import cut
from .._solver.verdict import has_values, too_coarse
from .flow import namespace
from .matrices import product, transposed
from .paths import Epochs, Tracks, matrix_to_solver, moving, screened, to_solver
from .posterior import Posterior, finite
from .ranking import Ranking
from .terms import Nuisances
from .verdict import Verdict, judge


class Findings(NamedTuple):
    """What the whole track says of an epoch."""

    x: Column
    rival: Column
    covariance: Matrix
    """Of the state."""
    widening: Scalar
    nuisances: Nuisances | None
    verdict: Verdict
    chi2: Scalar
    dof: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]


def findings(tracks: Tracks, posterior: Posterior, ranking: Ranking) -> Findings:
    xp, (x, _, terms, smoothed), best = namespace(posterior.x), posterior, ranking.best
    verdict = judge(without_gradient(tracks), without_gradient(posterior), ranking.margin, best.converged)
    steps, ones = xp.zeros_like(terms.dof) + best.steps[:, None], xp.ones_like(terms.chi2)
    rival = finite(ranking.rival)
    return Findings(x, rival, smoothed.covariance, ones, terms.nuisances, verdict, terms.chi2, terms.dof, steps)


def report(epochs: Epochs, found: Findings) -> tuple[Fix, Scalar]:
    """The epoch's fix, and log det V. NaNs are put in with a last `where`, which also stops a NaN cotangent."""
    system, counts = screened(epochs)
    structure, problem, shown = system.structure, system.problem, moving(system.structure)
    x, public = to_solver(structure, found.x), slice(shown.public)
    status = found.verdict.status
    if structure.surface:
        status = jnp.where(has_values(status) & system.has_antipode(x), int(Status.DEGENERATE), status)
    for fault, applies in ((Status.LOW_PRECISION, too_coarse(system)), (Status.BAD_INPUT, system.bad)):
        status = jnp.where(applies & epochs.present, int(fault), status)
    failed, degenerate = ~has_values(status), status == int(Status.DEGENERATE)
    unknown = to_solver(shown, _unknown(structure, found))[public] | failed
    residuals, used = report_residuals(epochs.problem, epochs.observed, system, x, failed)
    matrix = full_covariance(structure, found.covariance, found.nuisances) * found.widening
    matrix = without_vertical(shown, matrix_to_solver(shown, matrix)[public, public], x)
    state = to_state(shown, jnp.where(unknown, jnp.nan, to_solver(shown, found.x)[public]))
    rival = jnp.where(unknown | ~found.verdict.rivalled, jnp.nan, to_solver(shown, found.rival)[public])
    fix = Fix(
        state=state,
        covariance=Covariance(
            jnp.where(unknown | unknown[:, None] | degenerate, jnp.nan, matrix),
            shown.parts["position"],
            shown.parts["velocity"],
        ),
        status=status,
        ok=status == int(Status.OK),
        chi2=jnp.where(failed, jnp.nan, found.chi2),
        dof=jnp.where(failed, 0, found.dof),
        steps=found.steps,
        residuals=residuals,
        used=used,
        alternate=to_state(shown, rival),
        signal_speed=None if state.speed_error is None else problem.fastest + state.speed_error,
    )
    smooth = ~failed & ~degenerate
    return jax.tree.map(lambda a: cut(smooth, a), fix), jnp.where(counts, _log_determinant(system, x), 0)


def full_covariance(structure: Structure, states: Matrix, own: Nuisances | None) -> Matrix:
    """Of all of a path's unknowns."""
    if structure.static:
        position = np.repeat([1, 0], structure.dimension).astype(states.dtype)
        states = states * np.outer(position, position)[..., None]
    if own is None:
        return states
    shared = -product(own.gains, states)
    rest = own.covariance - product(own.gains, transposed(shared))
    return jnp.concatenate([jnp.concatenate([states, transposed(shared)], 1), jnp.concatenate([shared, rest], 1)])


def _unknown(structure: Structure, found: Findings) -> Mask:
    no_velocity = found.verdict.no_velocity & (not structure.static)
    flags = [jnp.zeros_like(no_velocity)] * structure.dimension + [no_velocity] * structure.dimension
    if (own := found.nuisances) is not None:
        with_velocity = across(jnp.logical_or, (own.gains[:, structure.dimension :] != 0).swapaxes(0, 1))
        flags += list((diagonal(own.covariance) <= 0) | (with_velocity & no_velocity))
    return jnp.stack(flags)


def _log_determinant(system: System, x: Column) -> Scalar:
    """Of V, from the diagonal of the triangle that whitens the rows."""
    size, factors = system.structure.size, list(system.weight)

    def make(site: Site, index: int) -> Row:
        return {size: jnp.zeros_like(x[0])}

    def own(site: Site) -> dict[int, Array]:
        rows = site_rows(system, site, x, make, marked=True)
        return {index: row[mark] for mark, (index, row) in enumerate(zip(site.weight, rows), size + 1)}

    if system.correlation is not None:
        factors.append(diagonal(dense_rows(system, x, make, range(size, size + 1), marked=True)[:, 1:]))
    elif system.problem.position_sigma is not None:
        factors += map_sites(system, own)
    if system.prior_rows is not None:
        factors.append(diagonal(system.prior_rows))
    if system.constraints is not None:
        factors += [
            weight[None] for name, weight in system.constraints.weight.items() if name not in ("ground", "level")
        ]
    return -2 * total(across(jnp.add, jnp.log(jnp.where(rows > 0, rows, 1))) for rows in factors)
