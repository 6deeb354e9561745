"""Running a request where its arrays lie: from Python if they are at hand, and else as one traced program."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import detached, is_traced
from .._batch.sharding import Split, find_split, varying_alike, where_they_lie
from . import causal
from .flow import PerTrack, lenient, namespace
from .paths import Tracks
from .request import Request, is_at_hand, without_gradient
from .result import Track
from .search import WINDOW
from .series import earlier
from .shapes import Form, Results, apart, as_fixes, as_tracks, results, shaped
from .smoothing import Minimum, Options, conclude, find_minimum

GROUP = 2**16  # Epochs. From Python, so many are worked on at a time, in whole tracks, which bounds the memory.

Found = tuple[PerTrack, Any, Minimum]
"""What a search leaves: the acceleration, the rows that were kept, and the minimum."""


def run(request: Request, options: Options) -> Track:
    form, arrays = apart(request)
    shape, fixed = form.shape(arrays), without_gradient(arrays)
    if not math.prod(shape):
        return _of_no_track(form, arrays, options)
    staged = is_traced(jax.device_put(np.zeros(())))  # Under `jit`, even where every argument is a constant.
    if staged or not all(map(is_at_hand, fixed)) or (options.causal and is_traced(arrays)):
        split = find_split(arrays, _with_time(form, arrays))
        return _traced(varying_alike(detached(arrays)), form, options, split)
    with lenient():
        flat = form.flattened([np.asarray(array) for array in fixed], WINDOW)
        if is_traced(arrays):  # Only differentiation leaves the values known, and the search needs none.
            return _differentiable(detached(arrays), _in_groups(_search, flat, options), form, options)
        found = _in_groups(_filter_in_chunks if options.causal else _smooth, flat, options)
        return jax.device_put(shaped(found, shape[:-1], shape[-1:]), _home(arrays))


def _with_time(form: Form, arrays: list[Any]) -> list[int]:
    """The ranks of what belongs to one track. Time is never split over devices."""
    return [min(rank + 1, array.ndim) for array, rank in zip(arrays, form.ranks)]


def _home(arrays: list[Any]) -> Any:
    """The device that holds the arguments, or None for the default: naming that would pin the results to it."""
    devices = {device for array in arrays if isinstance(array, jax.Array) for device in array.devices()}
    return next(iter(devices - {jax.local_devices()[0]}), None)


def _of_no_track(form: Form, arrays: list[Any], options: Options) -> Track:
    shape = form.shape(arrays)
    ones = [
        jax.ShapeDtypeStruct(array.shape[array.ndim - rank :], array.dtype)
        for array, rank in zip(arrays, _with_time(form, arrays))
    ]
    one = jax.eval_shape(lambda arrays: _traced(arrays, form, options, None), ones)
    return jax.device_put(jax.tree.map(lambda leaf: np.zeros(shape[:-1] + leaf.shape, leaf.dtype), one))


def _in_groups(function: Callable[[Request, Options], Any], flat: Request, options: Options) -> Any:
    tracks, epochs = flat.timeline.lapse.shape
    size = math.ceil(tracks / math.ceil(tracks * epochs / GROUP))

    def group(start: int) -> Request:
        return jax.tree.map(lambda array: array[start : start + size] if len(array) > 1 else array, flat)

    return _joined([function(group(start), options) for start in range(0, tracks, size)], 0)


def _joined(parts: list[Any], axis: int) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _traced(arrays: list[Array], form: Form, options: Options, split: Split | None) -> Track:
    def whole(*share: Array) -> Track:
        with lenient():
            shape, flat = form.shape(list(share)), form.flattened(list(share), 1 if options.causal else WINDOW)
            return shaped((_filter if options.causal else _smooth)(flat, options), shape[:-1], shape[-1:])

    return whole(*arrays) if split is None else where_they_lie(whole, split, _with_time(form, arrays), arrays)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _differentiable(arrays: list[Array], found: Found, form: Form, options: Options) -> Track:
    with lenient():
        shape = form.shape(arrays)
        return shaped(_finish(form.flattened(arrays, WINDOW), found, options), shape[:-1], shape[-1:])


def _smooth(request: Request, options: Options) -> Results:
    fixed = lax.stop_gradient(request) if is_traced(request) else request
    return _finish(request, _search(fixed, options), options)


def _search(request: Request, options: Options) -> Found:
    tracks = as_tracks(request, options.exclude)
    tracks, minimum = find_minimum(tracks, *as_fixes(request, tracks), options)
    return tracks.wander(), tracks.epochs.kept, minimum


def _finish(request: Request, found: Found, options: Options) -> Results:
    (acceleration, kept, minimum), tracks = found, as_tracks(request, 0)
    tracks = tracks._replace(epochs=tracks.epochs._replace(kept=kept))
    if options.fits_acceleration:
        tracks = tracks.with_acceleration(acceleration)
    return results(request, tracks, *conclude(tracks, minimum, request.labels, options))


def _arriving(request: Request, options: Options) -> tuple[Tracks, Any]:
    """The epochs, each with the lapse before it, and their own fixes."""
    tracks = as_tracks(request, options.exclude)
    lapse = earlier(tracks.lapse, namespace(tracks.lapse).zeros_like(tracks.lapse[:, :1]))
    return tracks._replace(lapse=lapse), as_fixes(request, tracks)[0]


def _filter(request: Request, options: Options) -> Results:
    tracks, fixes = _arriving(request, options)
    memory, fix = causal.advance(causal.blank(tracks), tracks, fixes, options)
    return results(request, tracks, fix, memory.log_likelihood)


def _filter_in_chunks(request: Request, options: Options) -> Results:
    """A window of epochs at a time, so that the compiled code fits any length."""
    tracks, fixes = _arriving(request, options)
    memory, parts = None, []
    for start in range(0, tracks.lapse.shape[1], WINDOW):
        chunk = jax.tree.map(
            lambda a, start=start: a[:, start : start + WINDOW] if a.shape[1] > 1 else a, (tracks, fixes)
        )
        memory, fix = causal.advance(causal.blank(chunk[0]) if memory is None else memory, *chunk, options)
        parts.append(jax.tree.map(np.asarray, fix))
    assert memory is not None
    return results(request, tracks, _joined(parts, 1), jax.device_get(memory.log_likelihood))
