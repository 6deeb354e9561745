"""Starts around every station, for a fit with few spare measurements whose rivals no closed form rules out.

Each spare measurement is one more test that a false minimum must pass, so rivals are common only where there are few.
A measurement changes on the scale of the distance to its station. The sweep therefore adds the small scales around each
station, which the starts that are scattered around the whole array lack.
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
from .scatter import ArrayShape, spiral

FEW_SPARE = 3  # A fit with at most this many degrees of freedom can get the sweep.
COUNT = 48
RADII = (0.01, 0.7)  # A start's distance from its station is between these multiples of the stations' spread.


def form_is_exact(structure: Structure) -> bool:
    """Whether the closed form solves the model's ranges exactly, rather than a subset or an approximation of them."""
    index = ranging_channel(structure)
    if index is None or structure.channels[index].closed_form != "ranges" or structure.channels[index].pairs:
        return False
    return not (structure.surface or structure.fits_speed or structure.several_speeds or structure.groups)


def may_sweep(system: System) -> bool:
    """Whether the sweep is compiled at all.

    It is left out if the closed form solves the whole problem. It is also left out if the form is exact and the model
    has many rows to spare when every station is heard, so the usual large batch of ranges and rates pays nothing.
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


def swept(system: System, array: ArrayShape, number: Int[Array, " lanes"]) -> Point:
    """Return one of the sweep's `COUNT` starts."""
    structure = system.structure
    offsets = jnp.asarray(spiral(structure.dimension, COUNT, RADII).T, structure.dtype)
    point = _station(system, number) + jnp.take(offsets, number, axis=1, mode="clip") * array.spread
    return on_ground(structure, point)


def _station(system: System, number: Int[Array, " lanes"]) -> Point:
    """Return the station for the start with this number. The stations and transmitters in use take turns."""
    places, used = system.places()
    wanted = number % jnp.maximum(count_rows(used), 1)

    def visit(carry: tuple[Point, Array], row: tuple[Point, Mask]) -> tuple[tuple[Point, Array], None]:
        found, passed = carry
        return (jnp.where(row[1] & (passed == wanted), row[0], found), passed + jnp.int32(row[1])), None

    nowhere = jnp.zeros((system.structure.dimension, system.lanes), places.dtype)
    return lax.scan(visit, (nowhere, jnp.zeros_like(wanted)), (places, used))[0][0]
