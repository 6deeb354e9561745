"""The best candidate so far, and its rival, which is the next best minimum that is clearly apart from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._equations.linalg import Mask, quadratic_form
from .._equations.operands import Unknowns
from .._equations.system import System, choose
from .._problem.region import Region, inside
from .._problem.vector import Scalar
from .gauss_newton import Candidate
from .statistics import RIVAL_MARGIN, shown_variance

# Two costs this close belong to one minimum found twice, or to mirror images. The first one found is kept.
SAME_COST = 1e-6


class Ranking(NamedTuple):
    best: Candidate
    rival: Unknowns
    """The unknowns of the rival, or NaN if there is none."""
    rival_cost: Scalar

    @staticmethod
    def of(best: Candidate) -> "Ranking":
        return Ranking(best, jnp.full_like(best.x, jnp.nan), jnp.full_like(best.normal.cost, jnp.inf))


def cost_limit(within: Region | None, best: Candidate) -> Scalar:
    """Return the cost that a candidate must stay under to become the best, or to make the fix ambiguous."""
    return jnp.where(inside(within, best.x) & ~best.abandoned, best.normal.cost + RIVAL_MARGIN, jnp.inf)


def rival_limit(system: System, within: Region | None, best: Candidate) -> Scalar:
    """Return the cost that a candidate must stay under to be reported. For a poor fit it exceeds `cost_limit`."""
    variance = shown_variance(system.structure, best.normal.cost, system.spare_rows())
    return cost_limit(within, best) + RIVAL_MARGIN * (variance - 1)


def is_close_rival(ranking: Ranking, variance: Scalar) -> Mask:
    """Whether the rival would fit about as well, and lie clearly elsewhere, if V were `variance` times as large."""
    best, margin = ranking.best, RIVAL_MARGIN * variance
    return (ranking.rival_cost < best.normal.cost + margin) & _is_elsewhere(best, ranking.rival, margin)


def rank(
    within: Region | None, ranking: Ranking, new: Candidate, has_run_off: Callable[[Unknowns, Mask], Mask]
) -> Ranking:
    """Add a candidate to the ranking. One inside the region beats one outside, and otherwise the lower cost wins."""
    old, new_cost = ranking.best, new.normal.cost
    valid, new_inside = ~new.abandoned & jnp.isfinite(new_cost), inside(within, new.x)
    same_side, tie = inside(within, old.x) == new_inside, SAME_COST * (1 + new_cost)
    cheaper = new_cost + jnp.where(new.converged & ~old.converged, -tie, tie) < old.normal.cost
    wins = valid & (old.abandoned | jnp.where(same_side, cheaper, new_inside))
    best = choose(wins, new, old)
    x, cost, singular = choose(wins, (old.x, old.normal.cost, old.singular), (new.x, new_cost, new.singular))
    standing = jnp.where(_is_elsewhere(best, ranking.rival) & (same_side | ~wins), ranking.rival_cost, jnp.inf)
    # An iteration that ran off to infinity or onto a saddle found no minimum. It counts as a rival only if its cost is
    # within 1 of the best, so that the data cannot tell the two apart.
    diverged = has_run_off(x, singular) & (cost > best.normal.cost + 1)
    contends = valid & ~old.abandoned & ~diverged & same_side & (cost < standing) & _is_elsewhere(best, x)
    rival = jnp.where(contends, x, jnp.where(standing < jnp.inf, ranking.rival, jnp.nan))
    return Ranking(best, rival, jnp.where(contends, cost, standing))


def _is_elsewhere(best: Candidate, x: Unknowns, margin: Scalar | float = RIVAL_MARGIN) -> Mask:
    """Whether the squared Mahalanobis distance from the best position to that of `x` exceeds `margin`."""
    return quadratic_form(best.information, x - best.x) > margin
