"""The order of the starts, and how many of them each target gets.

The main starts are the closed form's two roots, the best fit's mirror image, the middle of the array, and points that
are scattered around it. A target takes only as many of these as it needs. If its fit lies beside a station, it then
gets some starts near that station. If it has few measurements to spare, and the closed form does not rule out other
minima, it gets all of these and then a sweep of starts around every station.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._equations.linalg import Mask, quadratic_form, rank_tolerance, small_inverse, trace
from ..._equations.operands import Unknowns
from ..._equations.system import System
from ..._problem.region import Point, Region
from ..._problem.vector import Vector, norm
from ..gauss_newton import Candidate
from ..ranking import Ranking, cost_limit
from ..statistics import GROSS_CHI2, RIVAL_MARGIN, chi2_limit
from . import nearby, sweep
from .bancroft import Roots, ranging_channel, solve_squared
from .bearings import has_only_angles, triangulate
from .scatter import MIDDLE, MIRROR, MOST_STARTS, ArrayShape, array_shape, scattered

# These are the numbers of main starts with and without a closed form. Each pair is for a good best fit and a poor one.
WITH_ROOTS, WITHOUT_ROOTS = (4, 10), (32, MOST_STARTS)
# After n scattered starts have found w minima, the posterior mean of the number of minima is w (n − 1) / (n − w − 2)
# (Boender and Rinnooy Kan, 1987). It rounds to w = 1 from n = 8. The starts up to `MIDDLE` are not scattered.
IF_ALL_AGREE = MIDDLE + 1 + 8
# That rule can miss a rival with a small basin. Such rivals lie in the long valley of a loose fit, so the rule applies
# only if the nearest station is this many RMS errors away. Over small arrays, none was missed beyond 23.
SHARP = 100.0
# If two points both fit within some chi2, their squared Mahalanobis distance is at most 4 times that chi2. The further
# factor of 4 is a margin for second-order terms.
UNIQUE = 16.0
# If the closed form solves only part of the problem, the rest can have several minima in the region that the form
# allows. With few measurements to spare, that region must be very small compared with the distance between the roots.
UNIQUE_WITH_FEW = 1e4
# Or both roots must be so firm that the region around each is too small to hold two minima. Among 560,000 targets over
# small arrays, the sweep found nothing more once the firmness was 40 times the cost limit.
FIRM = 100.0
UNLUCKY = 1.5  # A chi2 within this many times its limit is put down to noise, and not to a false minimum.
Counts = Int[Array, " lanes"]


class Turn(NamedTuple):
    """The position in the sequence of starts."""

    place: Int[Array, ""]
    """The index of the next main start."""
    nearby: Counts
    """The index of a target's next start near a station, or −1 before those. The sweep's starts are numbered on."""
    station: Point
    """The station that is nearest to the best fit."""
    unanimous: Mask | None
    """Whether every start so far has converged to one minimum. It is None if the model has a closed form."""


class _Seeds(NamedTuple):
    """The least-squares fit and its rival, which are a robust fit's first two starts."""

    on: Bool[Array, ""]
    ranking: Ranking
    starts: Counts


class Starts(NamedTuple):
    """What is needed to compute any start of a tile's targets."""

    system: System
    within: Region | None
    initial: Unknowns
    """The caller's start, with zero for what it leaves out."""
    given: Mask
    """Whether the caller's start has a position. It is then the only start."""
    position_only: Mask
    roots: Roots | None
    """The closed form's roots, or None if the caller gave every target a start."""
    array: ArrayShape | None
    """The array's shape, or None if no target can get the sweep."""
    seeds: _Seeds | None = None

    def first(self) -> Turn:
        none = jnp.full(self.system.lanes, -1, jnp.int32)
        structure = self.system.structure
        has_form = has_only_angles(structure) or ranging_channel(structure) is not None
        unanimous = None if has_form else jnp.ones_like(self.given)
        return Turn(jnp.int32(0), none, self.initial[: structure.dimension], unanimous)

    def point(self, turn: Turn, best: Candidate, wanted: Mask) -> tuple[Unknowns, Mask]:
        """Return this turn's start, which is NaN if a target has none, and whether only its position is known."""
        x, seeds = self.initial, self.seeds
        seeded = jnp.bool_(False) if seeds is None else seeds.on & (turn.place < MIRROR)
        if self.roots is not None:
            position = self._position(self.roots, turn, best, wanted & ~self.given & ~seeded)
            x = jnp.where(self.given, x, jnp.concatenate([position, jnp.zeros_like(x[len(position) :])]))
        if seeds is not None:
            x = jnp.where(seeded, jnp.where(turn.place == 0, seeds.ranking.best.x, seeds.ranking.rival), x)
        return x, self.position_only & ~seeded

    def record(self, turn: Turn, new: Candidate, best: Candidate) -> Turn:
        """Note whether this turn's start converged to the same minimum as the best of the earlier starts."""
        if turn.unanimous is None:
            return turn
        same = (turn.place == 0) | (quadratic_form(best.information, new.x - best.x) < 1)
        return turn._replace(unanimous=turn.unanimous & same & new.converged & ~new.singular & ~new.abandoned)

    def following(self, turn: Turn, best: Candidate) -> tuple[Turn, Mask]:
        """Return the next turn, given the best fit so far, and which targets have a start in it."""
        station, near = turn.station, jnp.zeros_like(self.given)
        if self.roots is not None:
            station, near = nearby.nearest_station(self.system, best.x[: len(station)], best.information)
            near &= ~(self.given | best.abandoned | best.singular | (best.normal.cost > GROSS_CHI2))
        count, later = self._count(best, near, robust=False), nearby.COUNT
        if turn.unanimous is not None:
            distance = norm(Vector(station - best.x[: len(station)]))
            sharp = distance**2 > SHARP**2 * trace(small_inverse(best.information))
            good = count == WITHOUT_ROOTS[0]  # A poor fit has a larger count, and keeps it.
            count = jnp.where(turn.unanimous & sharp & good, IF_ALL_AGREE, count)
        if self.array is not None:
            sweeps = self._sweeps(best, near)
            near, later = near | sweeps, nearby.COUNT + sweep.COUNT * jnp.int32(sweeps)
            count = jnp.where(sweeps, jnp.maximum(count, WITHOUT_ROOTS[0]), count)
        count = count if self.seeds is None else jnp.where(self.seeds.on, self.seeds.starts, count)
        number = jnp.where((turn.place + 1 < count) & (turn.nearby < 0), -1, turn.nearby + 1)
        return Turn(turn.place + 1, number, station, turn.unanimous), (number < 0) | (near & (number < later))

    def is_spurious(self, turn: Turn, new: Candidate, best: Candidate) -> Mask:
        """Whether a start ended at a point that should not count as a candidate."""
        far_side, late = self.system.is_far_side(new.x), turn.nearby >= 0
        stalled = nearby.is_returning(new, best)
        if self.array is not None:
            stalled &= ~new.converged | self.has_run_off(new.x, new.singular)
        return far_side | (late & stalled)

    def has_run_off(self, x: Unknowns, singular: Mask) -> Mask:
        """Whether an iteration that ended where the position is undetermined found no minimum there.

        With no measurement to spare, every minimum that is not an exact fit is such a point: two loci pass close by
        each other there, and are parallel. If the closed form solves the whole problem, that happens only when it has
        no real root.
        """
        if self.array is None:
            return singular
        # The horizon is 1,350 times the array's spread in float64, and 24 times in float32. Distance alone leaves a
        # position undetermined at about the square of that, so an iteration that diverges ends far beyond it.
        horizon = rank_tolerance(self.system.structure.dtype) ** -0.25
        centre, spread, _ = self.array
        return singular & (norm(Vector(x[: len(centre)] - centre)) > horizon * spread)

    def after(self, plain: Ranking, on: Bool[Array, ""]) -> "Starts":
        """Return the starts of a robust fit, given the least-squares fit. They apply only if `on` is true."""
        # An outlier can drag or flip the least-squares fix out of the robust fix's basin, so a poor fit is
        # searched again.
        poor = ~(plain.best.normal.chi2 <= chi2_limit(self.system.structure, self.system.spare_rows()))
        again = self._count(plain.best, jnp.zeros_like(poor), robust=True) - 1
        return self._replace(seeds=_Seeds(on, plain, MIRROR + jnp.where(self.given, 1, jnp.where(poor, again, 0))))

    def _count(self, best: Candidate, near: Mask, robust: bool) -> Counts:
        """Return the number of main starts that each target gets."""
        roots, dof, limit = self.roots, self.system.spare_rows(), cost_limit(self.within, best)
        if roots is None:
            return jnp.ones_like(dof)
        misfit = (limit - RIVAL_MARGIN) / chi2_limit(self.system.structure, dof)
        poor = misfit > 1
        if has_only_angles(self.system.structure):
            unique, rooted = roots.usable & (misfit < UNLUCKY) & best.converged & ~best.singular, False
        else:
            unique, rooted = roots.separation > UNIQUE * limit, roots.usable
            if not robust:  # Any good fit is near a root, so a gross misfit there is a fault in the data.
                poor &= ~(rooted & (limit > GROSS_CHI2) & (limit < jnp.inf))
        with_roots, without = (jnp.where(poor, jnp.int32(many), few) for few, many in (WITH_ROOTS, WITHOUT_ROOTS))
        one = self.given | (dof < 0) | (unique & ~near)  # No start makes up for too few measurements.
        return jnp.where(one, 1, jnp.where(rooted, with_roots, without))

    def _sweeps(self, best: Candidate, near: Mask) -> Mask:
        """Decide which targets get the sweep."""
        assert self.roots is not None
        system, limit = self.system, cost_limit(self.within, best)
        if has_only_angles(system.structure):
            in_doubt = self._count(best, near, robust=False) > 1
        else:
            firm = (self.roots.firmness > FIRM * limit) & (not system.structure.surface)
            in_doubt = near | ~((self.roots.separation > UNIQUE_WITH_FEW * limit) | firm)
        if sweep.form_is_exact(system.structure):  # As in `_count`, a gross misfit is a fault in the data.
            in_doubt &= ~(self.roots.usable & (best.normal.cost > GROSS_CHI2))
        sweeps = in_doubt & sweep.has_few_spare(system) & (system.spare_rows() >= 0) & ~self.given
        return sweeps if self.seeds is None else sweeps & ~self.seeds.on

    def _position(self, roots: Roots, turn: Turn, best: Candidate, wanted: Mask) -> Point:
        root = jnp.where(turn.place == 0, roots.first, roots.second)
        rooted = (turn.place < MIRROR) & roots.usable & (turn.nearby < 0)

        def mixed() -> Point:
            array, position = self.array or array_shape(self.system), best.x[: len(root)]
            far = scattered(self.system, array, self.within, jnp.minimum(turn.place, MOST_STARTS), position)
            close = nearby.nearby(self.system.structure, turn.nearby, best, turn.station, array)
            if self.array is not None:
                number = turn.nearby - nearby.COUNT
                close = jnp.where(number < 0, close, sweep.swept(self.system, array, number))
            return jnp.where(rooted, root, jnp.where(turn.nearby < 0, far, close))

        return lax.cond((rooted | ~wanted).all(), lambda: root, mixed)


def prepare(
    system: System, initial: Unknowns | None, within: Region | None, active: Mask, *, cold: bool, partial: bool
) -> Starts:
    structure = system.structure
    x = jnp.zeros((structure.size, system.lanes), structure.dtype) if initial is None else initial
    known = jnp.isfinite(x)
    given = known[: structure.dimension].all(0) & (initial is not None)
    roots = _closed_form(system, active & ~given) if cold else None
    array = array_shape(system) if cold and sweep.may_sweep(system) else None
    return Starts(system, within, jnp.where(known, x, 0), given, ~given | partial | ~known.all(0), roots, array)


def _closed_form(system: System, wanted: Mask) -> Roots:
    nowhere = jnp.zeros((system.structure.dimension, system.lanes), system.structure.dtype)
    none = Roots(nowhere, nowhere, jnp.zeros(system.lanes, bool), nowhere[0], nowhere[0])
    if has_only_angles(system.structure):
        point = triangulate(system)
        return none._replace(first=point, second=nowhere + jnp.nan, usable=jnp.isfinite(point[0]))
    if (index := ranging_channel(system.structure)) is None:
        return none
    return lax.cond(wanted.any(), lambda: solve_squared(system, index), lambda: none)
