"""Gathering the evidence from which each epoch of a track gets its status. A converged track may still be wrong."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._solver.statistics import chi2_limit, chi2_points
from ..._solver.status import Evidence
from ..flow import EpochMask, PerEpoch, TrackMask, each, inner, matvec, namespace, when
from ..series import at, nearby_totals, neighbours, places
from ..smoother.dynamics import motion_cost
from ..smoother.kalman import group_sizes
from .curvature import is_curved
from .gauss_newton import ROUNDING_MARGIN, STRETCH, TOLERANCE, by_stretch
from .layout import Layout
from .posterior import Posterior
from .step import linear_step, ridge
from .terms import CostTerms
from .tracks import TrackProblem

ByGroup = Float[Array, "tracks epochs groups"]

# A rival is ruled out once its deviance is greater by this much, which is odds of 1,000 to 1. However often a filter
# tests, a false path reaches such odds with a probability of at most 1/1,000. A single fix, tested once, needs less.
TRACK_MARGIN = 14.0
# If Gauss-Newton converged, the remaining step may be this long, in squared sigmas over a stretch.
STILL_CLOSE = 1e-1
# If it ran out of steps, the limit is far tighter. Under a loss, short steps can add up to several sigmas.
STOPPED = 10 * TOLERANCE
# If a ridge that is this many times as large halves a variance, the data do not determine that state.
STIFFER = 16.0
# Each epoch is also tested together with this many on each side, at a false alarm rate that adds little to its own.
NEARBY, NEARBY_FALSE_ALARMS = 8, 1e-5
# An epoch is an outlier if its chi2 is OUTLIER times its limit. Epochs that it pulls by PULLED sigmas are poor fits.
OUTLIER, PULLED = 2.0, 2.0
# Rounding is judged against an epoch's own measurements, as for a fix. It must also be less than this many of the
# track's sigmas.
COARSEST_IN_TRACK = 10.0
# The ridge may remove this share of the variance that lasting errors add, summed over their directions.
MOST_TAKEN_BY_RIDGE = 0.2


class Verdict(NamedTuple):
    """The evidence about each epoch that the whole track gives."""

    evidence: Evidence
    open_states: Bool[Array, "tracks epochs states"]
    """The states that the data do not determine."""
    curved: EpochMask
    """The epochs whose position is so uncertain that the measurements are not linear across its error ellipse."""


def judge(tracks: TrackProblem, posterior: Posterior, margin: PerEpoch, converged: TrackMask) -> Verdict:
    """Judge each epoch.

    `margin` is the excess deviance of its best rival, and `converged` says whether Gauss-Newton converged.
    """
    xp, terms, layout = namespace(margin), posterior.terms, tracks.layout
    open_states, curved = open_states_of(tracks, posterior), is_curved(tracks, posterior)
    alone = True if tracks.arrival is None else tracks.arrival.information[:, :1, 0] == 0
    # However many rows an epoch has, they tell only the states that it measures.
    measured_states = sum(column is not None for column in layout.columns()[: layout.states])
    rows = xp.minimum(terms.dof, measured_states).sum(1, keepdims=True)
    for_a_fix = layout.axes + bool(layout.biases)
    if not tracks.structure.static:
        # Measurements spread over time, with none to spare, are met exactly by tracks of speeds that no search reaches.
        single = (terms.dof > 0) & (terms.dof < for_a_fix) & ~open_states[..., layout.axes]
        curved |= alone & (rows <= layout.states) & single
    undetermined = open_states[..., 0] | _shared_with_empty(tracks, terms, curved)
    evidence = Evidence(
        too_few=xp.broadcast_to(alone & (rows < for_a_fix), margin.shape),
        magnitude=_magnitude(layout, posterior),
        undetermined=undetermined if tracks.epochs.unheard is None else undetermined | tracks.epochs.unheard,
        converged=~_unconverged(tracks, posterior, converged),
        chi2=terms.chi2,
        dof=terms.dof,
        rivalled=margin < TRACK_MARGIN,
        poor_nearby=_fits_poorly_nearby(tracks, posterior),
    )
    return Verdict(evidence, open_states, curved)


def variances(layout: Layout, covariance: Array) -> ByGroup:
    """The traces of the position's and the velocity's covariance, and the variance of each further state."""
    xp, axes = namespace(covariance), layout.axes
    traces = [xp.einsum("...ii", covariance[..., k : k + axes, k : k + axes])[..., None] for k in (0, axes)]
    return xp.concatenate([*traces, xp.diagonal(covariance, 0, -2, -1)[..., 2 * axes :]], -1)


def open_states_of(tracks: TrackProblem, posterior: Posterior) -> Bool[Array, "tracks epochs states"]:
    """The states that only the ridge bounds. A position or a velocity is determined as a whole or not at all."""
    x, multiplier, terms, smoothed, _ = posterior
    xp, layout = namespace(x), tracks.layout
    own, ridges = variances(layout, smoothed.covariance), ridge(terms.scale)
    # A direction that the ridge alone determines gives it a whole degree of freedom, and takes that from the data.
    share = inner(ridges, own).sum(1) + ridges.sum((1, 2)) * own[:, 0].sum(-1)
    broken = xp.broadcast_to((~xp.isfinite(own.sum(-1)) | (own[..., 0] <= 0))[..., None], own.shape)

    def halved() -> Array:
        stiffer = variances(layout, linear_step(tracks, terms, x, multiplier, stiffer=STIFFER).covariance)
        return broken | (2 * stiffer < own)

    by_group = when(~(share < 1 / STIFFER).all(), halved, broken)
    return xp.repeat(by_group, np.array(group_sizes(layout.states, layout.groups)), -1)


def _magnitude(layout: Layout, posterior: Posterior) -> PerEpoch:
    """The magnitude by which each epoch's rounding is judged.

    An epoch with no measurement takes that of its neighbours.
    """
    x, _, terms, smoothed, spread = posterior
    if layout.structure.resolution == np.finfo(np.float64).eps:
        return terms.magnitude
    xp, position, (before, after) = namespace(x), x[..., : layout.axes], neighbours(terms.dof > 0)
    in_track = inner(position, position) / variances(layout, smoothed.covariance)[..., 0] / COARSEST_IN_TRACK**2
    magnitude = xp.fmax(xp.maximum(at(terms.magnitude, before), at(terms.magnitude, after)), in_track)
    if spread is None:
        return magnitude
    # Lasting errors can move a whole track with no misfit. The ridge resists that, and so passes for information.
    taken = (ridge(terms.scale)[..., 0] * variances(layout, spread)[..., 0]).sum(1, keepdims=True)
    return xp.where(taken > MOST_TAKEN_BY_RIDGE, xp.inf, magnitude)


def _shared_with_empty(tracks: TrackProblem, terms: CostTerms, fault: EpochMask) -> EpochMask:
    """Extend a fault to the adjacent epochs that have no measurement, since they rest on their neighbours."""

    def shared() -> EpochMask:
        before, after = neighbours(tracks.measured() & (terms.dof > 0))
        return fault | at(fault, before) | at(fault, after)

    return when(fault.any(), shared, fault)


def _unconverged(tracks: TrackProblem, posterior: Posterior, converged: TrackMask) -> EpochMask:
    """Mark the stretches that one more step would move, and their neighbours.

    If the steps ran out while half of the stretches were still moving, mark the whole track.
    """
    xp, (_, _, terms, smoothed, _) = namespace(converged), posterior
    lengths = inner(smoothed.mean, matvec(terms.information, smoothed.mean)) - ROUNDING_MARGIN * terms.rounding
    lengths = by_stretch(lengths + motion_cost(tracks.dynamics(terms.density), smoothed.multiplier))
    moving = ~(lengths <= xp.where(converged, STILL_CLOSE, STOPPED)[:, None])
    moving |= (~converged & (2 * moving.sum(1) >= (by_stretch(terms.dof) > 0).sum(1)))[:, None]
    return _shared_with_empty(tracks, terms, xp.repeat(nearby_totals(moving.astype("int32"), 1) > 0, STRETCH, 1))


def _fits_poorly_nearby(tracks: TrackProblem, posterior: Posterior) -> EpochMask:
    """Mark the epochs whose neighbourhood fits poorly, or that an outlier has pulled.

    The neighbourhood's cost is that of its measurements and its motion, in which an outlier counts only up to its
    limit.
    """
    xp, terms, structure = namespace(posterior.x), posterior.terms, tracks.structure
    most = (2 * NEARBY + 1) * (sum(structure.row_counts) + 2 * structure.public)
    nearby, dof = xp.asarray(chi2_points(most, NEARBY_FALSE_ALARMS), structure.dtype), xp.maximum(terms.dof, 0)
    limit = each(chi2_limit, structure, dof)
    cost = xp.minimum(terms.chi2, limit) + motion_cost(tracks.dynamics(terms.density), posterior.multiplier)
    poor = ~(nearby_totals(cost, NEARBY) <= nearby[nearby_totals(dof, NEARBY)])
    if tracks.epochs.loss is not None:  # There are no outliers, so their pull need not be compiled.
        return poor
    outlier = _far_above(limit, tracks, terms)
    return when(outlier.any(), lambda: poor | _pulled(tracks, posterior, outlier), poor)


def is_outlier(tracks: TrackProblem, terms: CostTerms) -> EpochMask:
    """Whether an epoch fits so poorly that it pulls the track."""
    return _far_above(each(chi2_limit, tracks.structure, namespace(terms.dof).maximum(terms.dof, 0)), tracks, terms)


def _far_above(limit: PerEpoch, tracks: TrackProblem, terms: CostTerms) -> EpochMask:
    """The outliers, given each epoch's limit of chi2. A loss bounds their pull, so there are none under one."""
    outlier = (terms.chi2 > OUTLIER * limit) & (tracks.epochs.loss is None)
    # In the filter, the first epoch's terms hold all the earlier ones too.
    return outlier if tracks.arrival is None else outlier & (places(outlier) > 0)


def _pulled(tracks: TrackProblem, posterior: Posterior, outlier: EpochMask) -> EpochMask:
    """Mark the epochs that one linear step without the outliers would move by over `PULLED` sigmas."""
    xp, (x, multiplier, terms, smoothed, _) = namespace(outlier), posterior
    move = linear_step(tracks, terms.without(outlier), x, multiplier).mean - smoothed.mean
    far = move**2 > PULLED**2 * xp.einsum("...ii->...i", smoothed.covariance)
    return far[..., : tracks.structure.dimension].any(-1)
