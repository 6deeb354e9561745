"""The order of the starts, and how many of them a target deserves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._equations.linalg import Mask
from ..._equations.operands import Unknowns
from ..._equations.system import System
from ..._problem.region import Point, Region
from ..gauss_newton import Candidate
from ..ranking import Ranking, cost_limit
from ..statistics import GROSS_CHI2, RIVAL_MARGIN, chi2_limit
from .bancroft import Roots, ranging_channel, solve_squared
from .scatter import MIRROR, MOST_STARTS, scattered

# How many are tried with a closed form and without one, while the best fit is good and while it is poor.
WITH_ROOTS, WITHOUT_ROOTS = (4, 10), (32, MOST_STARTS)
# Two points that both fit within some chi2 are at most 4 times that apart. The rest is a margin for second-order terms.
UNIQUE = 16.0


class _Seeds(NamedTuple):
    """The least-squares fit and its rival, which are a robust fit's first two starts."""

    on: Bool[Array, ""]
    ranking: Ranking
    count: Int[Array, " lanes"]


class Starts(NamedTuple):
    system: System
    within: Region | None
    initial: Unknowns
    """The caller's start, with zero for what it leaves out."""
    given: Mask
    """Whether that has a position. It is then the only start."""
    position_only: Mask
    roots: Roots | None
    """None if every target has a start."""
    seeds: _Seeds | None = None

    def point(self, index: Int[Array, ""], best: Candidate, wanted: Mask) -> tuple[Unknowns, Mask]:
        """A start, and whether only its position is known. It is NaN for a target that has no such start."""
        seeded = self.seeds is not None and self.seeds.on & (index < MIRROR)
        x, axes = self.initial, self.system.structure.dimension
        if self.roots is not None:
            position = self._position(self.roots, index, best.x[:axes], wanted & ~self.given & ~jnp.bool_(seeded))
            x = jnp.where(self.given, x, jnp.concatenate([position, jnp.zeros_like(x[axes:])]))
        if self.seeds is not None:
            x = jnp.where(seeded, jnp.where(index == 0, self.seeds.ranking.best.x, self.seeds.ranking.rival), x)
        return x, self.position_only & ~jnp.bool_(seeded)

    def count(self, best: Candidate) -> Int[Array, " lanes"]:
        """How many starts to try, given the best fit so far."""
        count = self._count(best, robust=False)
        return count if self.seeds is None else jnp.where(self.seeds.on, self.seeds.count, count)

    def after(self, plain: Ranking, on: Bool[Array, ""]) -> "Starts":
        """The starts of a robust fit, where `on`, given the least-squares fit."""
        # An outlier can drag or flip the least-squares fix out of the robust fix's basin. Then search again.
        poor = ~(plain.best.normal.chi2 <= chi2_limit(self.system.structure, self.system.spare_rows()))
        more = jnp.where(self.given, 1, jnp.where(poor, self._count(plain.best, robust=True) - 1, 0))
        return self._replace(seeds=_Seeds(on, plain, MIRROR + more))

    def _count(self, best: Candidate, robust: bool) -> Int[Array, " lanes"]:
        roots, dof, limit = self.roots, self.system.spare_rows(), cost_limit(self.within, best)
        if roots is None:
            return jnp.ones_like(dof)
        # Any good fit is near a root, so a gross misfit there is the data's. Only a robust loss can do better.
        hopeless = roots.usable & (limit > GROSS_CHI2) & (limit < jnp.inf) & (not robust)
        poor = (limit - RIVAL_MARGIN > chi2_limit(self.system.structure, dof)) & ~hopeless
        with_roots, without = (jnp.where(poor, jnp.int32(many), few) for few, many in (WITH_ROOTS, WITHOUT_ROOTS))
        one = self.given | (dof < 0) | (roots.separation > UNIQUE * limit)  # No other start mends a lack of rows.
        return jnp.where(one, 1, jnp.where(roots.usable, with_roots, without))

    def _position(self, roots: Roots, index: Int[Array, ""], best: Point, wanted: Mask) -> Point:
        root, rooted = jnp.where(index == 0, roots.first, roots.second), (index < MIRROR) & roots.usable

        def mixed() -> Point:
            return jnp.where(rooted, root, scattered(self.system, self.within, index, best))

        return lax.cond((rooted | ~wanted).all(), lambda: root, mixed)


def prepare(
    system: System, initial: Unknowns | None, within: Region | None, active: Mask, *, cold: bool, partial: bool
) -> Starts:
    structure = system.structure
    x = jnp.zeros((structure.size, system.lanes), structure.dtype) if initial is None else initial
    known = jnp.isfinite(x)
    given = known[: structure.dimension].all(0) & (initial is not None)
    roots = _closed_form(system, active & ~given) if cold else None
    return Starts(system, within, jnp.where(known, x, 0), given, ~given | partial | ~known.all(0), roots)


def _closed_form(system: System, wanted: Mask) -> Roots:
    nowhere = jnp.zeros((system.structure.dimension, system.lanes), system.structure.dtype)
    roots = none = Roots(nowhere, nowhere, jnp.zeros(system.lanes, bool), nowhere[0])
    if (index := ranging_channel(system.structure)) is not None:
        roots = lax.cond(wanted.any(), lambda: solve_squared(system, index), lambda: none)
    if system.correlation is not None or system.problem.position_sigma is not None:
        roots = roots._replace(separation=none.separation)  # Its chi2 assumes independent noise.
    return roots
