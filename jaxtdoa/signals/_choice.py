"""Choosing one coarse time for each station from all pairs together, and finding the peaks that rival that choice.

Times here are whole steps of the search, half a tick each. A score is a pair's squared envelope over the variance that
noise alone would give it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._complex import ratio, root
from ._grid import pairs_of

# The ascent starts from this many stations at most, the loudest first.
REFERENCES = 8
# The search ends early when every pair has this share of its own best score within a step of its lag.
AGREEMENT = 0.9
# Another peak is a rival if it has this share of the chosen one's height. Of two equal peaks, the grid alone can make
# one a fifth lower.
RIVAL_SHARE = 0.8
# A peak is also a rival if it is lower by less than this many times the noise, which could have changed their order.
RIVAL_MARGIN = 2.0


def chosen_times(scores: Float[Array, "P L"], stations: int) -> Int[Array, " n"]:
    """The times that make the sum of the pairs' scores greatest, by coordinate ascent from several references."""
    half = scores.shape[1] // 2
    tops = scores.max(1)
    loudness = tops[_pair_table(stations)].sum(1, where=~np.eye(stations, dtype=bool))
    order = jnp.argsort(-loudness).astype(jnp.int32)
    everyone = jnp.arange(stations, dtype=jnp.int32)
    candidates = jnp.arange(-half, half + 1, dtype=jnp.int32)

    def ascend(reference: Array) -> Array:
        """Place one station after another against those before it, and then move each again against all."""

        def place(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            times, placed = state
            station = order[turn % stations]
            votes = _votes(scores, station, candidates, times)
            best = candidates[jnp.where(placed[:, None], votes, 0).sum(0).argmax()]
            return times.at[station].set(jnp.where(station == reference, 0, best)), placed.at[station].set(True)

        return jax.lax.fori_loop(0, 3 * stations, place, (jnp.zeros_like(everyone), everyone == reference))[0]

    def unsettled(state: tuple[Array, Array]) -> Array:
        tried, times = state
        return (tried < min(REFERENCES, stations)) & (_around(scores, times, 1).max(1) < AGREEMENT * tops).any()

    def try_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, times = state
        other = ascend(order[tried])
        return tried + 1, jnp.where(_around(scores, other, 0).sum() > _around(scores, times, 0).sum(), other, times)

    own_peaks = candidates[scores[_pair_table(stations)[order[0]]].argmax(1)]
    from_loudest = jnp.sign(order[0] - everyone) * own_peaks
    return jax.lax.while_loop(unsettled, try_next, (jnp.int32(0), from_loudest))[1]


def nearest_tops(scores: Float[Array, "P L"], times: Int[Array, " n"]) -> Float[Array, " P"]:
    """Each pair's lag at the top of the peak that the stations' times point to, by a parabola."""
    first, second = pairs_of(len(times))
    heights = root(_around(scores, times, 2))
    best = heights[:, 1:-1].argmax(1)
    before, top, after = (heights[jnp.arange(len(first)), best + place] for place in range(3))
    vertex = jnp.clip(ratio(after - before, 2 * (2 * top - before - after)), -0.5, 0.5)
    return (times[first] - times[second] + best.astype(times.dtype) - 1).astype(scores.dtype) + vertex


def rival_distances(
    scores: Float[Array, "P L"],
    times: Int[Array, " n"],
    heard: Bool[Array, " n"],
    lobes: Float[Array, " P"],
    duration: Float[Array, ""],
) -> Float[Array, " n"]:
    """How far each station's time could move, with the others held, and fit nearly as well. It is zero with no rival.

    `lobes` is the half width of each pair's peak, within which nothing is a rival. `duration` is the event's length.
    """
    stations, half = len(times), scores.shape[1] // 2
    first, second = pairs_of(stations)
    steps = jnp.arange(-half, half + 1, dtype=jnp.int32)
    # A continuous signal overlaps itself less at a greater lag, which must not count against a peak there.
    overlap = jnp.maximum(1 - jnp.abs(steps).astype(scores.dtype) / duration, 0.5)
    scores = jnp.where(scores > 2 * math.log(len(steps)), scores / overlap[None, :] ** 2, scores)
    scores = jnp.where((heard[first] & heard[second])[:, None], scores, 0)

    def distance(station: Array) -> Array:
        own = _votes(scores, station, times[station][None], times)[:, 0]
        partner = own.argmax()
        candidates = times[partner] + steps
        sums = _votes(scores, station, candidates, times).sum(0)
        away = jnp.abs(candidates - times[station]).astype(scores.dtype)
        return farthest_rival(sums, away, own.sum(), lobes[_pair_table(stations)[station, partner]])

    # Most events have no pair with a rival, and then no sum of pairs has one.
    away = jnp.abs(steps[None, :] - (times[first] - times[second])[:, None]).astype(scores.dtype)
    doubtful = jax.vmap(farthest_rival)(scores, away, _around(scores, times, 0)[:, 0], lobes).any()
    everyone = jnp.arange(stations, dtype=jnp.int32)
    return jax.lax.cond(doubtful, lambda: jax.lax.map(distance, everyone), lambda: jnp.zeros(stations, scores.dtype))


def farthest_rival(
    scores: Float[Array, " L"], away: Float[Array, " L"], chosen: Float[Array, ""], lobe: Float[Array, ""]
) -> Float[Array, ""]:
    """The greatest distance `away` at which a score outside the lobe rivals the chosen one."""
    height = jnp.clip(root(chosen) - RIVAL_MARGIN, 0, RIVAL_SHARE * root(chosen))
    return jnp.where((scores > height**2) & (away > lobe), away, 0).max()


def _around(scores: Float[Array, "P L"], times: Int[Array, " n"], steps: int) -> Float[Array, "P around"]:
    """Each pair's scores at the difference of its stations' times, and at `steps` lags to each side."""
    first, second = pairs_of(len(times))
    lags = (times[first] - times[second])[:, None] + jnp.arange(-steps, steps + 1, dtype=jnp.int32)[None, :]
    return _at(scores, jnp.arange(len(first))[:, None], lags)


def _pair_table(stations: int) -> Int[Array, "n n"]:
    """The number of the pair that two stations form. The diagonal means nothing."""
    table = np.zeros((stations, stations), np.int32)
    table[pairs_of(stations)] = np.arange(stations * (stations - 1) // 2)
    return jnp.asarray(table + table.T)


def _at(scores: Float[Array, "P L"], pair: Int[Array, "..."], lag: Int[Array, "..."]) -> Float[Array, "..."]:
    half = scores.shape[1] // 2
    return jnp.where(jnp.abs(lag) <= half, scores.at[pair, lag + half].get(mode="clip", wrap_negative_indices=False), 0)


def _votes(
    scores: Float[Array, "P L"], station: Int[Array, ""], candidates: Int[Array, " C"], times: Int[Array, " n"]
) -> Float[Array, "n C"]:
    """The score that each other station, at its time, gives to each candidate for this station's time."""
    side = jnp.sign(jnp.arange(len(times), dtype=jnp.int32) - station)[:, None]
    lag = side * (candidates[None, :] - times[:, None])
    return jnp.where(side != 0, _at(scores, _pair_table(len(times))[station][:, None], lag), 0)
