"""The entry point of `sync`, which runs its steps and refuses results that cannot be trusted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

import jaxtdoa as jt

from ..._errors import TableError, listed, quoted
from ..._files import Source
from ..._files.write import Destination, is_map
from ..._reading import read_detections
from ..._report import Report
from ..job import Job, like
from .clock_table import ClockReport, periodic
from .detections import NONE
from .inputs import SyncInputs, check_inputs
from .keeper import KeptTime
from .synced_table import synced_table
from .synchronise import Fate, NoTies, Synchronised, synchronise

# If the beacons' noise exceeds this share of the stations' typical distance, the data were misread or a position is
# wrong.
_GROSS_NOISE = 0.05
# People know the speed of sound to about this share.
_USUAL_DOUBT = 0.01
# With this many ties of one station and beacon, their mean has little noise left.
_SHOWS_STEADY = 10


def sync_table(
    detections: "Source | Sequence[Source]",
    stations: "Source | None",
    beacons: "Source | None",
    *,
    keeper: str | int | None = None,
    clocks: Destination | bool = None,
    output: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Put the detections of unsynchronised stations on one clock, as `jaxtdoa sync` does.

    The clocks may have any offset, and may drift, wander and jump. They are fitted to the detections of beacons (sync
    tags) at known positions. All detections are then corrected and grouped into pings. A detection that cannot be
    trusted is left out, and the summary counts it under its reason.

    Args:
        detections: A table or a list of tables, with `target`, `station`, and `toa` by the station's own clock, in
            seconds or as dates. A table is a path, or a Polars or pandas frame. An optional `epoch` labels the pings.
        stations: A table of `station` and its position, as for `solve_table`.
        beacons: A table of `target`, and either the `station` at which that beacon is mounted or a position. A beacon
            that moves has a row for each ping, labelled by `epoch`.
        keeper: The label of the station whose clock defines the time. By default the time has the median offset and
            the median drift of all clocks.
        clocks: A file for a table of the clocks, or `True` to return it as a second frame. It has `station`, `offset`
            (s), `drift` (s/s), `jumps`, `residual` (m), `unmatched` and `detections`.
        output: A file for the corrected detections: `.csv`, `.tsv` or `.parquet`.
        plot: A file for a picture of the clocks: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units. Give `speed` for sound. Here
            `position_sigma` also fits the stations' positions, and `speed_sigma` fits the speed as a function of time.

    Returns:
        A table that `solve_table` and `track_table` read with no options: `epoch`, `target`, `station`, `toa`, the
        station's position, `signal_speed` and `range_sigma`. It is a pandas frame if `detections`, or the first table
        of a list, is one. With `clocks=True` the result is the pair `(measurements, clocks)`.

    Raises:
        TableError: If a table cannot be read or written, `stations` or `beacons` is `None`, an option has an invalid
            value, no two stations heard enough of the same beacon pings, or the beacons' times fit very badly.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import sync_table
        >>> sent = np.cumsum(np.random.default_rng(0).uniform(20, 40, 30))
        >>> heard = pl.concat(
        ...     pl.DataFrame({"target": "sync", "station": name, "toa": (sent + 0.1 + offset).round(4)})
        ...     for name, offset in (("A", 0), ("B", 3600))
        ... )
        >>> stations = pl.DataFrame({"station": ["A", "B"], "x": [-150, 150], "y": 0})
        >>> beacons = pl.DataFrame({"target": ["sync"], "x": 0, "y": 0})
        >>> synced, clocks = sync_table(heard, stations, beacons, speed=1500, keeper="A", clocks=True)
        >>> clocks["offset"].round(3).abs().to_list()
        [0.0, 3600.0]
    """
    job = Job("sync", options, report, [detections, stations, beacons], output, plot, clocks=clocks)
    for name, table in (("--stations", stations), ("--beacons", beacons)):
        if table is None:
            raise TableError(
                f"sync needs {name}, as it fits the clocks to the flights from the beacons to the stations"
            )
    assert stations is not None and beacons is not None
    if is_map(job.files.table):
        raise TableError("measurements cannot be written as a map; name the output .csv, .tsv or .parquet")
    with job.stage("Reading"):
        inputs = check_inputs(*read_detections(detections, stations, beacons, job.options, job.notes), job.notes)
    number = None if keeper is None else _number_of(keeper, inputs)
    with job.stage("Fitting the clocks") as advance:
        synced = _synchronised(inputs, number, advance)
    kept = KeptTime.of(synced.fit, inputs.detections, synced.tied, number)
    with job.stage("Correcting the times"):
        rows, doubts = synced_table(inputs, synced, kept, job)
    told = ClockReport(inputs, synced, kept)
    of_clocks = told.table()
    job.files.write(rows, told.draw, clocks=of_clocks)
    notes, warnings = _fitted(inputs, synced)
    job.notes += [*told.notes(), *notes]
    if any(jump.station == number for jump in told.jumps):
        job.notes.append("the time does not follow the keeper's jumps: the other clocks carry it on")
    summary, warnings = told.summary(len(np.unique(synced.ping))), [*told.warnings(), *warnings, *doubts]
    job.finish(summary=summary, warning=warnings, hint=_survey_hints(inputs, synced))
    first = detections[0] if isinstance(detections, list | tuple) else detections
    return (like(first, rows), like(first, of_clocks)) if clocks is True else like(first, rows)


def _number_of(keeper: str | int, inputs: SyncInputs) -> int:
    stations = inputs.stations
    if (number := stations.places(pl.Series([str(keeper)]))[0]) is None:
        raise TableError(
            f"--keeper {quoted(keeper)} is not a station: {stations.table.origin.name} has {listed(stations.labels)}"
        )
    if (inputs.detections.source[inputs.detections.slices[number]] == NONE).all():
        remedy = "choose another, or if it sends a beacon, list its times of sending as its detections"
        raise TableError(f"the keeper {quoted(keeper)} detected no beacon, so nothing ties its clock: {remedy}")
    return number


def _synchronised(inputs: SyncInputs, keeper: int | None, advance: Callable[[int], None]) -> Synchronised:
    """Fit the clocks, and raise `TableError` if they cannot be tied or fit too badly to be believed."""
    labels, network = inputs.stations.labels, inputs.network
    remedy = "check --speed, the unit of toa, and the places of the stations and the beacons"
    if network.speed == jt.SPEED_OF_LIGHT:
        remedy += "; with no --speed, the speed of light is assumed"
    rounding = inputs.detections.resolution
    if rounding > _GROSS_NOISE * network.baselines.max():
        remedy = (
            f"toa is rounded to {rounding:g} s, which is {rounding * network.speed:.3g} m at {network.speed:.9g} m/s"
        )
        remedy += "; check --speed, or export the times with all their decimals"
    try:
        synced = synchronise(inputs.detections, network, keeper, advance)
    except NoTies as failure:
        if (is_open := failure.args[0]).any():
            raise TableError(
                f"{periodic([labels[each] for each in np.flatnonzero(is_open)])}; number the pings in a column 'epoch'"
            ) from None
        whom = "two stations together" if keeper is None else f"a station to the keeper {quoted(labels[keeper])}"
        # A clock is tied by `jumps.LASTING` pings, but `matching` needs more to tell which pings are the same.
        least = "six" if inputs.detections.ping is None else "four"
        raise TableError(
            f"no beacon ties {whom}: they must hear at least {least} of the same pings; {remedy}"
        ) from None
    noise = float(np.median(synced.fit.noise))
    if noise > _GROSS_NOISE * np.quantile(network.baselines, 0.75) * network.speed > 0:
        raise TableError(
            f"the beacons' times miss by {noise:.3g} m even on the best clocks, at {network.speed:.9g} m/s: {remedy}"
        )
    if not (synced.fate == Fate.KEPT).any():
        raise TableError(f"no ping was heard by two stations whose clocks are tied; {remedy}")
    return synced


def _survey_hints(inputs: SyncInputs, synced: Synchronised) -> list[str]:
    """Suggest `--position-sigma` if the beacons' residuals are mostly constant for each pair of station and beacon."""
    fit, detections = synced.fit, inputs.detections
    rows, residual = fit.ties.rows[fit.inlier], fit.residual[fit.inlier]
    paths = pl.DataFrame({"station": detections.station[rows], "source": detections.source[rows], "residual": residual})
    means = paths.group_by("station", "source").agg(pl.col("residual").mean(), pl.len())
    count, mean = means.filter(pl.col("len") >= _SHOWS_STEADY).select("len", "residual").to_numpy().T
    if fit.network.position_sigma.any() or 2 * count @ mean**2 <= residual @ residual:
        return []
    size = np.sqrt(count @ mean**2 / count.sum())
    return [
        f"the beacons' times miss steadily, by {size:.2g} m: if the stations' positions are only roughly known, "
        "--position-sigma fits them"
    ]


def _fitted(inputs: SyncInputs, synced: Synchronised) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings about the fitted speed and positions."""
    fit, stated, notes, warnings = synced.fit, inputs.network.speed, [], []
    is_asked = fit.network.speed_sigma is not None or fit.network.position_sigma.any()
    if is_asked and np.ptp(inputs.detections.source[fit.ties.rows]) == 0:
        return ["one beacon cannot tell the speed or the positions from the clocks, so they stay about as given"], []
    if fit.network.speed_sigma is not None:
        speeds = fit.speed(fit.posterior.curves.knots)
        text = f"the speed is fitted: {speeds.min():.6g} to {speeds.max():.6g} m/s"
        if inputs.network.speed_sigma is None:
            text = f"the beacons contradict a speed of {stated:g} m/s, so {text}"
        if abs(np.median(speeds) - stated) > 3 * (inputs.network.speed_sigma or _USUAL_DOUBT * stated):
            warnings.append(f"{text}. If that cannot be, a beacon or a station is misplaced, and the fixes are wrong")
        else:
            notes.append(text)
    if fit.network.position_sigma.any():
        moved = np.linalg.norm(fit.position - fit.network.position, axis=-1)
        farthest = quoted(inputs.stations.labels[moved.argmax()])
        notes.append(f"the stations moved by up to {moved.max():.3g} m, at {farthest}")
    return notes, warnings
