"""Mirror images: the other path that meets the same measurements, and the places where a path may change sides.

Each epoch has a mirror of its own, since the stations that hear a target change. Wherever a path comes near its
mirror, the target may have gone through or turned back, and each choice leads to another minimum of the cost.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..._equations.linalg import Column, Mask, Matrix
from ..._equations.structure import Structure
from ..flow import EpochMask, PerEpoch, TrackMask, choose, each, inner, namespace, when
from ..series import at, nearby_totals, neighbours, places
from .distances import squared_sigmas
from .gauss_newton import Candidate
from .layout import Path
from .process import position_noise
from .starts import Fixes, Geometry, Moments, best_plane, geometry, station_moments
from .tracks import TrackProblem

# An epoch with too few stations to span a plane also uses those of this many epochs on each side.
POOLED = 4
# Stations are flat if they lie off their best plane by less than this share of their spread.
FLAT = 0.25
# Two epochs count as heard by the same stations if the centres of those are within this share of their spread.
SAME_STATIONS = 0.05
# A path may change sides where it comes within this many squared sigmas of its image. That is far, because a path that
# turns back where the target went through is a compromise, and keeps well off the mirror.
NEAR = 1e4

Vectors = Float[Array, "tracks epochs axes"]


class Mirrors(NamedTuple):
    """For each epoch, a plane in which a position's image meets the measurements about as well."""

    point: Vectors
    normal: Vectors
    exists: EpochMask

    @staticmethod
    def none(tracks: TrackProblem) -> "Mirrors":
        xp = namespace(tracks.dt)
        zero = xp.zeros((*tracks.dt.shape, tracks.layout.axes), tracks.dt.dtype)
        return Mirrors(zero, zero, xp.zeros(tracks.dt.shape, "bool"))

    def image(self, x: Path) -> Path:
        """A path's position and velocity, reflected at each epoch that has a mirror."""
        return choose(self.exists, _reflected(x, self.point, self.normal), x)


def in_one_mirror(geometry: Geometry, x: Path) -> Path:
    """A path reflected in the plane that fits all of its stations best, however badly."""
    return _reflected(x, geometry.centre[:, None], geometry.normal[:, None])


def _reflected(x: Path, point: Vectors, normal: Vectors) -> Path:
    xp, axes = namespace(x), normal.shape[-1]
    position, velocity, rest = xp.split(x, [axes, 2 * axes], -1)
    position = position - 2 * inner(position - point, normal)[..., None] * normal
    return xp.concatenate([position, velocity - 2 * inner(velocity, normal)[..., None] * normal, rest], -1)


def find_mirrors(
    tracks: TrackProblem, fixes: Fixes, wanted: TrackMask, *, shared: bool = False
) -> tuple[Geometry, Mirrors]:
    """The stations' geometry and each epoch's mirror. They are worked out only if some track wants them.

    If they are `shared`, an epoch whose fix has no rival takes the mirror of the nearest whose fix has one.
    """

    def both() -> tuple[Geometry, Mirrors]:
        moments = station_moments(tracks)
        overall = geometry(tracks, moments)
        return overall, _mirrors(tracks, moments, overall, fixes, shared)

    return when(wanted.any(), both, (Geometry.none(tracks), Mirrors.none(tracks)))


def _mirrors(tracks: TrackProblem, moments: Moments, geometry: Geometry, fixes: Fixes, shared: bool) -> Mirrors:
    """Each epoch's mirror lies halfway between its fix and its rival.

    Without a rival it is the plane of its stations, if they are flat.
    """
    xp, axes = namespace(tracks.dt), tracks.layout.axes
    point, scatter = nearby_stations(moments, geometry)
    planes = Mirrors(point, *each(_flat_plane, tracks.structure, point, scatter))

    best, rival = fixes.best[..., :axes], fixes.rival[..., :axes]
    distance = xp.sqrt(inner(best - rival, best - rival))
    paired = fixes.found & fixes.rivalled & (distance > 0)
    halfway = Mirrors((best + rival) / 2, (best - rival) / distance[..., None], paired)
    halfway = _from_nearest(halfway, moments, geometry) if shared else halfway
    mirrors = choose(halfway.exists, halfway, planes)
    return mirrors._replace(exists=mirrors.exists & tracks.epochs.present)


def nearby_stations(moments: Moments, geometry: Geometry) -> tuple[Vectors, Float[Array, "tracks epochs axes axes"]]:
    """The mean and covariance of the positions of each epoch's stations, pooled with its neighbours' if too few."""
    xp, axes = namespace(moments.centre), moments.centre.shape[-1]
    sums = (moments.stations, *moments.about(geometry.centre))
    count, first, second = choose(moments.stations >= axes, sums, tuple(nearby_totals(part, POOLED) for part in sums))
    count = xp.maximum(count, 1)[..., None]
    offset = first / count
    return geometry.centre[:, None] + offset, second / count[..., None] - offset[..., None] * offset[..., None, :]


def _from_nearest(mirrors: Mirrors, moments: Moments, geometry: Geometry) -> Mirrors:
    """For each epoch the nearest mirror that exists, if the same stations made it.

    Just where a target crosses a mirror, its fix and the rival merge. The stations' plane is a poor guess there: with
    a bias, or for stations in an arc, the true mirror is curved and may lie metres from it.
    """
    xp, (before, after), own = namespace(mirrors.point), neighbours(mirrors.exists), places(mirrors.exists)
    nearest = xp.where(own - before < after - own, before, after)
    moved = at(moments.centre, nearest) - moments.centre
    alike = inner(moved, moved) <= (SAME_STATIONS * geometry.spread[:, None]) ** 2
    return Mirrors(at(mirrors.point, nearest), at(mirrors.normal, nearest), at(mirrors.exists, nearest) & alike)


def _flat_plane(structure: Structure, centre: Column, scatter: Matrix) -> tuple[Column, Mask]:
    normal, spread, off_plane = best_plane(structure, centre, scatter)
    return normal, (spread > 0) & (off_plane < FLAT**2)


def distance_to_image(tracks: TrackProblem, mirrors: Mirrors, candidate: Candidate) -> PerEpoch:
    """The distance from a path to its mirror image, in squared sigmas.

    The sigmas are those of the position or of the step to the next epoch, whichever gives less.
    """
    xp, image = namespace(tracks.dt), mirrors.image(candidate.x)
    apart = (image - candidate.x)[..., : tracks.layout.axes]
    by_step = inner(apart, apart) / position_noise(tracks.layout, tracks.steps)
    return xp.nan_to_num(xp.fmin(squared_sigmas(candidate.covariance, apart), by_step), nan=xp.inf)
