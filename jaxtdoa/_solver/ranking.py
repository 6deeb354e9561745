"""The best candidate so far, and its rival: the next best minimum that is clearly elsewhere."""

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

SAME_COST = 1e-6  # Two costs this close are one minimum found twice, or mirror images. The first found stays.


class Ranking(NamedTuple):
    best: Candidate
    rival: Unknowns
    """NaN if there is none."""
    rival_cost: Scalar

    @staticmethod
    def of(best: Candidate) -> "Ranking":
        return Ranking(best, jnp.full_like(best.x, jnp.nan), jnp.full_like(best.normal.cost, jnp.inf))


def cost_limit(within: Region | None, best: Candidate) -> Scalar:
    """The cost that a candidate must stay under to matter."""
    return jnp.where(inside(within, best.x) & ~best.abandoned, best.normal.cost + RIVAL_MARGIN, jnp.inf)


def rival_limit(system: System, within: Region | None, best: Candidate) -> Scalar:
    """The cost that a candidate must stay under to be shown. Beside a poor fit it is above `cost_limit`."""
    variance = shown_variance(system.structure, best.normal.cost, system.spare_rows())
    return cost_limit(within, best) + RIVAL_MARGIN * (variance - 1)


def is_close_rival(ranking: Ranking, variance: Scalar) -> Mask:
    """Whether the rival would fit about as well, and lie clearly elsewhere, if V were `variance` times as large."""
    best, margin = ranking.best, RIVAL_MARGIN * variance
    return (ranking.rival_cost < best.normal.cost + margin) & _is_elsewhere(best, ranking.rival, margin)


def rank(
    within: Region | None, ranking: Ranking, new: Candidate, has_run_off: Callable[[Unknowns, Mask], Mask]
) -> Ranking:
    """Enter a candidate: one inside the region beats one outside, and then the lower cost wins."""
    old, new_cost = ranking.best, new.normal.cost
    valid, new_inside = ~new.abandoned & jnp.isfinite(new_cost), inside(within, new.x)
    same_side, tie = inside(within, old.x) == new_inside, SAME_COST * (1 + new_cost)
    cheaper = new_cost + jnp.where(new.converged & ~old.converged, -tie, tie) < old.normal.cost
    wins = valid & (old.abandoned | jnp.where(same_side, cheaper, new_inside))
    best = choose(wins, new, old)
    x, cost, singular = choose(wins, (old.x, old.normal.cost, old.singular), (new.x, new_cost, new.singular))
    standing = jnp.where(_is_elsewhere(best, ranking.rival) & (same_side | ~wins), ranking.rival_cost, jnp.inf)
    # An iteration that ran off to infinity or onto a saddle found no minimum. It counts only if the data cannot tell it
    # from the best at all.
    diverged = has_run_off(x, singular) & (cost > best.normal.cost + 1)
    contends = valid & ~old.abandoned & ~diverged & same_side & (cost < standing) & _is_elsewhere(best, x)
    rival = jnp.where(contends, x, jnp.where(standing < jnp.inf, ranking.rival, jnp.nan))
    return Ranking(best, rival, jnp.where(contends, cost, standing))


def _is_elsewhere(best: Candidate, x: Unknowns, margin: Scalar | float = RIVAL_MARGIN) -> Mask:
    return quadratic_form(best.information, x - best.x) > margin
