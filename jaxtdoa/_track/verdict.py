"""Judging each epoch of a track. Converged does not mean right, and each refusal names its cause."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._equations.linalg import Column, Mask, Matrix, across, largest_column
from .._equations.rows import changes
from .._problem.vector import total
from .._solver.fix import Status
from .._solver.gauss_newton.stopping import CLOSE_ENOUGH
from .._solver.statistics import RIVAL_MARGIN, chi2_limit, chi2_points
from .._solver.verdict import COARSEST_ROUNDING, WELL_CONDITIONED
from .flow import EpochMask, PerEpoch, TrackMask, each, inner, namespace, times, when
from .gauss_newton import ROUNDING_MARGIN, STRETCH, by_stretch
from .motion import linear_step, motion_cost, ridge
from .paths import Epochs, Tracks, screened, to_solver
from .posterior import Posterior
from .series import at, nearby_totals, neighbours, places
from .terms import Terms

# What is left of the way to the minimum, in squared sigmas over a stretch, if the steps did not run out.
STILL_CLOSE = 1e-1
# Where a ridge so many times as stiff halves a variance, the data do not determine it.
STIFFER = 16.0
# Nor do they if, one sigma away, the measurements have curved from their tangents by this chi2.
CURVED = 100.0
# An epoch also answers for those so near it, at a rate of false alarms that adds little to its own test's.
NEARBY, NEARBY_FALSE_ALARMS = 8, 1e-5
# An epoch whose chi2 is so many times its limit is an outlier. One that it pulls by so many sigmas is as poor.
OUTLIER, PULLED = 2.0, 2.0


class Verdict(NamedTuple):
    status: Int[Array, "tracks epochs"]
    """Apart from the faults of an epoch's own input."""
    no_velocity: EpochMask
    rivalled: EpochMask
    curved: EpochMask
    """The position is too uncertain for the measurements' tangents to stand for them."""


def judge(tracks: Tracks, posterior: Posterior, margin: PerEpoch, converged: TrackMask) -> Verdict:
    xp, terms, structure = namespace(margin), posterior.terms, tracks.structure
    no_position, no_velocity = _undetermined(tracks, posterior)
    poor, rivalled = _fits_poorly(tracks, posterior), margin < RIVAL_MARGIN
    coarse = terms.rounding * (structure.resolution / structure.epsilon) ** 2
    axes, curved = structure.dimension, _curved(tracks, posterior)
    alone = True if tracks.arrival is None else tracks.arrival.information[:, :1, 0] == 0
    # However many rows an epoch has, they tell only its own position, and with rates its velocity.
    rows = xp.minimum(terms.dof, axes + len(structure.parts["velocity"])).sum(1, keepdims=True)
    too_few = alone & (rows < axes)
    # Measurements spread over time, with none to spare, are met exactly by tracks of speeds that no search reaches.
    unchecked = alone & (rows <= 2 * axes) & (terms.dof > 0) & (terms.dof < axes) & ~no_velocity
    curved |= unchecked & (not structure.static)
    faults = {
        Status.TOO_FEW: too_few | ~tracks.epochs.present,
        Status.LOW_PRECISION: (coarse > (4 * COARSEST_ROUNDING) ** 2) & (structure.resolution > np.finfo(float).eps),
        Status.DEGENERATE: no_position | _shared_with_empty(terms, curved),
        Status.NOT_CONVERGED: _unconverged(tracks, posterior, converged),
        Status.OUTSIDE: ~terms.inside,
        Status.POOR_FIT: poor,
        Status.AMBIGUOUS: rivalled,
    }
    status = xp.select(list(faults.values()), list(faults)).astype("int32")
    return Verdict(status, no_velocity, rivalled, curved)


def variances(covariance: Array) -> tuple[PerEpoch, PerEpoch]:
    """The traces of the position's and the velocity's covariance."""
    xp, axes = namespace(covariance), covariance.shape[-1] // 2
    return xp.einsum("...ii", covariance[..., :axes, :axes]), xp.einsum("...ii", covariance[..., axes:, axes:])


def _undetermined(tracks: Tracks, posterior: Posterior) -> tuple[EpochMask, EpochMask]:
    """Where only the ridge bounds the position, and where the velocity."""
    x, multiplier, terms, smoothed = posterior
    xp, own = namespace(x), variances(smoothed.covariance)
    # A direction that the ridge alone determines gives it a whole degree of freedom, and takes that from the data.
    ridges = ridge(terms.scale)
    share = (ridges[..., 0] * own[0] + ridges[..., 1] * own[1]).sum(1)
    share = share + ridges.sum((1, 2)) * (own[0][:, 0] + own[1][:, 0])
    broken = ~xp.isfinite(own[0] + own[1]) | (own[0] <= 0)

    def halved() -> tuple[EpochMask, EpochMask]:
        stiffer = variances(linear_step(tracks.dt, terms, x, multiplier, stiffer=STIFFER).covariance)
        return broken | (2 * stiffer[0] < own[0]), broken | (2 * stiffer[1] < own[1])

    return when(~(share < 1 / STIFFER).all(), halved, (broken, broken))


def _curved(tracks: Tracks, posterior: Posterior) -> EpochMask:
    x, _, terms, smoothed = posterior
    suspect = variances(smoothed.covariance)[0] * terms.scale[..., 0] > WELL_CONDITIONED
    suspect |= (terms.dof > 0) & (terms.scale[..., 0] == 0)
    return when(suspect.any(), lambda: suspect & each(_probe, tracks.epochs, x, smoothed.covariance), suspect)


def _probe(epochs: Epochs, path: Column, covariance: Matrix) -> Mask:
    """Whether the measurements are far from linear over one sigma, along the position's weakest axis."""
    system, _ = screened(epochs)
    structure = system.structure
    column, variance = largest_column(covariance, structure.dimension)
    step = jnp.concatenate([column / jnp.sqrt(variance), jnp.zeros_like(path[len(column) :])])
    points = jnp.stack([to_solver(structure, path + side * step) for side in (-1, 0, 1)])
    return ~(total(across(jnp.add, (forth - back) ** 2) for back, forth in changes(system, points)) / 4 <= CURVED)


def _shared_with_empty(terms: Terms, fault: EpochMask) -> EpochMask:
    """An epoch with no measurement rests on its neighbours, and so has their faults."""

    def shared() -> EpochMask:
        before, after = neighbours(terms.dof > 0)
        return at(fault, before) | at(fault, after)

    return when(fault.any(), shared, fault)


def _unconverged(tracks: Tracks, posterior: Posterior, converged: TrackMask) -> EpochMask:
    """Where one more step would move a stretch or the next; everywhere, if the steps ran out with half moving."""
    xp, (_, _, terms, smoothed) = namespace(converged), posterior
    lengths = inner(smoothed.mean, times(terms.information, smoothed.mean)) - ROUNDING_MARGIN * terms.rounding
    lengths = by_stretch(lengths + motion_cost(tracks.dt, terms.density, smoothed.multiplier))
    moving = ~(lengths <= xp.where(converged, STILL_CLOSE, CLOSE_ENOUGH)[:, None])
    moving |= (~converged & (2 * moving.sum(1) >= (by_stretch(terms.dof) > 0).sum(1)))[:, None]
    return _shared_with_empty(terms, xp.repeat(nearby_totals(moving.astype("int32"), 1) > 0, STRETCH, 1))


def _fits_poorly(tracks: Tracks, posterior: Posterior) -> EpochMask:
    """By an epoch's own chi2, or by the chi2 and the motion around it. There an outlier counts only up to its limit."""
    xp, terms, structure = namespace(posterior.x), posterior.terms, tracks.structure
    most = (2 * NEARBY + 1) * (sum(structure.row_counts) + 2 * structure.public)
    nearby, dof = xp.asarray(chi2_points(most, NEARBY_FALSE_ALARMS), structure.dtype), xp.maximum(terms.dof, 0)
    limit = each(chi2_limit, structure, dof)
    cost = xp.minimum(terms.chi2, limit) + motion_cost(tracks.dt, terms.density, posterior.multiplier)
    poor = ~(terms.chi2 <= limit) | ~(nearby_totals(cost, NEARBY) <= nearby[nearby_totals(dof, NEARBY)])
    if tracks.epochs.loss is not None:  # A loss bounds an outlier's pull.
        return poor
    outlier = terms.chi2 > OUTLIER * limit
    if tracks.arrival is not None:  # The first epoch's terms hold all the earlier ones too.
        outlier &= places(outlier) > 0
    return when(outlier.any(), lambda: poor | _pulled(tracks, posterior, outlier), poor)


def _pulled(tracks: Tracks, posterior: Posterior, outlier: EpochMask) -> EpochMask:
    """Where the track would move far without the outliers, by one linear step."""
    xp, (x, multiplier, terms, smoothed) = namespace(outlier), posterior
    without = terms._replace(
        information=xp.where(outlier[..., None, None], 0, terms.information),
        score=xp.where(outlier[..., None], 0, terms.score),
    )
    move = linear_step(tracks.dt, without, x, multiplier).mean - smoothed.mean
    far = move**2 > PULLED**2 * xp.einsum("...ii->...i", smoothed.covariance)
    return far[..., : tracks.structure.dimension].any(-1)
