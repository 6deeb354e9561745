"""`Tracker`: the filter of `track(causal=True)`, for epochs that arrive one at a time."""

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
from .._problem.model import Model
from .._problem.region import Within, as_region
from .._solver.arguments import as_count, expect_loss
from .._solver.fix import Status
from .._solver.solve import MAX_STEPS
from . import causal
from .flow import choose, each, lenient, namespace
from .matrices import inverse
from .paths import Arrival
from .request import Options, pack_acceleration, pack_request, with_own_fixes
from .result import Track
from .shapes import Form, apart, as_fixes, as_tracks
from .timeline import Timeline, seconds, timeline
from .verdict import variances


class Tracker(eqx.Module):
    """A filter for live data. It never changes: `update` gives the next one, and costs the same however long it runs.

    Args:
        acceleration: By how many m/s the velocity wanders in one second, as for `track`, which can fit it.
        loss: As for `track`.
        within: As for `track`.
        exclude: As for `track`.
        max_steps: As for `track`.
    """

    acceleration: Float[Array, "..."]
    loss: Loss | None
    within: Any
    _options: Options = eqx.field(repr=False)
    _shapes: Any = eqx.field(static=True, repr=False)
    """Of the last update's arguments, which the memory fits."""
    _time: Any = eqx.field(repr=False)
    _memory: causal.Memory | None = eqx.field(repr=False)

    def __init__(
        self,
        acceleration: Numbers,
        *,
        loss: Loss | None = None,
        within: Within | None = None,
        exclude: int = 0,
        max_steps: int = MAX_STEPS,
    ) -> None:
        if acceleration is None:
            raise TypeError("Tracker needs an acceleration. track(...).acceleration fits one to a recording")
        expect_loss(loss)
        self.acceleration = floats("acceleration", acceleration)
        self.loss, self.within = loss, detached(as_region(within))
        self._options = Options(as_count("max_steps", max_steps), as_count("exclude", exclude), causal=True)
        self._shapes = self._time = self._memory = None

    def update(self, model: Model, observed: Sequence[Numbers], now: Numbers) -> tuple["Tracker", Track]:
        """Take in one epoch, and give the next tracker and that epoch's estimate.

        Args:
            model: As for `solve`. It may differ from one epoch to the next; a new shape compiles new code.
            observed: One (..., n) array for each kind. Leading axes are independent targets.
            now: In seconds, never decreasing: a scalar, or one for each target. NaN leaves a target as it is.
        """
        request = pack_request(model, observed, self.within, self.loss, None)
        time, times = _since(self._time, seconds("now", now))
        q = pack_acceleration(model, self.acceleration, timed=False)
        request = request._replace(acceleration=q, timeline=Timeline(*(Operand("now", part, 0) for part in times)))
        if 0 in (batch := batch_of(request)):
            raise ValueError(f"A Tracker needs at least one target, but the targets' shape is {batch}")
        form, arrays = apart(with_own_fixes(request, model, self.within, self.loss, self._options), timed=False)
        memory, shapes = self._memory, (form, *((array.shape, array.dtype) for array in arrays))
        if shapes != self._shapes:  # Apart from the update, so that the first compiles the same code as the others.
            memory = _fitted(memory, arrays, form, self._options)
        memory, fix = _update(memory, arrays, form, self._options)
        following = object.__new__(type(self))
        vars(following).update(vars(self), _shapes=shapes, _time=time, _memory=memory)
        return following, fix


def _since(last: Any, now: Any) -> tuple[Any, Timeline]:
    """Each target's latest time, and the one epoch's timeline with the dt since then."""
    last = np.full((), np.nan, now.dtype) if last is None else seconds("now", last)
    xp = jnp if is_traced((last, now)) else namespace(now)
    with lenient():
        pair = xp.stack(xp.broadcast_arrays(last, now), -1)
        if xp is np and pair.ndim == 1 and (now < last or np.isinf(now)):
            raise ValueError(f"now must be finite and never decrease, but is {now} after {last}")
        times = Timeline(*(part[..., 1] for part in timeline(pair, causal=True)))
        refused = (times.status == int(Status.TOO_FEW)) | (times.status == int(Status.BAD_INPUT))
        return xp.where(refused, last, now), times


@jit_anywhere
@lenient()
def _update(memory: causal.Memory, arrays: list[Array], form: Form, options: Options) -> tuple[causal.Memory, Track]:
    request = form.flattened(arrays, 1)
    tracks = as_tracks(request, options.exclude)
    memory, fix = causal.advance(memory, tracks, as_fixes(request, tracks)[0], options)
    return memory, form.track(arrays, request, fix, tracks.epochs.acceleration[:, 0], memory.log_likelihood)


@jit_anywhere
@lenient()
def _fitted(memory: causal.Memory | None, arrays: list[Array], form: Form, options: Options) -> causal.Memory:
    """The memory for epochs like this one. If the model's shape has changed, only the newest estimate is kept."""
    epoch = as_tracks(form.flattened(arrays, 1), options.exclude)
    fresh = causal.empty(epoch)
    if memory is None:
        return fresh
    old, new = (jax.tree.map(lambda a: (a.shape, a.dtype), side.window) for side in (memory, fresh))
    if old == new:
        return memory
    if memory.covariance.shape != fresh.covariance.shape:
        before, after = ((len(side.covariance), side.window.structure.dimension) for side in (memory, fresh))
        raise ValueError(f"This Tracker follows {before[0]} targets in {before[1]}D, but got {after[0]} in {after[1]}D")
    dtype, states = fresh.covariance.dtype, fresh.covariance.shape[-1]
    newest, covariance = memory.best.x[:, -1, :states].astype(dtype), memory.covariance.astype(dtype)
    information, _, log_determinant = each(inverse, covariance, newest, axes=1)
    arrival = Arrival(newest, information, jnp.zeros_like(newest), fresh.deviance)
    best = fresh.best._replace(x=fresh.best.x.at[..., :states].set(newest[:, None]), arrival=arrival)
    spent = log_determinant - 2 * memory.log_likelihood.astype(dtype) + states * np.log(2 * np.pi).item()
    known = fresh._replace(best=best, covariance=covariance, variances=variances(covariance), unsure=~fresh.unsure)
    return choose(memory.unsure[:, -1], fresh, known._replace(updates=memory.updates, deviance=spent))
