"""Each epoch's fields of a `Track`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._arrays import without_gradient
from ..._equations.likelihood import normalisation
from ..._equations.linalg import Column, Matrix, across, diagonal
from ..._problem.vector import Scalar
from ..._solver.fix import Fix
from ..._solver.implicit import cut
from ..._solver.report import Estimate, assemble_fix
from ..._solver.status import has_gradient, has_values, status_of, too_coarse
from ..flow import EpochMask, PerEpoch, finite, namespace
from ..series import earlier
from .gauss_newton import Candidate
from .layout import Layout, Path
from .posterior import Posterior
from .terms import Nuisances, full_covariance
from .tracks import EpochData, TrackProblem, screened
from .verdict import Verdict, judge


class Findings(NamedTuple):
    """The results for one epoch that depend on the whole track."""

    x: Column
    rival: Column
    covariance: Matrix
    """The covariance of the state."""
    widening: Scalar
    """The factor by which the jackknife widens the covariance."""
    spread: Matrix | None
    """The covariance that lasting errors add after that widening. It covers the nuisances too."""
    nuisances: Nuisances | None
    verdict: Verdict
    steps: Int[Array, " lanes"]
    jump: Scalar | None
    """The jump of the clock's bias since the epoch before."""

    def with_poor(self, epochs: EpochMask) -> "Findings":
        """Mark further epochs as fitting poorly, because outliers elsewhere have pulled them."""
        evidence = self.verdict.evidence
        evidence = evidence._replace(poor_nearby=evidence.poor_nearby | epochs)
        return self._replace(verdict=self.verdict._replace(evidence=evidence))


class Reported(NamedTuple):
    """An epoch's part of a `Track`."""

    fix: Fix
    motion_state: Any
    clock_jump: Any
    offsets: Any = None
    """The offset of the station in each place, if offsets are fitted."""


def findings(tracks: TrackProblem, posterior: Posterior, best: Candidate, rival: Path, margin: PerEpoch) -> Findings:
    xp, (x, _, terms, smoothed, spread) = namespace(posterior.x), posterior
    verdict = judge(without_gradient(tracks), without_gradient(posterior), margin, best.converged)
    jump = None if tracks.jumps is None else earlier(tracks.jumps.size[..., 0], xp.zeros_like(terms.chi2[:, :1]))
    return Findings(
        x=x,
        rival=finite(rival),
        covariance=smoothed.covariance,
        widening=xp.ones_like(terms.chi2),
        spread=spread,
        nuisances=terms.nuisances,
        verdict=verdict._replace(evidence=verdict.evidence._replace(chi2=terms.chi2)),  # This chi2 keeps its gradient.
        steps=xp.zeros_like(terms.dof) + best.steps[:, None],
        jump=jump,
    )


def report(epochs: EpochData, found: Findings) -> tuple[Reported, Scalar]:
    """A tile's results, and what V and the loss add to its −2 log likelihood."""
    system, counts = screened(epochs)
    layout, shown, evidence = epochs.layout, epochs.layout.reported, found.verdict.evidence
    x = layout.to_solver(found.x)
    # Epochs that are too coarse do not count, but it is their precision that is at fault and not their number.
    evidence = evidence._replace(too_few=(evidence.too_few & ~too_coarse(system)) | ~epochs.present)
    status = status_of(system, x, epochs.within, evidence)
    unknown = unknown_in_path(layout, found.verdict.open_states, found.nuisances)
    covariance = full_covariance(layout, found.covariance, found.nuisances) * found.widening
    covariance = covariance if found.spread is None else covariance + found.spread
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
    added = normalisation(system, x, epochs.loss)
    return jax.tree.map(lambda a: cut(has_gradient(status), a), reported), jnp.where(counts, added, 0)


def unknown_in_path(layout: Layout, open_states: Array, nuisances: Nuisances | None) -> Bool[Array, "unknowns lanes"]:
    """Which unknowns to report as NaN. A position is always given, and so is the velocity of a target at rest."""
    always = ("position", "velocity") if layout.structure.static else ("position",)
    states = open_states & np.array([part not in always for part, _ in layout.names[: layout.states]])[:, None]
    if nuisances is None:
        return states
    tied = across(jnp.logical_or, ((nuisances.gains != 0) & states).swapaxes(0, 1))
    return jnp.concatenate([states, (diagonal(nuisances.covariance) <= 0) | tied])
