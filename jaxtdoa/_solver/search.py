"""The search for the best fit and its rival: Gauss-Newton from one start after another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._batch.stragglers import Stragglers, while_running
from .._equations.linalg import Mask
from .._equations.operands import Unknowns
from .._equations.system import System
from .._problem.losses import Loss, Switched
from .._problem.region import Region
from .gauss_newton import Candidate, minimise
from .ranking import Ranking, cost_limit, rank, rival_limit
from .starts.sequence import Starts, Turn, prepare


class Settings(NamedTuple):
    """The caller's settings for the search."""

    initial: Unknowns | None
    """The caller's start, with NaN where it is not known."""
    within: Region | None
    loss: Loss | None
    max_steps: int
    cold: bool
    """Whether any target may lack an initial position."""
    partial: bool
    """Whether `initial` leaves some unknown out."""


def search(system: System, settings: Settings, active: Mask, stragglers: Stragglers) -> tuple[Ranking, Stragglers]:
    """Find the best least-squares fit and, if there is a loss, go on from it to the best robust fit."""
    starts = prepare(system, settings.initial, settings.within, active, cold=settings.cold, partial=settings.partial)
    if (loss := settings.loss) is None and not settings.cold:
        limit = jnp.full(system.lanes, jnp.inf, system.structure.dtype)
        best, stragglers = minimise(
            system, starts.initial, None, starts.position_only, limit, settings.max_steps, active, stragglers
        )
        return Ranking.of(best), stragglers
    if loss is None:
        return _try_each(starts, settings, None, active, stragglers)

    def stage(before: tuple[Ranking, Stragglers], robust: Bool[Array, ""]) -> tuple[tuple[Ranking, Stragglers], None]:
        ranking, stragglers = _try_each(
            starts.after(before[0], robust), settings, Switched(loss, robust), active, before[1]
        )
        return (ranking._replace(rival_cost=jnp.where(starts.given, jnp.inf, ranking.rival_cost)), stragglers), None

    # Both stages are turns of one loop, so that Gauss-Newton is compiled once.
    return lax.scan(stage, (Ranking.of(Candidate.none(system)), stragglers), jnp.array([False, True]))[0]


def _try_each(
    starts: Starts, settings: Settings, loss: Switched | None, active: Mask, stragglers: Stragglers
) -> tuple[Ranking, Stragglers]:
    system, within = starts.system, settings.within

    def attempt(
        carry: tuple[Turn, Ranking], running: Mask, stragglers: Stragglers
    ) -> tuple[tuple[Turn, Ranking], Mask, Stragglers]:
        turn, ranking = carry
        x, position_only = starts.point(turn, ranking.best, running)
        limit, wanted = rival_limit(system, within, ranking.best), running & jnp.isfinite(x).all(0)
        if loss is not None:  # The rival of the least-squares stage is only a start, and is never shown.
            limit = jnp.where(loss.on, limit, cost_limit(within, ranking.best))
        new, stragglers = minimise(system, x, loss, position_only, limit, settings.max_steps, wanted, stragglers)
        spurious = starts.is_spurious(turn, new, ranking.best)
        new = new._replace(abandoned=new.abandoned | spurious)
        turn = starts.record(turn, new, ranking.best)
        ranking = rank(within, ranking, new, starts.has_run_off)
        turn, more = starts.following(turn, ranking.best)
        return (turn, ranking), running & more, stragglers

    first = starts.first(), Ranking.of(Candidate.none(system))
    (_, ranking), stragglers = while_running(attempt, first, active, stragglers)
    return ranking, stragglers
