"""Fault exclusion: while an epoch fits poorly, drop its measurement with the largest residual for its leverage."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._equations.covariances import by_channel
from .._equations.linalg import Column, Matrix, across
from .._problem.vector import Scalar
from .._solver.exclusion import w_test
from .._solver.statistics import chi2_limit
from .flow import EpochMask, TrackMask, each, namespace, when, while_running
from .gauss_newton import Estimate, Limits, descend
from .motion import linear_step
from .paths import Epochs, Tracks, path_columns, screened, to_solver
from .report import full_covariance
from .series import at, places
from .terms import Nuisances, terms_at

# A fault drags other epochs into fitting poorly too. So in one round an epoch drops a row only if none so near is
# worse, and its score is at least this share of the worst in its track.
REACH, SHARE = 4, 1 / 4
ROUNDS_FOR_EACH = 30  # Of the rows that an epoch may drop.


class _Round(NamedTuple):
    kept: list[Bool[Array, "tracks epochs rows"]]
    best: Estimate
    rounds: Int[Array, " tracks"]
    running: TrackMask


def exclude_faults(
    tracks: Tracks, best: Estimate, limits: Limits, most: int, open_to: EpochMask
) -> tuple[Any, Estimate]:
    """The rows that are kept, and the tracks without the others. Only the epochs `open_to` it drop any."""

    def advance(given: tuple[Tracks, Limits, EpochMask], old: _Round) -> _Round:
        tracks, limits, open_to = given
        xp, x, tracks = namespace(old.best.x), old.best.x, _keeping(tracks, old.kept)
        terms = terms_at(tracks, x)
        covariance = linear_step(tracks.lapse, terms, x, old.best.multiplier).covariance
        score, rest = each(_worst, tracks.epochs, x, covariance, terms.nuisances, terms.chi2, terms.dof)
        score = xp.where(open_to & (sum((~rows).sum(-1) for rows in old.kept) < most), score, 0)
        drops, index = score > SHARE * score.max(1, keepdims=True), xp.zeros_like(terms.dof) + places(score)
        for shift in range(1, REACH + 1):
            drops &= (score >= at(score, index - shift)) & (score >= at(score, index + shift))
        kept = [rows & (others | ~drops[..., None]) for rows, others in zip(old.kept, rest)]
        best = when(drops.any(), lambda: descend(_keeping(tracks, kept), x, limits), old.best)
        return _Round(kept, best, old.rounds + 1, drops.any(1) & (old.rounds + 1 < most * ROUNDS_FOR_EACH))

    assert tracks.epochs.kept is not None
    none = namespace(best.steps).zeros_like(best.steps)
    last = while_running(advance, (tracks, limits, open_to), _Round(tracks.epochs.kept, best, none, none == 0))
    return last.kept, last.best


def _keeping(tracks: Tracks, kept: list[Array]) -> Tracks:
    return tracks._replace(epochs=tracks.epochs._replace(kept=kept))


def _worst(
    epochs: Epochs, path: Column, states: Matrix, nuisances: Nuisances | None, chi2: Scalar, dof: Array
) -> tuple[Scalar, list[Array]]:
    """The worst row's score, or zero if the epoch fits well or no one row is to blame; and by kind, the other rows."""
    system, _ = screened(epochs)
    structure, order = system.structure, path_columns(system.structure)
    full, places = full_covariance(structure, states, nuisances), [order.index(k) for k in range(structure.size)]
    covariance = jnp.stack([jnp.stack([full[row, column] for column in places]) for row in places])
    scores = jnp.where(jnp.concatenate(system.weight) > 0, w_test(system, to_solver(structure, path), covariance), -1)
    rows, worst = jnp.arange(len(scores), dtype=jnp.int32)[:, None], across(jnp.maximum, scores)
    culprit = across(jnp.maximum, jnp.where(scores == worst, rows, -1))
    faulty = (chi2 > chi2_limit(structure, dof)) & (worst > chi2_limit(structure, jnp.ones_like(dof)))
    return jnp.where(faulty, worst, 0), by_channel(structure, rows != culprit)
