"""Fault exclusion: while an epoch fits poorly, drop its measurement with the largest residual for its leverage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._equations.covariances import by_channel
from ..._equations.linalg import Column, Matrix
from ..._problem.vector import Scalar
from ..._solver.exclusion import worst_row
from ..._solver.statistics import chi2_limit
from ..flow import EpochMask, TrackMask, among, choose, each, namespace, when, while_running
from ..series import peaks
from .gauss_newton import Candidate, Limits, minimise
from .layout import Path
from .step import linear_step, moved
from .terms import Nuisances, full_covariance, terms_at
from .tracks import EpochData, Kept, TrackProblem, screened
from .verdict import is_outlier

# A fault drags other epochs into fitting poorly too. So in one round an epoch drops a row only if none so near is
# worse, and its w-test is at least this share of the worst in its track.
REACH, SHARE = 4, 1 / 4
ROUNDS_FOR_EACH = 30  # The most rounds for each row that an epoch may drop.


class _Round(NamedTuple):
    kept: Kept
    best: Candidate
    rounds: Int[Array, " tracks"]
    running: TrackMask


def exclude_faults(tracks: TrackProblem, best: Candidate, limits: Limits, most: int) -> tuple[Kept, Candidate]:
    """Exclude faulty rows. Return the rows that are kept, and the tracks as fitted to those rows."""

    def advance(tracks: TrackProblem, old: _Round) -> _Round:
        kept, dropped = drop_worst(tracks.with_epochs(kept=old.kept), old.best, most, tracks.epochs.present)
        rest = tracks.with_epochs(kept=kept)
        best = among(dropped, lambda rest, best: minimise(rest, best.x, limits), rest, old.best)
        return _Round(kept, best, old.rounds + 1, dropped & ((old.rounds + 1) // ROUNDS_FOR_EACH < most))

    none = namespace(best.steps).zeros_like(best.steps)
    return while_running(advance, tracks, _Round(tracks.epochs.kept, best, none, none == 0))[:2]


def without_poor_epochs(tracks: TrackProblem, x: Path) -> Kept:
    """The rows that are kept, less the whole of each epoch that has more faults than it may drop."""
    poor = is_outlier(tracks, terms_at(tracks, x))
    return jax.tree.map(lambda rows: rows & ~poor[..., None], tracks.epochs.kept)


def drop_worst(tracks: TrackProblem, best: Candidate, most: int, open_to: EpochMask) -> tuple[Kept, TrackMask]:
    """Do one round of exclusion among the epochs `open_to` it. Return the kept rows, and which tracks dropped any."""
    xp, terms = namespace(best.x), terms_at(tracks, best.x)
    may_drop = tracks.excluded() < most
    # An epoch that keeps a fault pulls its neighbours, which must not lose their sound rows for that. One that is only
    # pulled itself fits better than the neighbour that pulls it.
    spoilt = is_outlier(tracks, terms) & ~may_drop & peaks(terms.chi2, REACH)
    step = linear_step(tracks, terms.without(spoilt), best.x, best.multiplier)
    x = choose(spoilt.any(1), moved(best.x, terms, step.mean), best.x)
    terms = when(spoilt.any(), lambda: terms_at(tracks, x), terms)
    w, rest = each(_worst, tracks.epochs, x, step.covariance, terms.nuisances, terms.chi2, terms.dof)
    w = xp.where(open_to & may_drop, w, 0)
    drops = (w > SHARE * w.max(1, keepdims=True)) & peaks(w, REACH)
    kept = jax.tree.map(lambda rows, others: rows & (others | ~drops[..., None]), tracks.epochs.kept, rest)
    return kept, drops.any(1)


def _worst(
    epochs: EpochData, path: Column, states: Matrix, nuisances: Nuisances | None, chi2: Scalar, dof: Array
) -> tuple[Scalar, list[Array]]:
    """The worst row's w-test, and for each kind a mask of the other rows.

    The test is zero if the epoch fits well, or if no single row is to blame.
    """
    system, _ = screened(epochs)
    layout, structure = epochs.layout, system.structure
    covariance = layout.matrix_to_solver(full_covariance(layout, states, nuisances))
    culprit, worst = worst_row(system, layout.to_solver(path), covariance)
    rows = jnp.arange(sum(structure.row_counts), dtype=jnp.int32)[:, None]
    faulty = (chi2 > chi2_limit(structure, dof)) & (worst > chi2_limit(structure, jnp.ones_like(dof)))
    return jnp.where(faulty, worst, 0), list(by_channel(structure, rows != culprit))
