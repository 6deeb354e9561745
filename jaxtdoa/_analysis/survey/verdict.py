"""Which stations of the best layout can be believed, and how well."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from ..._solver.fix import Status
from ..._solver.statistics import FALSE_ALARMS
from . import frame
from .links import CoordinateMask, LinkMask, Mesh, Points, StationMask
from .rigidity import stiffness, unbraced
from .search import Found

# A rival has a station elsewhere if it lies beyond this squared Mahalanobis distance: four sigmas.
_ELSEWHERE = 16.0
# If more than this share of the pairs is left out, the sigmas are too small or the layout is wrong. One may always be.
_MOST_LEFT_OUT = 0.25
# Where a station's sigma is this share of its ranges, they curve too much over it for a covariance to hold.
_TOO_SLACK = 0.2


class Verdict(NamedTuple):
    layout: Points
    covariance: Float[np.ndarray, "coordinates coordinates"]
    status: Int[np.ndarray, " stations"]
    alternate: Points
    held: CoordinateMask
    """The coordinates that were given exactly, or that the frame makes zero."""
    frame: list[int]
    used: LinkMask
    rank: int


def judge(mesh: Mesh, found: Found, order: Int[np.ndarray, " stations"], random: np.random.Generator) -> Verdict:
    """Stations are judged against a firm core, and only sound ones set the frame, so one loose station spoils no other.

    `order` is that in which the caller has the stations.
    """
    used, axes = mesh.fitting(found.layout), frame.open_axes(mesh)
    core = frame.core_stations(mesh, found.layout, used)
    layout, framed = frame.in_frame(found.layout, axes, core), frame.holding(mesh, axes, core)
    firm = stiffness(framed, layout, used)
    blocks = _blocks(firm.covariance, layout)
    largest = np.sqrt(np.maximum(np.linalg.eigvalsh(blocks)[:, -1], 0))
    alternate = _alternates(mesh, layout, [frame.in_frame(each, axes, core) for each in found.rivals], blocks)

    pinned = mesh.given
    pinned[core, :axes] = True
    degree = mesh.degree(used)
    reach = sum(np.bincount(end[used], mesh.length[used], len(layout)) for end in (mesh.first, mesh.second))
    rough = mesh.given.all(1)
    faults = {
        Status.DEGENERATE: firm.flexing | ((largest * degree > _TOO_SLACK * reach) & ~rough),
        Status.NOT_CONVERGED: np.full(len(layout), not found.settled),
        Status.POOR_FIT: _poor(mesh, layout, used, firm.rank),
        Status.AMBIGUOUS: np.isfinite(alternate[:, 0]) | unbraced(mesh, used, pinned, random),
    }
    status = np.select(list(faults.values()), list(faults), Status.OK)
    status[mesh.held.all(1)] = Status.OK

    chosen = core
    if axes:
        for among in (status == Status.OK, ~firm.flexing):
            if len(first := frame.first_stations(layout, axes, among, largest, order)) == len(core):
                chosen = first
                break
        layout, alternate = (frame.in_frame(each, axes, chosen, like=layout) for each in (layout, alternate))
        framed = frame.holding(mesh, axes, chosen)
        firm = stiffness(framed, layout, used)
        if (status[chosen] != Status.OK).any():  # The frame itself is in doubt.
            status[status == Status.OK] = status[chosen].max()
    layout = np.where(framed.held, framed.known, layout)
    return Verdict(layout, firm.covariance, status, alternate, framed.held, chosen, used, firm.rank)


def _blocks(covariance: np.ndarray, layout: Points) -> Float[np.ndarray, "stations axes axes"]:
    return np.einsum("iaib->iab", covariance.reshape(layout.shape * 2))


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


def _poor(mesh: Mesh, layout: Points, used: LinkMask, rank: int) -> StationMask:
    """All stations if the fit is poor as a whole, and otherwise those that half their neighbours disagree with."""
    chi2 = (mesh.misfit(layout)[used] ** 2).sum() + mesh.prior_cost(layout)
    dof = used.sum() + np.count_nonzero(mesh.prior_weight) - rank
    ends = np.sort([mesh.first, mesh.second], axis=0)
    pairs, kept = (np.unique(each, axis=1) for each in (ends, ends[:, used]))
    left_out = pairs.shape[1] - kept.shape[1]
    if chi2 > chdtri(max(dof, 1), FALSE_ALARMS) or left_out > max(1, _MOST_LEFT_OUT * pairs.shape[1]):
        return np.ones(len(layout), bool)
    neighbours, agreeing = (np.bincount(each.ravel(), minlength=len(layout)) for each in (pairs, kept))
    return 2 * agreeing <= neighbours
