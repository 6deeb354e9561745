"""Detections on drifting clocks in, a table of measurements on one clock out."""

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
from .inputs import Inputs, check_inputs
from .keeper import KeptTime
from .synced_table import synced_table
from .synchronise import Fate, NoTies, Synchronised, synchronise

# Beacons whose noise is this share of the stations' usual distance were misread or misplaced.
_GROSS_NOISE = 0.05
# People know the speed of sound to about this share.
_USUAL_DOUBT = 0.01
# Ties of one station and beacon whose mean has little noise left.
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

    The clocks may be any distance apart, and may drift, wander and jump. They are fitted to the detections of beacons,
    whose places are known, and then all detections are corrected and gathered into pings. A detection that cannot be
    trusted is left out, and counted by its reason.

    Args:
        detections: A frame, a path or a list of these, with `target`, `station`, and `toa` by the station's own
            clock, in seconds or as dates. With `epoch`, the pings are already told apart.
        stations: A table of `station` and its position.
        beacons: A table of `target`, and either the `station` that it hangs at or a position. With `epoch`, it has a
            position for each ping.
        keeper: The label of the station whose clock is the time. By default the time is that of the median clock.
        clocks: A file to write a row for each station's clock to, or True to be given those as a second frame.
        output: A file to write the result to: `.csv`, `.tsv` or `.parquet`.
        plot: A file to draw the clocks in: `.png`, `.svg` or `.pdf`.
        report: Is told what the command prints. Without it, each note or warning is a `UserWarning`.
        **options: The command's options as keywords. `speed` is the signal's, in m/s. `position_sigma`, in metres,
            also fits the stations' positions, and `speed_sigma` the speed over time.

    Returns:
        A table that `solve_table` and `track_table` read with no option: `epoch`, `target`, `station`, `toa`, the
        station's position, `signal_speed` and `range_sigma`. It is a pandas frame if `detections` is one.

    Raises:
        TableError: A table cannot be read or written, an option is wrong, or the beacons tie no two stations.

    Example:
        >>> import numpy as np, polars as pl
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
        raise TableError("sync writes measurements, which are no map; name the output .csv, .tsv or .parquet")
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


def _number_of(keeper: str | int, inputs: Inputs) -> int:
    stations = inputs.stations
    if (number := stations.places(pl.Series([str(keeper)]))[0]) is None:
        raise TableError(
            f"--keeper {quoted(keeper)} is no station: {stations.table.origin.name} has {listed(stations.labels)}"
        )
    if (inputs.detections.source[inputs.detections.slices[number]] == NONE).all():
        remedy = "choose another, or if it sends a beacon, list its times of sending as its detections"
        raise TableError(f"the keeper {quoted(keeper)} detected no beacon, so nothing ties its clock: {remedy}")
    return number


def _synchronised(inputs: Inputs, keeper: int | None, advance: Callable[[int], None]) -> Synchronised:
    """Refuses clocks that could not be tied, or that fit too badly to be believed."""
    labels, network = inputs.stations.labels, inputs.network
    remedy = "check --speed, the unit of toa, and the places of the stations and the beacons"
    if network.speed == jt.SPEED_OF_LIGHT:
        remedy += "; with no --speed, the signal is taken for radio"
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
        raise TableError(f"no beacon ties {whom}: they must hear at least six of the same pings; {remedy}") from None
    noise = float(np.median(synced.fit.noise))
    if noise > _GROSS_NOISE * np.quantile(network.baselines, 0.75) * network.speed > 0:
        raise TableError(
            f"the beacons' times miss by {noise:.3g} m on any clocks, at {network.speed:.9g} m/s: {remedy}"
        )
    if not (synced.fate == Fate.KEPT).any():
        raise TableError(f"no ping was heard by two stations whose clocks are tied; {remedy}")
    return synced


def _survey_hints(inputs: Inputs, synced: Synchronised) -> list[str]:
    """If most of the beacons' residuals are steady for each station and beacon, they are no noise."""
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


def _fitted(inputs: Inputs, synced: Synchronised) -> tuple[list[str], list[str]]:
    """Notes and warnings on the speed and the positions."""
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
