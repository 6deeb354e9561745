"""Paths to start from: through the epochs that have a fix of their own, or at rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._equations.linalg import Column, Matrix, across, matrix_vector, reciprocal, trace
from ..._equations.structure import Structure
from ..._problem import earth
from ..._problem.region import Region, moved_inside
from ..._problem.vector import Scalar, Vector, dot, norm, unit
from ..._solver.starts.bancroft import weakest_direction
from ..flow import EpochMask, PerEpoch, PerTrack, choose, each, finite, inner, namespace, when
from ..series import at, earlier, interpolate, last_marked
from .distances import weakest_axis
from .gauss_newton import Candidate
from .layout import Layout, Path
from .tracks import EpochData, TrackProblem, screened

# The positions of the starts at rest, from the stations' centre in units of their spread. The first is near the middle
# but not on it, where a symmetric array has a saddle. The others are on all sides of it, near and far.
OFFSETS = np.array([[0.2, 0.1, 0.2], [2.0, 1.1, -1.3], [-3.1, 2.3, 0.9], [1.7, -4.2, 2.5], [-5.5, -3.6, -4.4]])
# A fix is a safe start for a nearby epoch if the target cannot have wandered by this many of the fix's sigmas.
NEAR_SIGMAS = 10.0
ORBIT = 1e5  # Metres. Stations that lie this far above the ground are satellites, and the target is then sought below.


class Fixes(NamedTuple):
    """The fixes of single epochs, or of short windows, each found from its own measurements."""

    best: Path
    rival: Path
    found: EpochMask
    """Whether there is a `best`."""
    rivalled: EpochMask
    """Whether the `rival` fits about as well."""
    ok: EpochMask
    """Whether `solve` calls the epoch's own fix `OK`."""
    sigma: PerEpoch
    """The square root of the trace of the position's covariance."""

    @staticmethod
    def none(x: Path) -> "Fixes":
        xp = namespace(x)
        nowhere, no = xp.full_like(x, xp.nan), xp.zeros(x.shape[:2], "bool")
        return Fixes(nowhere, nowhere, no, no, no, xp.zeros_like(x[..., 0]))

    def certain(self) -> EpochMask:
        return self.found & ~self.rivalled

    def doubting(self, epochs: EpochMask) -> "Fixes":
        """Discard the unambiguous fixes of the marked epochs, which have dropped a row.

        That row may be all that made them unambiguous.
        """
        return self._replace(found=self.found & (self.rivalled | ~epochs))


class Moments(NamedTuple):
    """The moments of the positions of the stations that each epoch uses."""

    stations: PerEpoch
    """The number of stations."""
    centre: Float[Array, "tracks epochs axes"]
    scatter: Float[Array, "tracks epochs axes axes"]
    """The sum of the outer products of their offsets from the centre."""

    def about(self, origin: Float[Array, "tracks axes"]) -> tuple[Array, Array]:
        """The sums of the offsets from another point, and of their outer products."""
        offset = self.centre - origin[:, None]
        first = self.stations[..., None] * offset
        return first, self.scatter + first[..., None] * offset[..., None, :]


class Geometry(NamedTuple):
    """The geometry of all the stations that a track uses."""

    centre: Float[Array, "tracks axes"]
    spread: PerTrack
    normal: Float[Array, "tracks axes"]
    """The normal of the plane that fits the stations best."""
    points: Float[Array, "tracks offsets axes"]
    """The positions of the starts at rest, one for each of the `OFFSETS`."""

    @staticmethod
    def none(tracks: TrackProblem) -> "Geometry":
        xp, dt = namespace(tracks.dt), tracks.dt
        points = xp.zeros((len(dt), len(OFFSETS), tracks.structure.dimension), dt.dtype)
        return Geometry(points[:, 0], points[:, 0, 0], points[:, 0], points)


def through(tracks: TrackProblem, x: Path, known: EpochMask) -> Path:
    """Interpolate a path linearly between its `known` epochs."""
    x = finite(x)
    everywhere = namespace(x) is np and (known | ~tracks.epochs.present).all()
    return x if everywhere else interpolate(x, known, tracks.elapsed())


def along_one_side(tracks: TrackProblem, fixes: Fixes, other: bool) -> Path:
    """A path that takes either each epoch's fix or its rival, so as to keep to one side.

    `solve` gives two equally good solutions in any order, so always taking the first would zigzag.
    """
    xp, axes, paired = namespace(fixes.best), tracks.structure.dimension, fixes.found & fixes.rivalled
    apart = xp.where(paired[..., None], (fixes.best - fixes.rival)[..., :axes], 0)
    exchanged = (inner(apart, at(apart, earlier(last_marked(paired)))) < 0).cumsum(1) % 2 == 1
    return through(tracks, choose(paired & (exchanged != other), fixes.rival, fixes.best), fixes.found)


def at_rest(geometry: Geometry, offset: int, like: Path) -> Path:
    """A path at rest at one of the `OFFSETS`, with zero for all other unknowns."""
    xp, point = namespace(like), geometry.points[:, offset, None]
    return xp.broadcast_to(xp.pad(point, ((0, 0), (0, 0), (0, like.shape[-1] - point.shape[-1]))), like.shape)


def aside(tracks: TrackProblem, geometry: Geometry, best: Candidate, sigmas: Array) -> Path:
    """Move a path by `sigmas` along each epoch's weakest axis, where another minimum is most likely to lie."""
    xp, axes = namespace(best.x), tracks.layout.axes
    step = finite(each(_weakest_axis, tracks.layout, best.covariance))
    position = step[..., :axes]
    turned = (inner(position, earlier(position)) < 0).cumsum(1) % 2 == 1
    farthest = geometry.spread[:, None] / xp.sqrt(inner(position, position))
    step = step * xp.clip(xp.where(turned, -sigmas, sigmas), -farthest, farthest)[..., None]
    return best.x + xp.pad(finite(step), ((0, 0), (0, 0), (0, best.x.shape[-1] - step.shape[-1])))


def _weakest_axis(layout: Layout, covariance: Matrix) -> Column:
    return weakest_axis(covariance, layout.axes)


def rough_path(tracks: TrackProblem, fixes: Fixes) -> Path:
    """A path through the fixes or, for a track that has none, at rest among its stations."""
    x, lost = along_one_side(tracks, fixes, False), ~fixes.found.any(1)
    return when(lost.any(), lambda: choose(lost, at_rest(geometry(tracks, station_moments(tracks)), 0, x), x), x)


def station_moments(tracks: TrackProblem) -> Moments:
    return each(_moments, tracks.epochs)


def geometry(tracks: TrackProblem, moments: Moments) -> Geometry:
    count = namespace(tracks.dt).maximum(moments.stations.sum(1), 1)
    centre = (moments.stations[..., None] * moments.centre).sum(1) / count[:, None]
    scatter = moments.about(centre)[1].sum(1) / count[:, None, None]
    within = jax.tree.map(lambda bound: bound[:, 0], tracks.epochs.within)
    return each(_geometry, tracks.structure, within, centre, scatter, axes=1)


def best_plane(structure: Structure, centre: Column, scatter: Matrix) -> tuple[Column, Scalar, Scalar]:
    """The normal of the plane that fits some stations best, their spread, and the share of its square off that plane.

    The spread is zero for a lone station. Rounding gives that one a little, which says nothing of the scene's size.
    """
    size = trace(scatter)
    scatter = own = scatter * reciprocal(size, size > 0)
    if structure.surface:  # The plane stands upright.
        up = jnp.stack(unit(Vector(centre)).components)
        scatter = (scatter + up[:, None] * up) / 2
    normal, spread = weakest_direction(scatter), jnp.sqrt(jnp.maximum(size, 0))
    lone = spread <= 100 * jnp.finfo(size.dtype).eps * norm(Vector(centre))
    return normal, jnp.where(lone, 0, spread), dot(normal, matrix_vector(own, normal))


def _moments(epochs: EpochData) -> Moments:
    system, counts = screened(epochs)
    places, used = system.places()
    used = (used & counts)[:, None]
    count = across(jnp.add, used[:, 0].astype(system.structure.dtype))
    centre = across(jnp.add, jnp.where(used, places, 0)) / jnp.maximum(count, 1)
    offsets = jnp.where(used, places - centre, 0)
    return Moments(count, centre, across(jnp.add, offsets[:, :, None] * offsets[:, None]))


def _geometry(structure: Structure, within: Region | None, centre: Column, scatter: Matrix) -> Geometry:
    normal, spread, _ = best_plane(structure, centre, scatter)
    spread = jnp.where(spread > 0, spread, 1)

    def placed(offset: Array) -> Column:
        point = centre + spread * offset[:, None]
        if structure.frame == "ecef":
            foot = jnp.stack(earth.foot(Vector(point)).components)
            point = jnp.where((jnp.abs(earth.height(Vector(point))) > ORBIT) | structure.surface, foot, point)
        return moved_inside(within, point)

    points = jax.vmap(placed)(jnp.asarray(OFFSETS[:, : len(centre)], centre.dtype))
    return Geometry(centre, spread, normal, points)
