"""Judging a single fix: the evidence for the table of status rules. Converged does not mean right."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._equations.linalg import Mask, across, largest_column
from .._equations.normal import Inverse, rounding, scales, unknown_parts
from .._equations.operands import Unknowns
from .._equations.rows import changes
from .._equations.system import System
from .._problem.region import Region
from .._problem.vector import Vector, norm, total
from .fix import Status
from .gauss_newton import Candidate
from .ranking import Ranking, is_close_rival
from .starts.nearby import nearest_station
from .statistics import RIVAL_MARGIN, shown_variance
from .status import Evidence, status_of

# A position is undetermined, too, if its information changes by all of itself within 1 / FOLD of a sigma: it then lies
# on a singular set, such as the stations' own plane, to within what a solver can tell.
FOLD = 100.0
PROBE = 0.1  # Sigmas. Long enough to step over the kink that a range has at its station.
WELL_CONDITIONED = 1e3  # Below this ratio of information no fold is near, and the probe is skipped.
RUNAWAY = 2e4  # Sigmas of speed. Beyond it, what float64 takes for a null direction can move the rates by 0.01 sigma.
ANTIPODE_REACH = 4.0  # Root mean square errors of the position.


class Verdict(NamedTuple):
    status: Int[Array, " lanes"]
    dof: Int[Array, " lanes"]
    rival: Unknowns
    """NaN unless it is a close one."""


def judge(system: System, ranking: Ranking, inverse: Inverse, within: Region | None, refused: Mask) -> Verdict:
    """`refused` marks the lanes that were never solved."""
    structure, best, count = system.structure, ranking.best, system.rows_used()
    undetermined = inverse.singular | (best.converged & _nearly_singular(system, best, inverse))
    if structure.surface:
        undetermined |= _reaches_antipode(system, best, inverse)
    evidence = Evidence(
        too_few=count - jnp.where(refused, 0, inverse.other_rank) < structure.dimension,
        magnitude=rounding(structure, best.x, best.normal),
        undetermined=undetermined,
        converged=best.converged,
        chi2=best.normal.chi2,
        dof=count - inverse.rank,
        rivalled=ranking.rival_cost < best.normal.cost + RIVAL_MARGIN,
    )
    status = status_of(system, best.x, within, evidence)
    # A poor fit may only have sigmas that are too small, and those would rule out a rival that the data do not.
    variance = shown_variance(structure, best.normal.cost, evidence.dof)
    shown = evidence.rivalled | ((status == int(Status.POOR_FIT)) & is_close_rival(ranking, variance))
    return Verdict(status, evidence.dof, jnp.where(shown, ranking.rival, jnp.nan))


def _nearly_singular(system: System, best: Candidate, inverse: Inverse) -> Mask:
    """Whether a position of full rank is undetermined all the same."""
    column, variance = largest_column(inverse.covariance, system.structure.dimension)
    suspect = ~inverse.singular & (variance * scales(system.structure, best.normal)[0] > WELL_CONDITIONED)

    def probe() -> Mask:
        return suspect & _on_fold(system, best, column * (PROBE / jnp.sqrt(jnp.where(suspect, variance, 1))))

    return lax.cond(suspect.any(), probe, lambda: suspect) | (suspect & _velocity_ran_off(system, best, inverse))


def _reaches_antipode(system: System, best: Candidate, inverse: Inverse) -> Mask:
    """Whether the point opposite a station is within the fix's own error.

    Geodesics meet again there, so the covariance shrinks towards it. Noise that bends a plane wave the wrong way gives
    such a fix, and the data then allow any distance from there back to the stations' own side of the Earth.
    """
    position, variance = best.x[:3], total(inverse.covariance[axis, axis] for axis in range(3))
    station, _ = nearest_station(system, -position, best.information)
    return norm(Vector(station + position)) ** 2 < ANTIPODE_REACH**2 * variance


def _on_fold(system: System, best: Candidate, step: Unknowns) -> Mask:
    pairs = changes(system, best.x + jnp.arange(-1, 2, dtype=step.dtype)[:, None, None] * step)
    growth = total(across(jnp.add, (forth + back) / 2 * (forth - back)) for back, forth in pairs)
    information = total(across(jnp.add, ((forth + back) / 2) ** 2) for back, forth in pairs)
    noise = (system.magnitude() + rounding(system.structure, best.x, best.normal)) * system.structure.epsilon**2
    return jnp.abs(growth) > FOLD * PROBE * jnp.maximum(information, PROBE**2) + 4 * noise


def _velocity_ran_off(system: System, best: Candidate, inverse: Inverse) -> Mask | bool:
    """Far out, a huge radial velocity can fit the rates' noise, and grows until its direction counts as null.

    It is held from then on, which makes a false minimum, and a position that only seems to be known.
    """
    if not (columns := system.structure.parts["velocity"]):
        return False
    huge = total(best.x[k] ** 2 for k in columns) * scales(system.structure, best.normal)[columns[0]] > RUNAWAY**2
    return huge & unknown_parts(system.structure, inverse)[columns[0]] & ~system.lacks_rates()
