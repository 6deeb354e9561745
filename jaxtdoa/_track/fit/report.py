"""Each epoch's fields of a `Track`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._arrays import without_gradient
from ..._equations.linalg import Column, Matrix, across, count_rows, diagonal
from ..._equations.rows import Row, Site, map_sites
from ..._equations.system import System
from ..._equations.whiten import dense_rows, one_sided_channels, site_rows
from ..._problem.losses import Loss
from ..._problem.vector import Scalar, total
from ..._solver.fix import Fix
from ..._solver.implicit import cut
from ..._solver.report import Estimate, assemble_fix
from ..._solver.status import has_gradient, has_values, status_of, too_coarse
from ..flow import PerEpoch, finite, namespace
from ..series import earlier
from .gauss_newton import Candidate
from .layout import Layout, Path
from .posterior import Posterior
from .terms import Nuisances, full_covariance
from .tracks import Epochs, Tracks, screened
from .verdict import Verdict, judge


class Findings(NamedTuple):
    """What the whole track says of an epoch."""

    x: Column
    rival: Column
    covariance: Matrix
    """Of the state."""
    widening: Scalar
    """What the jackknife multiplies the covariance by."""
    nuisances: Nuisances | None
    verdict: Verdict
    steps: Int[Array, " lanes"]
    jump: Scalar | None
    """Of the clock's bias, since the epoch before."""


class Reported(NamedTuple):
    """An epoch's part of a `Track`."""

    fix: Fix
    motion_state: Any
    clock_jump: Any


def findings(tracks: Tracks, posterior: Posterior, best: Candidate, rival: Path, margin: PerEpoch) -> Findings:
    xp, (x, _, terms, smoothed) = namespace(posterior.x), posterior
    verdict = judge(without_gradient(tracks), without_gradient(posterior), margin, best.converged)
    jump = None if tracks.jumps is None else earlier(tracks.jumps.size[..., 0], xp.zeros_like(terms.chi2[:, :1]))
    return Findings(
        x=x,
        rival=finite(rival),
        covariance=smoothed.covariance,
        widening=xp.ones_like(terms.chi2),
        nuisances=terms.nuisances,
        verdict=verdict._replace(evidence=verdict.evidence._replace(chi2=terms.chi2)),  # With its gradient.
        steps=xp.zeros_like(terms.dof) + best.steps[:, None],
        jump=jump,
    )


def report(epochs: Epochs, found: Findings) -> tuple[Reported, Scalar]:
    """A tile's results, and what V and the loss add to its −2 log likelihood."""
    system, counts = screened(epochs)
    layout, shown, evidence = epochs.layout, epochs.layout.reported, found.verdict.evidence
    x = layout.to_solver(found.x)
    # Epochs that are too coarse do not count, but it is their precision that is at fault and not their number.
    evidence = evidence._replace(too_few=(evidence.too_few & ~too_coarse(system)) | ~epochs.present)
    status = status_of(system, x, epochs.within, evidence)
    unknown = unknown_in_path(layout, found.verdict.open_states, found.nuisances)
    covariance = full_covariance(layout, found.covariance, found.nuisances) * found.widening
    estimate = Estimate(
        structure=shown,
        x=layout.to_solver(found.x, shown),
        rival=jnp.where(evidence.rivalled, layout.to_solver(found.rival, shown), jnp.nan),
        covariance=layout.matrix_to_solver(covariance, shown),
        undetermined=layout.to_solver(unknown, shown)[: shown.public],
        status=status,
        chi2=evidence.chi2,
        dof=evidence.dof,
        steps=found.steps,
    )
    own, failed = slice(2 * layout.axes, layout.motion_states), ~has_values(status)
    reported = Reported(
        fix=assemble_fix(epochs.problem, epochs.observed, system, x, estimate),
        motion_state=jnp.where(unknown[own] | failed, jnp.nan, found.x[own]) if layout.own_states else None,
        clock_jump=found.jump,
    )
    normalisation = _log_determinant(system, x) + _loss_normalisation(system, epochs.loss)
    return jax.tree.map(lambda a: cut(has_gradient(status), a), reported), jnp.where(counts, normalisation, 0)


def unknown_in_path(layout: Layout, open_states: Array, nuisances: Nuisances | None) -> Bool[Array, "unknowns lanes"]:
    """Which unknowns to report as NaN. A position is always given, and so is the velocity of a target at rest."""
    always = ("position", "velocity") if layout.structure.static else ("position",)
    states = open_states & np.array([part not in always for part, _ in layout.names[: layout.states]])[:, None]
    if nuisances is None:
        return states
    tied = across(jnp.logical_or, ((nuisances.gains != 0) & states).swapaxes(0, 1))
    return jnp.concatenate([states, (diagonal(nuisances.covariance) <= 0) | tied])


def _loss_normalisation(system: System, loss: Loss | None) -> Scalar | float:
    """What makes a density of each row that is under a loss, beyond the log 2π that every row has."""
    if loss is None:
        return 0.0
    sound, dtype = jax.tree.map(lambda scale: jnp.where(scale > 0, scale, 1), loss), system.structure.dtype
    sides = one_sided_channels(system)
    excess = {side: jnp.log(sound._area(side) ** 2 / (2 * jnp.pi)) for side in set(sides)}
    return total(count_rows(weight > 0).astype(dtype) * excess[side] for weight, side in zip(system.weight, sides))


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
