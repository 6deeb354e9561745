"""`track`: checking its arguments, and choosing how to run it."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Numbers, is_at_hand, without_gradient
from .._batch import Operand, batch_of
from .._problem.losses import Loss
from .._problem.model import Model, expect_model
from .._problem.motion import Clock, Motion
from .._problem.region import Within
from .._problem.state import State
from .._solver.arguments import as_count
from .._solver.fix import Status
from .._solver.solve import MAX_STEPS
from .calls.arguments import Request, has_one_prior, pack_request, pack_states, with_own_fixes, with_times
from .calls.motions import at_rest, chosen_motion, expect_covariance, warn_of_levels_by_epoch
from .calls.running import run
from .calls.stations import with_stations
from .fit.options import TrackOptions
from .result import Track


def track(
    model: Model,
    observed: Sequence[Numbers],
    time: Numbers,
    *,
    acceleration: Numbers | None = None,
    motion: Motion | None = None,
    clock: Clock | None = None,
    control: Numbers | None = None,
    loss: Loss | None = None,
    causal: bool = False,
    jackknife: bool | Numbers = False,
    within: Within | None = None,
    initial: State | None = None,
    exclude: int = 0,
    max_steps: int = MAX_STEPS,
    labels: Numbers | None = None,
) -> Track:
    """Estimate the most probable track of each target from all its epochs together. This is a smoother.

    The errors of the stations last: each uncertain offset is one unknown for a whole track, and so is an uncertain
    position or velocity that is given the same throughout. They are fitted with the track, and its covariance allows
    for them. Those of a station that moves are new at each epoch.

    Args:
        model: As for `solve`, with time as its last target axis.
        observed: One (..., T, n) array for each kind. An epoch may have one measurement, or none.
        time: (..., T), in seconds, never decreasing. Leading axes are independent tracks, and NaN pads the shorter.
        acceleration: Short for `motion=ConstantVelocity(acceleration)`: by how many m/s the velocity wanders in one
            second. It is a scalar, or one for each axis, which in `"ecef"` are east, north and up; (..., 1) or (..., d)
            gives each track its own. With neither this nor `motion`, one scalar is fitted to each track.
        motion: How the target moves: `ConstantVelocity`, `ConstantAcceleration`, `OrnsteinUhlenbeck`, or your own
            `Motion`. A level that is `None` is fitted to each track.
        clock: A `Clock`, which ties the bias and the drift of each epoch to the next. Without one they are new at each.
        control: (..., T, d), in m/s² along the stations' axes: a known acceleration over the step from each epoch to
            the next, such as gravity or an IMU's. NaN is none, and the last epoch's is not used.
        loss: `Nlos()`, `Cauchy()` or `Huber()`, for data with outliers.
        causal: Filter and do not smooth: each epoch uses only itself and earlier ones, as with a `Tracker`. That needs
            every level to be given. Any that is not is first fitted to the whole recording, with a warning.
        jackknife: Widen the covariance for errors that persist at a station, and that the model does not state.
            Integers in place of `True` serve as `labels` too.
        within: As for `solve`. Solutions outside it are discarded, and none is moved.
        initial: A track to refine, which may have gaps of NaN; no rival is then looked for.
        exclude: How many measurements may be dropped from each epoch, worst first, while it fits poorly.
        max_steps: The most iterations from each start.
        labels: Where a station changes its place among the n, integers, (..., T, n), that name the one in each place.
            Lasting errors and the jackknife follow them, and `Track.offset` has one value for each, in rising order.

    Returns:
        An estimate for every epoch, with its own status. Look at `ok` before trusting one.

    Raises:
        TypeError: If an argument is of the wrong type, or both `acceleration` and `motion` are given.
        ValueError: If shapes do not agree, one track's time decreases, a motion's matrices are not F and Q, or the
            model has no bias or drift for a `clock`.

    Example:
        >>> anchors = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
        >>> time = np.arange(20.0)
        >>> ranges = jt.predict(model, jt.State(np.stack([5 + time, 4 + time / 2], 1)))
        >>> track = jt.track(model, ranges, time, acceleration=0.1)
        >>> np.round(track.velocity[10], 2).tolist(), bool(track.ok.all())
        ([1.0, 0.5], True)
    """
    expect_model(model)
    moving = chosen_motion(acceleration, motion, clock)
    moving = at_rest(model, moving, acceleration=acceleration, motion=motion, control=control)
    request = pack_request(model, observed, moving, clock, None if model.static else control, within=within, loss=loss)
    expect_covariance(moving, request.process, request.layout.axes)
    options = TrackOptions(
        max_steps=as_count("max_steps", max_steps),
        exclude=as_count("exclude", exclude),
        fits_levels=bool(request.process.recipe.fitted),
        one_prior=has_one_prior(request),
    )
    request, options = with_stations(request, options, labels, jackknife, smooths=options.fits_levels or not causal)
    if causal and (options.stations or initial is not None):
        raise ValueError("causal=True takes neither jackknife nor initial, which both rest on the whole track")
    start = None if initial is None else pack_states(request.layout, "initial", initial)
    request = with_times(request._replace(initial=start), time, causal=bool(causal))
    warn_of_levels_by_epoch(request.process, batch_of(request._replace(process=request.process.control)))
    if causal and options.fits_levels:
        whole = with_times(request, time, causal=False)
        request = _with_levels_of(request, with_own_fixes(whole, model, within, loss, options), options)
    if causal:
        options = dataclasses.replace(options, causal=True, fits_levels=False)
    result = run(with_own_fixes(request, model, within, loss, options) if _lacks_a_start(initial) else request, options)
    # Without the newer arguments a `Track` has no further leaves, so that one that was saved leaf by leaf still opens.
    return result if motion is not None or clock is not None else dataclasses.replace(result, levels=None)


def _with_levels_of(request: Request, whole: Request, options: TrackOptions) -> Request:
    """A filter's request, with the levels that the smoother fits to the `whole` recording."""
    names = request.process.recipe.names()
    warnings.warn(
        f"With causal=True and no {' or '.join(names)}, that is fitted to the whole recording, so later epochs bear on "
        "earlier ones. Give it for an estimate that uses only the past",
        stacklevel=3,
    )
    fixed = jax.tree.map(lambda part: Operand(part.name, without_gradient(part.array), part.rank), whole)
    smoothed = run(fixed, options)
    assert smoothed.levels is not None
    xp = np if is_at_hand(smoothed.status) else jnp
    levels = xp.nan_to_num(xp.stack([xp.asarray(smoothed.levels[name]) for name in names], -1), nan=1.0)
    return request._replace(
        process=request.process._replace(levels=Operand("levels", levels[..., None, :], 1)),
        unheard=Operand("unheard", xp.asarray(smoothed.status) == int(Status.DEGENERATE), 0),
    )


def _lacks_a_start(initial: State | None) -> bool:
    """Whether some track is known to have no initial position. Otherwise such a track starts from windows."""
    if initial is None or not is_at_hand(initial.position):
        return initial is None
    return not np.isfinite(np.atleast_2d(initial.position)).all(-1).any(-1).all()
