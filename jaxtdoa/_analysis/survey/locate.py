"""The NumPy part of a survey: merge the ranges into links, search, judge the result, and fill its arrays."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..._solver.fix import Status
from .links import CoordinateMask, Points, merge_repeats
from .result import StationSurvey, blank_survey
from .search import search
from .verdict import judge


def locate(
    pairs: Int[np.ndarray, "ranges 2"],
    ranges: Float[np.ndarray, " ranges"],
    sigma: Float[np.ndarray, " ranges"],
    known: Points,
    known_sigma: Points,
) -> tuple[StationSurvey, CoordinateMask]:
    """The survey in NumPy arrays, and the coordinates that were not fitted. The same input gives the same result."""
    (count, axes), random = known.shape, np.random.default_rng(0)
    out = vars(blank_survey(count, axes, len(ranges))).copy()
    held = np.ones(known.shape, bool)
    if not _is_valid(pairs, ranges, sigma, known, known_sigma):
        out["status"][:] = Status.BAD_INPUT
        return StationSurvey(**out), held
    known_sigma = np.where(np.isnan(known), np.inf, known_sigma)
    known = np.where(np.isinf(known_sigma), 0, known)

    # A station with no range stays as it was given.
    given = np.flatnonzero(np.isfinite(known_sigma).all(1))
    out["position"][given], out["status"][given] = known[given], Status.OK
    covariance = np.diag(np.where(np.isfinite(known_sigma), known_sigma, 0).ravel() ** 2)

    measured = ~np.isnan(ranges) & np.isfinite(sigma)
    stations = _reachable(pairs[measured], np.isfinite(known_sigma[:, :2].min(1)))
    if len(stations):
        number = np.full(count, -1)
        number[stations] = np.arange(len(stations))
        rows = np.flatnonzero(measured & (number[pairs] >= 0).all(1))
        mesh, link = merge_repeats(
            number[pairs[rows]], ranges[rows], sigma[rows], known[stations], known_sigma[stations]
        )
        verdict = judge(mesh, search(mesh, random), np.argsort(stations), random)
        out["position"][stations], out["alternate"][stations] = verdict.layout, verdict.alternate
        out["status"][stations], held[stations] = verdict.status, verdict.held
        out["frame"][: len(verdict.frame)] = stations[verdict.frame]
        out["used"][rows] = (link >= 0) & verdict.used[link]
        coordinates = (stations[:, None] * axes + np.arange(axes)).ravel()
        covariance[np.ix_(coordinates, coordinates)] = verdict.covariance
        out["chi2"] += mesh.prior_cost(verdict.layout)
        out["dof"] += out["used"].sum() + np.count_nonzero(mesh.prior_weight) - verdict.rank

    position, used, sound = out["position"], out["used"], out["status"] == Status.OK
    out["residuals"] = ranges - np.linalg.norm(position[pairs[:, 0]] - position[pairs[:, 1]], axis=1)
    out["chi2"] += ((out["residuals"][used] / sigma[used]) ** 2).sum()
    variance = np.diag(covariance).reshape(known.shape)
    spread = np.sqrt(variance.sum(1) / np.maximum(np.count_nonzero(variance, axis=1), 1))
    out["position_sigma"] = np.where(sound, spread, _doubt(out, (np.abs(ranges) + sigma)[measured]))
    both = np.outer(np.repeat(sound, axes), np.repeat(sound, axes))
    out["covariance"] = np.where(both, covariance, np.nan).reshape(known.shape * 2)
    return StationSurvey(**out), held


def _is_valid(pairs: np.ndarray, ranges: np.ndarray, sigma: np.ndarray, known: Points, known_sigma: Points) -> bool:
    """Check the values that `survey` could not check because they were traced."""
    named = ((pairs >= 0) & (pairs < len(known))).all() and (np.isnan(ranges) | (pairs[:, 0] != pairs[:, 1])).all()
    sigmas = (np.isnan(ranges) | (sigma > 0)).all() and (np.isnan(known) | (known_sigma >= 0)).all()
    return bool(named and sigmas and not np.isinf(ranges).any() and not np.isinf(known).any())


def _reachable(pairs: Int[np.ndarray, "ranges 2"], placed: np.ndarray) -> Int[np.ndarray, " stations"]:
    """The stations that ranges join to a known one, or with none known the largest connected component.

    They are in the reverse Cuthill-McKee order, which keeps the band of the normal equations narrow.
    """
    if not len(pairs):
        return np.zeros(0, int)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(len(placed),) * 2).tocsr()
    part = connected_components(graph, directed=False)[1]
    size = np.bincount(part)
    kept = np.isin(part, part[placed]) if placed.any() else part == size.argmax()
    order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    return order[(kept & (size[part] > 1))[order]].astype(int)


def _doubt(out: dict[str, np.ndarray], ranges: Float[np.ndarray, " ranges"]) -> Float[np.ndarray, " stations"]:
    """The sigma of a station that is not `OK`: the size of the network, or the distance to its rival if that is more.

    A rival that was found need not be the only one, so a near one does not make the sigma small.
    """
    position, placed = out["position"], np.isfinite(out["position"]).all(1)
    if not placed.any():
        return np.full(len(position), np.nan)
    size = max(np.linalg.norm(np.ptp(position[placed], axis=0)), np.median(ranges) if len(ranges) else 0)
    return np.where(placed, np.fmax(size, np.linalg.norm(out["alternate"] - position, axis=1)), np.nan)
