"""The preparation of covariance matrices for the solver: a full V, eq. (25), and a prior."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .linalg import Mask, Matrix, Root, across, cholesky, decorrelate, diagonal, reciprocal
from .operands import PriorOperands, Unknowns, to_unknowns
from .structure import Structure

ASYMMETRY = 1e-3  # A V whose correlations differ by more across the diagonal was filled in wrongly.


def by_channel(structure: Structure, rows: Array) -> list[Array]:
    return jnp.split(rows, np.cumsum(structure.row_counts[:-1], dtype=int))


def over_rows(structure: Structure, covariance: Matrix, present: Sequence[Array]) -> Matrix:
    """Extend V from the observations to the solver's rows, which include the reference of each kind of differences.

    The reference gets noise of its own, which is added to every row of its channel. The hidden offset (see `Structure`)
    absorbs that noise, so any amount gives the same fix. An amount like the others' keeps V well conditioned.
    """
    channel_of = np.repeat(range(len(present)), [len(rows) for rows in present])
    references = [int(np.argmax(channel_of == index)) + (structure.reference(index) or 0) for index in structure.hidden]
    for row in references:
        for axis in (0, 1):
            before, after = jnp.split(covariance, [row], axis)
            zeros = jnp.zeros_like(jnp.split(covariance, [1], axis)[0])
            covariance = jnp.concatenate([before, zeros, after], axis)
    sigmas = by_channel(structure, deviations(covariance))
    for index in structure.hidden:
        own = across(jnp.maximum, jnp.where(present[index] & jnp.isfinite(sigmas[index]), sigmas[index], 0))
        block = np.outer(channel_of == index, channel_of == index)[..., None]
        covariance = covariance + jnp.where(block, own**2, 0)
    return covariance


def deviations(covariance: Matrix) -> Array:
    """Return the square roots of the diagonal, with zero where an entry is not positive."""
    variance = diagonal(covariance)
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def isolate(matrix: Matrix, live: Bool[Array, "rows lanes"]) -> Matrix:
    """Replace the rows and columns that are not `live` by those of the identity."""
    return jnp.where(live & live[:, None], matrix, jnp.eye(len(matrix), dtype=matrix.dtype)[..., None])


def correlate(covariance: Matrix, weight: Array) -> tuple[Matrix, Root, Mask]:
    """Return the correlation matrix of the rows in use, its Cholesky factor, and whether the covariance is invalid."""
    live = weight > 0
    scaled = isolate(isolate(covariance, live) * weight * weight[:, None], live)
    mirrored = scaled.swapaxes(0, 1)
    correlation = (scaled + mirrored) / 2
    root = cholesky(correlation)
    lopsided = across(jnp.logical_or, ~(jnp.abs(scaled - mirrored) <= ASYMMETRY))
    return correlation, root, across(jnp.logical_or, lopsided | (root.reciprocals == 0))


def whiten_prior(structure: Structure, prior: PriorOperands, lanes: int) -> tuple[Unknowns, Array, Mask]:
    """Return a prior's mean, its whitened rows of A, and whether it is invalid."""
    mean = to_unknowns(structure, prior.mean, lanes)
    if prior.sigma is not None:
        sigma = to_unknowns(structure, prior.sigma, lanes, absent=jnp.nan)[: structure.public]
        silent = jnp.isnan(sigma)
    else:
        sigma = deviations(prior.covariance)
        silent = jnp.isnan(diagonal(prior.covariance))
    silent = silent | (sigma == jnp.inf) | jnp.isnan(mean[: len(sigma)])
    sound = (sigma > 0) & jnp.isfinite(mean[: len(sigma)])
    weight = reciprocal(sigma, sound & ~silent)
    rows = jnp.eye(len(sigma), structure.size, dtype=structure.dtype)[..., None] * weight[:, None]
    fault = across(jnp.logical_or, ~sound & ~silent)
    if prior.covariance is not None:
        _, root, improper = correlate(prior.covariance, weight)
        rows, fault = decorrelate(root, rows), fault | improper
    return jnp.where(jnp.isfinite(mean), mean, 0), rows, fault
