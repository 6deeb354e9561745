"""Starts for a fit that lies beside a station.

The measurements bend sharply there, so the cost can have further minima that no closed form foresees: on the station's
other side, and far out behind it. `benchmarks.rivals` counts those that are still missed.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._equations.linalg import Mask, Triangle, largest_column, small_inverse, trace
from ..._equations.normal import scales
from ..._equations.structure import Structure
from ..._equations.system import System
from ..._problem.region import Point
from ..._problem.vector import Scalar, Vector, dot, norm, reciprocal_norm, total
from ..gauss_newton import Candidate
from .scatter import ArrayShape

# A fit is beside a station if it is within this many RMS errors of it. Over small arrays, no rival of this sort was
# seen beyond 9.
REACH = 12.0
COUNT = 12


def nearest_station(system: System, position: Point, information: Triangle) -> tuple[Point, Mask]:
    """Return the nearest station or transmitter in use, and whether the fit lies beside it."""

    def nearer(old: tuple[Point, Scalar], row: tuple[Point, Mask]) -> tuple[tuple[Point, Scalar], None]:
        square = jnp.where(row[1], dot(row[0] - position, row[0] - position), jnp.inf)
        return (jnp.where(square < old[1], row[0], old[0]), jnp.minimum(square, old[1])), None

    nowhere = position, jnp.full_like(position[0], jnp.inf)
    station, square = lax.scan(nearer, nowhere, system.places())[0]
    return station, square < REACH**2 * trace(small_inverse(information))


def nearby(
    structure: Structure, number: Int[Array, " lanes"], best: Candidate, station: Point, array: ArrayShape
) -> Point:
    """Return one of `COUNT` starts around the best fit and its nearest station."""
    position, (centre, spread, _) = best.x[: structure.dimension], array
    weakest, variance = largest_column(small_inverse(best.information), len(position))
    sigma = jnp.sqrt(variance)
    away, outward = (line * reciprocal_norm(Vector(line)) for line in (position - station, position - centre))
    weakest = weakest / jnp.where(dot(weakest, outward) < 0, -sigma, sigma)
    distance, least_sigma = norm(Vector(position - station)), lax.rsqrt(scales(structure, best.normal)[0])
    points = (
        station - away * (distance + sigma),
        station - away * (distance + 3 * sigma),
        station + away * (least_sigma / 100),
        station + away * (5 * least_sigma),
        station - away * (5 * least_sigma),
        station + outward * (distance + 3 * sigma),
        station + outward * (distance + 10 * sigma),
        position + outward * (2 * spread),
        position + outward * (10 * spread),
        centre - outward * (3 * spread),
        position - 5 * weakest,
        position + 15 * weakest,
    )
    return total(jnp.where(number == place, point, 0) for place, point in enumerate(points))


def is_returning(new: Candidate, best: Candidate) -> Mask:
    """Whether a start near a station stalled in the best fit's own valley, and so found no rival.

    It either ran out of steps, or overshot to where the position is undetermined though the slope leads back.
    """
    leads_back = dot((row[-1] for row in new.information), best.x - new.x) > 0
    return (new.normal.cost > best.normal.cost) & jnp.where(new.singular, leads_back, ~new.converged)
