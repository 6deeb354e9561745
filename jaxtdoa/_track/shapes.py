"""From a request of any shape to (tracks, epochs), and from there back to the user's shape."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Shape
from .._solver.fix import Fix, Status
from .._solver.verdict import has_values
from .flow import PerTrack, TrackMask, choose, namespace
from .paths import Epochs, Tracks, to_path
from .request import Request
from .result import Track
from .starts import Fixes
from .timeline import Timeline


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
        """Each array as (tracks, epochs, ...), padded to a `multiple` of epochs, or as (1, 1, ...) if all share it."""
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

        # A `Tracker` shares nothing, since its model may change from one epoch to the next.
        shared = ("problem", "within", "loss", "labels") if self.timed else ()
        fields = zip(Request._fields, request, self.tree.unflatten(self.ranks))
        request = Request(*(jax.tree.map(functools.partial(flat, name in shared), *field) for name, *field in fields))
        (dt, status), real = request.timeline, np.arange(epochs + padding) < epochs
        where = namespace(dt).where
        return request._replace(timeline=Timeline(where(real, dt, 0), where(real, status, int(Status.TOO_FEW))))

    def track(self, arrays: list[Any], flat: Request, fix: Fix, acceleration: Array, log_likelihood: PerTrack) -> Track:
        """In the user's shape, and with the statuses of the epochs that were refused, and so solved as padding."""
        xp, shape, refusals = namespace(log_likelihood), self.shape(arrays), _refusals(flat)
        tracks, epochs = (shape[:-1], shape[-1]) if self.timed else (shape, 1)
        fix = dataclasses.replace(fix, status=xp.where(refusals == int(Status.OK), fix.status, refusals))
        failed = ~has_values(fix.status).any(1)
        acceleration = xp.where(failed[:, None], xp.nan, acceleration).reshape(tracks + acceleration.shape[1:])
        log_likelihood = xp.where(failed, xp.nan, log_likelihood).reshape(tracks)
        fix = jax.tree.map(lambda a: a[:, :epochs].reshape(shape + a.shape[2:]), fix)
        fields = {field.name: getattr(fix, field.name) for field in dataclasses.fields(fix)}
        return Track(**fields, acceleration=acceleration, log_likelihood=log_likelihood)


def apart(request: Request, *, timed: bool) -> tuple[Form, list[Any]]:
    operands, tree = jax.tree.flatten(request)
    return Form(tree, tuple(operand.rank for operand in operands), timed), [operand.array for operand in operands]


def _refusals(request: Request) -> Int[Array, "tracks epochs"]:
    """Each epoch's status by its time and its track's acceleration."""
    q, status = request.acceleration, request.timeline.status
    bad = ~((q >= 0) & (q < np.inf)).all(-1) & (status != int(Status.TOO_FEW))
    return namespace(q).where(bad, int(Status.BAD_INPUT), status)


def as_tracks(request: Request, exclude: int) -> Tracks:
    q, dt, structure = request.acceleration, request.timeline.dt, request.problem.structure
    xp, present = namespace(q), _refusals(request) == int(Status.OK)
    q = xp.where((q >= 0) & (q < np.inf), q, 1) * np.ones(structure.dimension, structure.dtype)
    kept = [xp.ones((*present.shape, rows), "bool") for rows in structure.row_counts] if exclude else None
    return Tracks(Epochs(*request[:4], q, present, kept), xp.zeros_like(dt) if structure.static else dt)


def as_fixes(request: Request, tracks: Tracks) -> tuple[Fixes, TrackMask]:
    """The epochs' own fixes or the user's initial track, and which tracks have the second."""
    xp, structure, dt, own = namespace(tracks.dt), tracks.structure, tracks.dt, request.fixes
    axes, present = structure.dimension, tracks.epochs.present
    best, rival = (to_path(structure, parts, dt) for parts in (own[:2] if own else ({}, {})))
    no = xp.zeros_like(present)
    fixes = Fixes(best, rival, no, no, no, xp.zeros_like(dt))
    if own is not None:
        ok = present & (own.status == int(Status.OK))
        found = ok | (present & (own.status >= int(Status.OUTSIDE)))
        sigma = xp.sqrt(xp.einsum("...ii", own.covariance[..., :axes, :axes]))
        fixes = Fixes(best, rival, found, xp.isfinite(rival[..., 0]), ok, sigma)
    if request.initial is None:
        return fixes, no[:, 0]
    initial = to_path(structure, request.initial, dt)
    known = present & xp.isfinite(initial[..., :axes]).all(-1)
    return choose(known.any(1), fixes._replace(best=initial, found=known, rivalled=no), fixes), known.any(1)
