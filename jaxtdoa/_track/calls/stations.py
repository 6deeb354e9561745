"""Identifying the station in each of the model's n places, and using fewer places if few stations are heard together.

Lasting errors and the jackknife both cost a pass for each station, and both need to know one when it changes places.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ..._arrays import is_at_hand, is_traced, without_gradient
from ..._batch import Operand, batch_of
from ..fit.options import TrackOptions
from ..lasting.colouring import FEW, find_colouring
from ..lasting.errors import errors_of_a_station, offset_channels
from ..result import Track
from .arguments import Request

MOST_ERRORS = 6000  # Their information is a full matrix, which takes seconds to invert at this size.
# Epochs. Stations that are heard so far apart are left out together by the jackknife. In the filter, a station keeps
# its place, and so what is known of its errors, for at least so long after it was last heard.
APART = 64

Places = Int[np.ndarray, "*tracks epochs places"]
"""For each place of the narrowed model, the original place that fills it at an epoch, or −1 if it is empty."""


class TooManyErrors(ValueError):
    """A track has more than `MOST_ERRORS`."""


class Names(NamedTuple):
    """The stations' labels, renumbered from zero."""

    numbers: Int[np.ndarray, "*tracks stations"]
    stations: int


def named(argument: str, given: Any, places: int) -> Names:
    """Renumber any integer labels from zero, keeping their order."""
    if is_traced(given):
        raise TypeError(f"{argument} sets the number of passes, so it must be concrete, not traced")
    names = np.asarray(given)
    if names.shape[-1:] != (places,) or names.dtype.kind not in "iu":
        flags = "True, False or " * (argument == "jackknife")
        raise ValueError(
            f"{argument} must be {flags}integers of shape (..., {places}), but is {names.dtype} of shape {names.shape}"
        )
    distinct, numbers = np.unique(names, return_inverse=True)
    return Names(numbers.reshape(names.shape).astype(np.int32), len(distinct))


def with_stations(
    request: Request, options: TrackOptions, labels: Any, jackknife: Any, *, smooths: bool
) -> tuple[Request, TrackOptions]:
    """Add the stations' labels to the request, if lasting errors or the jackknife need them.

    The number of errors is limited only if the call `smooths`.
    """
    places, own = request.problem.structure.stations, errors_of_a_station(request.problem)
    by_flag = isinstance(jackknife, bool | np.bool_)
    if labels is not None and not by_flag:
        raise TypeError("labels and jackknife both name the stations. Give the names as labels, and jackknife=True")
    names = Names(np.arange(places, dtype=np.int32), places)
    if labels is not None or not by_flag:
        names = named("labels", labels, places) if by_flag else named("jackknife", jackknife, places)
    leaves_out = bool(jackknife) if by_flag else True
    if not (own or leaves_out):
        return request, options
    labelled = names.stations if own else 0
    if own * labelled > MOST_ERRORS and smooths:
        cause = (
            f"Tracks can fit at most {MOST_ERRORS:,} lasting errors, but their {labelled:,} stations have {own} each"
        )
        remedy = "cut them shorter, or number each track's own stations from 0"
        if offset_channels(request.problem):
            raise TooManyErrors(f"{cause}: {remedy}")
        warnings.warn(f"{cause}. They count as new at each epoch, so the sigmas are too small: {remedy}", stacklevel=3)
        labelled = 0
    options = dataclasses.replace(options, stations=names.stations if leaves_out else 0, labelled=labelled)
    return request._replace(labels=Operand("labels", names.numbers, 1)), options


def with_colours(request: Request, options: TrackOptions) -> tuple[Request, TrackOptions]:
    """Add to the request the sets of stations that the jackknife leaves out in turn."""
    if not options.stations:
        return request, options
    request, heard = request._replace(left_out=request.labels), _heard(request)
    if heard is None:
        return request, options
    labels = np.broadcast_to(request.labels.array, heard.shape).reshape(-1, *heard.shape[-2:])
    if (colouring := find_colouring(labels, heard.reshape(labels.shape), options.stations, APART)) is None:
        return request, options
    colours = np.take_along_axis(colouring.colours[:, None], labels, 2).reshape(heard.shape)
    return request._replace(left_out=Operand("labels", colours, 1)), dataclasses.replace(
        options, stations=colouring.passes
    )


def in_fewer_places(request: Request, options: TrackOptions) -> tuple[Request, Places | None]:
    """Gather each epoch's stations into as few places as possible, if that saves enough work.

    The filter also needs each station to keep its place, whatever that costs.
    """
    problem, structure = request.problem, request.problem.structure
    tied = structure.hidden or structure.has_pairs or structure.groups or structure.drift_groups or problem.covariance
    if request.labels is None or tied or (heard := _heard(request)) is None:
        return request, None
    labels = np.broadcast_to(request.labels.array, heard.shape)
    wandering = options.causal and (labels != labels[..., :1, :]).any()
    if not wandering and structure.stations <= FEW:
        return request, None
    places = _kept_places(labels, heard) if options.causal else _first_places(heard)
    if not wandering and 2 * places.shape[-1] > structure.stations:
        return request, None

    def gathered(part: Any, empty: float | None = None) -> Any:
        """Gather an operand whose first core axis runs over the stations."""
        if part is None or part.rank == 0 or (part.array.shape[-part.rank] == 1 and empty is None):
            return part
        xp: Any = np if is_at_hand(part.array) else jnp
        index = places[(..., *[None] * (part.rank - 1))]
        array = xp.asarray(part.array)[(None,) * (index.ndim - part.array.ndim)]
        array = xp.take_along_axis(array, np.maximum(index, 0), -part.rank)
        return Operand(part.name, array if empty is None else xp.where(index < 0, empty, array), part.rank)

    def by_channel(parts: Any, empty: float | None = None) -> Any:
        pairs = zip(parts, structure.channels)
        return type(parts)(gathered(part, empty) if channel.per_station else part for part, channel in pairs)

    structure = dataclasses.replace(structure, stations=places.shape[-1])
    problem = problem._replace(
        structure=structure,
        position=gathered(problem.position, np.nan),
        **{
            name: gathered(getattr(problem, name)) for name in ("velocity", "position_sigma", "velocity_sigma", "speed")
        },
        **{name: by_channel(getattr(problem, name)) for name in ("sigmas", "offsets", "offset_sigmas")},
        station_parameters=tuple({name: gathered(own[name]) for name in own} for own in problem.station_parameters),
    )
    return request._replace(
        layout=dataclasses.replace(request.layout, structure=structure),
        problem=problem,
        observed=by_channel(request.observed, np.nan),
        labels=gathered(request.labels),
    ), places


def in_given_places(track: Track, request: Request, places: Places | None) -> Track:
    """Put the residuals back in the places that the `request` had before `in_fewer_places`."""
    if places is None:
        return track
    structure = request.problem.structure
    source = np.full((*places.shape[:-1], structure.stations + 1), -1, np.int32)
    np.put_along_axis(source, places, np.arange(places.shape[-1], dtype=np.int32), -1)
    source = source[..., :-1]

    def spread(parts: list[Any], empty: Any) -> list[Any]:
        return [
            jnp.where(source < 0, empty, jnp.take_along_axis(part, source, -1)) if channel.per_station else part
            for part, channel in zip(parts, structure.channels)
        ]

    return dataclasses.replace(track, residuals=spread(track.residuals, np.nan), used=spread(track.used, False))


def _heard(request: Request) -> Bool[np.ndarray, "*tracks epochs stations"] | None:
    """Mark the places that have a measurement, or return None if the values are traced or on another device."""
    structure, shape = request.problem.structure, batch_of(request)
    arrays = without_gradient([request.problem.position.array, *(values.array for values in request.observed)])
    if 0 in shape or not all(map(is_at_hand, arrays)):
        return None
    position, *observed = map(np.asarray, arrays)
    heard = np.zeros((*shape, structure.stations), bool)
    for values, channel in zip(observed, structure.channels):
        if channel.pairs or channel.reference is not None:
            heard |= ~np.isnan(position).any(-1)
        elif channel.per_station:
            heard |= ~np.isnan(values)
    return heard


def _first_places(heard: Bool[np.ndarray, "*tracks epochs stations"]) -> Places:
    order = np.argsort(~heard, -1, kind="stable")[..., : max(heard.sum(-1).max(), 2)]
    return np.where(np.take_along_axis(heard, order, -1), order, -1)


def _kept_places(labels: np.ndarray, heard: Bool[np.ndarray, "*tracks epochs stations"]) -> Places:
    """Give each station the first place that is free throughout a run of epochs that hear it.

    A gap of more than `APART` epochs ends a run.
    """
    track, epoch, source = np.nonzero(heard.reshape(-1, *heard.shape[-2:]))
    name = labels.reshape(-1, *heard.shape[-2:])[track, epoch, source]
    # A station that is measured twice in an epoch needs two places, so its second measurements are a run of their own.
    order = np.lexsort((epoch, name, track))
    track, epoch, source, name = (array[order] for array in (track, epoch, source, name))
    index = np.arange(len(track))
    repeat = index - np.maximum.accumulate(np.where(_changes(track, name, epoch), index, 0))
    order = np.lexsort((epoch, repeat, name, track))
    track, epoch, source, name, repeat = (array[order] for array in (track, epoch, source, name, repeat))
    begins = _changes(track, name, repeat) | (np.diff(epoch, prepend=0) > APART)

    # In order of time, each run takes the first place of its track that is free by then.
    firsts = np.flatnonzero(begins)
    lasts, chosen, free_from = np.append(firsts[1:], len(track)) - 1, np.zeros(len(firsts), np.int32), {}
    for run in np.lexsort((epoch[firsts], track[firsts])):
        own = free_from.setdefault(track[firsts[run]], [])
        chosen[run] = place = next((k for k, free in enumerate(own) if free <= epoch[firsts[run]]), len(own))
        own[place : place + 1] = [epoch[lasts[run]] + APART]
    places = np.full((heard[..., 0, 0].size, heard.shape[-2], max(chosen.max(initial=0) + 1, 2)), -1)
    places[track, epoch, chosen[begins.cumsum() - 1]] = source
    return places.reshape(*heard.shape[:-1], -1)


def _changes(*keys: np.ndarray) -> np.ndarray:
    """Mark the entries where any key differs from the entry before. No key may be negative."""
    return np.logical_or.reduce([np.diff(key, prepend=-1) != 0 for key in keys])
