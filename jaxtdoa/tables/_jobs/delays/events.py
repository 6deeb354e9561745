"""The events to be timed: the rows of an events table, windows of one length, or each recording as a whole."""

import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from ..._errors import TableError, listed, quoted
from ..._files import label_keys, refuse_garbled
from ..._files.read import refuse_totals
from ..._files.recordings import recording_name
from ..._files.table import LINE, Table
from ..._limits import MAX_EVENTS
from .resample import LEAST_SAMPLES
from .take import Faults, Take

Band = tuple[float, float]

OPEN: Band = (-math.inf, math.inf)
# A last window that has less than this share of its length is left out.
_LEAST_WINDOW = 0.5


class Event(NamedTuple):
    epoch: str
    target: str | None
    take: Take
    start: float
    end: float
    """`start` and `end` are in the take's seconds, and lie within its span."""
    band: Band
    """The band in the frequencies of the take's samples. It lies within the take's band."""


class _Asked(NamedTuple):
    """An event as it was given."""

    epoch: str
    start: float
    end: float
    band: Band
    target: str | None = None


def parse_band(band: Any) -> Band:
    """Parse `LOW:HIGH` or a pair of numbers. Either side may be empty or None."""
    if band is None:
        return OPEN
    try:
        sides = band.split(":") if isinstance(band, str) else band
        low, high = (end if side is None or side == "" else float(side) for side, end in zip(sides, OPEN, strict=True))
    except (TypeError, ValueError):
        raise TableError(f"--band takes LOW:HIGH in Hz, such as 2000:6500, not {quoted(band)}") from None
    if not low < high:
        raise TableError(f"--band must go from a lower frequency to a higher one, not {quoted(band)}")
    return low, high


def check_events(table: Table, notes: list[str]) -> Table:
    """Check an events table, and drop repeated rows. If it has no `epoch`, each row is later labelled by its number."""
    refuse_garbled(table, "epoch", "target")
    refuse_totals(table, table.among("epoch"))
    for name in ("start", "end"):
        table.refuse(~pl.col(name).is_finite().fill_null(False), f"{name} must be a number of seconds")
    table.refuse(pl.col("end") <= pl.col("start"), "the event must end after its start")
    if {"low", "high"} <= set(table.rows.columns):
        table.refuse(pl.col("high") <= pl.col("low"), "the event's high frequency must be above its low one")
    table = table.with_columns(*(label_keys(table.rows[name]) for name in table.among("epoch", "target", "file")))
    if "epoch" not in table or not table.rows["epoch"].count():
        return table.with_rows(table.rows.drop("epoch", strict=False))
    table.refuse(pl.col("epoch").is_null(), "epoch is empty")
    # Raven lists a selection once for each view and channel.
    repeated = ~pl.struct(pl.exclude(LINE)).is_first_distinct()
    table.note(repeated, "the row is repeated, and is read once", notes)
    table = table.with_rows(table.rows.filter(~repeated))
    table.refuse(
        ~pl.struct(table.among("epoch", "target", "file")).is_first_distinct(),
        lambda row: f"epoch {quoted(row['epoch'])} is listed twice; each event needs a label of its own",
    )
    return table


def plan_events(
    takes: list[Take],
    names: list[str],
    table: Table | None,
    every: float | None,
    band: Band,
    faults: Faults,
    notes: list[str],
) -> list[Event]:
    """Return the events that lie within their recordings, in the order given. The others are added to `faults`.

    `names` has all the shared recordings that were given. One that could not be read still claims its rows and still
    counts in the labels, so that its loss changes no other event.
    """
    rows = None if table is None else _rows_by_take(table, [*names] or [None], faults, notes)
    if rows is None:
        count = sum(float(take.span[1] - take.span[0]) / every if every else 1 for take in takes)
    else:
        count = sum(len(rows[take.name]) for take in takes)
    if count > MAX_EVENTS:
        raise TableError(f"that makes more than {MAX_EVENTS:,} events; give a longer --every, or less at a time")
    # If an epoch occurs in several recordings, each epoch gets its recording's name as a prefix.
    labels = [] if rows is None else [(row["epoch"], row.get("target")) for each in rows.values() for row in each]
    prefixed = len(names) > 1 and (every is not None or len(set(labels)) < len(labels))

    if table is not None and band != OPEN:
        _check_band(table, band, notes)

    events = []
    for take in takes:
        if rows is not None:
            asked = [_from_row(row, band) for row in rows[take.name]]
        else:
            asked = _windows(take, every, band, notes) if every else [_Asked(take.name or "1", *take.span, band)]
        if prefixed:
            asked = (each._replace(epoch=f"{take.name}/{each.epoch}") for each in asked)
        events += _within(take, list(asked), faults)
    if not events:
        raise faults.refusal("no event can be timed")
    return events


def _rows_by_take(
    table: Table, names: list[str | None], faults: Faults, notes: list[str]
) -> dict[str | None, list[dict[str, Any]]]:
    """Assign each row to the recording that its `file` or `epoch` names. If no row names one, each applies to all."""
    if table.rows.height > MAX_EVENTS:
        raise table.origin.error(f"it has more than {MAX_EVENTS:,} events; give less at a time")
    rows = [{"epoch": str(number)} | row for number, row in enumerate(table.rows.iter_rows(named=True), 1)]
    if "file" in table and names == [None]:
        notes.append(table.origin.message("its column 'file' is left out, as each station has its own"))
    by_file = "file" in table and names != [None]
    by_epoch = "epoch" in table and len(names) > 1 and table.rows["epoch"].is_in(names).any()
    if not by_file and not by_epoch:
        return dict.fromkeys(names, rows)
    if by_file:
        table.refuse(pl.col("file").is_null(), "file is empty")
    found, strangers = {name: [] for name in names}, []
    for row in rows:
        name = os.path.basename(row["file"].replace("\\", "/")) if by_file else row["epoch"]
        found.get(name if name in found else recording_name(name), strangers).append(row)
    if strangers:
        which = listed(row["epoch"] for row in strangers)
        faults.add(table.origin.message(f"left out, as they belong to none of the recordings: {which}"))
    if unused := [name for name in names if not found[name]]:
        notes.append(table.origin.message(f"it has no event in {listed(unused)}"))
    return found


def _check_band(table: Table, band: Band, notes: list[str]) -> None:
    """Refuse a `band` that leaves an event no frequencies, and note one that no event needs."""
    sides = dict(zip(("low", "high"), band))
    low, high = (pl.col(name).fill_null(end) if name in table else pl.lit(end) for name, end in sides.items())
    if table.among(*sides):
        table.refuse(high <= low, "with the side that --band gives it, the event's band ends before it begins")
    if all(name in table and not table.rows[name].null_count() for name in sides if math.isfinite(sides[name])):
        notes.append("--band is left out, as each event has its own")


def _from_row(row: dict[str, Any], band: Band) -> _Asked:
    """Make an event from a row, with `band` in place of empty frequencies."""
    low, high = (end if (cell := row.get(name)) is None else cell for name, end in zip(("low", "high"), band))
    return _Asked(row["epoch"], row["start"], row["end"], (low, high), row.get("target"))


def _windows(take: Take, every: float, band: Band, notes: list[str]) -> Iterator[_Asked]:
    """Yield consecutive windows, each labelled by its number from 1, counted from the start of the take."""
    begin, end = take.span
    if every * take.rate < LEAST_SAMPLES:
        raise TableError(f"--every {every:g} is less than {LEAST_SAMPLES} samples at {take.rate:.9g} Hz")
    for number in range(math.floor(begin / every), math.ceil(end / every)):
        start, stop = max(number * every, begin), min((number + 1) * every, end)
        if stop - start >= _LEAST_WINDOW * min(every, end - begin):
            yield _Asked(str(number + 1), start, stop, band)
        elif (stop - start) * take.rate >= LEAST_SAMPLES:
            note = "a window of which less than half was recorded is left out"
            notes += [note] * (note not in notes)


def _within(take: Take, asked: list[_Asked], faults: Faults) -> Iterator[Event]:
    (begin, end), left_out = take.span, dict[str, list[str]]()
    subject = "the recordings" if take.name is None else quoted(take.name)
    low, high = (each + _tuning(take) for each in take.band)
    for each in asked:
        start, stop, band = max(each.start, begin), min(each.end, end), _own_band(take, each.band)
        if start >= stop:
            cause = f"outside the time of {subject}, which is {begin:.6g} to {end:.6g} s"
        elif (stop - start) * take.rate < LEAST_SAMPLES:
            cause = f"shorter than {LEAST_SAMPLES} samples of {subject}"
        elif not (recorded := take.recorded(start, stop)):
            cause = f"in a gap of {subject}, in which no two stations recorded"
        elif band[0] >= band[1]:
            cause = f"in a band outside that of {subject}, which is {low:,.9g} to {high:,.9g} Hz"
        else:
            yield Event(each.epoch, each.target, take, recorded[0][0], recorded[-1][1], band)
            continue
        left_out.setdefault(cause, []).append(each.epoch)
    for cause, epochs in left_out.items():
        faults.add(f"{events_named(epochs)} {'is' if len(epochs) == 1 else 'are'} {cause}")


def events_named(epochs: list[str]) -> str:
    """Name some events, as the subject or object of a sentence."""
    return f"event {quoted(epochs[0])}" if len(epochs) == 1 else f"{len(epochs):,} events ({listed(epochs, 6)})"


def _tuning(take: Take) -> float:
    return (take.centre or 0.0) * take.first.is_complex


def _own_band(take: Take, band: Band) -> Band:
    """Convert a band to the take's frequencies.

    For IQ, it may be radio frequencies or offsets from the first file's centre, and the reading that lies nearer the
    take's band is used.
    """
    shifts = [(take.first.centre or 0.0) * take.first.is_complex - _tuning(take), -_tuning(take)]
    readings = [(max(band[0] + shift, take.band[0]), min(band[1] + shift, take.band[1])) for shift in shifts]
    # An open side fits either way, so the numbers that are given decide.
    given = [side for side in band if math.isfinite(side)] or [0.0]
    misses = [abs(sum(given) / len(given) + shift - sum(take.band) / 2) for shift in shifts]
    return readings[misses[1] < misses[0]]
