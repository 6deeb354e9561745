"""Differences between changing pairs of stations: gathering what each row needs from its two stations."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .operands import Problem

Stations = Int[Array, "pairs lanes"]


def ends(problem: Problem, index: int) -> tuple[Stations, Stations, Bool[Array, "pairs lanes"]]:
    """Return each row's station and its reference, and whether those are two different stations of the model."""
    first, second = problem.pairs[index][:, 0], problem.pairs[index][:, 1]
    count = problem.structure.stations
    named = (first >= 0) & (first < count) & (second >= 0) & (second < count) & (first != second)
    return jnp.where(named, first, 0).astype(jnp.int32), jnp.where(named, second, 0).astype(jnp.int32), named


def at(values: Array, stations: Stations) -> Array:
    """Gather one entry for each pair from `values`, which has one entry for each station or one for all."""
    values = jnp.atleast_2d(values)
    if len(values) == 1:
        return jnp.broadcast_to(values, (len(stations), *values.shape[1:]))
    if stations.shape[-1] == 1:
        return jnp.take(values, stations[:, 0], axis=0, mode="clip")
    return jnp.take_along_axis(values, jnp.expand_dims(stations, range(1, values.ndim - 1)), axis=0, mode="clip")


def at_both(problem: Problem, index: int, holds: Bool[Array, "stations lanes"]) -> Bool[Array, "pairs lanes"]:
    """Mark the rows that name two valid stations for both of which `holds` is true."""
    first, second, named = ends(problem, index)
    return named & at(holds, first) & at(holds, second)


def row_sigmas(problem: Problem) -> list[Float[Array, "*rows lanes"]]:
    """Return each channel's sigmas by row. A pair sums its stations' variances, and gets zero if either is invalid."""
    sigmas = list(problem.sigmas)
    for index, sigma in enumerate(sigmas):
        if problem.structure.channels[index].pairs:
            first, second, _ = ends(problem, index)
            positive, finite = at_both(problem, index, sigma > 0), at_both(problem, index, sigma < jnp.inf)
            variance = jnp.where((sigma > 0) & (sigma < jnp.inf), sigma, 1) ** 2
            summed = jnp.sqrt(at(variance, first) + at(variance, second))
            sigmas[index] = jnp.where(positive, jnp.where(finite, summed, jnp.inf), 0)
    return sigmas
