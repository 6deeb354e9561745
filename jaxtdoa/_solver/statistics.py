"""The chi-squared test of a fit, and the thresholds on chi2."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._equations.structure import Structure
from .._problem.vector import Scalar

FALSE_ALARMS = 1e-3  # This share of fault-free fits is called poor.
RIVAL_MARGIN = 9.0  # A rival fits within this of the best chi2, and lies beyond this squared Mahalanobis distance.
GROSS_CHI2 = 1e4  # An error of 100 sigma is a fault, and no longer noise whose sigma was underestimated.


def chi2_limit(structure: Structure, dof: Int[Array, " lanes"]) -> Scalar:
    """Return the 99.9% quantile of chi2. A fit with no degree of freedom should be exact, and gets that for one."""
    table = chi2_points(sum(structure.row_counts) + structure.public, FALSE_ALARMS)
    return jnp.asarray(table, structure.dtype).at[jnp.maximum(dof, 0)].get(mode="clip")


def shown_variance(structure: Structure, cost: Scalar, dof: Int[Array, " lanes"]) -> Scalar:
    """Return the variance factor: the noise that a poor fit shows, over the stated variance. It is 1 for a good fit."""
    return jnp.where(cost > chi2_limit(structure, dof), cost / jnp.maximum(dof, 1).astype(cost.dtype), 1)


@functools.lru_cache(maxsize=16)
def chi2_points(most: int, tail: float) -> Float[np.ndarray, " dof"]:
    """Tabulate the value that chi2 exceeds with the small probability `tail`, for 0 to `most` degrees of freedom.

    Zero degrees of freedom count as one. SciPy has this function, but importing it would add a twentieth to a first
    call.
    """
    a, log_tail = np.maximum(np.arange(most + 1), 1) / 2, math.log(tail)
    log_gamma = np.array([math.lgamma(each) for each in a])
    half = a + np.sqrt(-2 * a * log_tail) - log_tail  # The first guess is Laurent and Massart's bound.
    for _ in range(6):  # Newton's method on the tail's logarithm, by Legendre's continued fraction.
        fraction = half
        for k in range(60, 0, -1):
            fraction = half + (2 * k - 1 - a) - k * (k - a) / fraction
        half = half + (a * np.log(half) - half - log_gamma - np.log(fraction) - log_tail) * half / fraction
    return 2 * half
