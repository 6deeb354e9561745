"""One Gauss-Newton step of a calibration over time, on the host: the targets' terms in, curves of the offsets out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..clocks.curves import Curves, Samples, knots_among, most_cells
from ..clocks.posterior import Posterior, Prior, Rows
from ..clocks.wander import better_wander, free_wander, longest_cell
from .iterate import BLUNDER

PerTarget = Float[np.ndarray, " targets"]
Offsets = Float[np.ndarray, "targets offsets"]
Statics = Float[np.ndarray, " statics"]

# A fitted wander is rounded to this many steps in a factor of two, so that a small change of the data leaves it alone.
_STEPS = 4
_MOST_PASSES = 60
# A mean chi2 above this for each degree of freedom may be wander that the knots step over.
_MISFIT = 1.1
# The information on a shift that is held, as a multiple of what the data have.
_HELD = 1e20


class Linearised(NamedTuple):
    """The targets' whitened terms. The shifts are the offsets, which vary, and then the static ones."""

    time: PerTarget
    slope: Float[np.ndarray, "targets rows shifts"]
    """Zero for a target with no fix."""
    values: Float[np.ndarray, "targets rows"]
    """What the shifts as a whole are to explain."""
    dof: PerTarget
    gross: Float[np.ndarray, "targets shifts"]
    sigma: Float[np.ndarray, " shifts"]
    """As known beforehand."""
    common: Float[np.ndarray, "groups offsets"]
    """Ones for the offsets that share a bias."""
    wander: Float[np.ndarray, " offsets"]
    """NaN where it is to be fitted."""


class Tuning(NamedTuple):
    """What the fit chose. The derivative holds it still."""

    cells: Int[np.ndarray, ""]
    """Zero before the first step."""
    wander: Float[np.ndarray, " offsets"]
    kept: Bool[np.ndarray, " targets"]


class Spread(NamedTuple):
    offset_sigma: Offsets
    static_root: Float[np.ndarray, "statics statics"]
    decided: Float[np.ndarray, ""]
    """How many unknowns the curves took, beyond one each."""


class _Smoother:
    """The offsets that are neither held nor unheard get a curve each."""

    def __init__(self, terms: Linearised) -> None:
        self.terms = terms = Linearised(*(np.asarray(each, float) for each in terms))
        self.offsets = len(terms.wander)
        gross = terms.gross[:, : self.offsets]
        self.free = np.flatnonzero(gross.any(0) & (terms.sigma[: self.offsets] > 0))
        self.heard = np.count_nonzero(gross[:, self.free], axis=0)
        self.noise = np.sqrt(self.heard / gross[:, self.free].sum(0))
        self.most = max(
            min(len(np.unique(terms.time)) - 1, most_cells(max(len(self.free), 1), len(terms.sigma) - self.offsets)), 1
        )
        # A common offset that a free bias absorbs is given zero mean at all times.
        common = terms.common[:, self.free]
        seen = ((terms.slope[..., self.free] @ common.T) ** 2).sum((0, 1))
        self.centred = common[seen < 1e-9 * (common @ gross[:, self.free].sum(0))]

    def posterior(self, cells: int, wander: np.ndarray, weight: PerTarget) -> tuple[Posterior, Samples]:
        terms, count = self.terms, len(self.free)
        curves = self.curves(cells)
        samples = curves.sample(np.tile(np.arange(count), len(weight)), np.repeat(terms.time, count))
        slope, targets = terms.slope * np.sqrt(weight)[:, None, None], np.arange(len(weight) + 1)
        of_samples = sparse.bsr_array((slope[..., self.free], targets[:-1], targets)).tocsr()
        statics = sparse.csr_array(slope[..., self.offsets :].reshape(terms.values.size, -1))
        rows = Rows(of_samples @ samples.matrix(curves.size), statics, sparse.csr_array((0, terms.values.size)))
        with np.errstate(divide="ignore"):
            belief = np.minimum(terms.sigma**-2, _HELD * np.maximum(terms.gross.sum(0), 1))
        start = np.stack([belief[self.free], np.zeros(count)], axis=-1)
        return Posterior(curves, rows, Prior(wander, self.precision(cells), start, belief[self.offsets :])), samples

    def curves(self, cells: int) -> Curves:
        always = np.full(len(self.free), np.inf)
        return Curves(knots_among(np.unique(self.terms.time), cells), -always, always)

    def precision(self, cells: int) -> np.ndarray:
        return np.maximum(self.heard / cells, 1) / self.noise**2

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Values for each curve along the last axis, less the means of the groups that have none."""
        return values - (values @ self.centred.T / self.centred.sum(-1)) @ self.centred

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """From the curves to all offsets."""
        result = np.zeros((*values.shape[:-1], self.offsets))
        result[..., self.free] = values
        return result

    def shifts(self, posterior: Posterior, samples: Samples, unknowns: np.ndarray) -> tuple[Offsets, Statics]:
        offsets = self.centre(samples.of(unknowns).reshape(len(self.terms.time), -1))
        return self.spread_out(offsets), unknowns[posterior.curves.size :]


def smooth(terms: Linearised, tuning: Tuning) -> tuple[Offsets, Statics, Tuning]:
    """The best shifts. The knots close in from `tuning` on, and blunders lose their weight as the curves improve."""
    fit = _Smoother(terms)
    terms, count = fit.terms, len(fit.free)
    if not count:
        return np.zeros((len(terms.time), fit.offsets)), np.zeros(len(terms.sigma) - fit.offsets), tuning
    given, before = terms.wander[fit.free], np.asarray(tuning.wander, float)[fit.free]
    cells, weight = max(int(tuning.cells), 1), np.asarray(tuning.kept, float)
    wander = before if tuning.cells else free_wander(fit.curves(cells), fit.noise)
    for _ in range(_MOST_PASSES):
        least = fit.curves(cells).least_wander(fit.precision(cells))
        old = np.where(np.isnan(given), np.maximum(wander, least), given)
        posterior, samples = fit.posterior(cells, old, weight)
        unknowns = posterior.solve((terms.values * np.sqrt(weight)[:, None]).ravel())
        misfit = _misfits(terms, *fit.shifts(posterior, samples, unknowns))
        level = max(float(np.median(misfit[terms.dof > 0])), 1) if (terms.dof > 0).any() else 1
        kept, weight = misfit < BLUNDER * level, 1 / (1 + (5 * misfit / (BLUNDER * level)) ** 2)
        found = better_wander(old, posterior.roughness(unknowns), np.arange(count), slice(None))
        wander = np.where(np.isnan(given), np.maximum(found, least), given)
        coarse = posterior.curves.spacing > longest_cell(wander, fit.noise) or misfit[kept].mean() > _MISFIT
        if coarse and cells < fit.most:
            cells = min(2 * cells, fit.most)
        elif np.abs(wander - old).max() <= 0 or np.abs(np.log(wander / old)[np.isnan(given)]).max() < 0.03:
            break
    steps = _STEPS * np.log2(np.where(np.isnan(given), wander, 1))
    stays = bool(tuning.cells) and np.abs(steps - _STEPS * np.log2(np.where(before > 0, before, 1))) < 1
    wander = np.where(np.isnan(given), np.where(stays, before, 2 ** (steps.round() / _STEPS)), given)
    posterior, samples = fit.posterior(cells, wander, kept.astype(float))
    unknowns = posterior.solve((terms.values * kept[:, None]).ravel())
    return *fit.shifts(posterior, samples, unknowns), Tuning(np.asarray(cells), fit.spread_out(wander), kept)


def _misfits(terms: Linearised, offsets: Offsets, statics: Statics) -> PerTarget:
    """Each target's chi2 for each degree of freedom."""
    shifts = np.concatenate([offsets, np.broadcast_to(statics, (len(offsets), len(statics)))], axis=-1)
    return ((terms.values - np.einsum("trs,ts->tr", terms.slope, shifts)) ** 2).sum(-1) / np.maximum(terms.dof, 1)


def _as_tuned(fit: _Smoother, tuning: Tuning) -> tuple[Posterior, Samples]:
    return fit.posterior(int(tuning.cells), np.asarray(tuning.wander, float)[fit.free], np.asarray(tuning.kept, float))


def respond(terms: Linearised, tuning: Tuning, offsets: Offsets, statics: Statics) -> tuple[Offsets, Statics]:
    """The covariance of the shifts times some scores: how far the fit moves under that push."""
    if not len((fit := _Smoother(terms)).free):
        return np.zeros(offsets.shape), np.zeros(statics.shape)
    posterior, samples = _as_tuned(fit, tuning)
    push = samples.matrix(posterior.curves.size).T @ fit.centre(np.asarray(offsets, float)[:, fit.free]).ravel()
    unknowns = posterior.solve(np.zeros(terms.values.size), np.concatenate([push, statics]))
    return fit.shifts(posterior, samples, unknowns)


def spread(terms: Linearised, tuning: Tuning) -> Spread:
    """How well the shifts are known."""
    fit, targets = _Smoother(terms), len(terms.time)
    if not (count := len(fit.free)):
        return Spread(np.zeros((targets, fit.offsets)), np.zeros((len(terms.sigma) - fit.offsets,) * 2), np.zeros(()))
    posterior, samples = _as_tuned(fit, tuning)
    groups = sparse.csr_array(fit.centred / fit.centred.sum(-1, keepdims=True))
    means = sparse.csr_array(sparse.kron(sparse.eye_array(targets), groups, "csr")) if len(fit.centred) else None
    values, vectors = np.linalg.eigh(posterior.static_covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    effects = (posterior.static_effects(samples) @ root).reshape(targets, count, len(root))
    unresolved = (
        posterior.curves.unresolved(np.zeros(targets, int), fit.terms.time)[:, None] * posterior.prior.wander**2
    )
    variance = posterior.variances(samples, means).reshape(targets, count) + (fit.centre(effects.mT) ** 2).sum(1)
    decided = posterior.roughness(np.zeros(posterior.curves.size))[1].sum() + count - len(fit.centred)
    return Spread(fit.spread_out(np.sqrt(variance + unresolved)), root, np.asarray(decided))
