"""Least squares for curves over time and for static unknowns, with each target's own unknown eliminated.

The whitened equations are b ≈ J x + Q u, where x holds the shared unknowns and u has one unknown for each target. Each
column of Q belongs to one target and has unit length, so eliminating u leaves the normal matrix N = JᵀJ − (QᵀJ)ᵀ(QᵀJ),
plus the prior. N is block tridiagonal in the curves, and the static unknowns, which are constant in time, form its
border.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .curves import Curves, PerCurve, Samples
from .tridiagonal import Matrix, Tridiagonal, syrk

Unknowns = Float[np.ndarray, " unknowns"]
"""The unknowns of the curves, followed by the static unknowns."""
PerSample = Float[np.ndarray, " samples"]

# No measurement sees a change that is common to all clocks, so N is singular. These fractions of its diagonal are added
# as Levenberg damping. The first outweighs the rounding of the factorisation, and the second that of the elimination.
_DAMPING, _DAMPING_OF_DATA = 3e-14, 1e-10
# Iterative refinement removes the effect of the damping. It ends when chi2 falls by less than this fraction.
_REFINED, _MOST_REFINEMENTS = 1e-12, 8
# A combination of static unknowns is undetermined if it keeps less than this fraction of the information that it had
# before the elimination. What it keeps then comes from the damping.
_UNSEEN = 1e-6
# QᵀJ is made dense in pieces of this many numbers.
_PIECE = 2**20


class Design(NamedTuple):
    """The whitened design matrix: the columns of J for the curves and for the static unknowns, and Q."""

    curves: sparse.csr_array
    statics: sparse.csr_array
    own: sparse.csr_array
    """The matrix Qᵀ. It has no rows if the targets' unknowns were eliminated already."""

    def projected(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The values, minus the part that the targets' own unknowns absorb."""
        return values - self.own.T @ (self.own @ values)


class CurvePrior(NamedTuple):
    """The Gaussian prior on the curves and the static unknowns. All its means are zero."""

    wander: PerCurve
    """By how much each curve's rate wanders in one second."""
    precision: PerCurve
    """About how much information the measurements of one cell have on each curve's value."""
    start: Float[np.ndarray, "curves 2"]
    """The information on each curve's first value and rate."""
    statics: Float[np.ndarray, " statics"]
    """The information on each static unknown."""


class CurvePosterior:
    """The factored normal equations: they solve for any right-hand side, and give variances."""

    def __init__(self, curves: Curves, rows: Design, prior: CurvePrior) -> None:
        self.curves, self.rows, self.prior = curves, rows, prior
        self.transitions, self.curve_of_transition = curves.transitions(prior.wander, prior.precision)
        self._bends = self.transitions.matrix(curves.size)
        self._belief = np.concatenate([np.zeros(curves.size), prior.statics])
        self._belief[curves.first_columns] = prior.start

        gross, absorbed = rows.curves.T @ rows.curves, rows.own @ rows.curves
        plain = sparse.csr_array(gross + self._bends.T @ self._bends + sparse.diags_array(self._belief[: curves.size]))
        damping = _DAMPING * plain.diagonal() + _DAMPING_OF_DATA * gross.diagonal()
        edges = curves.block_edges
        try:
            self._factor = Tridiagonal(edges, _windows(edges, plain, damping, absorbed))
        except np.linalg.LinAlgError:
            self._factor = Tridiagonal(edges, _windows(edges, plain, 1e3 * damping, absorbed))
        self._eliminate_curves(absorbed)

    def _eliminate_curves(self, absorbed: sparse.csr_array) -> None:
        """Find the static unknowns' covariance from the Schur complement, and how the curves depend on them."""
        rows, count = self.rows, len(self.prior.statics)
        self._follow, self.static_covariance = np.zeros((self.curves.size, 0)), np.zeros((0, 0))
        self.unseen = np.zeros((0, 0))
        """The orthogonal projector onto the changes of the static unknowns that nothing determines."""
        if not count:
            return
        of_statics, gross = sparse.csr_array(rows.own @ rows.statics), (rows.statics.T @ rows.statics).toarray()
        border = sparse.csr_array(rows.curves.T @ rows.statics - absorbed.T @ of_statics).toarray()
        self._follow = self._factor.solve(border)
        information = gross - (of_statics.T @ of_statics).toarray() - border.T @ self._follow
        # A prior, however weak, is real information.
        size = np.where(self.prior.statics > 0, self.prior.statics, np.diag(gross))
        scale = 1 / np.sqrt(np.where(size > 0, size, 1))
        values, vectors = np.linalg.eigh((information + np.diag(self.prior.statics)) * np.outer(scale, scale))
        seen, vectors = values > _UNSEEN, vectors * scale[:, None]
        basis = np.linalg.qr(vectors[:, ~seen])[0]
        self.unseen = basis @ basis.T
        root = (vectors - self.unseen @ vectors)[:, seen] / np.sqrt(values[seen])
        self.static_covariance = root @ root.T

    def solve(self, values: Float[np.ndarray, " rows"], push: Unknowns | float = 0.0) -> Unknowns:
        """The unknowns that fit `values` best. `push` is added to the right-hand side of the normal equations."""
        size, unknowns = self.curves.size, np.zeros(len(self._belief))
        for _ in range(_MOST_REFINEMENTS):
            left = self.residuals(values, unknowns)
            bending = self._bends.T @ (self._bends @ unknowns[:size])
            score = np.concatenate([self.rows.curves.T @ left - bending, self.rows.statics.T @ left])
            score += push - self._belief * unknowns
            statics = self.static_covariance @ (score[size:] - self._follow.T @ score[:size])
            step = np.concatenate([self._factor.solve(score[:size, None])[:, 0] - self._follow @ statics, statics])
            unknowns += step
            if abs(step @ score) < _REFINED * (left @ left + np.sum(push * unknowns)):
                break
        return unknowns

    def residuals(self, values: Float[np.ndarray, " rows"], unknowns: Unknowns) -> Float[np.ndarray, " rows"]:
        """The whitened residuals, with each target's own unknown at its least-squares value."""
        size = self.curves.size
        return self.rows.projected(values - self.rows.curves @ unknowns[:size] - self.rows.statics @ unknowns[size:])

    def variances(self, samples: Samples, means: sparse.csr_array | None = None) -> PerSample:
        """The variance of each sample, given the static unknowns.

        Each row of `means` holds the weights of a mean over some samples of one cell. For a sample that is part of such
        a mean, the result is the variance of its difference from that mean.
        """
        edges, result = self._factor.edges, np.empty(len(samples.columns))
        first, group = samples.columns[:, 0], np.full(len(result), -1)
        if means is not None:
            group[means.indices] = np.repeat(np.arange(len(means.indptr) - 1), np.diff(means.indptr))
        blocks = np.searchsorted(edges, first, "right") - 1
        order = np.argsort(blocks, kind="stable")
        starts = np.searchsorted(blocks[order], np.arange(len(edges)))
        centres = None if means is None else means @ samples.matrix(self.curves.size)
        for block, covariance in self._factor.inverse_windows():
            if not starts[block + 1]:
                break
            if not len(chosen := order[starts[block] : starts[block + 1]]):
                continue
            for part in np.array_split(chosen, 1 + len(chosen) * len(covariance) // (8 * _PIECE)):
                columns, weights = samples.columns[part] - edges[block], samples.weights[part]
                near = covariance[columns[:, :, None], columns[:, None]]
                result[part] = np.einsum("sj,sj->s", np.einsum("sij,si->sj", near, weights), weights)
                if centres is not None and (inside := group[part] >= 0).any():
                    groups, place = np.unique(group[part][inside], return_inverse=True)
                    centre = sparse.csr_array(centres[groups][:, edges[block] : edges[block] + len(covariance)])
                    shared = centre @ covariance
                    cross = np.einsum("sk,sk->s", shared[place[:, None], columns[inside]], weights[inside])
                    result[part[inside]] += (centre.toarray() * shared).sum(-1)[place] - 2 * cross
        return np.maximum(result, 0)

    def static_effects(self, samples: Samples) -> Matrix:
        """By how much each sample falls as each static unknown grows."""
        return samples.matrix(self.curves.size) @ self._follow

    def roughness(self, unknowns: Unknowns) -> tuple[PerCurve, PerCurve]:
        """For each curve, the prior's chi2, and the effective number of unknowns that the measurements determine."""
        count, curve = len(self.prior.wander), self.curve_of_transition
        decided = np.bincount(curve, 1 - self.variances(self.transitions), count)
        return np.bincount(curve, self.transitions.of(unknowns) ** 2, count), np.maximum(decided, 0)


def _windows(
    edges: Int[np.ndarray, " edges"], plain: sparse.csr_array, damping: Unknowns, absorbed: sparse.csr_array
) -> Iterator[Matrix]:
    """For each block, its terms of N as a dense square over that block and the next."""
    absorbed.sort_indices()
    filled = np.flatnonzero(np.diff(absorbed.indptr))
    first = absorbed.indices[absorbed.indptr[filled]]
    absorbed, starts = absorbed[filled[np.argsort(first, kind="stable")]], np.searchsorted(np.sort(first), edges)
    for block, (low, high) in enumerate(pairwise(edges)):
        width = edges[min(block + 2, len(edges) - 1)] - low
        window = np.zeros((width, width), order="F")
        window[: high - low] = _dense(plain, low, high, low, width)
        window[np.diag_indices(high - low)] += damping[low:high]
        for start in range(starts[block], starts[block + 1], step := _PIECE // width + 1):
            piece = _dense(absorbed, start, min(start + step, starts[block + 1]), low, width)
            window = syrk(-1.0, piece.T, 1.0, window, overwrite_c=True)
        yield window


def _dense(matrix: sparse.csr_array, top: int, bottom: int, left: int, width: int) -> Matrix:
    """Some rows as a dense array, from the column `left` on. Slicing with SciPy costs ten times as much.

    The rows must have no entry beyond `width` columns from there.
    """
    starts = matrix.indptr[top : bottom + 1]
    entries = slice(starts[0], starts[-1])
    rows, columns = np.repeat(np.arange(bottom - top), np.diff(starts)), matrix.indices[entries] - left
    result, inside = np.zeros((bottom - top, width)), columns >= 0
    result[rows[inside], columns[inside]] = matrix.data[entries][inside]
    return result
