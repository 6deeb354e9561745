"""The tests of a fit's chi2."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._equations.structure import Structure
from .._problem.vector import Scalar

FALSE_ALARMS = 1e-3  # The share of sound fits that are called poor.
RIVAL_MARGIN = 9.0  # A rival fits within this of the best chi2, and lies beyond this squared Mahalanobis distance.
GROSS_CHI2 = 1e4  # An error of 100 sigma: no longer noise that was underrated, but a fault.


def chi2_limit(structure: Structure, dof: Int[Array, " lanes"]) -> Scalar:
    """The 99.9% point of chi2. A fit with no degree of freedom gets that of one: it should leave no residual at all."""
    table = chi2_points(sum(structure.row_counts) + structure.public, FALSE_ALARMS)
    return jnp.asarray(table, structure.dtype).at[jnp.maximum(dof, 0)].get(mode="clip")


def shown_variance(structure: Structure, cost: Scalar, dof: Int[Array, " lanes"]) -> Scalar:
    """The noise that a fit shows, as a multiple of the stated variance. It is 1 unless the fit is poor."""
    return jnp.where(cost > chi2_limit(structure, dof), cost / jnp.maximum(dof, 1).astype(cost.dtype), 1)


@functools.lru_cache(maxsize=16)
def chi2_points(most: int, tail: float) -> Float[np.ndarray, " dof"]:
    """What chi2 exceeds with a small probability, by degrees of freedom. None counts as one.

    SciPy has this, but to import it would add a twentieth to a first call.
    """
    a, log_tail = np.maximum(np.arange(most + 1), 1) / 2, math.log(tail)
    log_gamma = np.array([math.lgamma(each) for each in a])
    half = a + np.sqrt(-2 * a * log_tail) - log_tail  # Laurent and Massart's bound.
    for _ in range(6):  # Newton's method on the tail's logarithm, by Legendre's continued fraction.
        fraction = half
        for k in range(60, 0, -1):
            fraction = half + (2 * k - 1 - a) - k * (k - a) / fraction
        half = half + (a * np.log(half) - half - log_gamma - np.log(fraction) - log_tail) * half / fraction
    return 2 * half
