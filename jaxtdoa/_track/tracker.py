"""`Tracker`: the filter of `track(causal=True)`, for epochs that arrive one at a time."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, detached, floats, is_traced
from .._batch import Operand, batch_of, jit_anywhere
from .._problem.losses import Loss
from .._problem.model import Model, expect_model
from .._problem.motion import Clock, Motion
from .._problem.region import Within, as_region
from .._solver.arguments import as_count, expect_loss
from .._solver.fix import Status
from .._solver.solve import MAX_STEPS
from .calls.arguments import Request, has_one_prior, pack_request, with_own_fixes
from .calls.motions import at_rest, chosen_motion, expect_covariance, pack_control, unset_levels
from .calls.shapes import Form, apart, as_fixes, as_tracks, summary
from .calls.timeline import Timeline, seconds, timeline
from .filter import stored
from .filter.memory import Memory, empty, with_newest_estimate
from .filter.window import advance
from .fit.options import TrackOptions
from .flow import finite, lenient, namespace
from .result import Track


class Tracker(eqx.Module):
    """A filter for live data. It never changes: `update` gives the next one, and costs the same however long it runs.

    It can be saved with `pickle`, as plain arrays with a version, and then goes on exactly where it stopped.

    Args:
        acceleration: By how many m/s the velocity wanders in one second, as for `track`.
        motion: In its place, any `Motion`. Every level must be given; `track` fits them to a recording.
        clock: As for `track`, with both levels given.
        loss: As for `track`.
        within: As for `track`.
        exclude: As for `track`.
        max_steps: As for `track`.

    Raises:
        TypeError: If neither `acceleration` nor `motion` is given, or both are, or a level is `None`.

    Example:
        >>> anchors = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
        >>> tracker = jt.Tracker(acceleration=0.1)
        >>> for now in range(3):
        ...     tracker, fix = tracker.update(model, jt.predict(model, jt.State([5.0 + now, 4])), now)
        >>> np.round(fix.position, 2).tolist()
        [7.0, 4.0]
    """

    acceleration: Float[Array, "..."] | None
    loss: Loss | None
    within: Any
    motion: Motion | None
    clock: Clock | None
    _options: TrackOptions = eqx.field(repr=False)
    _time: Any = eqx.field(repr=False)
    """Each target's latest time."""
    _control: Any = eqx.field(repr=False)
    """The control that was given with it, which acts until the next. It is None until one is given."""
    _memory: Memory | None = eqx.field(repr=False)

    def __init__(
        self,
        acceleration: Numbers | None = None,
        *,
        motion: Motion | None = None,
        clock: Clock | None = None,
        loss: Loss | None = None,
        within: Within | None = None,
        exclude: int = 0,
        max_steps: int = MAX_STEPS,
    ) -> None:
        moving = chosen_motion(acceleration, motion, clock)
        if acceleration is None and motion is None:
            raise TypeError(
                "Tracker needs an acceleration or a motion. track(...).acceleration fits one to a recording"
            )
        _expect_levels(unset_levels(moving, clock))
        expect_loss(loss)
        self.acceleration = None if acceleration is None else floats("acceleration", acceleration)
        self.motion, self.clock = motion, clock
        self.loss, self.within = loss, detached(as_region(within))
        self._options = TrackOptions(as_count("max_steps", max_steps), as_count("exclude", exclude), causal=True)
        self._time = self._control = self._memory = None

    def update(
        self,
        model: Model,
        observed: Sequence[Numbers],
        now: Numbers,
        control: Numbers | None = None,
        *,
        labels: Numbers | None = None,
    ) -> tuple["Tracker", Track]:
        """Take in one epoch.

        Args:
            model: As for `solve`. It may differ from one epoch to the next; a new shape compiles new code.
            observed: One (..., n) array for each kind. Leading axes are independent targets.
            now: In seconds, never decreasing: a scalar, or one for each target. NaN leaves a target as it is.
            control: (..., d), in m/s²: a known acceleration from `now` until the next update, as in `track`.
            labels: (..., n) integers that name the station in each place. The errors of a place's station last until
                its label changes, and those of its position or velocity until that changes too.

        Returns:
            The next tracker, and a `Track` of this one epoch.

        Raises:
            ValueError: If shapes do not agree, among themselves or with earlier updates, or a scalar `now` decreases.
        """
        expect_model(model)
        moving = chosen_motion(self.acceleration, self.motion, self.clock)
        moving = at_rest(model, moving, motion=self.motion, control=control)
        request = pack_request(
            model, observed, moving, self.clock, None, within=self.within, loss=self.loss, timed=False
        )
        if self._memory is None:
            _expect_levels(request.process.recipe.names())
            expect_covariance(moving, request.process, request.layout.axes)
        time, timing = _since(self._time, seconds("now", now))
        request = request._replace(timeline=Timeline(*(Operand("now", part, 0) for part in timing)))
        request = request._replace(labels=_pack_labels(labels, request.problem.structure.stations))
        request, control = _with_control(request, self._control, None if model.static else control)
        if 0 in (batch := batch_of(request)):
            raise ValueError(f"A Tracker needs at least one target, but the targets' shape is {batch}")

        options = dataclasses.replace(self._options, one_prior=has_one_prior(request, timed=False))
        form, arrays = apart(with_own_fixes(request, model, self.within, self.loss, options), timed=False)
        memory, types = self._memory, tuple((array.shape, array.dtype) for array in arrays)
        # This is apart from the update, so that the first compiles the same code as the others.
        if memory is None or _signature(memory) != _signature_for(form, types, options, jax.enable_x64.value):
            memory = _memory_for(memory, arrays, form, options)
        memory, fix = _update(memory, arrays, form, options)
        following = object.__new__(type(self))
        vars(following).update(vars(self), _time=time, _control=control, _memory=memory)
        return following, fix

    def __getstate__(self) -> dict[str, Any]:
        return stored.saved(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.opened(state))


def _expect_levels(unset: list[str]) -> None:
    if unset:
        raise TypeError(f"Tracker needs a number for {' and '.join(unset)}. track(...).levels fits them to a recording")


def _pack_labels(labels: Any, places: int) -> Operand | None:
    if labels is None:
        return None
    names = labels if is_traced(labels) else np.asarray(labels)
    if names.shape[-1:] != (places,) or names.dtype.kind not in "iu":
        raise ValueError(
            f"labels must be integers of shape (..., {places}), but is {names.dtype} of shape {names.shape}"
        )
    if names.dtype.itemsize > 4:  # A device's address may differ from another's only in its upper half.
        names = names ^ ((names >> 32) * 40503)
    return Operand("labels", names.astype(np.int32), 1)


def _since(last: Any, now: Any) -> tuple[Any, Timeline]:
    """Each target's latest time, and the one epoch's timeline with the dt since then."""
    last = np.full((), np.nan, now.dtype) if last is None else seconds("now", last)
    xp = jnp if is_traced((last, now)) else namespace(now)
    with lenient():
        pair = xp.stack(xp.broadcast_arrays(last, now), -1)
        if xp is np and pair.ndim == 1 and (now < last or np.isinf(now)):
            raise ValueError(f"now must be finite and never decrease, but is {now} after {last}")
        timing = Timeline(*(part[..., 1] for part in timeline(pair, causal=True)))
        return xp.where(_is_refused(timing.status), last, now), timing


def _is_refused(status: Any) -> Any:
    return (status == int(Status.TOO_FEW)) | (status == int(Status.BAD_INPUT))


@lenient()
def _with_control(request: Request, last: Any, control: Numbers | None) -> tuple[Request, Any]:
    """The request with the control that has acted since the last update, and the control to remember for the next."""
    axes, (dt, status) = request.layout.axes, request.timeline
    if control is None and last is None:
        return request, None
    given = pack_control(np.zeros(axes, request.layout.structure.dtype) if control is None else control, axes)
    assert given is not None
    batch = batch_of((request, given))
    xp: Any = jnp if is_traced((given.array, last, status.array)) else np
    new = xp.broadcast_to(xp.asarray(given.array, request.layout.structure.dtype), (*batch, axes))
    last = xp.zeros_like(new) if last is None else xp.asarray(last)
    following = xp.where(_is_refused(xp.asarray(status.array))[..., None], last, finite(new))
    bad = xp.isinf(new).any(-1) & (status.array != int(Status.TOO_FEW))
    timing = Timeline(dt, Operand("now", xp.where(bad, int(Status.BAD_INPUT), status.array), 0))
    return request._replace(
        process=request.process._replace(control=Operand("control", last, 1)), timeline=timing
    ), following


def _signature(memory: Memory) -> Any:
    leaves, tree = jax.tree.flatten(memory.window)
    return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]


@functools.lru_cache(maxsize=64)
def _signature_for(form: Form, types: tuple[Any, ...], options: TrackOptions, x64: bool) -> Any:
    """That of the memory that epochs of these shapes and types need."""
    arrays = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in types]
    return _signature(jax.eval_shape(lambda arrays: _empty(arrays, form, options), arrays))


@lenient()
def _empty(arrays: list[Array], form: Form, options: TrackOptions) -> Memory:
    return empty(as_tracks(form.flattened(arrays, 1), options)[0])


@jit_anywhere
@lenient()
def _update(memory: Memory, arrays: list[Array], form: Form, options: TrackOptions) -> tuple[Memory, Track]:
    request = form.flattened(arrays, 1)
    tracks, refusals = as_tracks(request, options)
    memory, reported = advance(memory, tracks._replace(process=None), as_fixes(request, tracks)[0], options)
    return memory, form.track(arrays, *summary(tracks, refusals, reported, memory.log_likelihood, None, 0))


@jit_anywhere
@lenient()
def _memory_for(memory: Memory | None, arrays: list[Array], form: Form, options: TrackOptions) -> Memory:
    """The memory for epochs like this one. If the model's shape has changed, only the newest estimate is kept."""
    fresh = _empty(arrays, form, options)
    if memory is None:
        return fresh
    before, after = ((len(side.covariance), side.window.layout.axes) for side in (memory, fresh))
    if before != after:
        raise ValueError(f"This Tracker follows {before[0]} targets in {before[1]}D, but got {after[0]} in {after[1]}D")
    adapted = memory._replace(window=stored.adapted(memory.window, fresh.window))
    return adapted if _signature(adapted) == _signature(fresh) else with_newest_estimate(fresh, memory)
