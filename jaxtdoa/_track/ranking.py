"""Keeping the best track and its best rival, stretch by stretch.

Two local minima of a long track agree in most places. Each run of epochs where they differ is a choice of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._equations.linalg import Column, Matrix, invert, times
from .._problem.vector import Scalar, dot
from .._solver.statistics import RIVAL_MARGIN
from .flow import PerEpoch, TrackMask, choose, each, inner, namespace
from .gauss_newton import Candidate
from .paths import Path, Tracks
from .series import earlier, places, run_totals

SAME_PLACE = 0.25  # Squared sigmas. Where two tracks are nearer than this, one may be joined to the other.
SAME_COST = 0.1  # The search converges only so far that it can tell costs apart by this much. The first found stays.
HUGE_COST = 1e6  # An epoch's cost counts up to this, so that sums over runs keep their small digits.


class Ranking(NamedTuple):
    best: Candidate
    rival: Path
    margin: PerEpoch
    """How much more the rival's run costs than the best's. It is infinite where there is none."""
    spliced: TrackMask
    """The best is made of several candidates, so it is no minimum at the joints."""

    @staticmethod
    def of(best: Candidate) -> "Ranking":
        xp = namespace(best.x)
        return Ranking(best, best.x, xp.full_like(best.cost, xp.inf), xp.zeros_like(best.converged))


def rank(tracks: Tracks, ranking: Ranking, new: Candidate) -> Ranking:
    """A run that lies mostly `within` beats one that does not, and then the lower cost wins."""
    xp, old, axes = namespace(new.x), ranking.best, tracks.structure.dimension
    apart = new.x[..., :axes] - old.x[..., :axes]
    distance = separation(old, new.x)
    differs = ~(distance <= SAME_PLACE)
    # A run also ends where the two change sides, and at a gap in which the target could go from one to the other.
    free = earlier(tracks.largest_acceleration()[:, None] ** 2 * tracks.dt**3) > 3 * inner(apart, apart)
    begins = (places(differs) == 0) | (differs != earlier(differs))
    begins |= differs & (free | (inner(apart, earlier(apart)) < 0))

    new_cost, old_cost = (xp.where(side.cost < HUGE_COST, side.cost, HUGE_COST) for side in (new, old))
    new_in, old_in = (xp.where(side.inside, 1, -1) * tracks.epochs.present for side in (new, old))
    columns = new_cost - old_cost, new_in, old_in, distance > RIVAL_MARGIN
    totals = run_totals(xp.stack([column.astype(apart.dtype) for column in columns], -1), begins)
    excess, new_in, old_in, elsewhere = totals[..., 0], totals[..., 1] >= 0, totals[..., 2] >= 0, totals[..., 3] > 0
    excess = xp.where(differs & (new_in != old_in), xp.where(new_in, -HUGE_COST, HUGE_COST), excess).astype(apart.dtype)

    wins = excess < -SAME_COST
    standing = ranking.margin - xp.where(wins, excess, 0)
    contends = elsewhere & (xp.abs(excess) < standing)
    by_epoch = ("x", "cost", "covariance", "inside")
    best = old._replace(**{name: choose(wins, getattr(new, name), getattr(old, name)) for name in by_epoch})
    rival = choose(contends, choose(wins, old.x, new.x), ranking.rival)
    return Ranking(best, rival, xp.where(contends, xp.abs(excess), standing), ranking.spliced | wins.any(1))


def separation(best: Candidate, x: Path) -> PerEpoch:
    """How far another path lies from the best, in squared sigmas."""
    return each(_mahalanobis, best.covariance, (x - best.x)[..., : best.covariance.shape[-1]])


def _mahalanobis(covariance: Matrix, apart: Column) -> Scalar:
    return dot(apart, times(invert(covariance, jnp.zeros_like(apart)), apart))
