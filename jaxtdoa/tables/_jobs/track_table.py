"""The job `track`, which estimates each target's track from a table of measurements."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import polars as pl

import jaxtdoa as jt

from ..._track.calls.stations import TooManyErrors
from .._checked.epochs import fix_times
from .._checked.measurement_table import Measurements
from .._errors import TableError
from .._files import Source
from .._files.write import Destination
from .._report import Report
from .advice.hints import hints
from .advice.units import unit_hints
from .job import Job
from .motion_options import MotionOptions, causal_note, fitted_levels, with_running_bias
from .noise.fit import Tracking, with_fitted_sigmas
from .packing.batches import Batch
from .packing.settings import solver_arguments
from .packing.tracks import TrackBatch, target_numbers, tracks
from .results import Results, count_statuses
from .satellites import is_gnss, with_lasting_errors
from .track_offsets import heard_stations, offset_hint, offset_summary, offset_table


def track_table(
    measurements: "Source | Sequence[Source]",
    stations: "Source | None" = None,
    *,
    acceleration: float | Sequence[float] | str | None = None,
    jerk: float | Sequence[float] | str | None = None,
    damping: float | str | None = None,
    clock_noise: Sequence[float | str | None] | str | None = None,
    control: Sequence[float] | str | None = None,
    motion: jt.Motion | None = None,
    causal: bool = False,
    jackknife: bool = True,
    output: Destination = None,
    residuals: Destination | bool = None,
    offsets: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Estimate each target's track from all its epochs together, as `jaxtdoa track` does.

    An epoch's time is taken from the column `time`, else from its earliest `toa`, else from `epoch` if that is a number
    of seconds or a date. An epoch may have a single measurement. Arguments that take several numbers also accept the
    command's text, such as `"1,1,0.1"`.

    Args:
        measurements: A table or a list of tables, as for `solve_table`. Each value of `target` gets its own track.
        stations: A table of `station` and its position, as for `solve_table`.
        acceleration: The process noise of a constant-velocity model: by how many m/s the velocity wanders in one
            second. Give one number, or one for each axis, which on the Earth are east, north and up. By default one
            number is fitted to each track.
        jerk: Selects a constant-acceleration model instead, and says by how many m/s² the acceleration wanders in one
            second. Give one number, one for each axis, or `"auto"` to fit it.
        damping: The time constant, in seconds, with which the velocity decays, or `"auto"` to fit it.
        clock_noise: By how many metres the clock bias, and by how many m/s its drift, wander in one second. Either may
            be `"auto"`. By default the bias and drift are independent from one epoch to the next.
        control: A known, constant acceleration such as gravity, in m/s² along each axis of a local frame.
        motion: Any `Motion`, in place of `acceleration`, `jerk` and `damping`.
        causal: Whether to filter rather than smooth, so that each epoch uses only itself and earlier ones. A noise
            level that is not given is still fitted to the whole recording first, and a note says so.
        jackknife: Whether to widen the standard deviations for errors that persist at a station. It has no effect
            with `causal`.
        output: A file for the tracks, in any format of `solve_table`.
        residuals: A file for each measurement's residual, or `True` to return the residuals as a second frame.
        offsets: A file for the stations' fitted offsets, which need an `offset_sigma`. It has `target`, `station`,
            `offset` and `sigma_offset`, in metres in addition to any `range_offset`.
        plot: A file for a picture of the tracks: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units.

    Returns:
        One row for each target and epoch, in order of time. It has the columns of `solve_table`, and also `time`, the
        velocity in m/s and each noise level that was fitted. It is a pandas frame if `measurements` is one. With
        `residuals=True` the result is the pair `(tracks, residuals)`.

    Raises:
        TableError: If a table cannot be read or written, the epochs have no times, an option has an invalid value, or
            the arguments describe two different motion models.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import track_table
        >>> anchors = pl.DataFrame({"station": list("ABCD"), "x": [0, 30, 30, 0], "y": [0, 0, 20, 20]})
        >>> path = pl.DataFrame({"time": np.arange(20.0)}).join(anchors, how="cross")
        >>> east, north = 5 + path["time"] - path["x"], 4 + path["time"] / 2 - path["y"]
        >>> ranges = path.select("time", "station", range=(east**2 + north**2).sqrt())
        >>> track = track_table(ranges, anchors, acceleration=0.1, range_sigma=0.1, bias=False)
        >>> track.select(pl.col("time", "x", "y", "vx", "vy").round(1), "status").row(10)
        (10.0, 15.0, 9.0, 1.0, 0.5, 'ok')
    """
    job = Job("track", options, report, [measurements, stations], output, plot, residuals, offsets)
    moving = MotionOptions.of(acceleration, jerk, damping, clock_noise, control, motion)
    with job.stage("Reading"):
        table = job.read(measurements, stations, by_time=True)
    fits_offsets = "offset_sigma" in table.rows.columns
    if offsets is not None and not fits_offsets:
        raise TableError("--offsets writes the fitted offsets of ranges, so it needs --offset-sigma, or such a column")
    _check_named(table, job.notes)
    ranges, heard = table.kinds.index("range") if "range" in table.kinds else None, []
    from_satellites = is_gnss(table) and not (fits_offsets and (table.rows["offset_sigma"] > 0).any())
    seconds, time = _times(table, job.notes)
    with jax.enable_x64(True):
        keywords = moving.keywords(table, job.notes)
    table, levels = with_running_bias(table) if "clock" in keywords else table, {}
    smoothing: dict[str, Any] = solver_arguments(table) | keywords | {"jackknife": False}
    tracking = Tracking(seconds, partial(_track, table=table, arguments=smoothing), "clock" in keywords, causal)
    table, doubts = with_fitted_sigmas(table, job, tracking)
    results = Results(table, job, residuals is True, time, np.argsort(seconds, kind="stable"))
    with job.stage("Tracking", table.labels.height) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With causal=True")  # A note says so, in the command's own terms.
        arguments: dict[str, Any] = solver_arguments(table) | keywords | {"causal": causal}
        arguments["jackknife"] = jackknife and not causal
        for part in tracks(table, seconds):
            track = _track(part, table, arguments)
            if from_satellites and ranges is not None:
                track = with_lasting_errors(track, part.batch, ranges, causal)
            if ranges is not None and (fits_offsets or not from_satellites):
                heard.append(heard_stations(part, track, ranges))
            levels = fitted_levels(track, keywords)
            results.add(*_as_fixes(part, track), **_further_columns(part, track, levels, table, jerk is not None))
            advance(len(part.batch.fixes))
    if causal and levels:
        job.notes.append(causal_note(list(levels)))
    fitted = offset_table(pl.concat(heard), table) if fits_offsets else None
    fixes, given = results.write(measurements, fitted)
    summary = [_summary(fixes, target_numbers(table).max() + 1, list(levels))]
    advice = hints(table, fixes, results.misfits, job.retry, tracked=True, too_stiff=moving.too_stiff(table))
    if fitted is not None and fitted.height:
        summary.append(offset_summary(fitted))
    elif heard and not unit_hints(table, failed=False):
        advice += offset_hint(pl.concat(heard))
    job.finish(summary=summary, warning=doubts, hint=advice)
    return given


def _check_named(table: Measurements, notes: list[str]) -> None:
    """Check that stations can be recognised from epoch to epoch, which errors that persist require.

    Stations with no labels are identified by the order of the rows.
    """
    sigmas, place = {"offset_sigma", "position_sigma"} & set(table.rows.columns), pl.struct(table.axes)
    if not sigmas or "station" in table.headers:
        return
    if not table.rows.select((place.n_unique().over("station") > 1).any()).item():
        return
    cause = "the stations have no names, and do not keep their order and places"
    if "offset_sigma" in sigmas:
        raise table.origin.error(f"{cause}, so none can have an offset of its own: add a column 'station'")
    if 2 * table.rows.select(place.n_unique()).item() < table.rows.height:  # The stations are not moving.
        notes.append(
            table.origin.message(
                f"{cause}, so position_sigma is taken as independent between epochs: add a column 'station'"
            )
        )


def _track(part: TrackBatch, table: Measurements, arguments: dict[str, Any]) -> jt.Track:
    """Call `track` on one batch. Too many persistent errors are the table's fault, so they raise `TableError`."""
    try:
        names: dict[str, Any] = (
            {} if part.stations is None else {"jackknife" if arguments["jackknife"] else "labels": part.stations}
        )
        return jt.track(part.batch.model, part.batch.observed, part.time, **arguments | names)
    except TooManyErrors as error:
        raise table.origin.error(f"{str(error)[0].lower()}{str(error)[1:]}") from None


def _further_columns(
    part: TrackBatch, track: jt.Track, levels: dict[str, np.ndarray], table: Measurements, accelerates: bool
) -> dict[str, np.ndarray]:
    """Return the columns that a track has and a table of single fixes does not."""
    real = part.arrangement >= 0
    columns = {name: level[np.nonzero(real)[0]] for name, level in levels.items()}
    if accelerates and track.motion_state is not None:
        columns |= {f"a{axis}": values for axis, values in zip(table.axes, np.asarray(track.motion_state)[real].T)}
    if track.clock_jump is not None:
        columns["clock_jump"] = np.asarray(track.clock_jump)[real]
    return columns


def _times(table: Measurements, notes: list[str]) -> tuple[np.ndarray, pl.Series]:
    """Return each fix's seconds since the first fix, which a float holds precisely, and its time for the output."""
    if (times := fix_times(table)) is None:
        raise table.origin.error(
            "a track needs to know when each row was measured: give --column time=HEADER, or an epoch that is a number "
            "of seconds or a date"
        )
    if untimed := times.seconds.null_count():
        notes.append(table.origin.message(f"{untimed:,} epochs have no time, so they come last and get no fix"))
    return (times.seconds - times.seconds.sort(nulls_last=True)[:1]).cast(pl.Float64).to_numpy(), times.typed


def _as_fixes(part: TrackBatch, track: jt.Track) -> tuple[Batch, jt.Fix]:
    """Flatten a batch of tracks into a batch of fixes, without the padding."""
    real, batch = part.arrangement >= 0, part.batch
    batch = replace(batch, fixes=batch.fixes[part.arrangement[real]], sources=[each[real] for each in batch.sources])
    parts = {field.name: getattr(track, field.name) for field in fields(jt.Fix)}
    return batch, jt.Fix(**jax.tree.map(lambda array: np.asarray(array)[real], parts))


def _summary(fixes: pl.DataFrame, count: int, levels: list[str]) -> str:
    text = f"{count:,} {'track' if count == 1 else 'tracks'}, {count_statuses(fixes)}"
    for name in levels:
        if len(fitted := fixes[name].drop_nulls()):
            ends = dict.fromkeys(f"{end:.3g}" for end in (fitted.min(), fitted.max()))
            text += f"; fitted {name} {' to '.join(ends)}"
    if "clock_jump" in fixes.columns and (jumps := (fixes["clock_jump"] != 0).sum()):
        text += f"; the clock jumps {'once' if jumps == 1 else f'{jumps:,} times'}"
    return text
