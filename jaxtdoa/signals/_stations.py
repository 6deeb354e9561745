"""Combining the measurements of the pairs: which stations heard the event, and each one's time or shift."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._complex import ratio, root
from ._grid import pairs_of
from ._peak import Peak

# Each further independent score in a sum raises the sum's threshold by this much at most, by the gamma distribution.
FURTHER_PAIR = 3.0
# The correlation of real signals oscillates under its envelope, and its crests are sharper than the envelope. A pair's
# nearest crest is accepted if it is within this many sigmas of the envelope's top, and the next is at least twice as
# many away.
CREST_SIGMAS = 4.0
# If less than this fraction of the pairs have such a crest, the path or the microphones shift the phase, and the pairs
# that have one have it by chance.
CREST_SHARE = 0.75
# No pair weighs more than this many times another, which keeps least squares well conditioned in float32.
WEIGHT_RANGE = 1e4


def joined(detected: Bool[Array, " P"], strength: Float[Array, " P"], stations: int) -> Bool[Array, " n"]:
    """The stations that detected pairs connect to the strongest station. Other stations' times cannot be compared."""
    links = _square(detected.astype(strength.dtype), stations)
    strongest = _square(jnp.where(detected, strength, 0), stations).sum(1).argmax()
    for _ in range(math.ceil(math.log2(stations))):
        links = jnp.minimum(links + links @ links, 1)
    return links[strongest] > 0


def grown(
    heard: Bool[Array, " n"], score: Float[Array, " P"], needed: Float[Array, " P"], coherence: Float[Array, " P"]
) -> Bool[Array, " n"]:
    """Add the faint stations whose pairs with those that heard pass the test together, though none passes alone."""
    stations = len(heard)
    scores, thresholds, alike = (_square(values, stations) for values in (score, needed, coherence))
    for _ in range(2):  # A station that is added can vouch for another.
        present = heard.astype(score.dtype)
        # To the extent that the partners recorded the same signal, their correlations with one station's noise are
        # copies.
        copies = 1 + (present * (alike @ present)).max()
        together = copies * (thresholds * present[None, :]).max(1) + FURTHER_PAIR * (present.sum() - copies)
        heard |= heard.any() & (scores @ present > together)
    return heard


def at_crests(peaks: Peak, used: Bool[Array, " P"]) -> Peak:
    """Move the peaks of real signals from their envelopes to their crests, where the phase can be trusted."""
    mean_square = peaks.centre**2 + peaks.spread
    phase_sigma = root(peaks.variance * mean_square)
    believed = used & (jnp.abs(peaks.phase) < CREST_SIGMAS * phase_sigma) & (2 * CREST_SIGMAS * phase_sigma < 1)
    believed &= believed.astype(phase_sigma.dtype).sum() >= CREST_SHARE * used.astype(phase_sigma.dtype).sum()
    return peaks._replace(
        offset=peaks.offset - jnp.where(believed, ratio(peaks.phase * peaks.centre, mean_square), 0),
        variance=peaks.variance * jnp.where(believed, ratio(peaks.spread, mean_square), 1),
    )


def per_station(peaks: Peak, used: Bool[Array, " P"], heard: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Each station's value by weighted least squares, with a mean of zero, and its variance."""
    stations, real = len(heard), peaks.offset.dtype
    first, second = pairs_of(stations)
    unit = jnp.where(used.any(), jnp.where(used, peaks.variance, jnp.inf).min(), 1)
    variance = jnp.where(used, peaks.variance, unit) / unit
    weight = jnp.where(used, jnp.maximum(1 / variance, 1 / WEIGHT_RANGE), 0)

    present = heard.astype(real)
    weights = _square(weight, stations)
    # The outer product holds the mean at zero, and the stations that did not hear are held at zero too.
    normal = jnp.diag(weights.sum(1) + 1 - present) - weights + jnp.outer(present, present) / stations
    pulls = _square(weight * jnp.where(used, peaks.offset, 0), stations, sign=-1).sum(1)
    values = jnp.linalg.solve(normal, pulls)

    partners = _square(used.astype(real), stations).sum(1)
    residual = jnp.where(used, peaks.offset - (values[first] - values[second]), 0)
    disagreement = ratio(_square(residual**2 / unit / variance, stations).sum(1), partners)
    # Noise times noise is new in each pair, and averages out. Noise times signal is the station's own, and does not.
    averaging = ratio(_square(weight * (1 - peaks.coherence) / (1 + peaks.coherence), stations).sum(1), weights.sum(1))
    kept = 1 - averaging + averaging * 2 / (partners + 1)
    return values, unit * _own_variances(variance, used, stations) * jnp.maximum(kept, disagreement)


def _own_variances(variance: Float[Array, " P"], used: Bool[Array, " P"], stations: int) -> Float[Array, " n"]:
    """A variance for each station, such that the sum of two is as near as possible to the variance of their pair."""
    pairs = _square(jnp.where(used, variance, 0), stations)
    best = jnp.where(pairs > 0, pairs, variance.max()).min(1)
    own = best / 2
    for _ in range(4):  # Each round scales a station's variance by how far its pairs' sums fall short.
        sums = own[:, None] + own[None, :]
        shares = jnp.where(pairs > 0, (own[:, None] / sums) ** 2, 0)
        own = own * (1 + ratio((shares * (pairs / sums - 1)).sum(1), shares.sum(1)))
    return own


def worst_by_station(values: Float[Array, " P"], used: Bool[Array, " P"], stations: int) -> Float[Array, " n"]:
    """For each station, the greatest value among its pairs that are used."""
    return _square(jnp.where(used, values, 0), stations).max(1)


def _square(values: Float[Array, " P"], stations: int, sign: int = 1) -> Float[Array, "n n"]:
    """The pairs' values as a symmetric matrix, or with a `sign` of −1 an antisymmetric one."""
    place = np.full((stations, stations), len(values), np.int32)
    place[pairs_of(stations)] = np.arange(len(values))
    upper = jnp.pad(values, (0, 1))[place]
    return upper + sign * upper.T
