"""The derivative of a surveyed layout, by the implicit function theorem at the minimum that the search found."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import exact_products
from ..._problem.measurements import Station, Target, distance
from ..._problem.vector import Vector
from ..._solver.fix import Status
from .result import StationSurvey

Coordinates = Float[Array, "stations axes"]


@jax.jit
def moving_position(
    found: StationSurvey,
    held: Bool[Array, "stations axes"],
    pairs: Int[Array, "ranges 2"],
    ranges: Float[Array, " ranges"],
    sigma: Float[Array, " ranges"],
    known: Coordinates,
    known_sigma: Coordinates,
) -> Coordinates:
    """`found.position` with a derivative, which keeps the gradient of chi2 zero. The ranges used stay the same."""
    given = ~jnp.isnan(known) & jnp.isfinite(known_sigma)
    rough, placed = given & ~held, jnp.isfinite(found.position)
    start = jnp.where(placed, found.position, 0)
    fixed = jnp.where(given & held, known, start)

    def chi2(shift: Coordinates) -> Float[Array, ""]:
        position = jnp.where(held, fixed, start + shift)
        first, second = (Vector(position[end].T) for end in pairs.T)
        rest, zero = first * 0.0, jnp.zeros_like(ranges)
        length = distance(Target(first, rest, zero, zero), Station(second, rest, "local"))
        misfit = jnp.where(found.used, ranges - length, 0) / jnp.where(found.used, sigma, 1)
        departure = jnp.where(rough, position - known, 0) / jnp.where(rough, known_sigma, 1)
        return (misfit**2).sum() + (departure**2).sum()

    shift = jax.lax.custom_root(jax.grad(chi2), jnp.zeros_like(start), lambda _, shift: shift, _solve)
    position = jnp.where(held, fixed, start + shift)
    determined = placed & (found.status != int(Status.DEGENERATE))[:, None]
    return jnp.where(determined, position, found.position)


def _solve(hessian_times: Callable[[Coordinates], Coordinates], push: Coordinates) -> Coordinates:
    """Solve with the true Hessian. It is singular in the coordinates that are held or can flex, which do not move."""
    with exact_products():
        hessian = jax.jacfwd(hessian_times)(jnp.zeros_like(push)).reshape(push.size, push.size)
        cut = float(jnp.finfo(push.dtype).eps) ** 0.75
        return (jnp.linalg.pinv(hessian, rtol=cut, hermitian=True) @ push.ravel()).reshape(push.shape)
