"""Tracks to start from: through the epochs that have a fix, mirrored in the stations' plane, or at rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._equations.linalg import Column, Matrix, reciprocal, trace
from .._equations.structure import Structure
from .._problem import earth
from .._problem.region import Region, moved_inside
from .._problem.vector import Vector, norm, unit
from .._solver.starts.bancroft import weakest_direction
from .flow import EpochMask, PerEpoch, PerTrack, choose, each, inner, namespace
from .paths import Epochs, Path, Tracks, screened
from .series import at, earlier, interpolate, last_marked

# Where a track at rest is put, in multiples of their spread: near the
# middle but not on it, where a symmetric array has a saddle, and then on all sides of it, near and far.
OFFSETS = np.array([[0.2, 0.1, 0.2], [2.0, 1.1, -1.3], [-3.1, 2.3, 0.9], [1.7, -4.2, 2.5], [-5.5, -3.6, -4.4]])
ORBIT = 1e5  # Metres. Stations that lie this far above the ground are satellites, and the target is then sought below.


class Fixes(NamedTuple):
    """What single epochs, or short windows, say of themselves."""

    best: Path
    rival: Path
    found: EpochMask
    rivalled: EpochMask
    ok: EpochMask
    sigma: PerEpoch
    """Of the position, in all axes together."""

    def certain(self) -> EpochMask:
        return self.found & ~self.rivalled

    def doubting(self, epochs: EpochMask) -> "Fixes":
        """Without the certain fixes of epochs that have dropped a row, which may be what made them so."""
        return self._replace(found=self.found & (self.rivalled | ~epochs))


class Geometry(NamedTuple):
    """Of the stations that a track uses."""

    centre: Float[Array, "tracks axes"]
    spread: PerTrack
    normal: Float[Array, "tracks axes"]
    """Of the plane that fits them best."""
    points: Float[Array, "tracks offsets axes"]
    """To start from, at the `OFFSETS`."""

    @staticmethod
    def none(tracks: Tracks) -> "Geometry":
        xp, dt = namespace(tracks.dt), tracks.dt
        points = xp.zeros((len(dt), len(OFFSETS), tracks.structure.dimension), dt.dtype)
        return Geometry(points[:, 0], points[:, 0, 0], points[:, 0], points)


def through(tracks: Tracks, x: Path, known: EpochMask) -> Path:
    xp = namespace(x)
    x = xp.where(xp.isfinite(x), x, 0)
    return x if xp is np and (known | ~tracks.epochs.present).all() else interpolate(x, known, tracks.clock())


def along_one_side(tracks: Tracks, fixes: Fixes, other: bool) -> Path:
    """Through the fixes, keeping to one side of the line between each and its rival. Equal fits come in any order."""
    xp, axes, paired = namespace(fixes.best), tracks.structure.dimension, fixes.found & fixes.rivalled
    apart = xp.where(paired[..., None], (fixes.best - fixes.rival)[..., :axes], 0)
    exchanged = (inner(apart, at(apart, earlier(last_marked(paired)))) < 0).cumsum(1) % 2 == 1
    return through(tracks, choose(paired & (exchanged != other), fixes.rival, fixes.best), fixes.found)


def mirrored(geometry: Geometry, x: Path) -> Path:
    xp, normal, axes = namespace(x), geometry.normal[:, None], geometry.normal.shape[-1]
    position, velocity, rest = xp.split(x, [axes, 2 * axes], -1)
    position = position - 2 * inner(position - geometry.centre[:, None], normal)[..., None] * normal
    return xp.concatenate([position, velocity - 2 * inner(velocity, normal)[..., None] * normal, rest], -1)


def at_rest(geometry: Geometry, offset: int, like: Path) -> Path:
    xp, point = namespace(like), geometry.points[:, offset, None]
    return xp.broadcast_to(xp.pad(point, ((0, 0), (0, 0), (0, like.shape[-1] - point.shape[-1]))), like.shape)


def geometry(tracks: Tracks) -> Geometry:
    xp, stations = namespace(tracks.dt), tracks.epochs.problem.position
    weight = each(_in_use, tracks.epochs).astype(stations.dtype)[..., None]
    if stations.shape[1] == 1:
        weight = weight.sum(1, keepdims=True)
    weight = weight / xp.maximum(weight.sum((1, 2), keepdims=True), 1)
    stations = xp.where(weight > 0, stations, 0)
    centre = (weight * stations).sum((1, 2))
    offsets = stations - centre[:, None, None]
    scatter = xp.einsum("tesi,tesj->tij", weight * offsets, offsets)
    within = jax.tree.map(lambda bound: bound[:, 0], tracks.epochs.within)
    return each(_geometry, tracks.structure, within, centre, scatter, axes=1)


def _in_use(epochs: Epochs) -> Bool[Array, "stations lanes"]:
    system, counts = screened(epochs)
    return system.stations_used() & counts


def _geometry(structure: Structure, within: Region | None, centre: Column, scatter: Matrix) -> Geometry:
    size = trace(scatter)
    scatter = scatter * reciprocal(size, size > 0)
    if structure.surface:  # The mirror stands upright.
        up = jnp.stack(unit(Vector(centre)).components)
        scatter = (scatter + up[:, None] * up) / 2
    # Rounding gives a lone station a spread, which says nothing of the scene's size.
    lone = jnp.sqrt(size) <= 100 * jnp.finfo(size.dtype).eps * norm(Vector(centre))
    spread = jnp.where(lone, 1, jnp.sqrt(size))

    def placed(offset: Array) -> Column:
        point = centre + spread * offset[:, None]
        if structure.frame == "ecef":
            foot = jnp.stack(earth.foot(Vector(point)).components)
            point = jnp.where((jnp.abs(earth.height(Vector(point))) > ORBIT) | structure.surface, foot, point)
        return moved_inside(within, point)

    points = jax.vmap(placed)(jnp.asarray(OFFSETS[:, : len(centre)], centre.dtype))
    return Geometry(centre, spread, weakest_direction(scatter), points)
