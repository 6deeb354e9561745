"""The table of rules that assigns a status, which fixes and the epochs of tracks share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._equations.linalg import Mask, across
from .._equations.operands import Unknowns
from .._equations.system import System
from .._problem.region import Region, inside
from .._problem.vector import Scalar
from .fix import Status
from .statistics import chi2_limit

# A number is stored to within half of epsilon times its size. If epsilon times its size exceeds this many sigmas, the
# rounding would show in the fix.
COARSEST_ROUNDING = 0.5


class Evidence(NamedTuple):
    """What a search has found out about an estimate. A fix and a track each gather it in their own way."""

    too_few: Mask
    """There are fewer measurements than a position needs."""
    magnitude: Scalar
    """The chi2 of moving every unknown by its own size. It tells whether the float type can hold the estimate."""
    undetermined: Mask
    """The data leave the position open in some direction."""
    converged: Mask
    chi2: Scalar
    dof: Int[Array, " lanes"]
    rivalled: Mask
    """Another minimum, which is clearly elsewhere, fits about as well."""
    poor_nearby: Mask | bool = False
    """In a track, the epochs around this one fit poorly, or an outlier among them has pulled it."""


def status_of(system: System, x: Unknowns, within: Region | None, evidence: Evidence) -> Int[Array, " lanes"]:
    """Return the first fault that applies to the estimate `x`, or `OK`."""
    structure, degenerate = system.structure, evidence.undetermined
    rounded = evidence.magnitude * structure.resolution**2 > (2 * COARSEST_ROUNDING) ** 2
    if structure.resolution == jnp.finfo(jnp.float64).eps:
        rounded &= ~degenerate  # On a station, a rate's slope is unbounded in any float type.
    if structure.surface:
        degenerate |= system.has_antipode(x)
    faults = {
        Status.BAD_INPUT: system.bad,
        Status.TOO_FEW: evidence.too_few,
        Status.LOW_PRECISION: too_coarse(system) | rounded,
        Status.DEGENERATE: degenerate,
        Status.NOT_CONVERGED: ~evidence.converged,
        Status.OUTSIDE: ~inside(within, x),
        Status.POOR_FIT: ~(evidence.chi2 <= chi2_limit(structure, evidence.dof)) | evidence.poor_nearby,
        Status.AMBIGUOUS: evidence.rivalled,
    }
    status = jnp.zeros(system.lanes, jnp.int32)
    for fault, applies in reversed(faults.items()):
        status = jnp.where(applies, int(fault), status)
    return status


def too_coarse(system: System) -> Mask:
    """Whether the rounding error of the observations is comparable to their noise."""
    largest = [across(jnp.maximum, jnp.abs(value) * weight) for value, weight in zip(system.observed, system.weight)]
    return jnp.stack(largest).max(0) * system.structure.resolution > COARSEST_ROUNDING


def has_values(status: Int[Array, " lanes"]) -> Mask:
    """Whether an estimate with this status is reported as numbers, and not as NaN."""
    return (status == int(Status.OK)) | (status >= int(Status.DEGENERATE))


def has_gradient(status: Int[Array, " lanes"]) -> Mask:
    """Whether an estimate with this status is determined, and so moves smoothly with its inputs."""
    return has_values(status) & (status != int(Status.DEGENERATE))
