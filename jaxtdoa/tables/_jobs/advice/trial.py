"""Whether the first fixes of a reading bear it out.

A user's sigmas are often guesses, so chi2 alone cannot tell: with a sigma of 1 m, any numbers fit in a small room. The
test here needs no sigma. The fixes are solved as they were read, and again with the stations shuffled among each
fix's rows. Only under a right reading do the first fit far better than the second.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int

import jaxtdoa as jt

from ..._checked.conversions import FIX, IS_REFERENCE
from ..._checked.measurement_table import Measurements
from ..._columns import VELOCITY
from ..._guess.scales import span_of
from ..packing.batches import batches

# Every trial has this many fixes and shuffles of each, so that trials share their compiled code.
_FIXES, _SHUFFLES = 16, 7
# A fix with more rows is many fixes in one, and would take long to compile.
_MOST_ROWS = 64
# The residuals must be at most this share of the shuffled ones. Below the least, they are rounding.
_MOST_SHARE, _LEAST_SHARE = 0.25, 1e-4
# Two fixes are checks of their own if they differ by this share, in their places and in the pattern of their values.
_APART = 0.1
_SOLVED = (jt.Status.OK, jt.Status.AMBIGUOUS, jt.Status.POOR_FIT)


@dataclass(frozen=True)
class Fit:
    """How a reading's first fixes fit, where they fit far better than the shuffled ones."""

    evidence: float
    """Minus log10 of the chance that unrelated numbers would fit as well."""
    position: Float[np.ndarray, " axes"]
    """The median of the fixes."""
    span: float
    dof: int
    """Of all the fixes that were tried."""
    poor: bool
    """Whether most are `POOR_FIT`, as the sigmas are too small."""

    def agrees_with(self, other: "Fit") -> bool:
        """Whether two readings put the targets in one place."""
        if self.position.shape != other.position.shape:
            return False
        return bool(np.linalg.norm(self.position - other.position) < _APART / 10 * min(self.span, other.span))


def fixes_to_try(measurements: Measurements) -> Int[np.ndarray, " fixes"]:
    """Some fixes, spread over the table, that have a measurement to spare. None unless most have one."""
    rows, fixes = measurements.rows, measurements.labels.height
    measured = rows.select(pl.sum_horizontal(pl.col(measurements.kinds).is_not_null())).to_series().to_numpy()
    counts = np.bincount(rows[FIX].to_numpy(), measured, fixes)
    unknowns = len(measurements.axes) - measurements.surface - len(measurements.options.prior or ())
    unknowns += "range" in measurements.kinds and measurements.options.bias
    found = np.flatnonzero((counts > unknowns) & (np.bincount(rows[FIX].to_numpy(), minlength=fixes) <= _MOST_ROWS))
    if 2 * len(found) < np.count_nonzero(counts) or not len(found):
        return found[:0]
    return found[np.unique(np.linspace(0, len(found) - 1, _FIXES).astype(int))]


def try_fixes(measurements: Measurements, fixes: Int[np.ndarray, " fixes"]) -> Fit | None:
    """None unless most fixes are solved, with a measurement to spare, and fit far better than the shuffled ones."""
    chi2, dof, status = np.full((3, (1 + _SHUFFLES) * _FIXES), np.nan)
    position, patterns_differ = np.full((len(chi2), len(measurements.axes)), np.nan), False
    for batch in batches(_with_shuffles(measurements, np.resize(fixes, _FIXES))):
        fix = jt.solve(batch.model, batch.observed)
        chi2[batch.fixes], dof[batch.fixes], status[batch.fixes] = fix.chi2, fix.dof, fix.status
        position[batch.fixes] = fix.position
        patterns_differ |= _patterns_differ(batch.observed[0][batch.fixes < len(fixes)])
    own, shuffled = slice(len(fixes)), chi2[_FIXES:][np.isfinite(chi2[_FIXES:])]
    checked = np.isin(status[own], _SOLVED) & (dof[own] > 0)
    if 2 * checked.sum() <= len(fixes) or not np.any(shuffled > 0):
        return None
    share = np.sqrt(np.median(np.where(checked, chi2[own], np.inf)) / max(np.median(shuffled), np.finfo(float).tiny))
    position, span = position[own][checked], span_of(measurements)
    # A target at rest repeats one check. However far it moves, it is given credit for only two.
    checks = 1 + (patterns_differ and np.linalg.norm(np.ptp(position, axis=0)) > _APART * span)
    evidence = -np.log10(max(share, _LEAST_SHARE)) * np.median(dof[own][checked]) * checks
    if not share <= _MOST_SHARE:
        return None
    poor = np.mean(status[own] == jt.Status.POOR_FIT) > 0.5
    return Fit(float(evidence), np.median(position, axis=0), span, int(dof[own][checked].sum()), bool(poor))


def _patterns_differ(values: Float[np.ndarray, "fixes slots"]) -> bool:
    """Whether fixes differ by more than a constant that is added to all their values."""
    known = np.ma.masked_invalid(values)
    patterns = known - known.mean(1, keepdims=True)
    return bool(known.count()) and bool(np.ma.ptp(patterns, 0).max() > _APART * np.ma.ptp(patterns))


def _with_shuffles(measurements: Measurements, fixes: Int[np.ndarray, " fixes"]) -> Measurements:
    """These fixes, and then copies of them in which each measurement has some other row's station."""
    copies = np.tile(fixes, 1 + _SHUFFLES)
    starts = np.searchsorted(measurements.rows[FIX].to_numpy(), np.arange(measurements.labels.height + 1))
    fix = np.repeat(np.arange(len(copies), dtype=np.int32), np.diff(starts)[copies])
    rows = measurements.rows[np.concatenate([np.arange(*starts[each : each + 2].tolist()) for each in copies])]
    counts = [pl.col(measurements.kinds).is_not_null(), *([IS_REFERENCE] if IS_REFERENCE in rows.columns else [])]
    moves = rows.select(pl.any_horizontal(counts).fill_null(False)).to_series().to_numpy() & (fix >= _FIXES)
    order, moving = np.arange(len(fix)), np.flatnonzero(moves)
    order[moving] = moving[np.lexsort((np.random.default_rng(0).random(len(moving)), fix[moving]))]
    places = [name for name in (*measurements.axes, *VELOCITY) if name in rows.columns]
    rows = rows.with_columns(pl.Series(FIX, fix), *rows.select(places)[order])
    return replace(measurements, rows=rows, labels=measurements.labels[copies])
