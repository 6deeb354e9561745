"""Distances in sigmas: between two paths, and from a path to the region that should hold it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._equations.linalg import Column, Mask, Matrix, invert, largest_column, matrix_vector, symmetric
from ..._problem.region import Region, moved_inside
from ..._problem.vector import Scalar, dot
from ..._solver.statistics import RIVAL_MARGIN
from ..flow import EpochMask, PerEpoch, each, namespace
from .gauss_newton import Candidate
from .layout import Path
from .tracks import TrackProblem

# The deviance that an epoch adds by lying clearly outside `within`. Any good fit inside the region then wins.
OUTSIDE_COST = 1e3


def squared_sigmas(covariance: Array, apart: Float[Array, "tracks epochs size"]) -> PerEpoch:
    """The squared Mahalanobis length of a difference in the first few states."""
    size = apart.shape[-1]
    return each(_mahalanobis, covariance[..., :size, :size], apart)


def is_elsewhere(tracks: TrackProblem, candidate: Candidate, x: Path) -> EpochMask:
    """Mark the epochs where another path is so far from a candidate that it counts as a rival."""
    return squared_sigmas(candidate.covariance, (x - candidate.x)[..., : tracks.layout.axes]) > RIVAL_MARGIN


def outside_cost(tracks: TrackProblem, candidate: Candidate) -> PerEpoch:
    """`OUTSIDE_COST` for each epoch that lies outside `within` by more than its noise explains."""
    if tracks.epochs.within is None:
        return namespace(tracks.dt).zeros_like(tracks.dt)
    axes = tracks.layout.axes
    position, covariance = candidate.x[..., :axes], candidate.covariance[..., :axes, :axes]
    outside = each(_clearly_outside, tracks.epochs.within, position, covariance) & tracks.epochs.present
    return OUTSIDE_COST * outside.astype(position.dtype)


def _clearly_outside(within: Region, position: Column, covariance: Matrix) -> Mask:
    """Whether a position is over three sigmas outside.

    `moved_inside` reflects it in the boundary, so the boundary is halfway to its result.
    """
    way = (moved_inside(within, position) - position) / 2
    return dot(way, way) ** 2 > RIVAL_MARGIN * dot(way, matrix_vector(covariance, way))


def weakest_axis(covariance: Matrix, axes: int) -> Column:
    """How a tile's states change as the position moves by one sigma along its weakest axis, or close to that."""
    column, variance = largest_column(covariance, axes)
    direction = column[:axes] / variance
    step = matrix_vector(covariance[:, :axes], direction)
    return step / jnp.sqrt(dot(direction, step[:axes]))


def information_of(covariance: Matrix) -> Matrix:
    """The inverse of a tile's covariance."""
    return invert(symmetric(covariance), jnp.zeros_like(covariance[0]))


def _mahalanobis(covariance: Matrix, apart: Column) -> Scalar:
    return dot(apart, matrix_vector(information_of(covariance), apart))
