"""The linear problem of a Gauss-Newton step: a Kalman smoother that inverts neither covariance nor information.

It minimises the sum over epochs of sᵀJs − 2ηᵀs + wᵀQ⁻¹w, where the next state is Fs + c + w. Information (J, η) about
what follows is passed backwards, and then the mean and covariance forwards. Only I + JQ is ever inverted, so Q may be
zero or enormous, F and J may be singular, and the first state needs no prior.

A long track is cut into pieces. Each is summed up as one link of the same form, as in a parallel scan. The
shorter problem of those links is solved in the same way, and its solution gives every piece its exact ends. So all the
pieces are worked on side by side.

States are scaled in groups: the position's axes together, the velocity's together, and each further state by itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._equations.linalg import (
    Column,
    Mask,
    Matrix,
    diagonal,
    identity,
    matrix_vector,
    product,
    solve_pivoted,
    symmetric,
    transposed,
)
from ..._problem.vector import Scalar, total
from ..flow import PerEpoch, States, each, is_numpy, namespace
from .dynamics import Dynamics

PIECE = 16  # The number of links in a piece. A tile of such pieces fits in the second-level cache.
# Traced code is compiled once for each level of the recursion, so it does not cut up this many epochs or pieces.
WHOLE_EPOCHS, WHOLE_PIECES = 32, 256
# A CPU gains little by cutting a few short tracks, since pieces double the arithmetic and triple the compiling.
FEW_TRACKS, WHOLE_EPOCHS_ON_A_CPU = 16, 4096

GroupValues = Float[Array, "groups lanes"]
Information = tuple[Matrix, Column]
"""An information matrix J and its score η."""


class Stage(NamedTuple):
    """An epoch's information, and the step from it to the next."""

    information: Matrix
    score: Column
    damping: GroupValues
    """The amount that is added to the information of each state in a group."""
    offset: Column
    dynamics: Dynamics

    def own(self) -> Matrix:
        return self.information + on_diagonal(self.damping, len(self.score))

    def forward(self, states: Array) -> Array:
        return self.dynamics.forward(states)

    def backward(self, scores: Array) -> Array:
        return self.dynamics.backward(scores)

    def noise(self) -> Matrix:
        return self.dynamics.noise()


class Piece(NamedTuple):
    """Several links combined: their information about their first state, and the distribution of the state after their
    last link, given the first.
    """

    information: Matrix
    score: Column
    offset: Column
    transition: Matrix
    covariance: Matrix

    def own(self) -> Matrix:
        return self.information

    def forward(self, states: Array) -> Array:
        return product(self.transition, states)

    def backward(self, scores: Array) -> Array:
        return product(transposed(self.transition), scores)

    def noise(self) -> Matrix:
        return self.covariance


Link = Stage | Piece


class Smoothed(NamedTuple):
    """The solution of the linear problem."""

    mean: States
    covariance: Float[Array, "tracks epochs states states"]
    multiplier: States
    """Q⁻¹w, for the step to the next epoch. It is finite where Q is zero."""
    log_determinant: PerEpoch
    """Each epoch's share of the log determinants of the normal matrix and of every Q."""
    passed: Any
    """The information of each epoch's `Passage`. It is None for pieces."""
    gain: Any
    """The gain of each epoch's `Passage`. Only derivatives need it, so it is None on NumPy arrays."""
    beyond: Any
    """The information that each piece gets from all later pieces. It is None for epochs."""


class Passage(NamedTuple):
    """Information about the next state, once it has passed back through a link's noise and offset."""

    gain: Matrix
    """(I + JQ)⁻¹."""
    information: Matrix
    score: Column
    log_determinant: Scalar


def smooth(links: Link, ridge: Float[Array, "tracks groups"]) -> Smoothed:
    """Solve for each track. The number of epochs is a multiple of `PIECE`.

    The first state's information is raised by the share `ridge` in each group, so that it has an inverse.
    """
    xp, (tracks, count) = namespace(ridge), links.score.shape[:2]
    size = count if not is_numpy(ridge) and count <= _longest_whole(links) else PIECE
    padded = _padded(links, -count % size) if isinstance(links, Piece) else links
    pieces = jax.tree.map(lambda a: a.reshape(tracks, -1, size, *a.shape[2:]), padded)
    if count > size:
        summary = smooth(each(_sum_up, pieces), ridge)
        beyond, first = summary.beyond, (summary.covariance, summary.mean)
    else:
        beyond = first = (xp.zeros_like(pieces.information[:, :, 0]), xp.zeros_like(pieces.score[:, :, 0]))
    ridges = xp.where(xp.arange(pieces.score.shape[1])[:, None] == 0, ridge[:, None], -1)
    sweep = _sweep_without_gain if is_numpy(ridge) or isinstance(links, Piece) else _sweep
    swept = each(sweep, pieces, beyond, first, ridges)
    return jax.tree.map(lambda a: a.reshape(tracks, -1, *a.shape[3:])[:, :count], swept)


def _longest_whole(links: Link) -> int:
    """The most links that traced code solves as one piece. How a track is cut changes only the rounding."""
    if isinstance(links, Piece):
        return WHOLE_PIECES
    return WHOLE_EPOCHS_ON_A_CPU if len(links.score) <= FEW_TRACKS and jax.default_backend() == "cpu" else WHOLE_EPOCHS


def multiplier_covariance(dynamics: Dynamics, passed: Matrix, covariance: Matrix) -> Matrix:
    """The covariance of a step's multiplier over the noise in the data, from the results of `smooth` for a tile.

    Less the multiplier's own outer product, it is the slope of −2 log likelihood in that step's Q.
    """
    ahead = dynamics.forward(transposed(dynamics.forward(covariance)))
    return passed - product(product(passed, ahead), transposed(passed))


def group_sizes(states: int, groups: int) -> list[int]:
    """How many states each group has."""
    axes = (states - groups) // 2 + 1
    return [axes, axes, *[1] * (groups - 2)]


def on_diagonal(values: GroupValues, states: int) -> Matrix:
    """A diagonal matrix that has each group's value for all its states."""
    members = np.repeat(np.eye(len(values), dtype=values.dtype), group_sizes(states, len(values)), 1)
    return total(value * np.diag(member)[..., None] for value, member in zip(values, members))


def group_traces(matrix: Matrix, groups: int) -> GroupValues:
    """The absolute values of a matrix's diagonal entries, summed over each group."""
    ends = np.cumsum(group_sizes(len(matrix), groups))[:-1]
    return jnp.stack([total(part) for part in jnp.split(jnp.abs(diagonal(matrix)), ends)])


def _padded(pieces: Piece, count: int) -> Piece:
    """Append `count` links that change nothing."""
    if not count:
        return pieces
    xp = namespace(pieces.score)
    idle = jax.tree.map(lambda a: xp.zeros((len(a), count, *a.shape[2:]), a.dtype), pieces)
    idle = idle._replace(transition=idle.transition + np.eye(pieces.score.shape[-1], dtype=pieces.score.dtype))
    return jax.tree.map(lambda a, b: xp.concatenate([a, b], 1), pieces, idle)


def _pass_back(link: Link, beyond: Information) -> tuple[Information, Passage]:
    """The information about a link's own state, from that about the next."""
    matrix, score = beyond
    score = score - matrix_vector(matrix, link.offset)
    gain, score, log_determinant = solve_pivoted(identity(matrix) + product(matrix, link.noise()), score)
    matrix = product(gain, matrix)
    information = link.own() + symmetric(link.backward(transposed(link.backward(matrix))))
    return (information, link.score + link.backward(score)), Passage(gain, matrix, score, log_determinant)


def _sum_up(links: Link) -> Piece:
    def prepend(piece: Piece, link: Link) -> tuple[Piece, None]:
        information, passage = _pass_back(link, (piece.information, piece.score))
        noise, onward = link.noise(), transposed(piece.transition)
        kept = product(passage.gain, onward)
        offset = piece.offset + matrix_vector(piece.transition, link.offset + matrix_vector(noise, passage.score))
        covariance = piece.covariance + symmetric(product(piece.transition, product(noise, kept)))
        return Piece(*information, offset, transposed(link.backward(kept)), covariance), None

    matrix, column = jnp.zeros_like(links.information[0]), jnp.zeros_like(links.score[0])
    return lax.scan(prepend, Piece(matrix, column, column, matrix + identity(matrix), matrix), links, reverse=True)[0]


def _sweep(links: Link, beyond: Information, first: tuple[Matrix, Column], ridge: GroupValues) -> Smoothed:
    """Smooth one piece, given the information beyond it and the covariance and mean of its first state.

    A `ridge` below zero says that those are given. Otherwise the piece begins its track.
    """

    def back(beyond: Information, link: Link) -> tuple[Information, tuple[Passage, Information | None]]:
        information, passage = _pass_back(link, beyond)
        return information, (passage, beyond if isinstance(link, Piece) else None)

    def forth(state: tuple[Matrix, Column], step: tuple[Link, Passage]) -> tuple[tuple[Matrix, Column], Any]:
        (covariance, mean), (link, passage) = state, step
        noise, ahead = link.noise(), link.forward(mean)
        multiplier = passage.score - matrix_vector(passage.information, ahead)
        spread = product(link.forward(transposed(link.forward(covariance))), passage.gain) + noise
        shift = link.offset + matrix_vector(noise, passage.score)
        following = (
            symmetric(product(transposed(passage.gain), spread)),
            matrix_vector(transposed(passage.gain), ahead) + shift,
        )
        return following, (mean, covariance, multiplier)

    information, (passages, later) = lax.scan(back, beyond, links, reverse=True)
    first, log_determinant = _begin(information, ridge[0] >= 0, jnp.abs(ridge), first)
    _, (mean, covariance, multiplier) = lax.scan(forth, first, (links, passages))
    at_first = jnp.arange(len(links.score), dtype=jnp.int32)[:, None] == 0
    log_determinant = passages.log_determinant + jnp.where(at_first, log_determinant, 0)
    passed = passages.information if isinstance(links, Stage) else None
    return Smoothed(mean, covariance, multiplier, log_determinant, passed, passages.gain, later)


def _sweep_without_gain(links: Link, beyond: Information, first: tuple[Matrix, Column], ridge: GroupValues) -> Smoothed:
    return _sweep(links, beyond, first, ridge)._replace(gain=None)


def _begin(
    information: Information, begins: Mask, ridge: GroupValues, given: tuple[Matrix, Column]
) -> tuple[Any, Scalar]:
    """The first state's covariance and mean, and the log determinant of its information."""
    matrix, score = information
    sizes = group_traces(matrix, len(ridge))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes[0] > 0, sizes[0], 1))
    covariance, mean, log_determinant = solve_pivoted(matrix + on_diagonal(sizes * ridge, len(matrix)), score)
    own = symmetric(covariance), mean
    return tuple(jnp.where(begins, a, b) for a, b in zip(own, given)), jnp.where(begins, log_determinant, 0)
