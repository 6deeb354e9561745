"""A table of measurements in, each target's track out."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.epochs import fix_times
from .._checked.measurement_table import Measurements
from .._errors import TableError, quoted
from .._files import Source
from .._files.write import Destination
from .._report import Report
from .hints import hints
from .job import Job
from .packing.batches import Batch
from .packing.settings import solver_arguments
from .packing.tracks import Tracks, target_numbers, tracks
from .results import Results, count_statuses


def track_table(
    measurements: "Source | Sequence[Source]",
    stations: "Source | None" = None,
    *,
    acceleration: float | Sequence[float] | str | None = None,
    causal: bool = False,
    jackknife: bool = True,
    output: Destination = None,
    residuals: Destination | bool = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Fix each target from all its epochs together, as `jaxtdoa track` does.

    The other arguments are those of `solve_table`. The time is the column `time`, else an epoch's earliest `toa`, else
    `epoch` where that is a number or a date.

    Args:
        acceleration: By how many m/s the velocity wanders in one second: a number, or one for each axis, which on the
            Earth are east, north and up. By default it is fitted to each track.
        causal: Each epoch uses only itself and earlier ones.
        jackknife: Whether to widen the sigmas of a track that is not causal, for errors that persist at a station.

    Returns:
        The columns of `solve_table` and `time`, in one row for each target and time, in order of time.
    """
    job = Job("track", options, report, [measurements, stations], output, plot, residuals)
    wander = _acceleration(acceleration)
    with job.stage("Reading"):
        table = job.read(measurements, stations, by_time=True)
    if wander is not None and wander.shape not in ((), (len(table.axes),)):
        raise TableError(f"--acceleration takes one number, or one for each of the {len(table.axes)} axes")
    if wander is not None and table.options.static:
        job.notes.append("--acceleration is left out: with --static the target is at rest")
    seconds, time = _times(table, job.notes)
    results = Results(table, job, residuals is True, time, np.argsort(seconds, kind="stable"))
    with job.stage("Tracking", table.labels.height) as advance:
        arguments = solver_arguments(table) | {"acceleration": wander, "causal": causal}
        for part in tracks(table, seconds):
            widen: Any = jackknife and not causal and (True if part.stations is None else part.stations)
            track = jt.track(part.batch.model, part.batch.observed, part.time, jackknife=widen, **arguments)
            fitted = {"acceleration": np.asarray(track.acceleration)[np.nonzero(part.arrangement >= 0)[0], 0]}
            results.add(*_as_fixes(part, track), **(fitted if wander is None and not table.options.static else {}))
            advance(len(part.batch.fixes))
    fixes, given = results.write(measurements)
    job.finish(summary=[_summary(fixes, target_numbers(table).max() + 1)], hint=hints(table, fixes, tracked=True))
    return given


def _acceleration(given: float | Sequence[float] | str | None) -> np.ndarray | None:
    if given is None:
        return None
    try:
        values = np.squeeze(np.asarray(given.split(",") if isinstance(given, str) else given, float))
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if not ((values > 0) & (values < math.inf)).all():
        raise TableError(f"--acceleration takes a number above 0, or one for each axis as 1,1,0.1, not {quoted(given)}")
    return values


def _times(table: Measurements, notes: list[str]) -> tuple[np.ndarray, pl.Series]:
    """Each fix's seconds since the first, which a float holds to the nanosecond, and its time as it is given back."""
    if (times := fix_times(table)) is None:
        raise table.origin.error(
            "a track needs to know when each row was measured: give --column time=HEADER, or an epoch that is a number "
            "of seconds or a date"
        )
    if untimed := times.seconds.null_count():
        notes.append(table.origin.message(f"{untimed:,} epochs have no time, so they come last and get no fix"))
    return (times.seconds - times.seconds.sort(nulls_last=True)[:1]).cast(pl.Float64).to_numpy(), times.typed


def _as_fixes(part: Tracks, track: jt.Track) -> tuple[Batch, jt.Fix]:
    """One after another, without the padding."""
    real, batch = part.arrangement >= 0, part.batch
    batch = replace(batch, fixes=batch.fixes[part.arrangement[real]], sources=[each[real] for each in batch.sources])
    parts = {field.name: getattr(track, field.name) for field in fields(jt.Fix)}
    return batch, jt.Fix(**jax.tree.map(lambda array: np.asarray(array)[real], parts))


def _summary(fixes: pl.DataFrame, count: int) -> str:
    text = f"{count:,} {'track' if count == 1 else 'tracks'}, {count_statuses(fixes)}"
    if "acceleration" in fixes.columns and len(fitted := fixes["acceleration"].drop_nulls()):
        ends = dict.fromkeys(f"{end:.3g}" for end in (fitted.min(), fitted.max()))
        text += f"; fitted acceleration {' to '.join(ends)}"
    return text
