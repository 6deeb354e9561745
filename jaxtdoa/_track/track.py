"""`track`, which checks its arguments and chooses how to run the smoother or the filter."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Numbers, is_at_hand, without_gradient
from .._batch import Operand, batch_of
from .._batch.accelerator import accelerator_of, led_from_the_host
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
    """Estimate the most probable track of each target from all its epochs together, by an iterated Kalman smoother.

    It needs no initial guess, and works where no single epoch has enough measurements for a fix.

    The stations' errors last from epoch to epoch. Each uncertain offset is one unknown for a whole track, and so is an
    uncertain position or velocity that is given the same throughout. These are fitted with the track, and its
    covariance allows for them. The errors of a station that moves are independent between epochs.

    Args:
        model: The model, as for `solve`, with time as its last target axis, so stations that move are (..., T, n, d). A
            prior counts at each epoch that it broadcasts to. For a prior on the first epoch alone, make its mean NaN at
            the others. It may cover the velocity, and with a `clock` the drift, even if no kind measures them. With
            `static=True` all epochs share one position, the velocity is zero, and a prior with no time axis counts
            once. A fitted signal speed is a separate unknown at each epoch.
        observed: A list with one array for each kind, (..., T, n), in that kind's unit. NaN marks a missing
            measurement. An epoch may have one measurement, or none.
        time: The time of each epoch, (..., T), in seconds or as `datetime64`. Times may be uneven or equal, but must
            not decrease. Leading axes are independent tracks, and NaN pads the shorter ones.
        acceleration: Short for `motion=ConstantVelocity(acceleration)`: the standard deviation, in m/s, of the
            velocity's change over one second. It is a scalar, or (d,) for one value for each axis, which in `"ecef"`
            are east, north and up. With (..., 1) or (..., d), each track has its own. With neither this nor `motion`,
            one scalar is fitted to each track.
        motion: The motion model: `ConstantVelocity`, `ConstantAcceleration`, `OrnsteinUhlenbeck`, or your own `Motion`.
            A level that is `None` is fitted to each track.
        clock: A `Clock`, which ties the bias and drift of each epoch to those of the next. Without one they are
            separate unknowns at each epoch, so that a lone pseudorange says nothing.
        control: A known acceleration, such as gravity or an IMU's reading, in m/s² along the stations' axes,
            (..., T, d). It is held over the step from each epoch to the next, so the last is not used. NaN means none.
        loss: A robust loss: `Nlos()` for multipath, or `Cauchy()` or `Huber()` for other outliers.
        causal: Whether to filter instead of smoothing, so that each epoch uses only itself and earlier ones, as with a
            `Tracker`. A level that is not given is first fitted to the whole recording, with a warning.
        jackknife: Whether to widen the covariance for errors that persist at a station and that the model does not
            state. They are estimated by leaving out each station in turn. Integers in place of `True` also serve as
            `labels`.
        within: A region that holds the target, in the forms that `solve` takes. A solution that lies over three sigmas
            outside it is discarded in favour of one inside, and an epoch that still lies outside is `OUTSIDE`. The
            region is not a constraint: no solution is moved.
        initial: A track to refine, as a `State` whose position is (..., T, d). Gaps of NaN are bridged. No second
            solution is then looked for.
        exclude: The most measurements that may be dropped from each epoch, worst first, while it fits poorly. The
            neighbouring epochs help to tell which. Second solutions are judged without the dropped measurements.
        max_steps: The most iterations from each start, 100 by default.
        labels: Integers, (..., T, n), that identify the station in each of the n places at each epoch. Give them if
            stations change places, as satellites do among a receiver's channels. Lasting errors and the jackknife
            follow the labels, and `Track.offset` has one value for each label, in rising order.

    Returns:
        A `Track` with the estimate, covariance and status of every epoch. Check `ok` before trusting an estimate.

    Raises:
        TypeError: If an argument is of the wrong type, both `acceleration` and `motion` are given, or both `labels` and
            `jackknife` name the stations.
        ValueError: If shapes do not agree, a single track's time decreases, a motion's matrices cannot be F and Q, the
            model has no bias or drift for a `clock`, `causal` is combined with `jackknife` or `initial`, or there are
            too many uncertain offsets to fit.

    Example:
        >>> anchors = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
        >>> time = np.arange(20.0)
        >>> ranges = jt.predict(model, jt.State(np.stack([5 + time, 4 + time / 2], 1)))
        >>> track = jt.track(model, ranges, time, acceleration=0.1)
        >>> np.round(track.velocity[10], 2).tolist(), bool(track.ok.all())
        ([1.0, 0.5], True)
    """
    arguments = dict(locals())
    if device := accelerator_of(arguments):
        return led_from_the_host(device, track, arguments)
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
    # Without a motion or a clock, a `Track` has no leaf for `levels`, so that one which an earlier release saved leaf
    # by leaf still opens.
    return result if motion is not None or clock is not None else dataclasses.replace(result, levels=None)


def _with_levels_of(request: Request, whole: Request, options: TrackOptions) -> Request:
    """Return the filter's request, with the noise levels that the smoother fits to the `whole` recording."""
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
    """Return whether some track is known to have no initial position, so that its epochs' own fixes are needed.

    A traced `initial` cannot be inspected. A track that it leaves without a position then starts from windows of
    epochs.
    """
    if initial is None or not is_at_hand(initial.position):
        return initial is None
    return not np.isfinite(np.atleast_2d(initial.position)).all(-1).any(-1).all()
