"""Information that comes from noise alone.

A target that stands still cannot tell a station's offset from its own position. Yet its fixes scatter, and the normal
equations take that scatter for movement. Scattering the fixes once more shows how much they owe to it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import exact_products, is_traced
from .equations import Square
from .iterate import Data, Search

SPURIOUS = 0.5  # The share of a direction's information. It is about 1 for a target at rest, and near 0 for sound data.


def spurious_directions(data: Data, search: Search) -> Square:
    """Columns: the changes of the shifts that rest on noise, each at its stated standard deviation, or else zero."""
    if not data.unsurveyed or not len(search.point.shift):
        return jnp.zeros_like(search.survey.shifts.root)

    def information(x: Array) -> Square:
        return data.survey(search.point, x, search.kept).shifts.information

    scattered = _scattered(data, search)
    if is_traced((data, search)):
        return _directions(search, jax.lax.map(information, scattered))
    return _directions(search, jnp.stack([information(x) for x in scattered]))


@eqx.filter_jit
def _scattered(data: Data, search: Search) -> Float[Array, "moves *targets unknowns"]:
    """The fixes, moved both ways along each column of their position's Cholesky factor, at the noise that was seen."""
    survey, moves = search.survey, []
    used = survey.sound & search.kept
    rest = survey.covariance * survey.chi2.sum(where=used) / jnp.maximum(survey.dof.sum(where=used), 1)
    for axis in range(data.parameters.structure.dimension):
        variance = rest[:, axis, axis, None]
        column = jnp.where(variance > 0, rest[:, axis] / jnp.sqrt(variance), 0)
        rest -= column[:, :, None] * column[:, None]
        moves += [column, -column]
    return survey.states[None] + jnp.stack(moves).reshape(-1, *survey.states.shape)


@eqx.filter_jit
@exact_products()
def _directions(search: Search, informations: Float[Array, "moves shifts shifts"]) -> Square:
    shifts = search.survey.shifts
    excess = (informations - shifts.information[None]).sum(0) / 2
    shares, vectors = jnp.linalg.eigh(shifts.root.T @ excess @ shifts.root)
    return jnp.where(shares[None] > SPURIOUS, shifts.root @ vectors, 0)
