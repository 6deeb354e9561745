"""The evidence from which a single fix gets its status. That an iteration converged does not make its fix right."""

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

# A position is also undetermined if its information changes by 100% within 1 / FOLD of a sigma. It then lies on a fold,
# which is a set where the Jacobian is singular, such as the stations' own plane, as nearly as a solver can tell.
FOLD = 100.0
# The test for a fold steps this many sigmas, which is enough to cross the kink that a range has at its station.
PROBE = 0.1
WELL_CONDITIONED = 1e3  # Below this condition number no fold is near, and the test is skipped.
RUNAWAY = 2e4  # Beyond this many sigmas of speed, a direction that is null in float64 can move the rates by 0.01 sigma.
ANTIPODE_REACH = 4.0  # A fix within this many of its RMS errors of a station's antipode is degenerate.


class Verdict(NamedTuple):
    status: Int[Array, " lanes"]
    dof: Int[Array, " lanes"]
    rival: Unknowns
    """The second solution, or NaN if none fits about as well."""


def judge(system: System, ranking: Ranking, inverse: Inverse, within: Region | None, refused: Mask) -> Verdict:
    """Gather the evidence on each fix, and assign its status. `refused` marks the targets that were never solved."""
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
    # A fit may be poor only because its sigmas are too small, and those would rule out a rival that the data allow.
    variance = shown_variance(structure, best.normal.cost, evidence.dof)
    shown = evidence.rivalled | ((status == int(Status.POOR_FIT)) & is_close_rival(ranking, variance))
    return Verdict(status, evidence.dof, jnp.where(shown, ranking.rival, jnp.nan))


def _nearly_singular(system: System, best: Candidate, inverse: Inverse) -> Mask:
    """Whether a position is undetermined even though its information matrix has full rank."""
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
    """Whether the information along `step` changes so fast that the fix lies where the Jacobian is singular."""
    pairs = changes(system, best.x + jnp.arange(-1, 2, dtype=step.dtype)[:, None, None] * step)
    growth = total(across(jnp.add, (forth + back) / 2 * (forth - back)) for back, forth in pairs)
    information = total(across(jnp.add, ((forth + back) / 2) ** 2) for back, forth in pairs)
    noise = (system.magnitude() + rounding(system.structure, best.x, best.normal)) * system.structure.epsilon**2
    return jnp.abs(growth) > FOLD * PROBE * jnp.maximum(information, PROBE**2) + 4 * noise


def _velocity_ran_off(system: System, best: Candidate, inverse: Inverse) -> Mask | bool:
    """Whether the velocity grew without bound, so that the position only seems to be determined.

    Far from the stations, a huge radial velocity can fit the noise of the rates. It grows until its direction counts as
    null, and is held fixed from then on, which makes a false minimum.
    """
    if not (columns := system.structure.parts["velocity"]):
        return False
    huge = total(best.x[k] ** 2 for k in columns) * scales(system.structure, best.normal)[columns[0]] > RUNAWAY**2
    return huge & unknown_parts(system.structure, inverse)[columns[0]] & ~system.lacks_rates()
