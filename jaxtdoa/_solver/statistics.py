"""The tests of a fit's chi2."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._equations.structure import Structure
from .._problem.vector import Scalar

FALSE_ALARMS = 1e-3  # The share of sound fits that are called poor.
RIVAL_MARGIN = 9.0  # A rival fits within this of the best chi2, and lies beyond this squared Mahalanobis distance.
GROSS_CHI2 = 1e4  # An error of 100 sigma: no longer noise that was underrated, but a fault.


def chi2_limit(structure: Structure, dof: Int[Array, " lanes"]) -> Scalar:
    """The 99.9% point of chi2. A fit with no degree of freedom gets that of one: it should leave no residual at all."""
    from scipy.special import chdtri  # Slow to import, and a program that is already compiled does without it.

    most = sum(structure.row_counts) + structure.public
    table = chdtri(np.maximum(np.arange(most + 1), 1), FALSE_ALARMS)
    return jnp.asarray(table, structure.dtype).at[jnp.maximum(dof, 0)].get(mode="clip")
