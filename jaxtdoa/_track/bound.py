"""The Cramér-Rao bound on each epoch of a track: the smoother's covariance, with the Jacobians taken at the truth."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Numbers, common_batch, detached
from .._batch import batch_of
from .._equations.constraints import without_vertical
from .._equations.linalg import Column, Mask, Matrix
from .._problem.model import Model
from .._problem.motion import Clock, Motion
from .._problem.state import State
from .._solver.fix import Covariance, Status
from .._solver.implicit import cut
from .._solver.report import report_covariance
from .calls.arguments import has_one_prior, pack_request, pack_states, with_times
from .calls.motions import at_rest, chosen_motion, expect_covariance, warn_of_levels_by_epoch
from .calls.shapes import Form, apart, as_tracks
from .fit.options import TrackOptions
from .fit.posterior import Posterior
from .fit.report import unknown_in_path
from .fit.step import response
from .fit.terms import Nuisances, full_covariance, terms_at
from .fit.tracks import EpochData, screened
from .fit.verdict import open_states_of
from .flow import each, finite, lenient
from .lasting.equations import eliminate, rows_at
from .lasting.errors import corrected, no_errors
from .smoother.kalman import PIECE


def track_bound(
    model: Model,
    states: State,
    exact: Sequence[Array],
    time: Numbers,
    acceleration: Numbers | None,
    motion: Motion | None,
    clock: Clock | None,
) -> Covariance:
    """Compute `crlb` for a track. `exact` holds the noiseless observations of `states`, with NaN for missing ones."""
    moving = at_rest(model, chosen_motion(acceleration, motion, clock), acceleration=acceleration, motion=motion)
    common_batch({"time": (np.shape(time), 0), "state and model": (exact[0].shape, 1)})
    request = pack_request(model, exact, moving, clock, None)
    if unset := request.process.recipe.names():
        raise TypeError(
            f"crlb has no data to fit a level to, so with a time it needs a number for {' and '.join(unset)}"
        )
    expect_covariance(moving, request.process, request.layout.axes)
    request = with_times(request._replace(initial=pack_states(request.layout, "state", states)), time, causal=False)
    warn_of_levels_by_epoch(request.process, batch_of(request._replace(process=None)))
    form, arrays = apart(request, timed=True)
    options = TrackOptions(0, 0, one_prior=has_one_prior(request), labelled=request.problem.structure.stations)
    return _bound(detached(arrays), form, options)


@functools.partial(jax.jit, static_argnums=(1, 2))
@lenient()
def _bound(arrays: list[Array], form: Form, options: TrackOptions) -> Covariance:
    request = form.flattened(arrays, PIECE)
    tracks, refusals = as_tracks(request, options)
    assert request.initial is not None
    given = tracks.layout.to_path(request.initial, tracks.dt)
    placed = jnp.isfinite(given[..., : tracks.layout.axes]).all(-1)
    tracks, x = tracks.with_epochs(present=tracks.epochs.present & placed), finite(given)
    tracks = tracks.with_one_prior() if options.one_prior else tracks
    slots, spread = tracks.structure.stations, None
    tracks = tracks if tracks.lasting is None else corrected(tracks, no_errors(tracks, slots))
    terms = terms_at(tracks, x, temper=False)  # The states need not lie near a prior's mean.
    still = jnp.zeros_like(terms.score)
    smoothed = response(tracks.dynamics(terms.density), terms.information, terms.scale, still, still)
    if tracks.lasting is not None:
        spread = eliminate(tracks, terms, rows_at(tracks, terms, x, temper=False), slots).spread()
    open_states = open_states_of(*jax.lax.stop_gradient((tracks, Posterior(x, still, terms, smoothed))))
    failed = open_states[..., 0] | (refusals != int(Status.OK)) | ~placed
    bound = each(_of_epoch, tracks.epochs, x, smoothed.covariance, terms.nuisances, spread, open_states, failed)
    return form.restored(arrays, bound, None)[0]


def _of_epoch(
    epochs: EpochData,
    path: Column,
    states: Matrix,
    nuisances: Nuisances | None,
    spread: Matrix | None,
    open_states: Bool[Array, "states lanes"],
    failed: Mask,
) -> Covariance:
    """Assemble each epoch's bound from the smoother's covariance and the `spread` that lasting errors add to it."""
    layout, shown, failed = epochs.layout, epochs.layout.reported, failed | ~screened(epochs)[1]
    covariance = full_covariance(layout, states, nuisances)
    covariance = layout.matrix_to_solver(covariance if spread is None else covariance + spread, shown)
    unknown = layout.to_solver(unknown_in_path(layout, open_states, nuisances), shown)[: shown.public]
    bound = report_covariance(shown, without_vertical(shown, covariance, path), unknown | failed)
    return jax.tree.map(lambda matrix: cut(~failed, matrix), bound)
