"""`Tracker`: the filter of `track(causal=True)`, for epochs that arrive one at a time."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from .._solver.arguments import as_count, as_observations, expect_loss
from .._solver.fix import Status
from .._solver.solve import MAX_STEPS
from .calls.arguments import Request, has_one_prior, pack_request, with_own_fixes
from .calls.motions import (
    BUILT_IN,
    at_rest,
    chosen_motion,
    expect_covariance,
    pack_control,
    unset_levels,
    warn_of_unused_motion,
)
from .calls.shapes import Form, apart, as_fixes, as_tracks, summary
from .calls.timeline import Timeline, is_refused, since
from .filter import stored
from .filter.memory import Memory, empty, with_newest_estimate
from .filter.window import advance
from .fit.options import TrackOptions
from .flow import finite, lenient
from .result import Track


class Tracker(eqx.Module):
    """A filter for live data, which estimates each target's state from one epoch of measurements at a time.

    It is the filter of `track(causal=True)`: a Kalman filter that keeps its latest 16 epochs in a window, and
    linearises those again at each update. It needs no initial guess, and follows up to three hypotheses while the data
    are ambiguous. An update costs the same however long the filter has run.

    A `Tracker` is immutable: `update` returns the next one. It is a pytree, and after its first update it can be
    carried through `jax.lax.scan`. It can be saved with `pickle`, and then goes on exactly where it stopped.

    Args:
        acceleration: Short for `motion=ConstantVelocity(acceleration)`: the standard deviation, in m/s, of the
            velocity's change over one second. It is a scalar, or (d,) for one value for each axis. With (..., 1) or
            (..., d), each target has its own.
        motion: The motion model, in place of `acceleration`. Every level must be given; `track` can fit the levels to
            a recording.
        clock: A `Clock` with both levels given, which ties the bias and drift of each epoch to those of the next.
            Without one they are separate unknowns at each epoch.
        loss: A robust loss: `Nlos()` for multipath, or `Cauchy()` or `Huber()` for other outliers.
        within: A region that holds the target, in the forms that `solve` takes. Solutions that lie over three sigmas
            outside it are discarded. It is not a constraint: no solution is moved.
        exclude: The most measurements that may be dropped from each new epoch, worst first, while it fits poorly.
        max_steps: The most iterations from each start, in each update.

    Raises:
        TypeError: If neither `acceleration` nor `motion` is given, or both are, or a level is `None`, or an argument is
            of the wrong type.
        ValueError: If `exclude` or `max_steps` is negative.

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
    """The time of each target's latest epoch."""
    _control: Any = eqx.field(repr=False)
    """The control of the latest update, which acts until the next update. It is None until a control is given."""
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
        """Take in one epoch of measurements, and estimate each target's state at that time.

        Args:
            model: The model, as for `solve`. It may differ from one epoch to the next. A new shape compiles new code
                and keeps only the last estimate, so it is better to pad with NaN.
            observed: A list with one array for each kind, (..., n), in that kind's unit. Leading axes are independent
                targets, and must be the same in every update. NaN marks a missing measurement. An epoch with no
                measurement gives the prediction.
            now: The epoch's time, in seconds or as `datetime64`: a scalar, or (...) for one for each target. It must
                not decrease. NaN leaves a target as it is.
            control: A known acceleration, in m/s² along the stations' axes, (..., d). It acts from `now` until the next
                update.
            labels: Integers, (..., n), that identify the station in each of the n places. A place's lasting errors
                begin anew when its label changes. The error of a position or a velocity also does when that changes.

        Returns:
            The next tracker, and a `Track` of this one epoch, which has no time axis. Its `log_likelihood` is that of
            all the epochs so far. Check `ok` before trusting an estimate.

        Raises:
            TypeError: If an argument is of the wrong type, or a field that your own `Motion` needs is `None`.
            ValueError: If shapes do not agree, among themselves or with earlier updates; if there is no target; or if a
                scalar `now` decreases or is infinite.

        Example:
            >>> anchors = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
            >>> model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
            >>> tracker = jt.Tracker(acceleration=0.1)
            >>> for now in range(3):
            ...     tracker, fix = tracker.update(model, jt.predict(model, jt.State([5.0 + now, 4])), now)
            >>> _, ahead = tracker.update(model, [jnp.full(4, np.nan, float)], 4)  # No measurements: a prediction.
            >>> np.round(ahead.position, 2).tolist()
            [9.0, 4.0]
        """
        expect_model(model)
        own = vars(self)  # Equinox reads each attribute through Python code, which is slow.
        if model.static:
            warn_of_unused_motion(motion=own["motion"], control=control)
        time, timing = since(own["_time"], now)
        settings = (own[name] for name in ("acceleration", "motion", "clock", "within", "loss", "_options"))
        call = _Call._make((model, as_observations(model, observed), *settings, timing, _as_labels(labels), None))
        call, control = _with_control(call, own["_control"], None if model.static else control)

        memory = own["_memory"]
        if memory is None:
            _check_first(call)
        # Under `jit`, checking and packing are done once for each shape, and not in every update.
        step = _step if _must_be_packed_anew(call) else _jitted_step
        if memory is None or (result := step(memory, call)) is None:
            # The memory is made apart from the update, so that the first update compiles the same code as the others.
            request, options = _request(call)
            result = step(_memory_for(memory, *apart(request, timed=False), options), call)
        assert result is not None
        following = object.__new__(type(self))
        vars(following).update(own, _time=time, _control=control, _memory=result[0])
        return following, result[1]

    def __getstate__(self) -> dict[str, Any]:
        return stored.saved(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.opened(state))


def _expect_levels(unset: list[str]) -> None:
    if unset:
        raise TypeError(f"Tracker needs a number for {' and '.join(unset)}. track(...).levels fits them to a recording")


class _Call(NamedTuple):
    """The arguments of one update, with the tracker's settings."""

    model: Model
    observed: list[Any]
    acceleration: Any
    motion: Motion | None
    clock: Clock | None
    within: Any
    loss: Loss | None
    options: TrackOptions
    timing: Timeline
    labels: Any
    control: Any
    """The control that has acted since the last update."""

    def chosen_motion(self) -> Motion:
        return at_rest(self.model, chosen_motion(self.acceleration, self.motion, self.clock))


def _must_be_packed_anew(call: _Call) -> bool:
    """Whether the call holds a user's code, which may have changed, or may have fields that `jit` cannot take."""
    own_motion = call.motion is not None and type(call.motion) not in BUILT_IN
    return own_motion or any(kind._may_change for kind in call.model.kinds)


def _request(call: _Call) -> tuple[Request, TrackOptions]:
    """Check and pack the arguments of an update. The request does not have the epoch's own fix yet."""
    request = pack_request(
        call.model,
        call.observed,
        call.chosen_motion(),
        call.clock,
        call.control,
        within=call.within,
        loss=call.loss,
        timed=False,
    )
    request = request._replace(timeline=Timeline(*(Operand("now", part, 0) for part in call.timing)))
    if (labels := call.labels) is not None:
        places = request.problem.structure.stations
        if labels.shape[-1:] != (places,):
            raise ValueError(f"labels must be integers of shape (..., {places}), but has shape {labels.shape}")
        request = request._replace(labels=Operand("labels", labels, 1))
    if 0 in (batch := batch_of(request)):
        raise ValueError(f"A Tracker needs at least one target, but the targets' shape is {batch}")
    return request, dataclasses.replace(call.options, one_prior=has_one_prior(request, timed=False))


def _check_first(call: _Call) -> None:
    """Check a user's motion, which can be done only once the number of axes is known."""
    request, _ = _request(call)
    _expect_levels(request.process.recipe.names())
    expect_covariance(call.chosen_motion(), request.process, request.layout.axes)


def _as_labels(labels: Any) -> Any:
    if labels is None:
        return None
    names = labels if is_traced(labels) else np.asarray(labels)
    if names.dtype.kind not in "iu":
        raise ValueError(f"labels must be integers of shape (..., n), but its type is {names.dtype}")
    if names.dtype.itemsize > 4:  # A device's address may differ from another's only in its upper half.
        names = names ^ ((names >> 32) * 40503)
    return names.astype(np.int32)


def _with_control(call: _Call, last: Any, control: Numbers | None) -> tuple[_Call, Any]:
    """Give the call the control that has acted since the last update, and return the control to remember."""
    if control is None and last is None:
        return call, None
    axes, (dt, status) = call.model.stations.position.shape[-1], call.timing
    given = pack_control(np.zeros(axes, last.dtype) if control is None else control, axes)
    assert given is not None
    if last is None:
        request, _ = _request(call)
        last = np.zeros((*batch_of(request), axes), request.layout.structure.dtype)
    shape = (*batch_of((Operand("the last control", last, 1), Operand("now", status, 0), given)), axes)
    xp: Any = jnp if is_traced((given.array, last, status)) else np
    with lenient():
        new, last = (xp.broadcast_to(xp.asarray(array, last.dtype), shape) for array in (given.array, last))
        following = xp.where(is_refused(xp.asarray(status))[..., None], last, finite(new))
        bad = xp.isinf(new).any(-1) & (status != int(Status.TOO_FEW))
        timing = Timeline(dt, xp.where(bad, int(Status.BAD_INPUT), status))
    return call._replace(timing=timing, control=last), following


def _step(memory: Memory, call: _Call) -> tuple[Memory, Track] | None:
    """Take in one epoch, or return None if the memory does not have the shapes that this epoch needs."""
    request, options = _request(call)
    form, arrays = apart(request, timed=False)
    types = tuple((array.shape, array.dtype) for array in arrays)
    if _signature(memory) != _signature_for(form, types, options, jax.enable_x64.value):
        return None
    request = with_own_fixes(request, call.model, call.within, call.loss, options)
    return _update(memory, *apart(request, timed=False), options)


_jitted_step = jit_anywhere(_step)


def _signature(memory: Memory) -> Any:
    leaves, tree = jax.tree.flatten(memory.window)
    return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]


@functools.lru_cache(maxsize=64)
def _signature_for(form: Form, types: tuple[Any, ...], options: TrackOptions, x64: bool) -> Any:
    """The signature of the memory that epochs of these shapes and types need."""
    arrays = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in types]
    return _signature(jax.eval_shape(lambda arrays: _empty(arrays, form, options), arrays))


@lenient()
def _empty(arrays: list[Array], form: Form, options: TrackOptions) -> Memory:
    return empty(as_tracks(form.flattened(arrays, 1), options)[0])


@jit_anywhere
@lenient()
def _update(memory: Memory, form: Form, arrays: list[Array], options: TrackOptions) -> tuple[Memory, Track]:
    request = form.flattened(arrays, 1)
    tracks, refusals = as_tracks(request, options)
    memory, reported = advance(memory, tracks._replace(process=None), as_fixes(request, tracks)[0], options)
    return memory, form.track(arrays, *summary(tracks, refusals, reported, memory.log_likelihood, None, 0))


@jit_anywhere
@lenient()
def _memory_for(memory: Memory | None, form: Form, arrays: list[Array], options: TrackOptions) -> Memory:
    """The memory for epochs like this one. If the model's shape has changed, only the newest estimate is kept."""
    fresh = _empty(arrays, form, options)
    if memory is None:
        return fresh
    before, after = ((len(side.covariance), side.window.layout.axes) for side in (memory, fresh))
    if before != after:
        raise ValueError(f"This Tracker follows {before[0]} targets in {before[1]}D, but got {after[0]} in {after[1]}D")
    adapted = memory._replace(window=stored.adapted(memory.window, fresh.window))
    return adapted if _signature(adapted) == _signature(fresh) else with_newest_estimate(fresh, memory)
