"""Which errors last, and the problem whose stations are corrected for them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._equations.operands import Problem
from ..._equations.shared import Shifts, shifted
from ..._equations.system import is_spread
from ..fit.layout import Path
from ..fit.tracks import Belief, Lasting, TrackProblem
from ..flow import PerTrack, TrackMask, inner, is_numpy, namespace

Errors = Float[Array, "tracks errors"]
"""Each station's errors in turn, in sigmas: those of its offsets, then of its position, then of its velocity."""
BySlot = Float[Array, "tracks epochs slots own"]
"""For the station in each of the model's n places, one number for each of its own errors."""
Labels = Int[Array, "tracks epochs slots"]
"""The number of the station in each place."""


def offset_channels(problem: Problem) -> list[int]:
    """The channels whose offsets are uncertain."""
    return [index for index, sigma in enumerate(problem.offset_sigmas) if sigma is not None]


def errors_of_a_station(problem: Problem) -> int:
    """How many errors each station has."""
    vectors = sum(sigma is not None for sigma in (problem.position_sigma, problem.velocity_sigma))
    return len(offset_channels(problem)) + vectors * problem.structure.dimension


def as_shifts(problem: Problem, values: Array, axis: int) -> Shifts:
    """Split an array with one entry along `axis` for each of a station's errors into offsets, position and velocity."""
    xp, channels, axes = namespace(values), offset_channels(problem), problem.structure.dimension
    _, position, velocity = xp.split(
        values, [len(channels), len(channels) + axes * (problem.position_sigma is not None)], axis
    )
    return Shifts(
        {index: xp.take(values, place, axis) for place, index in enumerate(channels)},
        None if problem.position_sigma is None else position,
        None if problem.velocity_sigma is None else velocity,
    )


def find_lasting(tracks: TrackProblem, given: Labels | None, count: int, *, causal: bool) -> Lasting | None:
    """Find the errors that last.

    An offset's error always does. The error of a position or a velocity lasts if the station is given the same one
    throughout.

    A filter cannot know what is to come. It takes every error to last, until the station changes.
    """
    problem, xp = tracks.epochs.problem, namespace(tracks.dt)
    if not errors_of_a_station(problem) or not (count or causal):
        return None
    slots, axes = problem.structure.stations, problem.structure.dimension
    labels: Labels = xp.arange(slots, dtype="int32")[None, None] if given is None else given
    columns = [_by_slot(problem.offset_sigma(index), slots) for index in offset_channels(problem)]
    for sigma, vectors in ((problem.position_sigma, problem.position), (problem.velocity_sigma, problem.velocity)):
        if sigma is not None:
            steady = causal or vectors is None or _is_steady(vectors, labels, count)
            columns += [xp.where(steady, _by_slot(sigma, slots), 0)] * axes
    scale = xp.stack(xp.broadcast_arrays(*columns), -1)
    scale = xp.where(is_spread(scale), scale, 0)
    if causal:
        return Lasting(*(xp.broadcast_to(array, (*tracks.dt.shape, *array.shape[2:])) for array in (scale, labels)))
    return Lasting(_shared_or_whole(scale, tracks), labels)


def no_errors(tracks: TrackProblem, count: int) -> Errors:
    """Zero for all the errors of `count` stations."""
    assert tracks.lasting is not None
    return namespace(tracks.dt).zeros((len(tracks.dt), count * tracks.lasting.scale.shape[-1]), tracks.dt.dtype)


def in_slots(lasting: Lasting, errors: Errors) -> BySlot:
    """The errors of the station in each place."""
    by_station = errors.reshape(len(errors), 1, -1, lasting.scale.shape[-1])
    return namespace(errors).take_along_axis(by_station, lasting.labels[..., None], 2)


def over_labels(labels: Labels, values: BySlot, count: int, combine: str = "add", start: float = 0) -> Array:
    """Sum values over all the places and epochs of each station, or take their "maximum".

    The result is (tracks, count, own).
    """
    xp, tracks = namespace(values), max(len(labels), len(values))
    if labels.shape[1] == 1:
        values = values.sum(1, keepdims=True) if combine == "add" else values.max(1, keepdims=True)
    shape = (tracks, max(labels.shape[1], values.shape[1]), *values.shape[2:])
    where = xp.arange(tracks)[:, None, None], xp.broadcast_to(labels, shape[:3])
    totals: Any = xp.full((tracks, count, shape[-1]), start, values.dtype)
    if not is_numpy(values):
        return totals.at[where].add(values) if combine == "add" else totals.at[where].max(values)
    getattr(np, combine).at(totals, where, np.broadcast_to(values, shape))
    return totals


def corrected(tracks: TrackProblem, errors: Errors, fitted: TrackMask | None = None) -> TrackProblem:
    """The problem given the errors: the stations are moved by them, and V no longer includes them.

    A track whose errors are not yet `fitted` keeps them in V, as if they were new at each epoch. That is a safe problem
    to search, however large they are beside the noise.
    """
    lasting, problem, xp = tracks.lasting, tracks.epochs.problem, namespace(errors)
    assert lasting is not None
    slots, known = problem.structure.stations, lasting.scale > 0
    known = as_shifts(problem, known if fitted is None else known & fitted[:, None, None, None], -1)

    def rest(sigma: Array | None, gone: Array | None) -> Array | None:
        return None if sigma is None or gone is None else xp.where(gone, 0, _by_slot(sigma, slots))

    shifts = as_shifts(problem, lasting.scale * in_slots(lasting, errors), -1)
    offsets = [_by_slot(offset, slots) if k in shifts.offsets else offset for k, offset in enumerate(problem.offsets)]
    problem = shifted(problem._replace(offsets=tuple(offsets)), shifts)._replace(
        offset_sigmas=tuple(rest(sigma, known.offsets.get(k)) for k, sigma in enumerate(problem.offset_sigmas)),
        position_sigma=rest(problem.position_sigma, None if known.position is None else known.position[..., 0]),
        velocity_sigma=rest(problem.velocity_sigma, None if known.velocity is None else known.velocity[..., 0]),
    )
    tracks = tracks.with_epochs(problem=jax.tree.map(lambda array: _shared_or_whole(array, tracks), problem))
    return tracks if lasting.arrival is None else tracks._replace(arrival=_given(lasting.arrival, errors))


def prior_terms(lasting: Lasting, x: Path, errors: Errors) -> tuple[PerTrack, Errors]:
    """The cost and the score of the errors under their prior.

    In the filter, the arrival cost of the `corrected` problem has that cost already.
    """
    if (arrival := lasting.arrival) is None:
        return inner(errors, errors), -errors
    states = arrival.anchor.shape[-1] - errors.shape[-1]
    _, score = arrival.at(jnp.concatenate([x[:, 0, :states], errors], -1)[:, None])
    return jnp.zeros_like(arrival.cost), score[:, states:]


def _given(joint: Belief, errors: Errors) -> Belief:
    """Condition a belief about a state and the errors on given values of the errors."""
    states = joint.anchor.shape[-1] - errors.shape[-1]
    anchor = joint.anchor[:, :states]
    cost, score = joint.at(jnp.concatenate([anchor, errors], -1)[:, None])
    return Belief(anchor, joint.information[:, :states, :states], score[:, :states], cost)


def _is_steady(vectors: Array, labels: Labels, count: int) -> Any:
    """Whether the station in each place has the same position, or velocity, at all the epochs that give one."""
    xp = namespace(vectors)
    if vectors.shape[1] == labels.shape[1] == 1:
        return True
    both = xp.concatenate([vectors, -vectors], -1)
    highest, least = xp.split(
        over_labels(labels, xp.where(xp.isnan(both), -xp.inf, both), count, "maximum", -np.inf), 2, -1
    )
    return xp.take_along_axis((highest <= -least).all(-1)[:, None], labels, 2)


def _by_slot(values: Array, slots: int) -> Array:
    """Broadcast one number for all the stations, or one for each, to one for each."""
    values = values if values.ndim == 3 else values[..., None]
    return namespace(values).broadcast_to(values, (*values.shape[:2], slots))


def _shared_or_whole(array: Array, tracks: TrackProblem) -> Array:
    """Broadcast an array to every track and epoch, unless it is (1, 1, ...) and so shared by all."""
    shared = array.shape[:2] == (1, 1)
    return array if shared else namespace(array).broadcast_to(array, (*tracks.dt.shape, *array.shape[2:]))
