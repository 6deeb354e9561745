"""Reshaping a request to (tracks, epochs), and reshaping the results back to the user's shape."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._arrays import Shape
from ..._solver.fix import Status
from ..._solver.status import has_values
from ..fit.options import TrackOptions
from ..fit.process import Process, steps_of
from ..fit.report import Reported
from ..fit.starts import Fixes
from ..fit.tracks import EpochData, Jumps, TrackProblem
from ..flow import EpochMask, PerTrack, TrackMask, choose, finite, is_numpy, namespace
from ..lasting.errors import Labels, find_lasting
from ..lasting.offsets import latest_offsets
from ..result import Track
from ..series import at, earlier, last_marked
from ..smoother.dynamics import Dynamics, idle_where
from .arguments import Request
from .timeline import Timeline

Statuses = Int[Array, "tracks epochs"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A request without its arrays."""

    tree: Any
    ranks: tuple[int, ...]
    timed: bool
    """Whether the last target axis is time. If not, the request is of one epoch, for a `Tracker`."""

    def shape(self, arrays: list[Any]) -> Shape:
        return np.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in zip(arrays, self.ranks)))

    def flattened(self, arrays: list[Any], multiple: int) -> Request:
        """Reshape each array to (tracks, epochs, ...), padded to a `multiple` of epochs.

        An array that all tracks and epochs share becomes (1, 1, ...).
        """
        shape, request = self.shape(arrays), self.tree.unflatten(arrays)
        tracks, epochs = (math.prod(shape[:-1]), shape[-1]) if self.timed else (math.prod(shape), 1)
        dtype, padding = request.problem.structure.dtype, -epochs % multiple

        def flat(may_share: bool, array: Array, rank: int) -> Array:
            xp, core = namespace(array), array.shape[array.ndim - rank :]
            array = array.astype(dtype) if array.dtype.kind == "f" and array.dtype != dtype else array
            if may_share and math.prod(array.shape[: array.ndim - rank]) == 1:
                return array.reshape(1, 1, *core)
            array = xp.broadcast_to(array, shape + core).reshape(tracks, epochs, *core)
            return xp.pad(array, ((0, 0), (0, padding), *[(0, 0)] * rank), "edge") if padding else array

        # A `Tracker` keeps a copy of the model for each epoch, since the model may change from one to the next.
        shared = ("process", *("problem", "within", "loss", "labels", "left_out") * self.timed)
        fields = zip(Request._fields, request, self.tree.unflatten(self.ranks))
        request = Request(*(jax.tree.map(functools.partial(flat, name in shared), *field) for name, *field in fields))
        (dt, status), real = request.timeline, np.arange(epochs + padding) < epochs
        where = namespace(dt).where
        return request._replace(timeline=Timeline(where(real, dt, 0), where(real, status, int(Status.TOO_FEW))))

    def restored(self, arrays: list[Any], by_epoch: Any, by_track: Any) -> tuple[Any, Any]:
        """Reshape the results for each epoch, and those for each track, to the user's shape."""
        shape = self.shape(arrays)
        tracks, epochs = (shape[:-1], shape[-1]) if self.timed else (shape, 1)
        by_epoch = jax.tree.map(lambda a: a[:, :epochs].reshape(shape + a.shape[2:]), by_epoch)
        return by_epoch, jax.tree.map(lambda a: a.reshape(tracks + a.shape[1:]), by_track)

    def track(self, arrays: list[Any], reported: Reported, of_tracks: dict[str, Any]) -> Track:
        """Assemble a `Track` from the results of `summary`."""
        (fix, motion_state, clock_jump, _), of_tracks = self.restored(arrays, reported, of_tracks)
        fields = {field.name: getattr(fix, field.name) for field in dataclasses.fields(fix)}
        return Track(**fields, **of_tracks, motion_state=motion_state, clock_jump=clock_jump)


def apart(request: Request, *, timed: bool) -> tuple[Form, list[Any]]:
    operands, tree = jax.tree.flatten(request)
    return Form(tree, tuple(operand.rank for operand in operands), timed), [operand.array for operand in operands]


def as_tracks(request: Request, options: TrackOptions) -> tuple[TrackProblem, Statuses]:
    """Build the problem, and give each epoch a status for its time, motion and control.

    An epoch whose status is not `OK` is treated as padding.
    """
    (dt, status), layout = request.timeline, request.layout
    xp, timed = namespace(dt), status != int(Status.TOO_FEW)
    process, bad = _screened_process(request.process, timed, options.causal and dt.shape[1] > 1)
    steps = steps_of(layout, process, dt)
    if not process.recipe.by_axis:
        transition, noise, _ = steps.blocks[0]
        unsound = ~xp.isfinite(transition + noise).all((2, 3)) | (xp.diagonal(noise, 0, -2, -1) < 0).any(-1)
        if is_numpy(unsound) and unsound.any():
            warnings.warn(
                f"The motion's transition or noise is not finite, or has a negative variance, for a step of "
                f"{dt[unsound].min():g} s. That makes its track BAD_INPUT",
                stacklevel=2,
            )
        # A filter cannot refuse the epochs before such a step, so it forgets them instead.
        unsound = unsound if options.causal else xp.broadcast_to(unsound.any(1, keepdims=True), dt.shape)
        steps, bad = _forgetting(unsound, steps), bad | unsound
    status = xp.where(bad & timed, int(Status.BAD_INPUT), status)
    present = status == int(Status.OK)
    kept = [xp.ones((*dt.shape, rows), "bool") for rows in layout.structure.row_counts] if options.exclude else None
    epochs = EpochData(layout, request.problem, request.observed, request.within, request.loss, present, kept)
    jumps = Jumps.none(dt) if layout.has_clock else None
    tracks = TrackProblem(epochs._replace(unheard=request.unheard), dt, steps, process, jumps)
    lasting = find_lasting(tracks, request.labels, options.labelled, causal=options.causal)
    tracks = tracks._replace(lasting=lasting)
    return tracks.with_one_prior() if options.one_prior else tracks, status


def _forgetting(mask: EpochMask, steps: Dynamics) -> Dynamics:
    """Replace the marked steps by steps with so much noise that nothing is known of the motion's states after them."""
    idle = idle_where(mask, steps)
    motion, *clock = idle.blocks
    wide = (mask[..., None, None] & np.eye(motion.noise.shape[-1], dtype=bool)).astype(motion.noise.dtype)
    return idle._replace(blocks=(motion._replace(noise=motion.noise + wide / np.finfo(wide.dtype).eps), *clock))


def _screened_process(process: Process, timed: EpochMask, looks_back: bool) -> tuple[Process, EpochMask]:
    """Replace the bad values of a process by harmless ones, and mark the epochs that had any.

    Each step gets the control of the last epoch before it that has a time. If it `looks_back`, an epoch's step is the
    one that leads to it.
    """
    xp, arrays, bad = namespace(timed), [], timed & False
    for array, bound in zip(process.arrays, process.recipe.bounds):
        if bound is not None:
            sound = array > 0 if bound == "positive" else (array >= 0) & (array < np.inf)
            array, bad = xp.where(sound, array, 1), bad | ~sound.all(-1)
        arrays.append(array)
    if (control := process.control) is not None:
        bad = bad | xp.isinf(control).any(-1)
        control = at(xp.broadcast_to(finite(control), (*timed.shape, control.shape[-1])), last_marked(timed))
        control = earlier(control) if looks_back else control
    return process._replace(arrays=arrays, control=control), bad


def as_fixes(request: Request, tracks: TrackProblem) -> tuple[Fixes, TrackMask]:
    """The epochs' own fixes, replaced by the user's initial track where there is one; and which tracks have one."""
    xp, layout, dt, own = namespace(tracks.dt), tracks.layout, tracks.dt, request.fixes
    axes, present = layout.axes, tracks.epochs.present
    fixes = Fixes.none(layout.to_path({}, dt))
    if own is not None:
        best, rival = layout.to_path(own.state, dt), layout.to_path(own.alternate, dt)
        ok = present & (own.status == int(Status.OK))
        found = ok | (present & (own.status >= int(Status.OUTSIDE)))
        sigma = xp.sqrt(xp.einsum("...ii", own.covariance[..., :axes, :axes]))
        fixes = Fixes(best, rival, found, xp.isfinite(rival[..., 0]), ok, sigma)
    if request.initial is None:
        return fixes, present[:, 0] & False
    initial = layout.to_path(request.initial, dt)
    known = present & xp.isfinite(initial[..., :axes]).all(-1)
    return choose(known.any(1), fixes._replace(best=initial, found=known, rivalled=known & False), fixes), known.any(1)


def summary(
    tracks: TrackProblem,
    refusals: Statuses,
    reported: Reported,
    log_likelihood: PerTrack,
    labels: Labels | None,
    labelled: int,
) -> tuple[Reported, dict[str, Any]]:
    """Put the statuses of refused epochs into the results, and gather the fields that belong to each whole track.

    Offsets are given for so many `labelled` stations or, with no `labels`, for each place.
    """
    assert tracks.process is not None
    xp, (recipe, arrays, levels, _), count = namespace(log_likelihood), tracks.process, len(log_likelihood)
    status = xp.where(refusals == int(Status.OK), reported.fix.status, refusals)
    failed = ~has_values(status).any(1)
    levels = [] if levels is None else list(xp.moveaxis(xp.broadcast_to(levels[:, 0], (count, levels.shape[-1])), 1, 0))
    acceleration = xp.nan
    if recipe.by_axis:
        motion, _ = recipe.make([array[:, 0] for array in arrays], [level[:, None] for level in levels])
        acceleration = getattr(motion, "acceleration", xp.nan)
    acceleration = xp.zeros((count, tracks.layout.axes), log_likelihood.dtype) + acceleration
    names = recipe.names()
    of_tracks = {
        "acceleration": acceleration,
        "log_likelihood": log_likelihood,
        "levels": dict(zip(names, levels)) or None,
    }
    if reported.offsets is not None:
        slots = tracks.structure.stations
        numbers: Labels = xp.arange(slots)[None, None] if labels is None else labels
        of_tracks["offset"], of_tracks["offset_sigma"] = latest_offsets(
            reported.offsets, numbers, slots if labels is None else labelled
        )
    of_tracks = jax.tree.map(lambda a: xp.where(failed[(..., *[None] * (a.ndim - 1))], xp.nan, a), of_tracks)
    return reported._replace(fix=dataclasses.replace(reported.fix, status=status), offsets=None), of_tracks
