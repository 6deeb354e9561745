"""Trying starts one after another, and keeping the best fit and its best rival."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._equations.linalg import Mask, count, quadratic_form
from .._equations.operands import Unknowns
from .._equations.system import System, choose
from .._problem.losses import Loss, Switched
from .._problem.region import Region, inside
from .._problem.vector import Scalar
from .gauss_newton import Found, descend
from .starts import sequence as starts
from .statistics import GROSS_CHI2, chi2_limit

RIVAL_MARGIN = 9.0  # A rival fits within this of the best chi2, and lies beyond this squared Mahalanobis distance.
SAME_COST = 1e-6  # Two costs this close are one minimum found twice, or mirror images. The first found stays.


class Guidance(NamedTuple):
    """What the caller says about the search."""

    initial: Unknowns | None
    """NaN where it is not known."""
    within: Region | None
    loss: Loss | None
    max_steps: int
    cold: bool
    """Whether any target may lack an initial position."""
    partial: bool
    """Whether `initial` leaves some unknown out."""


class Tally(NamedTuple):
    best: Found
    rival: Unknowns
    """The next best minimum that is clearly elsewhere, or NaN."""
    rival_cost: Scalar
    unfinished: Mask

    @staticmethod
    def of(best: Found) -> "Tally":
        nowhere = jnp.full_like(best.x, jnp.nan)
        return Tally(best, nowhere, jnp.full_like(best.normal.cost, jnp.inf), jnp.zeros_like(best.dropped))


def is_elsewhere(best: Found, x: Unknowns) -> Mask:
    return quadratic_form(best.information, x - best.x) > RIVAL_MARGIN


def search(system: System, guidance: Guidance, active: Mask, spare: Int[Array, ""]) -> Tally:
    """The best least-squares fit, and then, from it, the best robust one."""
    structure, initial = system.structure, guidance.initial
    given = jnp.zeros((structure.size, system.lanes), structure.dtype) if initial is None else initial
    warm = jnp.isfinite(given[: structure.dimension]).all(0) & (initial is not None)
    settle = ~warm | guidance.partial | ~jnp.isfinite(given).all(0)
    given = jnp.where(jnp.isfinite(given), given, 0)
    if not guidance.cold and guidance.loss is None:
        no_bar = jnp.full(system.lanes, jnp.inf, structure.dtype)
        best, unfinished = descend(
            system, given, None, active=active, settle=settle, bar=no_bar, max_steps=guidance.max_steps, spare=spare
        )
        return Tally.of(best)._replace(unfinished=unfinished)

    plan = starts.prepare(system, guidance.within, active & ~warm) if guidance.cold else None
    dof = system.spare_rows()

    def start(index: Array, best: Found, wanted: Mask) -> tuple[Unknowns, Mask]:
        if plan is None:
            return given, settle
        position = plan.position(index, best.x[: structure.dimension], wanted & ~warm)
        return jnp.where(warm, given, jnp.concatenate([position, jnp.zeros_like(given[structure.dimension :])])), settle

    def budget(best: Found, faulty: bool = False) -> Int[Array, " lanes"]:
        if plan is None:
            return jnp.ones_like(dof)
        bar = _bar(guidance, best)
        # Any good fit is near a root, so a gross misfit there is the data's. Only a robust loss can do better.
        poor = (bar - RIVAL_MARGIN > chi2_limit(structure, dof)) & (faulty | ~plan.roots.usable | ~_gross(bar))
        return jnp.where(warm | (dof < 0), 1, plan.budget(bar, poor))  # No other start mends a lack of rows.

    if (loss := guidance.loss) is None:
        return _explore(system, guidance, None, start, budget, active, spare)

    def stage(plain: Tally, robust: Bool[Array, ""]) -> tuple[Tally, None]:
        """Both stages are turns of one loop, so that Gauss-Newton is compiled once."""
        # An outlier can drag or flip the least-squares fix out of the robust fix's basin. Then search again.
        poor = ~(plain.best.normal.chi2 <= chi2_limit(structure, dof))
        fresh = jnp.where(warm, 1, jnp.where(poor, budget(plain.best, faulty=True) - 1, 0))

        def restart(index: Array, best: Found, wanted: Mask) -> tuple[Unknowns, Mask]:
            seeded = robust & (index < 2)
            x, _ = start(index, best, wanted & ~seeded)
            return jnp.where(seeded, jnp.where(index == 0, plain.best.x, plain.rival), x), settle & ~seeded

        tally = _explore(
            system,
            guidance,
            Switched(loss, robust),
            restart,
            lambda best: jnp.where(robust, 2 + fresh, budget(best)),
            active & ~plain.unfinished,
            spare - count(plain.unfinished),
        )
        rival_cost = jnp.where(warm, jnp.inf, tally.rival_cost)
        return tally._replace(rival_cost=rival_cost, unfinished=plain.unfinished | tally.unfinished), None

    return jax.lax.scan(stage, Tally.of(Found.none(system)), jnp.array([False, True]))[0]


def _gross(bar: Scalar) -> Mask:
    return (bar > GROSS_CHI2) & (bar < jnp.inf)


def _bar(guidance: Guidance, best: Found) -> Scalar:
    """The cost that a candidate must stay under to matter."""
    return jnp.where(inside(guidance.within, best.x) & ~best.dropped, best.normal.cost + RIVAL_MARGIN, jnp.inf)


def _explore(
    system: System,
    guidance: Guidance,
    loss: Switched | None,
    start: Callable[[Array, Found, Mask], tuple[Unknowns, Mask]],
    budget: Callable[[Found], Int[Array, " lanes"]],
    active: Mask,
    spare: Int[Array, ""],
) -> Tally:
    def attempt(carry: tuple[Array, Mask, Tally]) -> tuple[Array, Mask, Tally]:
        index, wanted, tally = carry
        x, settle = start(index, tally.best, wanted)
        found, unfinished = descend(
            system,
            x,
            loss,
            active=wanted & jnp.isfinite(x).all(0),
            settle=settle,
            bar=_bar(guidance, tally.best),
            max_steps=guidance.max_steps,
            spare=spare - count(tally.unfinished),
        )
        tally = _enter(guidance.within, tally, found)
        unfinished |= tally.unfinished
        wanted &= (index + 1 < budget(tally.best)) & ~unfinished
        few = count(wanted | unfinished) <= spare
        return index + 1, wanted & ~few, tally._replace(unfinished=unfinished | (wanted & few))

    tally = Tally.of(Found.none(system))
    return jax.lax.while_loop(lambda carry: carry[1].any(), attempt, (jnp.int32(0), active, tally))[2]


def _enter(within: Region | None, tally: Tally, found: Found) -> Tally:
    """Rank a new candidate: one inside the box beats one outside, and then the lower cost wins."""
    old, new_cost = tally.best, found.normal.cost
    valid = ~found.dropped & jnp.isfinite(new_cost)
    old_inside, new_inside = inside(within, old.x), inside(within, found.x)
    tie = SAME_COST * (1 + new_cost)
    margin = jnp.where(found.converged & ~old.converged, -tie, tie)
    wins = valid & (old.dropped | jnp.where(old_inside == new_inside, new_cost + margin < old.normal.cost, new_inside))
    best = choose(wins, found, old)
    x, cost, adrift = choose(wins, (old.x, old.normal.cost, old.singular), (found.x, new_cost, found.singular))
    standing = jnp.where(is_elsewhere(best, tally.rival), tally.rival_cost, jnp.inf)
    standing = jnp.where(wins & (old_inside != new_inside), jnp.inf, standing)
    # A descent that ended where the position is undetermined ran off to infinity or onto a saddle. It is no minimum,
    # and counts only if the data cannot tell it from the best at all.
    adrift &= cost > best.normal.cost + 1
    contends = valid & ~old.dropped & ~adrift & (old_inside == new_inside) & (cost < standing)
    contends &= is_elsewhere(best, x)
    rival = jnp.where(contends, x, jnp.where(standing < jnp.inf, tally.rival, jnp.nan))
    return Tally(best, rival, jnp.where(contends, cost, standing), tally.unfinished)
