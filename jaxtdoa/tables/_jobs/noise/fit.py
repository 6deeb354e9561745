"""Fitting a table's noise levels: solve a sample, fit the levels to its linearised equations, and repeat.

Each round leaves out the previous round's outliers, so that they no longer bias the point at which the equations are
linearised. A track takes its levels from single fixes if those determine them well, and otherwise from windows of
epochs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

import jaxtdoa as jt

from ...._equations.structure import Structure
from ..._checked.measurement_table import Measurements
from ..._columns import STATION_SIGMAS
from ..job import Job
from ..packing.batches import Batch, batches
from ..packing.settings import solver_arguments
from ..packing.tracks import TrackBatch, tracks
from .blocks import Course, gather, join
from .levels import Level, scaled, wanted_levels
from .linearised import linearise
from .remarks import UNKNOWN, WELL_KNOWN, cannot_know, doubt, level_note
from .reml import GIVEN, estimate
from .sample import measurement_counts, some_fixes, some_stretches
from .scales import magnitude, station_spread

# The first round's sigmas: a share of the stations' spread for a length, and a number of radians or m/s. Too large is
# better than too small, because a track then does not follow the noise.
_FIRST_SHARE, _FIRST_ANGLE, _FIRST_RATE = 0.01, 0.02, 1.0
# The rounds end when no level's logarithm changes by more than this, or than half its standard error.
_SETTLED, _MOST_ROUNDS = 0.03, 8
# A level under this share of the numbers themselves is their rounding in float64.
_EXACT = 1e-12

PerLevel = Float[np.ndarray, " levels"]


class Tracking(NamedTuple):
    """What the fit needs to know if the table is to be tracked."""

    seconds: Float[np.ndarray, " fixes"]
    smooth: Callable[[TrackBatch], jt.Track]
    clocked: bool
    """Whether a clock model links the bias of each epoch to the next."""
    causal: bool


class _Solved(NamedTuple):
    batch: Batch
    """The batch with all its measurements, including the outliers."""
    state: jt.State
    usable: Bool[np.ndarray, "*fixes"]
    course: Course | None


class _Fit(NamedTuple):
    factor: PerLevel
    error: PerLevel
    exact: Bool[np.ndarray, " levels"]


# For each batch, by its index, and for each of its kinds: which measurements are outliers.
_Outliers = dict[int, list[Bool[np.ndarray, "*fixes observations"]]]
_Solver = Callable[[Measurements, _Outliers], Iterator[_Solved]]


def with_fitted_sigmas(
    table: Measurements, job: Job, tracking: Tracking | None = None
) -> tuple[Measurements, list[str]]:
    """Return the table with a number for every sigma that is `auto`, and any warnings. Each level gets a note.

    Raises:
        TableError: The table does not determine one of the levels.
    """
    if not (levels := wanted_levels(table, job.notes)):
        return table, []
    with job.stage("Fitting the noise"):
        sample, fit = some_fixes(table, [level.kinds for level in levels]), None
        if tracking is None or _epochs_may_tell(sample):
            fit = _settle(sample, levels, _solve_fixes, None)
        if tracking is not None and (fit is None or not (fit.error < WELL_KNOWN).all()):
            stretches, seconds = some_stretches(table, tracking.seconds)
            start = fit.factor if fit is not None and (fit.error < UNKNOWN).all() else None
            tracked = _settle(stretches, levels, _track_solver(tracking._replace(seconds=seconds)), start)
            fit = tracked if fit is None or tracked.error.max() < fit.error.max() else fit
    assert fit is not None
    warnings, causal = [], tracking is not None and tracking.causal
    for level, factor, error, exact in zip(levels, *fit):
        if exact or not error < UNKNOWN:
            raise cannot_know(table, level, exact)
        sigma = level.typical(sample) * factor
        job.notes.append(level_note(table, level, sigma, factor, error, causal))
        warnings.append(doubt(sample, level, sigma))
    return scaled(table, levels, list(fit.factor)), [text for text in warnings if text]


def _epochs_may_tell(sample: Measurements) -> bool:
    """Return whether single fixes can determine a track's levels. They would mistake a persistent error for noise."""
    lasting = any((sample.rows[name] > 0).any() for name in STATION_SIGMAS if name in sample.rows.columns)
    return not lasting and measurement_counts(sample, sample.kinds).max() > len(sample.axes) - sample.surface


def _settle(sample: Measurements, levels: list[Level], solve: _Solver, start: PerLevel | None) -> _Fit:
    """Repeat the rounds until the levels settle, starting from the factors `start` if those are given."""
    ratios = np.array([level.typical(sample) for level in levels])
    least = _EXACT * np.array([magnitude(sample, level) for level in levels]) / ratios
    factor = np.array([_first_sigma(sample, level) for level in levels]) / ratios if start is None else start
    numbers = [next((k for k, level in enumerate(levels) if kind in level.kinds), GIVEN) for kind in sample.kinds]
    error, outliers = np.full(len(levels), np.inf), {}
    for done in range(_MOST_ROUNDS):
        change, error, outliers = _round(solve(scaled(sample, levels, list(factor)), outliers), numbers, len(levels))
        # A level that other errors hide would fall without limit, and its measurements would then outweigh all the
        # rest.
        hidden = ~(error < 1)
        factor = factor * np.where(hidden, np.clip(change, 0.1, 10), change)
        settled = hidden | (np.abs(np.log(change)) < np.maximum(_SETTLED, error / 2))
        if (done and settled.all()) or (factor < least).any():
            break
    return _Fit(factor, error, factor < least)


def _first_sigma(sample: Measurements, level: Level) -> float:
    if level.unit == "m":
        return _FIRST_SHARE * (station_spread(sample, level) or magnitude(sample, level) or 1)
    return _FIRST_RATE if level.unit == "m/s" else _FIRST_ANGLE


def _round(solved: Iterator[_Solved], numbers: Sequence[int], count: int) -> tuple[PerLevel, PerLevel, _Outliers]:
    """Return the factors that correct the levels, their standard errors, and the outliers.

    `numbers` has each kind's level.
    """
    parts, origins = [], {}
    for number, each in enumerate(solved):
        if each.usable.any():
            structure, rows = linearise(each.batch, each.state)
            blocks, place = gather(structure, rows, numbers, each.usable, each.course)
            parts.append(blocks)
            origins[number] = structure, rows.sigma.shape, place
    if not any(len(part.track) for part in parts):
        return np.ones(count), np.full(count, np.inf), {}
    found, outliers, first = estimate(join(parts), count), {}, 0
    for number, (structure, shape, place) in origins.items():
        marked = np.zeros(shape, bool)
        marked.ravel()[place[found.outlier[first : first + len(place), : place.shape[1]]]] = True
        outliers[number], first = _by_kind(structure, marked), first + len(place)
    return found.factor, found.error, outliers


def _by_kind(structure: Structure, rows: Bool[np.ndarray, "*fixes rows"]) -> list[Bool[np.ndarray, "*fixes _"]]:
    """Split a mask of rows into the shapes of the observations, which have no entries for a prior or a reference."""
    kinds = np.split(rows, np.cumsum(structure.row_counts), axis=-1)[:-1]
    references = map(structure.reference, range(len(kinds)))
    return [kind if place is None else np.delete(kind, place, -1) for kind, place in zip(kinds, references)]


def _without(batch: Batch, outliers: list[Bool[np.ndarray, "*fixes _"]] | None) -> Batch:
    if outliers is None:
        return batch
    return replace(batch, observed=[np.where(out, np.nan, values) for out, values in zip(outliers, batch.observed)])


def _solve_fixes(sample: Measurements, outliers: _Outliers) -> Iterator[_Solved]:
    for number, batch in enumerate(batches(sample)):
        fix = jt.solve(batch.model, _without(batch, outliers.get(number)).observed, **solver_arguments(sample))
        # Two circles that do not meet give a degenerate fix with a residual, although there is no redundancy.
        usable = np.isfinite(np.asarray(fix.position)).all(-1) & (np.asarray(fix.status) != jt.Status.DEGENERATE)
        yield _Solved(batch, fix.state, usable, None)


def _track_solver(tracking: Tracking) -> _Solver:
    def solve(sample: Measurements, outliers: _Outliers) -> Iterator[_Solved]:
        for number, part in enumerate(tracks(sample, tracking.seconds)):
            track = tracking.smooth(replace(part, batch=_without(part.batch, outliers.get(number))))
            places = np.asarray(part.batch.model.stations.position)
            places = np.broadcast_to(places, (*part.time.shape, *places.shape[-2:]))
            course = Course(part.time, track.state, part.stations, places, tracking.clocked)
            usable = np.asarray(np.isfinite(np.asarray(track.position)).all(-1))
            yield _Solved(part.batch, track.state, usable, course)

    return solve
