"""A track at its minimum, to second order: its covariance, and the likelihood by Laplace's method."""

import math
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..flow import PerEpoch, PerTrack, States, finite, is_numpy, namespace
from ..smoother.dynamics import motion_cost
from ..smoother.kalman import Smoothed
from .gauss_newton import Candidate
from .implicit import solution
from .layout import Path
from .step import linear_step
from .terms import CostTerms, terms_at
from .tracks import TrackProblem


class Posterior(NamedTuple):
    """A path, its terms, and the Gauss-Newton step from it, which is nearly zero at a minimum."""

    x: Path
    multiplier: States
    terms: CostTerms
    smoothed: Smoothed
    spread: Float[Array, "tracks epochs unknowns unknowns"] | None = None
    """The covariance that the stations' lasting errors add. The smoother's covariance treats them as known."""

    def covariance(self) -> Float[Array, "tracks epochs states states"]:
        """The covariance of the states, including what lasting errors add."""
        own = self.smoothed.covariance
        return own if self.spread is None else own + self.spread[..., : own.shape[-1], : own.shape[-1]]


def posterior_at(tracks: TrackProblem, best: Candidate) -> Posterior:
    """The posterior at a minimum, as a differentiable function of the problem."""
    x, multiplier = finite(best.x), finite(best.multiplier)
    if not is_numpy(x):
        x, multiplier = solution(tracks, x, multiplier)
    terms = terms_at(tracks, x)
    return Posterior(x, multiplier, terms, linear_step(tracks, terms, x, multiplier))


def deviance(tracks: TrackProblem, posterior: Posterior) -> PerEpoch:
    """Each epoch's share of −2 log likelihood, apart from what V and a loss add."""
    _, multiplier, terms, smoothed, _ = posterior
    cost = terms.cost + motion_cost(tracks.dynamics(terms.density), multiplier)
    cost = cost if tracks.jumps is None else cost + tracks.jumps.normalisation()
    return cost + smoothed.log_determinant + terms.normalisation()


def log_likelihood(tracks: TrackProblem, summed: PerTrack, counted: Int[Array, " tracks"]) -> PerTrack:
    """The log likelihood, from the summed deviance and the number of epochs that counted."""
    xp, layout = namespace(summed), tracks.layout
    summed = summed - layout.states * math.log(2 * math.pi)
    if tracks.structure.static:  # The velocity is not an unknown, so remove the terms that held it at zero.
        summed = summed - layout.axes * xp.log(xp.maximum(counted, 1).astype(summed.dtype) / (2 * math.pi))
    return -summed / 2
