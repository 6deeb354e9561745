"""Starts about every station, for a fit that no closed form vouches for and that has few measurements to spare.

Each spare measurement is one more test that a false minimum must pass, so rivals are common only where there are few.
A measurement changes on the scale of the distance to its station. The sweep therefore adds the small scales about each
station, which the scatter about the whole array lacks.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._equations.constraints import on_ground
from ..._equations.linalg import Mask, count_rows
from ..._equations.structure import Structure
from ..._equations.system import System
from ..._problem.region import Point
from .bancroft import ranging_channel
from .scatter import Survey, spiral

FEW_SPARE = 3  # Degrees of freedom.
COUNT = 48
RADII = (0.01, 0.7)  # The nearest and farthest about a station, in multiples of the stations' spread.


def form_is_exact(structure: Structure) -> bool:
    """Whether the closed form solves the model's ranges as they are, and not a part or a likeness of them."""
    index = ranging_channel(structure)
    if index is None or structure.channels[index].closed_form != "ranges" or structure.channels[index].pairs:
        return False
    return not (structure.surface or structure.fits_speed or structure.several_speeds or structure.groups)


def may_sweep(system: System) -> bool:
    """Whether the sweep is compiled at all.

    It is not where the closed form is the whole problem. Nor is it where the form is exact and the model has many rows
    to spare when every station is heard, so that the usual large batch of ranges and rates pays nothing for it.
    """
    structure = system.structure
    if not form_is_exact(structure):
        return True
    has_prior = system.prior_rows is not None or system.constraints is not None
    has_more = len(structure.channels) > 1 or has_prior
    return has_more and sum(structure.row_counts) - structure.size <= FEW_SPARE


def has_few_spare(system: System) -> Mask:
    further_biases = max(len(system.structure.parts["bias"]) - 1, 0)  # `spare_rows` counts only one.
    return system.spare_rows() - further_biases <= FEW_SPARE


def swept(system: System, array: Survey, number: Int[Array, " lanes"]) -> Point:
    """One of `COUNT` starts."""
    structure = system.structure
    offsets = jnp.asarray(spiral(structure.dimension, COUNT, RADII).T, structure.dtype)
    point = _station(system, number) + jnp.take(offsets, number, axis=1, mode="clip") * array.spread
    return on_ground(structure, point)


def _station(system: System, number: Int[Array, " lanes"]) -> Point:
    """The stations and transmitters in use take turns."""
    places, used = system.places()
    wanted = number % jnp.maximum(count_rows(used), 1)

    def visit(carry: tuple[Point, Array], row: tuple[Point, Mask]) -> tuple[tuple[Point, Array], None]:
        found, passed = carry
        return (jnp.where(row[1] & (passed == wanted), row[0], found), passed + jnp.int32(row[1])), None

    nowhere = jnp.zeros((system.structure.dimension, system.lanes), places.dtype)
    return lax.scan(visit, (nowhere, jnp.zeros_like(wanted)), (places, used))[0][0]
