"""The linear problem of a Gauss-Newton step: a Kalman smoother that inverts neither covariance nor information.

It minimises the sum over epochs of sᵀJs − 2ηᵀs + wᵀC⁻¹w, where the next state is As + c + w. Information (J, η) about
what follows is passed backwards, and then the mean and covariance forwards. Only I + JC is ever inverted, so C may be
zero or enormous, J may be singular or indefinite, and the first state needs no prior.

A long track is cut into pieces. Each is summed up as one link of the same form, as in a parallel scan. The
shorter problem of those links is solved in the same way, and its solution gives every piece its exact ends. So all the
pieces are worked on side by side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._equations.linalg import Column, Mask, Matrix, diagonal, times
from .._problem.vector import Scalar, total
from .flow import PerTrack, each, is_numpy, namespace
from .matrices import identity, inverse, product, symmetric, transposed

PIECE = 16  # Links. A tile of such pieces stays in the second-level cache.
# Traced code is compiled for each level, so there a level of up to this many epochs, or pieces, is left whole.
WHOLE_EPOCHS, WHOLE_PIECES = 32, 256

Information = tuple[Matrix, Column]
"""J and η."""


class Stage(NamedTuple):
    """An epoch's information, and the motion from it to the next. The state is position, then velocity."""

    information: Matrix
    score: Column
    damping: Float[Array, "2 lanes"]
    """Added to the information of each axis of position, and of velocity."""
    offset: Column
    dt: Scalar
    density: Float[Array, "axes axes lanes"]
    """Of the white acceleration."""

    def own(self) -> Matrix:
        return self.information + _on_diagonal(self.damping, len(self.density))

    def forward(self, states: Array) -> Array:
        position, velocity = jnp.split(states, 2)
        return jnp.concatenate([position + self.dt * velocity, velocity])

    def backward(self, scores: Array) -> Array:
        position, velocity = jnp.split(scores, 2)
        return jnp.concatenate([position, velocity + self.dt * position])

    def noise(self) -> Matrix:
        first, second, third = (self.density * (self.dt**power / power) for power in (1, 2, 3))
        return jnp.concatenate([jnp.concatenate([third, second], 1), jnp.concatenate([second, first], 1)])


class Piece(NamedTuple):
    """Several links as one: what they say of their first state, and given that, of the state after their last."""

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
    mean: Float[Array, "tracks epochs states"]
    covariance: Float[Array, "tracks epochs states states"]
    multiplier: Float[Array, "tracks epochs states"]
    """C⁻¹w, for the motion to the next epoch. It is finite where C is zero."""
    log_determinant: Float[Array, "tracks epochs"]
    """Its sum is that of the normal matrix and of every C."""
    beyond: Any
    """For a piece, the information from all later ones."""
    passage: Any
    """For an epoch, what derivatives need of its `Passage`. It is left out on NumPy arrays."""


def smooth(links: Link, ridge: PerTrack) -> Smoothed:
    """Solve for each track. The first state's information is raised by the share `ridge`, so that it has an inverse."""
    xp, (tracks, count) = namespace(ridge), links.score.shape[:2]
    whole = 0 if is_numpy(ridge) else WHOLE_EPOCHS if isinstance(links, Stage) else WHOLE_PIECES
    size = count if count <= whole else PIECE
    pieces = jax.tree.map(lambda a: a.reshape(tracks, -1, size, *a.shape[2:]), _padded(links, -count % size))
    if count > size:
        joined = smooth(each(_sum_up, pieces), ridge)
        beyond, first = joined.beyond, (joined.covariance, joined.mean)
    else:
        beyond = first = (xp.zeros_like(pieces.information[:, :, 0]), xp.zeros_like(pieces.score[:, :, 0]))
    ridges = xp.where(xp.arange(pieces.score.shape[1]) == 0, ridge[:, None], -1)
    swept = each(
        _sweep_briefly if is_numpy(ridge) or isinstance(links, Piece) else _sweep, pieces, beyond, first, ridges
    )
    return jax.tree.map(lambda a: a.reshape(tracks, -1, *a.shape[3:])[:, :count], swept)


def _padded(links: Link, count: int) -> Link:
    """With links that change nothing."""
    if not count:
        return links
    xp = namespace(links.score)
    idle = jax.tree.map(lambda a: xp.zeros((len(a), count, *a.shape[2:]), a.dtype), links)
    if isinstance(idle, Piece):
        idle = idle._replace(transition=idle.transition + np.eye(links.score.shape[-1], dtype=links.score.dtype))
    return jax.tree.map(lambda a, b: xp.concatenate([a, b], 1), links, idle)


class Passage(NamedTuple):
    """Information about the next state, once it has passed back through a link's noise and offset."""

    gain: Matrix
    """(I + JC)⁻¹."""
    information: Matrix
    score: Any
    log_determinant: Any


def pass_back(link: Link, beyond: Information) -> tuple[Information, Passage]:
    """The information about a link's own state, from that about the next."""
    matrix, score = beyond
    score = score - times(matrix, link.offset)
    gain, score, log_determinant = inverse(identity(matrix) + product(matrix, link.noise()), score)
    matrix = product(gain, matrix)
    information = link.own() + symmetric(link.backward(transposed(link.backward(matrix))))
    return (information, link.score + link.backward(score)), Passage(gain, matrix, score, log_determinant)


def _sum_up(links: Link) -> Piece:
    def prepend(piece: Piece, link: Link) -> tuple[Piece, None]:
        information, passage = pass_back(link, (piece.information, piece.score))
        noise, onward = link.noise(), transposed(piece.transition)
        kept = product(passage.gain, onward)
        offset = piece.offset + times(piece.transition, link.offset + times(noise, passage.score))
        covariance = piece.covariance + symmetric(product(piece.transition, product(noise, kept)))
        return Piece(*information, offset, transposed(link.backward(kept)), covariance), None

    matrix, column = jnp.zeros_like(links.information[0]), jnp.zeros_like(links.score[0])
    return lax.scan(prepend, Piece(matrix, column, column, matrix + identity(matrix), matrix), links, reverse=True)[0]


def _sweep(links: Link, beyond: Information, first: tuple[Matrix, Column], ridge: Scalar) -> Smoothed:
    """One piece, from the information beyond it and its first covariance and mean. A `ridge` below zero says that
    those are given; otherwise the piece begins its track."""

    def back(beyond: Information, link: Link) -> tuple[Information, tuple[Passage, Information | None]]:
        information, passage = pass_back(link, beyond)
        return information, (passage, beyond if isinstance(link, Piece) else None)

    def forth(state: tuple[Matrix, Column], step: tuple[Link, Passage]) -> tuple[tuple[Matrix, Column], Any]:
        (covariance, mean), (link, passage) = state, step
        noise, ahead = link.noise(), link.forward(mean)
        multiplier = passage.score - times(passage.information, ahead)
        spread = product(link.forward(transposed(link.forward(covariance))), passage.gain) + noise
        shift = link.offset + times(noise, passage.score)
        following = symmetric(product(transposed(passage.gain), spread)), times(transposed(passage.gain), ahead) + shift
        return following, (mean, covariance, multiplier)

    information, (passages, later) = lax.scan(back, beyond, links, reverse=True)
    first, log_determinant = _begin(information, ridge >= 0, ridge, first)
    _, (mean, covariance, multiplier) = lax.scan(forth, first, (links, passages))
    at_first = jnp.arange(len(links.score), dtype=jnp.int32)[:, None] == 0
    log_determinant = passages.log_determinant + jnp.where(at_first, log_determinant, 0)
    return Smoothed(
        mean, covariance, multiplier, log_determinant, later, passages._replace(score=None, log_determinant=None)
    )


def _sweep_briefly(links: Link, beyond: Information, first: tuple[Matrix, Column], ridge: Scalar) -> Smoothed:
    return _sweep(links, beyond, first, ridge)._replace(passage=None)


def _begin(information: Information, begins: Mask, ridge: Scalar, given: tuple[Matrix, Column]) -> tuple[Any, Scalar]:
    matrix, score = information
    position, velocity = (total(part) for part in jnp.split(jnp.abs(diagonal(matrix)), 2))
    position = jnp.where(position > 0, position, 1)
    sizes = jnp.stack([position, jnp.where(velocity > 0, velocity, position)])
    covariance, mean, log_determinant = inverse(matrix + _on_diagonal(sizes * jnp.abs(ridge), len(matrix) // 2), score)
    own = symmetric(covariance), mean
    return tuple(jnp.where(begins, a, b) for a, b in zip(own, given)), jnp.where(begins, log_determinant, 0)


def _on_diagonal(pair: Float[Array, "2 lanes"], axes: int) -> Matrix:
    position, velocity = (np.diag(np.repeat(part, axes)).astype(pair.dtype)[..., None] for part in np.eye(2))
    return pair[0] * position + pair[1] * velocity
