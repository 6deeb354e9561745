"""Testing a reading of a table on its first fixes.

A user's sigmas are often guesses, so chi2 alone cannot decide: with a sigma of 1 m, any numbers fit in a small room.
This permutation test needs no sigma. The fixes are solved as they were read, and again with the stations shuffled among
each fix's rows. Only under a correct reading do the originals fit far better than the shuffled copies.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

import jaxtdoa as jt

from ..._checked.conversions import FIX, IS_REFERENCE
from ..._checked.measurement_table import Measurements
from ..._checked.transmitters import TRANSMITTER
from ..._columns import VELOCITY
from ..._guess.scales import common_height, span_of
from ..packing.batches import batches

# Every trial has this many fixes and shuffles of each, so that trials share their compiled code.
_FIXES, _SHUFFLES = 16, 7
# A fix with more rows than this is probably many fixes merged, and would take long to compile.
_MOST_ROWS = 64
# The residuals must be at most `_MOST_SHARE` of the shuffled ones. Below `_LEAST_SHARE`, they are rounding error.
_MOST_SHARE, _LEAST_SHARE = 0.25, 1e-4
# Two fixes are independent checks if they differ by this share, both in position and in the pattern of their values.
_APART = 0.1
_SOLVED = (jt.Status.OK, jt.Status.AMBIGUOUS, jt.Status.POOR_FIT)


@dataclass(frozen=True)
class Fit:
    """The result of a trial in which the fixes fitted far better than the shuffled copies."""

    evidence: float
    """Minus log10 of the chance that unrelated numbers would fit as well."""
    position: Float[np.ndarray, " axes"]
    """The median of the fixes."""
    span: float
    dof: int
    """The total degrees of freedom of the fixes that were tried."""
    poor: bool
    """Whether most are `POOR_FIT`, as the sigmas are too small."""
    height_is_open: bool
    """Whether some are `DEGENERATE`, as they lie in the plane of level stations."""

    def agrees_with(self, other: "Fit") -> bool:
        """Whether two readings put the targets in one place."""
        if self.position.shape != other.position.shape:
            return False
        return bool(np.linalg.norm(self.position - other.position) < _APART / 10 * min(self.span, other.span))


def fixes_to_try(measurements: Measurements) -> Int[np.ndarray, " fixes"]:
    """Choose some redundant fixes, spread over the table. None are chosen unless most fixes are redundant."""
    sizes = np.bincount(measurements.rows[FIX].to_numpy(), minlength=measurements.labels.height)
    counts = _distinct_measurements(measurements)
    found = np.flatnonzero((counts > _unknowns(measurements)) & (sizes <= _MOST_ROWS))
    if 2 * len(found) < np.count_nonzero(counts) or not len(found):
        return found[:0]
    return found[np.unique(np.linspace(0, len(found) - 1, _FIXES).astype(int))]


def _distinct_measurements(measurements: Measurements) -> Float[np.ndarray, " fixes"]:
    """Count each fix's measurements. A repeat from the same position is no further check, so it is not counted."""
    rows = measurements.rows
    ends = [name for name in (*measurements.axes, "reference", TRANSMITTER) if name in rows.columns]
    places = rows.group_by(FIX, *ends).agg(pl.col(measurements.kinds).is_not_null().any())
    measured = places.select(pl.sum_horizontal(measurements.kinds)).to_series().to_numpy()
    return np.bincount(places[FIX].to_numpy(), measured, measurements.labels.height)


def _unknowns(measurements: Measurements) -> int:
    biased = "range" in measurements.kinds and measurements.options.bias
    return len(measurements.axes) - measurements.surface - len(measurements.options.prior or ()) + biased


def try_fixes(measurements: Measurements, fixes: Int[np.ndarray, " fixes"]) -> Fit | None:
    """Run the trial.

    It returns None unless most fixes are solved, are redundant, and fit far better than if shuffled.
    """
    chi2, dof, status = np.full((3, (1 + _SHUFFLES) * _FIXES), np.nan)
    position, patterns_differ = np.full((len(chi2), len(measurements.axes)), np.nan), False
    for batch in batches(_with_shuffles(measurements, np.resize(fixes, _FIXES))):
        fix = jt.solve(batch.model, batch.observed)
        chi2[batch.fixes], dof[batch.fixes], status[batch.fixes] = fix.chi2, fix.dof, fix.status
        position[batch.fixes] = fix.position
        patterns_differ |= _patterns_differ(batch.observed[0][batch.fixes < len(fixes)])
    own, shuffled = slice(len(fixes)), chi2[_FIXES:][np.isfinite(chi2[_FIXES:])]
    checked = _solved(measurements, status[own], position[own]) & (dof[own] > 0)
    if 2 * checked.sum() <= len(fixes) or not np.any(shuffled > 0):
        return None
    share = np.sqrt(np.median(np.where(checked, chi2[own], np.inf)) / max(np.median(shuffled), np.finfo(float).tiny))
    position, span = position[own][checked], span_of(measurements)
    # A target at rest repeats one check. However far it moves, it is given credit for only two.
    checks = 1 + (patterns_differ and np.linalg.norm(np.ptp(position, axis=0)) > _APART * span)
    distinct = np.minimum(dof[own], _distinct_measurements(measurements)[fixes] - _unknowns(measurements))
    evidence = -np.log10(max(share, _LEAST_SHARE)) * np.median(distinct[checked]) * checks
    if not share <= _MOST_SHARE:
        return None
    poor = np.mean(status[own] == jt.Status.POOR_FIT) > 0.5
    height_is_open = np.any(status[own][checked] == jt.Status.DEGENERATE)
    spare = int(dof[own][checked].sum())
    return Fit(float(evidence), np.median(position, axis=0), span, spare, bool(poor), bool(height_is_open))


def _solved(
    measurements: Measurements, status: Float[np.ndarray, " fixes"], position: Float[np.ndarray, "fixes axes"]
) -> Bool[np.ndarray, " fixes"]:
    """Mark the fixes that test the reading. A target in the plane of level stations counts, though it is degenerate."""
    solved = np.isin(status, _SOLVED)
    if common_height(measurements) is not None:
        # A fix that is degenerate because it ran far away checks nothing.
        centre = np.median(measurements.rows.select(measurements.axes).drop_nulls().to_numpy(), axis=0)
        near = np.linalg.norm(position - centre, axis=1) < span_of(measurements)
        solved |= near & (status == jt.Status.DEGENERATE)
    return solved


def _patterns_differ(values: Float[np.ndarray, "fixes slots"]) -> bool:
    """Whether fixes differ by more than a constant that is added to all their values."""
    known = np.ma.masked_invalid(values)
    patterns = known - known.mean(1, keepdims=True)
    return bool(known.count()) and bool(np.ma.ptp(patterns, 0).max() > _APART * np.ma.ptp(patterns))


def _with_shuffles(measurements: Measurements, fixes: Int[np.ndarray, " fixes"]) -> Measurements:
    """Return these fixes, followed by copies in which the stations are shuffled among each fix's measurements."""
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
