"""The entry point of `delays`, which checks its options and runs its steps."""

import math
import os
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import jax

from ..._errors import TableError, quoted
from ..._files import STANDARD_INPUT, Source, check_output
from ..._files.recordings import recording_name
from ..._files.write import Destination, is_map
from ..._reading import read_recorded
from ..._report import Report
from ..job import Job, like
from .array import Array
from .events import check_events, parse_band, plan_events
from .measure import Correlator
from .picture import draw_correlations
from .take import Faults, Take, open_takes
from .timed import Timed, carriers_of

# If the signal crosses the array in less than this share of a sample, the speed must be wrong.
_LEAST_CROSSING = 0.01


def delays_table(
    recordings: "str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None" = None,
    stations: "Source | None" = None,
    events: "Source | None" = None,
    *,
    every: float | None = None,
    band: tuple[float | None, float | None] | str | None = None,
    max_shift: float | None = None,
    output: Destination = None,
    plot: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Measure times of arrival by cross-correlating the stations' recordings, as `jaxtdoa delays` does.

    The recordings may be WAV, FLAC, MP3, SigMF or KiwiSDR IQ files, and reading them needs the `signals` extra. They
    may differ in sample rate, length and centre frequency. They are assumed to start together unless they state their
    start times. A file or an event that cannot be used is left out with a warning, and so is an event that no two
    stations heard.

    Args:
        recordings: A path or a list of paths. Each file holds all the stations as its channels. Leave it out if each
            station has a file of its own.
        stations: A table of `station`, its position, and its `file`, its `channel` counted from 1, or both. Files are
            looked for in the table's folder, or in the working folder if the table is a frame. It is required.
        events: A table of `start` and `end`, in seconds from the first sample, and optionally `epoch`, `target`,
            `file`, and `low` and `high` in Hz. With neither this nor `every`, each recording is one event.
        every: In place of `events`, the length in seconds of consecutive windows.
        band: The lowest and highest frequency to use, in Hz, for events that give none. For IQ they are either radio
            frequencies or offsets from the first file's centre frequency.
        max_shift: The largest frequency difference between two stations, in Hz. With it, Doppler is measured too.
        output: A file for the arrivals: `.csv`, `.tsv` or `.parquet`.
        plot: A file for a picture of the correlations of up to six events: `.png`, `.svg` or `.pdf`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units. Give `speed` for sound.
            `carrier` is the frequency whose shift is measured. `position_sigma` widens the search for delays, and is
            copied to the result.

    Returns:
        A table that `solve_table` and `track_table` read with no options: `epoch`, `station`, `toa`, the station's
        position, `signal_speed` and `range_sigma`. With `max_shift` it also has `doppler_hz`, `carrier_hz`,
        `range_rate_sigma` and any velocities, and must be solved with `drift=True`. It is a pandas frame if `stations`
        is one.

    Raises:
        TableError: If a table cannot be read or written, an option has an invalid value, the `signals` extra is
            missing, or no event lies within the recordings of two stations.

    Example:
        >>> import pathlib, tempfile
        >>> import polars as pl, soundfile
        >>> from jaxtdoa.tables import delays_table
        >>> noise = np.random.default_rng(0).normal(0, 0.1, 4040)
        >>> stations = pl.DataFrame({"station": ["A", "B"], "x": [0, 3], "y": 0, "channel": [1, 2]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     soundfile.write(path := pathlib.Path(folder, "clap.wav"), np.c_[noise[40:], noise[:-40]], 8000)
        ...     arrivals = delays_table(path, stations, speed=343)
        >>> round(float(arrivals["toa"][1] - arrivals["toa"][0]), 5)
        0.005
    """
    shared = _paths(recordings)
    job = Job("delays", options, report, [shared, stations, events], output, plot)
    if stations is None:
        raise TableError("delays needs --stations, with each station's position and its 'file' or 'channel'")
    if is_map(job.files.table):
        raise TableError("measurements cannot be written as a map; name the output .csv, .tsv or .parquet")
    _check_options(job, events is not None, every, max_shift)
    edges, faults = parse_band(band), Faults()

    with job.stage("Opening", max(len(shared), 1)) as advance:
        known, listed = read_recorded(stations, events, job.options, job.notes)
        is_file = isinstance(stations, str | os.PathLike) and os.fspath(stations) != STANDARD_INPUT
        array = Array.of(known, os.path.dirname(str(stations)) if is_file else "", job.options, job.notes)
        _spare(job, array.files)
        listed = listed and check_events(listed, job.notes)
        takes = open_takes(array, shared, faults, job.notes, advance)
        _spare(job, [part for take in takes for each in take.sources for part in each.recording.parts])
        planned = plan_events(takes, [recording_name(each) for each in shared], listed, every, edges, faults, job.notes)
    is_moving = array.velocity is not None and array.velocity.any() and (events is not None or every is not None)
    correlator = Correlator(planned, array.max_delay(is_moving * max(each.end for each in planned)), max_shift)
    _check_takes(takes, correlator, job)
    carriers = None if max_shift is None else carriers_of(planned, job.options.carrier, job.notes)
    pieces = correlator.pieces()
    with job.stage("Correlating", len(pieces)) as advance:
        timed = Timed.of(array, correlator, pieces, correlator.measure(pieces, array.labels, faults, advance))
    if all(sum(take.sounding.values()) < 2 for take in takes):
        raise faults.refusal("fewer than two stations recorded anything during the events")

    with jax.enable_x64(True):
        rows = timed.table(carriers, bool(is_moving))
    job.files.write(rows, lambda ax: draw_correlations(ax, timed, correlator))
    if is_moving:
        job.notes.append("the stations move at their velocities, from their positions at the first sample")
    if max_shift is not None:
        job.notes.append("the shifts of an event share an unknown part, so give --drift to solve or track")
    job.finish(summary=[timed.summary()], warning=[*faults.texts, *timed.warnings()])
    return like(stations, rows)


def _paths(recordings: Any) -> list[str]:
    if recordings is None:
        return []
    is_many = isinstance(recordings, Iterable) and not isinstance(recordings, str | os.PathLike)
    paths: list[Any] = list(recordings) if is_many else [recordings]
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise TableError("the recordings must be the names of files; for samples in an array, use signals.arrivals")
    return [os.fspath(each) for each in paths]


def _check_options(job: Job, has_events: bool, every: float | None, max_shift: float | None) -> None:
    for flag, value in (("--every", every), ("--max-shift", max_shift)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise TableError(f"{flag} must be a number above 0, not {quoted(value)}")
    if has_events and every is not None:
        raise TableError("--events and --every each say what the events are: give only one")
    if job.options.carrier is not None and max_shift is None:
        job.notes.append("--carrier is left out, as no shifts are measured without --max-shift")
    for name in ("header", "only"):
        if getattr(job.options, name) and not has_events:
            job.notes.append(f"--{name} is left out, as it is for the table of --events")


def _spare(job: Job, recordings: Sequence[str | None]) -> None:
    """Refuse to write over a recording that was not named on the command line."""
    for path in filter(None, (job.files.table, job.files.picture)):
        if path.is_file():
            check_output(path, [type(path)(each) for each in recordings if each and "\0" not in each])


def _check_takes(takes: list[Take], correlator: Correlator, job: Job) -> None:
    """Refuse a speed or a shift that does not suit the recordings."""
    slowest = min(takes, key=lambda take: take.rate)
    most = min(take.rate / (2 if take.first.is_complex else 4) for take in takes)
    if correlator.max_shift is not None and correlator.max_shift > most:
        raise TableError(f"--max-shift must be at most {most:.9g} Hz, which is half the recordings' bandwidth")
    crossing = float(correlator.max_delay.max()) * slowest.rate
    if not crossing:
        raise TableError("the stations are all in one place, so there is no delay to look for; check their positions")
    if job.options.speed is None and crossing < (_LEAST_CROSSING if slowest.first.is_complex else 1):
        cause = f"at the speed of light the signal crosses the stations in {crossing:.2g} samples"
        raise TableError(f"{cause}; for sound give --speed, which is about 343 in air and 1500 in water")
