"""Choosing among the minima that a search has found, stretch by stretch, by their marginal likelihood.

Two minima of a long track agree in most places, and a path may go over from one to the other wherever they do. So the
candidates form a trellis. Viterbi's algorithm finds the best way through it, and the same sums taken from both ends
tell, for each epoch, how much worse the best way is that goes somewhere else.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._solver.statistics import RIVAL_MARGIN
from ..fit.distances import information_of, is_elsewhere, outside_cost
from ..fit.gauss_newton import SAME_COST, Candidate
from ..fit.layout import Path
from ..fit.tracks import TrackProblem
from ..flow import (
    PerEpoch,
    TrackMask,
    each,
    finite,
    inner,
    is_numpy,
    matrix_product,
    namespace,
    scan,
    stacked_over,
    when,
)
from ..series import places
from ..smoother.dynamics import noise_variances

ByCandidate = Float[Array, "tracks epochs candidates"]
ByPair = Float[Array, "tracks epochs candidates candidates"]

HUGE_COST = 1e6  # An epoch's deviance counts up to this, so that sums keep their small digits.
# To go over between paths that are d sigmas apart costs at most d² + 2 d m, where m is the size in sigmas of the
# motion's pull there. Charging less would let the way gain by hopping between two copies of one minimum.
PULL = 2.0
# Position and velocity are correlated in a step's noise, which makes its inverse up to so many times its diagonal's.
CORRELATION = 8.0


class Ranking(NamedTuple):
    """The best path, and at each epoch its best rival."""

    best: Candidate
    rival: Path
    """Each epoch's best rival, or the best path itself where there is none."""
    margin: PerEpoch
    """The rival's deviance less that of the best path. It is infinite where there is no rival."""
    spliced: TrackMask
    """Whether the best path uses candidates other than the first, and so has yet to be refined in full."""

    @staticmethod
    def of(best: Candidate) -> "Ranking":
        xp = namespace(best.x)
        return Ranking(best, best.x, xp.full_like(best.cost, xp.inf), xp.zeros_like(best.converged))


def rank(tracks: TrackProblem, candidates: Sequence[Candidate]) -> Ranking:
    """Find the best path through the candidates, and each epoch's rival.

    A candidate that was not tried for a track has an infinite cost there.
    """
    xp, first, axes = namespace(tracks.dt), candidates[0], tracks.layout.axes
    if is_numpy(tracks.dt):
        candidates = [first, *(other for other in candidates[1:] if np.isfinite(other.cost).any())]
    deviance = xp.stack([one.deviance() + outside_cost(tracks, one) for one in candidates], -1)
    handicaps = xp.stack([one.handicap() for one in candidates], -1)
    deviance = deviance + xp.where(places(deviance)[:, None] == 0, handicaps[:, None], 0)
    deviance = xp.where(xp.isfinite(deviance), xp.minimum(deviance, HUGE_COST), 2 * HUGE_COST)
    paths = xp.stack([one.x for one in candidates], 2)
    chosen, excess = _best_way(deviance, _switching_costs(tracks, candidates, paths))

    def pick(values: Array, index: Int[Array, "tracks epochs"]) -> Array:
        return xp.take_along_axis(values, index[(..., *[None] * (values.ndim - 2))], 2)[:, :, 0]

    by_epoch = ("x", "cost", "log_determinant", "covariance")
    stacked = {name: xp.stack([getattr(one, name) for one in candidates], 2) for name in by_epoch}
    best = first._replace(**{name: pick(values, chosen) for name, values in stacked.items()})
    information = each(information_of, best.covariance[..., :axes, :axes])
    apart = paths[..., :axes] - best.x[:, :, None, :axes]
    elsewhere = (inner(apart, matrix_product(apart, information)) > RIVAL_MARGIN) & (deviance < HUGE_COST)
    excess = xp.where(elsewhere, excess, xp.inf)
    margin = excess.min(-1)
    rival = pick(paths, xp.where(margin < xp.inf, xp.argmin(excess, -1), chosen))
    return Ranking(best, rival, margin, (chosen != 0).any(1))


def _switching_costs(tracks: TrackProblem, candidates: Sequence[Candidate], paths: Array) -> ByPair:
    """The extra cost of leaving one candidate after an epoch and going on along another.

    Either the two paths bend to meet, within their uncertainty, or the step's own noise carries the target across.
    """
    xp, size = namespace(paths), 2 * tracks.layout.axes
    states, step_variances = paths[..., :size], noise_variances(tracks.steps)[:, :, None, :size]
    covariances = xp.stack([one.covariance[..., :size, :size] for one in candidates], 2)
    informations = each(information_of, covariances, axes=3)

    def from_one(index: Any) -> tuple[Array, Array]:
        apart = states - states[:, :, index, None]
        bending = xp.abs(inner(apart, matrix_product(apart, informations[:, :, index])))
        return bending, CORRELATION * (apart**2 / step_variances).sum(-1)

    bending, stepping = stacked_over(len(candidates), from_one, paths)
    square = xp.nan_to_num(xp.fmin(xp.maximum(bending, bending.mT), stepping), nan=HUGE_COST)
    cost = xp.minimum(square + 2 * PULL * xp.sqrt(square) + SAME_COST, 100 * HUGE_COST)
    return xp.where(np.eye(len(candidates), dtype=bool), 0, cost)


def _best_way(deviance: ByCandidate, switching: ByPair) -> tuple[Int[Array, "tracks epochs"], ByCandidate]:
    """Each epoch's candidate on the best way, and for every candidate how much worse the best way through it is."""
    xp = namespace(deviance)
    zero, every_track = xp.zeros_like(deviance[:, 0]), xp.arange(len(deviance))

    def backward(onward: Array, epoch: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, switch = epoch
        ways = switch + onward[:, None]
        after = ways.min(-1)
        onward = own + after
        return onward - onward.min(-1, keepdims=True), (after, ways.argmin(-1))

    def forward(state: tuple[Array, Array], epoch: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (before, chosen), (own, switch, following) = state, epoch
        so_far = before + own
        so_far = so_far - so_far.min(-1, keepdims=True)
        return ((so_far[..., None] + switch).min(1), following[every_track, chosen]), (so_far, chosen)

    after, following = scan(backward, zero, (deviance, switching), reverse=True)
    newer = (np.arange(deviance.shape[-1]) > 0).astype(deviance.dtype)
    begins = xp.argmin(deviance[:, 0] + after[:, 0] + SAME_COST * newer, -1)
    so_far, chosen = scan(forward, (zero, begins), (deviance, switching, following))
    through = so_far + after
    return chosen, through - through.min(-1, keepdims=True)


def challenged(tracks: TrackProblem, ranking: Ranking, x: Path, excess: PerEpoch) -> Ranking:
    """Add one more rival.

    Its deviance exceeds that of the best path by `excess`, which is (tracks, epochs) or (tracks, 1).
    """
    xp = namespace(x)

    def with_rival() -> Ranking:
        closer = is_elsewhere(tracks, ranking.best, x) & (excess < ranking.margin)
        rival = xp.where(closer[..., None], finite(x), ranking.rival)
        return ranking._replace(rival=rival, margin=xp.where(closer, excess, ranking.margin))

    return when((excess < xp.inf).any(), with_rival, ranking)
