"""Detecting information that comes from noise alone.

A target that stands still cannot tell a station's offset from its own position. Yet its fixes scatter, and the normal
equations take that scatter for movement. Scattering the fixes once more shows how much of the information is due to it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import exact_products, is_traced
from .equations import Square
from .iterate import Data, FitProgress

# A direction is spurious if scatter gives it more than this fraction of its information. The fraction is about 1 for a
# target at rest, and near 0 for good data.
SPURIOUS = 0.5


def spurious_directions(data: Data, search: FitProgress) -> Square:
    """A matrix whose columns are the spurious directions of the shifts, each one standard deviation long, or zero."""
    if not data.unsurveyed or not len(search.point.shift):
        return jnp.zeros_like(search.evaluation.shifts.root)

    def information(x: Array) -> Square:
        return data.evaluate(search.point, x, search.kept).shifts.information

    scattered = _scattered(data, search)
    if is_traced((data, search)):
        return _directions(search, jax.lax.map(information, scattered))
    return _directions(search, jnp.stack([information(x) for x in scattered]))


@eqx.filter_jit
def _scattered(data: Data, search: FitProgress) -> Float[Array, "moves *targets unknowns"]:
    """The fixes, moved both ways along each column of their position's Cholesky factor, at the noise that was seen."""
    evaluation, moves = search.evaluation, []
    used = evaluation.sound & search.kept
    rest = evaluation.covariance * evaluation.chi2.sum(where=used) / jnp.maximum(evaluation.dof.sum(where=used), 1)
    for axis in range(data.parameters.structure.dimension):
        variance = rest[:, axis, axis, None]
        column = jnp.where(variance > 0, rest[:, axis] / jnp.sqrt(variance), 0)
        rest -= column[:, :, None] * column[:, None]
        moves += [column, -column]
    return evaluation.states[None] + jnp.stack(moves).reshape(-1, *evaluation.states.shape)


@eqx.filter_jit
@exact_products()
def _directions(search: FitProgress, informations: Float[Array, "moves shifts shifts"]) -> Square:
    shifts = search.evaluation.shifts
    excess = (informations - shifts.information[None]).sum(0) / 2
    shares, vectors = jnp.linalg.eigh(shifts.root.T @ excess @ shifts.root)
    return jnp.where(shares[None] > SPURIOUS, shifts.root @ vectors, 0)
