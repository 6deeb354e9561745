"""Widening the covariance for errors that persist at a station, which the motion model takes for independent.

Each station is left out in turn, and the track takes one linear step. If errors were independent, the squares of the
horizontal moves would add up to about the horizontal variance. Where they come to more, that is the better estimate.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._equations.linalg import Column, Matrix, matrix_vector, trace
from ..._equations.structure import Structure
from ..._problem.vector import Scalar, dot
from ..flow import PerEpoch, each, is_numpy, namespace, repeat
from .posterior import Posterior
from .process import local_axes
from .step import linear_step
from .terms import terms_at
from .tracks import TrackProblem

INDISPENSABLE = 100.0  # A track cannot do without a station whose loss multiplies its variance by this much.


def widening(
    tracks: TrackProblem, posterior: Posterior, labels: Int[Array, "tracks epochs stations"], count: int
) -> PerEpoch:
    """The factor by which to widen each epoch's covariance. `labels` numbers the stations from 0 to `count` − 1."""
    xp, (x, multiplier, _, smoothed, _), problem = namespace(posterior.x), posterior, tracks.epochs.problem
    variance, _ = each(_horizontal, tracks.structure, x, smoothed.covariance, smoothed.mean)

    def add(station: Array | int, moves: PerEpoch) -> PerEpoch:
        position = xp.where((labels == station)[..., None], xp.nan, problem.position)
        without = tracks.with_epochs(problem=problem._replace(position=position))
        found = linear_step(tracks, terms_at(without, x), x, multiplier)
        wider, move = each(_horizontal, tracks.structure, x, found.covariance, found.mean - smoothed.mean)
        return moves + xp.where(wider < INDISPENSABLE * variance, move, 0)

    # A reverse derivative computes each station's step again, rather than keep them all.
    moves = repeat(count, add if is_numpy(x) else jax.checkpoint(add), xp.zeros_like(variance))
    return xp.where(moves > variance, moves / xp.where(variance > 0, variance, 1), 1)


def _horizontal(structure: Structure, x: Column, covariance: Matrix, move: Column) -> tuple[Scalar, Scalar]:
    """The horizontal variance, and the square of a move's horizontal part."""
    axes = structure.dimension
    covariance, move = covariance[:axes, :axes], move[:axes]
    if axes == 2:
        return trace(covariance), dot(move, move)
    up = jnp.broadcast_to(local_axes(structure, lax.stop_gradient(x[:axes]))[2], move.shape)
    return trace(covariance) - dot(up, matrix_vector(covariance, up)), dot(move, move) - dot(up, move) ** 2
