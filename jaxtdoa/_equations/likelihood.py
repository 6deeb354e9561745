"""The likelihood of a target's observations, expressed as the deviance, which is −2 times its logarithm.

For m Gaussian measurements the deviance is bᵀV⁻¹b + log det V + m log 2π. Under a robust loss, each whitened residual
has a density proportional to exp(−cost / 2). Differences are stored as the stations' own values plus a hidden offset
(see `Structure`), so their density is an integral over that offset.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._problem.losses import Loss, for_rows
from .._problem.vector import Scalar, total
from .covariances import by_channel
from .linalg import across, count_rows, diagonal, reciprocal
from .operands import Unknowns
from .rows import Row, Site, map_sites
from .shared import Whitened, residuals, whitened, with_hidden_offsets
from .system import System
from .whiten import dense_rows, one_sided_channels, site_rows

LOG_2_PI = math.log(2 * math.pi)
NODES = 32  # The quadrature has this many nodes about each place where the density of a hidden offset may peak.
REWEIGHTINGS = 8  # This many reweighted steps find the main peak, which the quadrature needs only roughly.


def deviance(system: System, x: Unknowns, loss: Loss | None) -> Scalar:
    """Compute the deviance of the measurements at `x`. No prior counts, and the hidden offsets in `x` are ignored."""
    x = with_hidden_offsets(system, x)
    values, hidden, volume = whitened(system, x, residuals(system, x)), *_hidden_directions(system, x)
    for direction in hidden:
        values = values - direction * _dot(direction, values)
    if loss is None:
        cost = _dot(values, values) - total([0.0, *(LOG_2_PI * _dot(direction, direction) for direction in hidden)])
    else:
        cost = _integrated_cost(system, loss, values, hidden)
    count = total(count_rows(weight > 0) for weight in system.weight).astype(x.dtype)
    return cost + volume + count * LOG_2_PI + _noise_log_determinant(system, x) + _loss_normalisation(system, loss)


def normalisation(system: System, x: Unknowns, loss: Loss | None) -> Scalar:
    """Compute the normalising terms that V, the priors and a loss add to the deviance, apart from each log 2π."""
    return _noise_log_determinant(system, x) + _prior_log_determinant(system) + _loss_normalisation(system, loss)


def _noise_log_determinant(system: System, x: Unknowns) -> Scalar:
    """Compute log det V from the diagonal of the triangular matrix that whitens the rows."""
    size, factors = system.structure.size, list(system.weight)

    def make(site: Site, index: int) -> Row:
        return {size: jnp.zeros_like(x[0])}

    def own(site: Site) -> dict[int, Array]:
        rows = site_rows(system, site, x, make, marked=True)
        return {index: row[mark] for mark, (index, row) in enumerate(zip(site.weight, rows), size + 1)}

    if system.correlation is not None:
        factors.append(diagonal(dense_rows(system, x, make, range(size, size + 1), marked=True)[:, 1:]))
    elif system.problem.has_uncertain_stations:
        factors += map_sites(system, own)
    return _log_variances(factors)


def _prior_log_determinant(system: System) -> Scalar | float:
    """Compute the log determinant of the priors' covariance. The surface constraint has no density, and is left out."""
    factors = [] if system.prior_rows is None else [diagonal(system.prior_rows)]
    if system.constraints is not None:
        weights = system.constraints.weight
        factors += [weights[name][None] for name in weights if name not in ("ground", "level")]
    return _log_variances(factors) if factors else 0.0


def _loss_normalisation(system: System, loss: Loss | None) -> Scalar | float:
    """Compute how much the loss's normalising constants exceed the Gaussian log 2π, summed over the rows."""
    if loss is None:
        return 0.0
    sound, dtype = jax.tree.map(lambda scale: jnp.where(scale > 0, scale, 1), loss), system.structure.dtype
    sides = one_sided_channels(system)
    excess = {side: jnp.log(sound._area(side) ** 2 / (2 * jnp.pi)) for side in set(sides)}
    return total(count_rows(weight > 0).astype(dtype) * excess[side] for weight, side in zip(system.weight, sides))


def _log_variances(weights: list[Array]) -> Scalar:
    return -2 * total(across(jnp.add, jnp.log(jnp.where(rows > 0, rows, 1))) for rows in weights)


def _dot(one: Whitened, other: Whitened) -> Scalar:
    return across(jnp.add, one * other)


def _hidden_directions(system: System, x: Unknowns) -> tuple[list[Whitened], Scalar | float]:
    """Return the directions in which the hidden offsets move the whitened rows, made orthonormal.

    The second result is the log determinant of the offsets' information. A kind that has no measurement has a direction
    of zero.
    """
    directions, volume = [], 0.0
    for hidden in system.structure.hidden:
        ones = tuple(jnp.full_like(weight, index == hidden) for index, weight in enumerate(system.weight))
        direction = whitened(system, x, ones)
        for other in directions:
            direction = direction - other * _dot(other, direction)
        information = _dot(direction, direction)
        information = jnp.where(information > 0, information, 1)
        directions.append(direction / jnp.sqrt(information))
        volume += jnp.log(information)
    return directions, volume


def weighed(system: System, loss: Loss, values: Whitened) -> tuple[Scalar, Whitened]:
    """Return the total cost of whitened residuals under a loss, and the weight of each."""
    pieces = zip(by_channel(system.structure, values), one_sided_channels(system))
    costs, weights = zip(*(for_rows(loss, side)._weigh(rows) for rows, side in pieces))  # pyright: ignore
    return total(across(jnp.add, cost) for cost in costs), jnp.concatenate(weights)


def _integrated_cost(system: System, loss: Loss, values: Whitened, hidden: list[Whitened]) -> Scalar:
    """Compute −2 log of the integral of exp(−cost / 2) over the hidden offsets.

    Each offset is integrated with the others held at their best values. That is exact unless V correlates two kinds of
    differences.
    """

    def reweigh(values: Whitened, _: None) -> tuple[Whitened, None]:
        for direction in hidden:
            pull = weighed(system, loss, values)[1] * direction
            information = _dot(pull, direction)
            move = _dot(pull, values) * reciprocal(information, information > 0)
            values = values - direction * lax.stop_gradient(move)
        return values, None

    values = lax.scan(reweigh, values, length=REWEIGHTINGS)[0] if hidden else values
    least = cost = weighed(system, loss, values)[0]
    for direction in hidden:
        along = _along(system, loss, values, direction)
        cost += jnp.where(_dot(direction, direction) > 0, along - least, 0)
    return cost


def _along(system: System, loss: Loss, values: Whitened, direction: Whitened) -> Scalar:
    """Compute −2 log of the integral of exp(−cost / 2) along one direction, by Gauss-Legendre quadrature.

    The integrand may peak at the current offset, and wherever one row's residual is zero. Each of those places gets
    nodes at the quantiles of a Cauchy density. The integrand is divided among the places in proportion to the cubes of
    those densities, so that a place takes almost none of it where its nodes are sparse.
    """
    still, slope = lax.stop_gradient((values, direction))
    inverse_widths = jnp.concatenate([jnp.ones_like(slope[:1]), jnp.abs(slope)])
    widths = reciprocal(inverse_widths, inverse_widths > 1e-6)
    centres = jnp.concatenate([jnp.zeros_like(slope[:1]), still * jnp.sign(slope)]) * widths
    nodes, shares = np.polynomial.legendre.leggauss(NODES)
    quantiles, shares = (jnp.asarray(part, values.dtype) for part in (np.tan(nodes * np.pi / 2), shares / 2))

    def about(place: tuple[Scalar, Scalar]) -> Float[Array, " lanes"]:
        centre, width = place

        def at_node(node: tuple[Array, Array]) -> Scalar:
            offset = centre + width * node[0]
            densities = widths * reciprocal(widths**2 + (offset - centres) ** 2, widths > 0)
            own = reciprocal(width * (1 + node[0] ** 2), width > 0)
            weight = jnp.where(width > 0, jnp.pi * node[1] * own**2 / across(jnp.add, densities**3), 1)
            return jnp.log(weight) - weighed(system, loss, values - direction * offset)[0] / 2

        return jnp.where(width > 0, _log_sum(lax.map(at_node, (quantiles, shares))), -jnp.inf)

    return -2 * _log_sum(lax.map(jax.checkpoint(about), (centres, widths)))


def _log_sum(logarithms: Float[Array, "terms lanes"]) -> Scalar:
    largest = lax.stop_gradient(across(jnp.maximum, logarithms))
    return largest + jnp.log(across(jnp.add, jnp.exp(logarithms - largest)))
