"""Handing an epoch that leaves the filter's window on to the next, as a step of the information filter."""

import math

import jax
import jax.numpy as jnp

from .._equations.linalg import Column, Matrix, times
from .._problem.vector import Scalar, dot
from .flow import PerTrack, TrackMask, choose, each
from .motion import ridge
from .paths import Arrival, Path, Tracks
from .smoother import Epoch, pass_back
from .terms import Terms, terms_at


def retired(window: Tracks, x: Path, arrival: Arrival, reliable: TrackMask) -> tuple[Arrival, PerTrack]:
    """The arrival cost of the second epoch, and the first's share of the deviance that is not in it."""
    first = jax.tree.map(lambda array: array[:, :1], window)
    first = first._replace(epochs=first.epochs._replace(present=first.epochs.present & reliable[:, None]))
    terms, states = terms_at(first._replace(arrival=arrival), x[:, :1]), arrival.anchor.shape[-1]
    terms, x = jax.tree.map(lambda array: array[:, 0], terms), x[..., :states]
    *onward, spent = each(_carried, terms, first.lapse[:, 0], x[:, 0], x[:, 1], axes=1)
    onward = Arrival(x[:, 1], *onward)
    # One epoch whose function has no value must not spoil all that follow.
    return choose(jnp.isfinite(onward.cost), onward, jax.tree.map(jnp.zeros_like, onward)), spent


def _carried(terms: Terms, lapse: Scalar, here: Column, there: Column) -> tuple[Matrix, Column, Scalar, Scalar]:
    """Forwards in time is the smoother's backward pass with the lapse's sign turned, and the density's to match."""
    matrix, column = jnp.zeros_like(terms.information), jnp.zeros_like(terms.force)
    own = Epoch(terms.information, column, ridge(terms.scale), column, lapse, terms.density).own()
    link = Epoch(matrix, column, jnp.zeros_like(terms.scale), column, -lapse, -terms.density)
    link = link._replace(offset=link.forward(there) - here)
    (information, force), passage = pass_back(link, (own, terms.force))
    passed = times(passage.gain, terms.force)
    cost = terms.cost - dot(passed, times(link.noise(), terms.force)) - dot(link.offset, passed + passage.force)
    spent = passage.log_determinant + terms.dof.astype(cost.dtype) * math.log(2 * math.pi)
    return information, force, cost, spent if terms.nuisances is None else spent + terms.nuisances.log_determinant
