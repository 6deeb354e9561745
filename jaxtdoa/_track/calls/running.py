"""Running a request where its arrays lie: from Python if they are at hand, and else as one traced program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import detached, is_at_hand, is_traced, without_gradient
from ..._batch.accelerator import assisting
from ..._batch.sharding import Split, find_split, varying_alike, where_they_lie
from ..._batch.workload import working_on
from ..filter.memory import empty
from ..filter.window import advance
from ..fit.options import TrackOptions
from ..fit.report import Reported
from ..fit.starts import Fixes
from ..fit.tracks import TrackProblem
from ..flow import PerTrack, is_numpy, lenient, namespace
from ..lasting.errors import errors_of_a_station
from ..result import Track
from ..search.estimate import Found, conclude, find_minimum
from ..search.windows import WINDOW
from .arguments import Request
from .shapes import Form, apart, as_fixes, as_tracks, summary
from .stations import in_fewer_places, in_given_places, with_colours

GROUP = 2**16  # Epochs. From Python, so many are worked on at a time, in whole tracks, which bounds the memory.
NUMBERS = 200  # So many entries in the matrices of lasting errors take about as much memory as an epoch does.


def run(request: Request, options: TrackOptions) -> Track:
    """The tracks of a request, smoothed or filtered."""
    narrow, places = in_fewer_places(request, options)
    narrow, options = with_colours(narrow, options)
    run_as_fits = _run_in_float64 if _gains_by_float64(narrow, options) else _run
    return in_given_places(run_as_fits(narrow, options), request, places)


def _is_staged() -> bool:
    """Whether this is under `jit`, even where every argument is a constant."""
    return is_traced(jax.device_put(np.zeros(())))


def _gains_by_float64(request: Request, options: TrackOptions) -> bool:
    """The information on lasting errors is a small difference of long sums, which float32 soon loses.

    Only a plain call can change its type, and not with a `Custom` function, which has been traced for the given one.
    """
    structure = request.problem.structure
    if (
        not options.labelled
        or structure.dtype != np.float32
        or any(channel.reads_all for channel in structure.channels)
    ):
        return False
    return all(is_at_hand(part.array) for part in jax.tree.leaves(request)) and not _is_staged()


def _run_in_float64(request: Request, options: TrackOptions) -> Track:
    structure = dataclasses.replace(request.problem.structure, dtype=np.dtype(np.float64))
    layout = dataclasses.replace(request.layout, structure=structure)
    with jax.enable_x64(True):
        track = _run(request._replace(layout=layout, problem=request.problem._replace(structure=structure)), options)
        track = jax.tree.map(lambda a: np.asarray(a, np.float32 if a.dtype == np.float64 else a.dtype), track)
    return jax.device_put(track, _home([part.array for part in jax.tree.leaves(request)]))


def _run(request: Request, options: TrackOptions) -> Track:
    form, arrays = apart(request, timed=True)
    shape, fixed = form.shape(arrays), without_gradient(arrays)
    if not math.prod(shape):
        return _of_no_track(form, arrays, options)
    if _is_staged() or not all(map(is_at_hand, fixed)) or (options.causal and is_traced(arrays)):
        split = find_split(arrays, _with_time(form, arrays))
        return _traced(varying_alike(detached(arrays)), None, form, options, split)
    with lenient(), working_on(math.prod(shape)):
        flat = form.flattened([np.asarray(array) for array in fixed], WINDOW)
        if is_traced(arrays):  # Only differentiation leaves the values known, and the search needs none.
            return _traced(detached(arrays), _in_groups(_search, flat, options), form, options, None)
        return jax.device_put(form.track(arrays, *_in_groups(_estimate, flat, options)), _home(arrays))


def _with_time(form: Form, arrays: list[Any]) -> list[int]:
    """The ranks of what belongs to one track. Time is never split over devices."""
    return [min(rank + 1, array.ndim) for array, rank in zip(arrays, form.ranks)]


def _home(arrays: list[Any]) -> Any:
    """The device that holds the arguments, or None for the default: naming that would pin the results to it."""
    devices = {device for array in arrays if isinstance(array, jax.Array) for device in array.devices()}
    return next(iter(devices - {jax.local_devices()[0]}), None)


def _of_no_track(form: Form, arrays: list[Any], options: TrackOptions) -> Track:
    shape = form.shape(arrays)
    ones = [
        jax.ShapeDtypeStruct(array.shape[array.ndim - rank :], array.dtype)
        for array, rank in zip(arrays, _with_time(form, arrays))
    ]
    one = jax.eval_shape(lambda arrays: _traced(arrays, None, form, options, None), ones)
    return jax.device_put(jax.tree.map(lambda leaf: np.zeros(shape[:-1] + leaf.shape, leaf.dtype), one))


def _in_groups(function: Callable[[Request, TrackOptions], Any], flat: Request, options: TrackOptions) -> Any:
    tracks, epochs = flat.timeline.dt.shape
    own = errors_of_a_station(flat.problem)
    errors, in_places = own * options.labelled, own * flat.problem.structure.stations
    errors = in_places if options.causal else errors
    weight = epochs * (1 + in_places * sum(flat.problem.structure.row_counts) / NUMBERS) + errors**2 / NUMBERS
    size = math.ceil(tracks / math.ceil(tracks * weight / GROUP))

    def group(start: int) -> Request:
        return jax.tree.map(lambda array: array[start : start + size] if len(array) > 1 else array, flat)

    return _joined([function(group(start), options) for start in range(0, tracks, size)], 0)


def _joined(parts: list[Any], axis: int) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _traced(arrays: list[Array], found: Found | None, form: Form, options: TrackOptions, split: Split | None) -> Track:
    @lenient()
    def whole(*share: Array) -> Track:
        flat = form.flattened(list(share), 1 if options.causal else WINDOW)
        return form.track(list(share), *_estimate(flat, options, found))

    return whole(*arrays) if split is None else where_they_lie(whole, split, _with_time(form, arrays), arrays)


def _estimate(request: Request, options: TrackOptions, found: Found | None = None) -> tuple[Reported, dict[str, Any]]:
    """With what the search `found`, if it has been run already."""
    tracks, refusals = as_tracks(request, options)
    if options.causal:
        results = _filter(tracks, as_fixes(request, tracks)[0], options)
        return summary(tracks, refusals, *results, request.labels, options.labelled)
    if found is None:
        fixes, given = without_gradient(as_fixes(request, tracks))
        found = find_minimum(without_gradient(tracks), fixes, given, options)
    results = conclude(tracks, found, request.left_out, options)
    return summary(found.apart_from_errors(tracks), refusals, *results, request.labels, options.labelled)


def _search(request: Request, options: TrackOptions) -> Found:
    tracks, _ = as_tracks(request, options)
    return find_minimum(tracks, *as_fixes(request, tracks), options)


def _filter(tracks: TrackProblem, fixes: Fixes, options: TrackOptions) -> tuple[Reported, PerTrack]:
    """From Python it takes a window of epochs at a time, so that the compiled code fits any length."""
    xp, epochs, tracks = namespace(tracks.dt), tracks.dt.shape[1], tracks._replace(process=None)
    options = dataclasses.replace(options, labelled=0)  # The compiled code is the same for any number of labels.
    size = WINDOW if is_numpy(tracks.dt) else epochs

    def chunk(start: int) -> tuple[TrackProblem, Fixes]:
        return jax.tree.map(lambda a: a[:, start : start + size] if a.shape[1] > 1 else a, (tracks, fixes))

    memory, parts = empty(chunk(0)[0]), []
    for start in range(0, epochs, size):
        with jax.default_device(assisting.get() or jax.default_device.value):
            memory, reported = advance(memory, *chunk(start), options)
        parts.append(jax.tree.map(xp.asarray, reported))
    return _joined(parts, 1), xp.asarray(memory.log_likelihood)
