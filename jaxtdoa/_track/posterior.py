"""A track at its minimum, to second order: its covariance, and the likelihood by Laplace's method."""

import math
from typing import NamedTuple

from jaxtyping import Array, Int

from .flow import PerEpoch, PerTrack, is_numpy, namespace
from .gauss_newton import Candidate
from .implicit import solution
from .kalman import Smoothed
from .motion import linear_step, motion_cost
from .paths import Path, States, Tracks
from .terms import Terms, terms_at


class Posterior(NamedTuple):
    x: Path
    multiplier: States
    terms: Terms
    smoothed: Smoothed


def finite(values: Array) -> Array:
    """What is not finite becomes zero, so that a failed track puts no NaN in a gradient that tracks share."""
    return namespace(values).where(namespace(values).isfinite(values), values, 0)


def posterior_at(tracks: Tracks, best: Candidate) -> Posterior:
    """As a differentiable function of the tracks."""
    x, multiplier = finite(best.x), finite(best.multiplier)
    if not is_numpy(x):
        x, multiplier = solution(tracks, x, multiplier)
    terms = terms_at(tracks, x)
    return Posterior(x, multiplier, terms, linear_step(tracks.dt, terms, x, multiplier))


def deviance(tracks: Tracks, posterior: Posterior) -> PerEpoch:
    """Each epoch's share of −2 log likelihood, apart from log det V."""
    _, multiplier, terms, smoothed = posterior
    cost = terms.cost + motion_cost(tracks.dt, terms.density, multiplier)
    return cost + smoothed.log_determinant + terms.normalisation()


def log_likelihood(tracks: Tracks, summed: PerTrack, counted: Int[Array, " tracks"]) -> PerTrack:
    """From the summed deviance, and the number of epochs that counted."""
    xp, axes = namespace(summed), tracks.structure.dimension
    if tracks.structure.static:  # The velocity is no unknown, and what held it must not count.
        return -(summed - axes * xp.log(2 * math.pi * xp.maximum(counted, 1).astype(summed.dtype))) / 2
    return -(summed - 2 * axes * math.log(2 * math.pi)) / 2
