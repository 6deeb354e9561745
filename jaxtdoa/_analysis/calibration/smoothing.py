"""One Gauss-Newton step of a calibration over time, in SciPy: it fits the offsets' curves to the targets' terms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..clocks.curves import Curves, PerCurve, Samples, knots_among, most_cells
from ..clocks.posterior import CurvePosterior, CurvePrior, Design
from ..clocks.wander import better_wander, free_wander, longest_cell
from .iterate import BLUNDER

PerTarget = Float[np.ndarray, " targets"]
Offsets = Float[np.ndarray, "targets offsets"]
Statics = Float[np.ndarray, " statics"]

# A fitted wander is rounded to this many steps in a factor of two, so that a small change of the data leaves it alone.
_STEPS = 4
# The passes end when no fitted wander changes by this share.
_STEADY_WANDER, _MOST_PASSES = 0.03, 60
# While the curves improve, a target's weight is halved at this multiple of the median chi2 per degree of freedom.
_HALF_WEIGHT = BLUNDER / 5
# A mean chi2 per degree of freedom above this may mean that the knots are too far apart to follow the clocks.
_MISFIT = 1.1
# The information on a shift that is held, as a multiple of what the data have.
_HELD = 1e20
# A common offset counts as absorbed by the bias if it keeps less than this fraction of its information.
_ABSORBED = 1e-9


class Linearised(NamedTuple):
    """The targets' whitened terms. The shifts are the offsets, which vary, and then the static ones."""

    time: PerTarget
    slope: Float[np.ndarray, "targets rows shifts"]
    """The Jacobian in the shifts. It is zero for a target with no fix."""
    values: Float[np.ndarray, "targets rows"]
    """The residuals with no shift applied, so that the fit gives whole shifts and not a step in them."""
    dof: PerTarget
    gross: Float[np.ndarray, "targets shifts"]
    sigma: Float[np.ndarray, " shifts"]
    """The prior sigma of each shift."""
    common: Float[np.ndarray, "groups offsets"]
    """For each clock group, a one for each offset that shares its bias."""
    wander: Float[np.ndarray, " offsets"]
    """The given wander of each offset, or NaN where it is to be fitted."""


class Tuning(NamedTuple):
    """The knots, wanders and blunders that the fit chose. The derivative holds them constant."""

    cells: Int[np.ndarray, ""]
    """The number of intervals between knots. It is zero before the first step."""
    wander: Float[np.ndarray, " offsets"]
    kept: Bool[np.ndarray, " targets"]


class CurveUncertainty(NamedTuple):
    offset_sigma: Offsets
    """It is NaN for a station that was never heard. For one that was heard at one time only, it is NaN at all others.
    """
    static_root: Float[np.ndarray, "statics statics"]
    decided: Float[np.ndarray, ""]
    """The effective number of unknowns in the curves, beyond one for each curve."""


class _Smoother:
    """The fit of one curve to each offset that is not held and whose station was heard. There may be no such offset."""

    def __init__(self, terms: Linearised) -> None:
        self.terms = terms = Linearised(*(np.asarray(each, float) for each in terms))
        self.targets, self.offsets = len(terms.time), len(terms.wander)
        self.free = np.flatnonzero(terms.gross[:, : self.offsets].any(0) & (terms.sigma[: self.offsets] > 0))
        gross = terms.gross[:, self.free]
        self.heard = np.count_nonzero(gross, axis=0)
        self.noise = np.sqrt(self.heard / gross.sum(0))
        self.first_time = np.where(gross > 0, terms.time[:, None], np.inf).min(0)
        self.shows_rate = ((gross > 0) & (terms.time[:, None] > self.first_time)).any(0)

        memory = most_cells(max(len(self.free), 1), len(terms.sigma) - self.offsets)
        self.most_cells = int(np.clip(len(np.unique(terms.time)) - 1, 1, memory))

        # A common offset that a free bias absorbs is given zero mean at all times.
        common = terms.common[:, self.free]
        seen = ((terms.slope[..., self.free] @ common.T) ** 2).sum((0, 1))
        self.groups = common[seen < _ABSORBED * (common @ gross.sum(0))]
        # A curve whose rate is undetermined is left out of that mean, which it would make undetermined too.
        self.group_shows_rate = (self.groups * self.shows_rate).any(-1)
        averaged = np.where(self.group_shows_rate[:, None], self.groups * self.shows_rate, self.groups)
        self.shares = averaged / averaged.sum(-1, keepdims=True)

    def posterior(self, cells: int, wander: PerCurve, weight: PerTarget) -> tuple[CurvePosterior, Samples]:
        """The factored normal equations, and the samples of each curve at each target's time, in order of target."""
        terms, count = self.terms, len(self.free)
        curves, height = self.curves(cells), terms.values.size
        samples = curves.sample(np.tile(np.arange(count), self.targets), np.repeat(terms.time, count))
        slope = terms.slope * np.sqrt(weight)[:, None, None]
        of_curves = sparse.csr_array((height, 0))
        if count:
            blocks = np.arange(self.targets + 1)
            of_samples = sparse.bsr_array((slope[..., self.free], blocks[:-1], blocks)).tocsr()
            of_curves = of_samples @ samples.matrix(curves.size)
        statics = sparse.csr_array(slope[..., self.offsets :].reshape(height, -1))
        rows = Design(of_curves, statics, sparse.csr_array((0, height)))

        with np.errstate(divide="ignore"):
            belief = np.minimum(terms.sigma**-2, _HELD * np.maximum(terms.gross.sum(0), 1))
        start = np.stack([belief[self.free], np.zeros(count)], axis=-1)
        prior = CurvePrior(wander, self.precision(cells), start, belief[self.offsets :])
        return CurvePosterior(curves, rows, prior), samples

    def curves(self, cells: int) -> Curves:
        always = np.full(len(self.free), np.inf)
        return Curves(knots_among(np.unique(self.terms.time), cells), -always, always)

    def precision(self, cells: int) -> PerCurve:
        return np.maximum(self.heard / cells, 1) / self.noise**2

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each curve's values, on the last axis, the mean of its group if a bias absorbs that mean."""
        return values - (values @ self.shares.T) @ self.groups

    def means(self) -> sparse.csr_array:
        """For each target and group, the weights of its samples in the group's mean. Zero weights are stored too."""
        means = sparse.csr_array(sparse.kron(sparse.eye_array(self.targets), sparse.csr_array(self.groups), "csr"))
        means.data = np.tile(self.shares[self.groups > 0], self.targets)
        return means

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """Values for all offsets from values for the curves, with zero for an offset that has no curve."""
        result = np.zeros((*values.shape[:-1], self.offsets))
        result[..., self.free] = values
        return result

    def shifts(self, posterior: CurvePosterior, samples: Samples, unknowns: np.ndarray) -> tuple[Offsets, Statics]:
        offsets = self.centre(samples.of(unknowns).reshape(self.targets, -1))
        return self.spread_out(offsets), unknowns[posterior.curves.size :]


def smooth(terms: Linearised, tuning: Tuning) -> tuple[Offsets, Statics, Tuning]:
    """Fit the shifts. Starting from `tuning`, knots are added and blunders lose their weight as the curves improve."""
    fit = _Smoother(terms)
    terms, count = fit.terms, len(fit.free)
    given, before = terms.wander[fit.free], np.asarray(tuning.wander, float)[fit.free]
    fitted, kept = np.isnan(given), np.asarray(tuning.kept, bool)
    cells, weight = max(int(tuning.cells), 1), kept.astype(float)
    wander = before if tuning.cells else free_wander(fit.curves(cells), fit.noise)
    for _ in range(_MOST_PASSES):
        least = fit.curves(cells).least_wander(fit.precision(cells))
        old = np.where(fitted, np.maximum(wander, least), given)
        posterior, samples = fit.posterior(cells, old, weight)
        unknowns = posterior.solve((terms.values * np.sqrt(weight)[:, None]).ravel())

        misfit = _misfits(terms, *fit.shifts(posterior, samples, unknowns))
        level = max(float(np.median(misfit[terms.dof > 0])), 1) if (terms.dof > 0).any() else 1
        kept, weight = misfit < BLUNDER * level, 1 / (1 + (misfit / (_HALF_WEIGHT * level)) ** 2)

        found = better_wander(old, posterior.roughness(unknowns), np.arange(count), slice(None))
        wander = np.where(fitted, np.maximum(found, least), given)
        coarse = posterior.curves.spacing > longest_cell(wander, fit.noise) or misfit[kept].mean() > _MISFIT
        if coarse and cells < fit.most_cells:
            cells = min(2 * cells, fit.most_cells)
        elif (np.abs(np.log(wander[fitted] / old[fitted])) < _STEADY_WANDER).all():
            break
    wander[fitted] = _rounded(wander[fitted], before[fitted])
    posterior, samples = fit.posterior(cells, wander, kept.astype(float))
    unknowns = posterior.solve((terms.values * kept[:, None]).ravel())
    return *fit.shifts(posterior, samples, unknowns), Tuning(np.asarray(cells), fit.spread_out(wander), kept)


def _rounded(wander: PerCurve, before: PerCurve) -> PerCurve:
    """Round the wander to whole steps. One within a step of its value `before` keeps that, so it cannot oscillate."""
    step = 2 ** (1 / _STEPS)
    stays = (before / step < wander) & (wander < before * step)
    return np.where(stays, before, 2 ** (np.round(_STEPS * np.log2(wander)) / _STEPS))


def _misfits(terms: Linearised, offsets: Offsets, statics: Statics) -> PerTarget:
    """Each target's chi2 for each degree of freedom."""
    shifts = np.concatenate([offsets, np.broadcast_to(statics, (len(offsets), len(statics)))], axis=-1)
    return ((terms.values - np.einsum("trs,ts->tr", terms.slope, shifts)) ** 2).sum(-1) / np.maximum(terms.dof, 1)


def _as_tuned(fit: _Smoother, tuning: Tuning) -> tuple[CurvePosterior, Samples]:
    return fit.posterior(int(tuning.cells), np.asarray(tuning.wander, float)[fit.free], np.asarray(tuning.kept, float))


def respond(terms: Linearised, tuning: Tuning, offsets: Offsets, statics: Statics) -> tuple[Offsets, Statics]:
    """Multiply some scores by the covariance of the shifts, which gives the change of the fit that they cause."""
    fit = _Smoother(terms)
    posterior, samples = _as_tuned(fit, tuning)
    scores = np.asarray(offsets, float)[:, fit.free]
    scores = scores - (scores @ fit.groups.T) @ fit.shares  # The transpose of `centre`.
    push = samples.matrix(posterior.curves.size).T @ scores.ravel()
    unknowns = posterior.solve(np.zeros(terms.values.size), np.concatenate([push, statics]))
    return fit.shifts(posterior, samples, unknowns)


def spread(terms: Linearised, tuning: Tuning) -> CurveUncertainty:
    """The uncertainty of the shifts."""
    fit = _Smoother(terms)
    time, shape = fit.terms.time, (fit.targets, len(fit.free))
    posterior, samples = _as_tuned(fit, tuning)
    values, vectors = np.linalg.eigh(posterior.static_covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))

    variance = posterior.variances(samples, fit.means() if len(fit.groups) else None).reshape(shape)
    effects = (posterior.static_effects(samples) @ root).reshape(*shape, len(root))
    variance += (fit.centre(effects.mT) ** 2).sum(1)
    curve, when = np.broadcast_arrays(np.arange(len(fit.free)), time[:, None])
    variance += posterior.curves.unresolved(curve, when) * posterior.prior.wander**2

    sigma = np.tile(np.where(fit.terms.sigma[: fit.offsets] > 0, np.nan, 0), (fit.targets, 1))
    sigma[:, fit.free] = np.where(fit.shows_rate | (when == fit.first_time), np.sqrt(variance), np.nan)
    rates = fit.shows_rate.sum() - fit.group_shows_rate.sum()
    return CurveUncertainty(
        sigma, root, np.asarray(rates + posterior.roughness(np.zeros(posterior.curves.size))[1].sum())
    )
