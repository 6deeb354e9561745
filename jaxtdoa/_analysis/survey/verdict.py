"""The status and the uncertainty of each station in the best layout."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from ..._solver.fix import Status
from ..._solver.statistics import FALSE_ALARMS
from . import frame
from .links import CoordinateMask, LinkMask, Mesh, Points, StationMask
from .rigidity import Stiffness, curved_covariance, own_blocks, stiffness, unbraced
from .search import BestLayouts

# A rival has a station elsewhere if it lies beyond this squared Mahalanobis distance: four sigmas.
_ELSEWHERE = 16.0
# If more than this fraction of the pairs is left out, the sigmas are too small or the layout is wrong. One pair may
# always be left out.
_MOST_LEFT_OUT = 0.25
# Where a station's sigma is this fraction of its ranges, they are too far from linear for a covariance to hold.
_TOO_SLACK = 0.2


class SurveyVerdict(NamedTuple):
    layout: Points
    covariance: Float[np.ndarray, "coordinates coordinates"]
    status: Int[np.ndarray, " stations"]
    alternate: Points
    held: CoordinateMask
    """The coordinates that were given exactly, or that the frame makes zero."""
    frame: list[int]
    used: LinkMask
    rank: int


def judge(
    mesh: Mesh, found: BestLayouts, order: Int[np.ndarray, " stations"], random: np.random.Generator
) -> SurveyVerdict:
    """Give each station a status and a covariance.

    Stations are judged against a well-connected core, and only those that are `OK` set the final frame, so one loose
    station spoils no other. `order` lists the stations in the caller's order.
    """
    used, axes = mesh.fitting(found.layout), frame.open_axes(mesh)
    core = frame.core_stations(mesh, found.layout, used)
    view = _in_frame(mesh, found, used, axes, core)
    pinned = mesh.given
    pinned[core, :axes] = True
    disputed = _disputed(mesh, used)
    faults = {
        Status.DEGENERATE: view.firm.flexing | _slack(mesh, view, used),
        Status.NOT_CONVERGED: np.full(len(pinned), not found.settled),
        Status.POOR_FIT: (disputed >= 1 / 2) | _poor(mesh, view.layout, used, view.firm.rank),
        Status.AMBIGUOUS: np.isfinite(view.alternate[:, 0]) | unbraced(mesh, used, pinned, random),
    }
    status = np.select(list(faults.values()), list(faults), Status.OK)
    # A station that was given exactly stands, unless most of its neighbours disagree with it.
    status = np.where(mesh.held.all(1), np.where(disputed > 1 / 2, Status.POOR_FIT, Status.OK), status)

    chosen = core
    if axes:
        chosen = frame.first_stations(view.layout, axes, status == Status.OK, view.firm.draws, order)
        if len(chosen) < len(core):  # The sound stations are too few to set a frame, or all in a line.
            status[status == Status.OK] = Status.AMBIGUOUS if (status == Status.AMBIGUOUS).any() else Status.DEGENERATE
            chosen = frame.first_stations(view.layout, axes, np.ones_like(pinned[:, 0]), 0 * view.firm.draws[:1], order)
        view = _in_frame(mesh, found, used, axes, chosen)
        # Near the frame's stations the sigmas are smaller, so a rival may show only now.
        status[(status == Status.OK) & np.isfinite(view.alternate[:, 0])] = Status.AMBIGUOUS
    return SurveyVerdict(view.layout, view.covariance, status, view.alternate, view.held, chosen, used, view.firm.rank)


class _View(NamedTuple):
    """The best layout, its uncertainty and its rivals, in one frame."""

    layout: Points
    held: CoordinateMask
    firm: Stiffness
    covariance: Float[np.ndarray, "coordinates coordinates"]
    alternate: Points


def _in_frame(mesh: Mesh, found: BestLayouts, used: LinkMask, axes: int, stations: list[int]) -> _View:
    framed = frame.holding(mesh, axes, stations)
    layout = np.where(framed.held, framed.known, frame.in_frame(found.layout, axes, stations))
    firm = stiffness(framed, layout, used)
    covariance = curved_covariance(framed, layout, used, firm)
    rivals = [frame.in_frame(each, axes, stations) for each in found.rivals]
    alternate = _alternates(mesh, layout, rivals, own_blocks(covariance, layout))
    return _View(layout, framed.held, firm, covariance, alternate)


def _slack(mesh: Mesh, view: _View, used: LinkMask) -> StationMask:
    """The stations whose sigma is so large that they count as flexing. One with a rough position never does."""
    largest = np.sqrt(np.maximum(np.linalg.eigvalsh(own_blocks(view.covariance, view.layout))[:, -1], 0))
    reach = sum(np.bincount(end[used], mesh.length[used], len(largest)) for end in (mesh.first, mesh.second))
    return (largest * mesh.degree(used) > _TOO_SLACK * reach) & ~mesh.given.all(1)


def _alternates(
    mesh: Mesh, layout: Points, rivals: list[Points], blocks: Float[np.ndarray, "stations axes axes"]
) -> Points:
    """The farthest place of each station in any rival that has it clearly elsewhere, or NaN."""
    # A descent ends within a fraction of a sigma, and a held coordinate has no variance to measure that by.
    information = np.linalg.inv(blocks + (mesh.sigma.min() / 4) ** 2 * np.eye(layout.shape[1]))
    alternate, farthest = np.full_like(layout, np.nan), np.zeros(len(layout))
    for rival in rivals:
        shift = rival - layout
        apart = np.linalg.norm(shift, axis=1)
        further = (np.einsum("ia,iab,ib->i", shift, information, shift) > _ELSEWHERE) & (apart > farthest)
        alternate[further], farthest[further] = rival[further], apart[further]
    return alternate


def _poor(mesh: Mesh, layout: Points, used: LinkMask, rank: int) -> bool:
    """Whether the fit is poor as a whole."""
    chi2 = (mesh.misfit(layout)[used] ** 2).sum() + mesh.prior_cost(layout)
    dof = used.sum() + np.count_nonzero(mesh.prior_weight) - rank
    pairs, kept = mesh.pairs().shape[1], mesh.pairs(used).shape[1]
    return chi2 > chdtri(max(dof, 1), FALSE_ALARMS) or pairs - kept > max(1, _MOST_LEFT_OUT * pairs)


def _disputed(mesh: Mesh, used: LinkMask) -> Float[np.ndarray, " stations"]:
    """The share of each station's neighbours to which no range was used."""
    every, kept = (np.bincount(each.ravel(), minlength=len(mesh.known)) for each in (mesh.pairs(), mesh.pairs(used)))
    return 1 - kept / every
