"""From a request of any shape to (tracks, epochs), and from there back to the user's shape."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Shape
from .._solver.fix import Fix, Status
from .._solver.verdict import has_values
from .flow import EpochMask, PerTrack, TrackMask, choose, namespace
from .paths import Epochs, Tracks, to_path
from .request import Request
from .result import Track
from .starts import Fixes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A request without its arrays."""

    tree: Any
    ranks: tuple[int, ...]

    def shape(self, arrays: list[Any]) -> Shape:
        return np.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in zip(arrays, self.ranks)))

    def flattened(self, arrays: list[Any], multiple: int, *, sharing: bool = True) -> Request:
        """Each array as (tracks, epochs, ...), padded to a `multiple` of epochs, or as (1, 1, ...) if all share it."""
        shape, dtype = self.shape(arrays), self.tree.unflatten(arrays).measured.problem.structure.dtype
        tracks, epochs, padding = math.prod(shape[:-1]), shape[-1], -shape[-1] % multiple

        def flat(array: Array, rank: int, may_share: bool = False) -> Array:
            xp, core = namespace(array), array.shape[array.ndim - rank :]
            array = array.astype(dtype) if array.dtype.kind == "f" and array.dtype != dtype else array
            if may_share and math.prod(array.shape[: array.ndim - rank]) == 1:
                return array.reshape(1, 1, *core)
            array = xp.broadcast_to(array, shape + core).reshape(tracks, epochs, *core)
            return xp.pad(array, ((0, 0), (0, padding), *[(0, 0)] * rank), "edge") if padding else array

        request, ranks = self.tree.unflatten(arrays), self.tree.unflatten(self.ranks)
        shares = jax.tree.map(lambda _: False, request)
        model = {name: getattr(request.measured, name) for name in ("problem", "within", "loss")}
        shares = shares._replace(measured=shares.measured._replace(**jax.tree.map(lambda _: sharing, model)))
        request = jax.tree.map(
            flat, request, ranks, shares._replace(labels=jax.tree.map(lambda _: True, shares.labels))
        )
        present = request.timeline.present & (np.arange(epochs + padding) < epochs)
        return request._replace(timeline=request.timeline._replace(present=present))


def apart(request: Request) -> tuple[Form, list[Any]]:
    operands, tree = jax.tree.flatten(request)
    return Form(tree, tuple(operand.rank for operand in operands)), [operand.array for operand in operands]


def _bad(request: Request) -> EpochMask:
    """The epochs of tracks whose times or acceleration are bad."""
    acceleration = request.acceleration
    return request.timeline.disordered | ~((acceleration >= 0) & (acceleration < np.inf)).all(-1)


def as_tracks(request: Request, exclude: int) -> Tracks:
    xp, measured, times, bad = namespace(request.acceleration), request.measured, request.timeline, _bad(request)
    structure = measured.problem.structure
    acceleration = xp.where(bad[..., None], 1, request.acceleration) * np.ones(structure.dimension, structure.dtype)
    kept = [xp.ones((*bad.shape, rows), "bool") for rows in structure.row_counts] if exclude else None
    epochs = Epochs(*measured[:4], acceleration, times.present & ~bad & ~times.coarse, kept)
    return Tracks(epochs, xp.zeros_like(times.lapse) if structure.static else times.lapse)


def as_fixes(request: Request, tracks: Tracks) -> tuple[Fixes, TrackMask]:
    """The epochs' own fixes or the user's initial track, and which tracks have the second."""
    xp, structure, lapse, own = namespace(tracks.lapse), tracks.structure, tracks.lapse, request.measured.fixes
    axes, present = structure.dimension, tracks.epochs.present
    best, rival = (to_path(structure, parts, lapse) for parts in (own[:2] if own else ({}, {})))
    no = xp.zeros_like(present)
    fixes = Fixes(best, rival, no, no, no, xp.zeros_like(lapse))
    if own is not None:
        ok = present & (own.status == int(Status.OK))
        found = ok | (present & (own.status >= int(Status.OUTSIDE)))
        sigma = xp.sqrt(xp.einsum("...ii", own.covariance[..., :axes, :axes]))
        fixes = Fixes(best, rival, found, xp.isfinite(rival[..., 0]), ok, sigma)
    if request.measured.initial is None:
        return fixes, no[:, 0]
    initial = to_path(structure, request.measured.initial, lapse)
    known = present & xp.isfinite(initial[..., :axes]).all(-1)
    return choose(known.any(1), fixes._replace(best=initial, found=known, rivalled=no), fixes), known.any(1)


class Results(NamedTuple):
    fix: Fix
    acceleration: Array
    log_likelihood: PerTrack


def results(request: Request, tracks: Tracks, fix: Fix, log_likelihood: PerTrack) -> Results:
    """With the statuses of the tracks that were refused, and so solved as if they had no epoch."""
    xp, times = namespace(log_likelihood), request.timeline
    status = xp.where(times.coarse & times.present, int(Status.LOW_PRECISION), fix.status)
    status = xp.where(_bad(request) & times.present, int(Status.BAD_INPUT), status)
    failed = ~has_values(status).any(1)
    acceleration = xp.where(failed[:, None], xp.nan, tracks.epochs.acceleration[:, 0])
    return Results(dataclasses.replace(fix, status=status), acceleration, xp.where(failed, xp.nan, log_likelihood))


def shaped(found: Results, tracks: Shape, epochs: Shape) -> Track:
    """`epochs` is (T,), or () for the one epoch of an update."""
    fix = jax.tree.map(lambda a: a[:, : math.prod(epochs)].reshape(tracks + epochs + a.shape[2:]), found.fix)
    acceleration, log_likelihood = (a.reshape(tracks + a.shape[1:]) for a in found[1:])
    fields = {field.name: getattr(fix, field.name) for field in dataclasses.fields(fix)}
    return Track(**fields, acceleration=acceleration, log_likelihood=log_likelihood)
