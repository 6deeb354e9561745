"""A take: the stations' simultaneous recordings, brought to one time axis and one frequency band."""

import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from operator import itemgetter

import numpy as np
from jaxtyping import Inexact

from ..._errors import Origin, TableError, listed, quoted
from ..._files.recordings import MissingExtra, Recording, Stretch, open_recording, recording_name
from ..._files.recordings.kiwi import WEEK
from .array import Array
from .resample import LEAST_SAMPLES, SampleGrid, resampled

# A signal that is faster than this, in m/s, is radio or light and not sound.
_FASTEST_SOUND = 1e6


class Faults:
    """Collects what is wrong with the recordings. Each fault is reported once, however many events it affects."""

    def __init__(self) -> None:
        self.texts: dict[str, None] = {}

    def add(self, text: str) -> None:
        self.texts[text] = None

    def refusal(self, cause: str) -> TableError:
        """Return the error for the case in which the faults leave nothing to measure."""
        first, *others = [*self.texts] or [""]
        more = f" (and {len(others):,} more)" if others else ""
        return TableError(f"{cause}: {first}{more}" if first else cause)


@dataclass(eq=False)
class RecordedFile:
    """One file, and the stations that are in it."""

    recording: Recording
    channels: dict[int, int]
    """The channel of each station that is in the file."""
    lead: float = 0.0
    """The seconds from the take's start to the recording's."""

    @property
    def span(self) -> tuple[float, float]:
        stretches = self.recording.stretches
        return self.lead + stretches[0].time[0], self.lead + stretches[-1].time[-1]

    @property
    def band(self) -> tuple[float, float]:
        """The radio frequencies that the file covers, if it holds IQ."""
        centre, rate = self.recording.centre or 0.0, self.recording.rate
        return centre - rate / 2, centre + rate / 2


@dataclass
class Take:
    """The recordings that the stations made together. Times count from the first sample of any station."""

    name: str | None
    """The name of the recording that the stations share, or None if each has its own."""
    sources: list[RecordedFile]
    rate: float
    centre: float | None
    """The radio frequency at 0 Hz of the samples that `cut` gives."""
    band: tuple[float, float]
    """The band that all stations cover, in the frequencies of those samples."""
    start: Fraction
    """The time of the first sample, on the recordings' own clock."""
    sounding: dict[int, bool] = field(default_factory=dict)
    """For each station that has been read, whether its samples ever varied."""
    copies: list[list[int]] | None = None
    """The groups of stations whose samples have all been equal so far, once any have been read."""

    @property
    def first(self) -> Recording:
        """The first recording. All the others have the same kind of clock, and are IQ if it is."""
        return self.sources[0].recording

    @cached_property
    def span(self) -> tuple[float, float]:
        """The time from when the second station starts to record until the last but one stops."""
        begins, ends = zip(*(source.span for source in self.sources for _ in source.channels))
        return sorted(begins)[1], sorted(ends)[-2]

    def recorded(self, begin: float, end: float) -> list[tuple[float, float]]:
        """Return the parts of this interval in which at least two stations record, except those too short to use."""
        first = bisect.bisect_right(self._shared, begin, key=lambda each: each[1])
        stop = bisect.bisect_left(self._shared, end, key=lambda each: each[0])
        parts = [(max(low, begin), min(high, end)) for low, high in self._shared[first:stop]]
        return [(low, high) for low, high in parts if (high - low) * self.rate >= LEAST_SAMPLES]

    @cached_property
    def _shared(self) -> list[tuple[float, float]]:
        """The times in which at least two stations record, in order. A gap of a few samples is passed over."""
        changes = sorted(
            (source.lead + float(time), sign * len(source.channels))
            for source in self.sources
            for stretch in source.recording.stretches
            for time, sign in ((stretch.time[0], 1), (stretch.time[-1], -1))
        )
        spans, stations = [], 0
        for (time, change), (until, _) in pairwise(changes):
            stations += change
            if stations > 1:
                is_joined = spans and (time - spans[-1][1]) * self.rate < LEAST_SAMPLES
                spans.append((spans.pop()[0] if is_joined else time, until))
        return spans

    def cut(
        self, begin: float, count: int, out: Inexact[np.ndarray, "n size"], faults: Faults
    ) -> Inexact[np.ndarray, " n"]:
        """Fill `out` with `count` samples of each station, and give the seconds after `begin` at which each starts."""
        late = np.zeros(len(out))
        for source in self.sources:
            stations, grid = list(source.channels), SampleGrid(begin - source.lead, count, self.rate, self.centre)
            try:
                samples, late[stations], varied = resampled(source.recording, list(source.channels.values()), grid)
            except TableError as damage:
                faults.add(f"{damage}; it is left out of the events there")
                continue
            broken = ~np.isfinite(samples).all(-1, keepdims=True)
            if broken.any():
                text = "some of its samples are not finite numbers, so it is left out of the events there"
                faults.add(source.recording.origin.message(text))
            out[stations, :count] = np.where(broken, 0, samples)
            for station, flag in zip(stations, () if varied is None else varied):
                self.sounding[station] = self.sounding.get(station, False) or bool(flag)
        self._compare(out[:, :count])
        return late

    def _compare(self, samples: Inexact[np.ndarray, "n count"]) -> None:
        """Split each group of `copies` where these samples differ."""
        groups = []
        for group in [list(range(len(samples)))] if self.copies is None else self.copies:
            by_samples: dict[bytes, list[int]] = {}
            for station in group:
                by_samples.setdefault(samples[station].tobytes(), []).append(station)
            groups += [each for each in by_samples.values() if len(each) > 1]
        self.copies = groups

    def close(self, labels: list[str], faults: Faults) -> None:
        """Close the files, and report any stations that were silent or were copies of one another."""
        for group in self.copies or ():
            if all(self.sounding.get(each) for each in group):
                whose = listed(labels[each] for each in group)
                faults.add(f"{whose} have the very same samples, and so the same times; check their channels")
        for source in self.sources:
            source.recording.close()
            if silent := [labels[each] for each in source.channels if not self.sounding.get(each, True)]:
                text = f"the samples of {listed(silent)} are silent in every event, and give no times"
                faults.add(source.recording.origin.message(text))


def open_takes(
    array: Array, shared: list[str], faults: Faults, notes: list[str], advance: Callable[[int], None]
) -> list[Take]:
    """Open one take for each `shared` recording, or else one for the stations' own files.

    Unusable files are left out.
    """
    _check_pairing(array, shared, faults)
    takes = []
    for path in shared or [None]:
        stations: dict[str, list[int]] = {}
        for station, (file, channel) in enumerate(zip(array.files, array.channels)):
            if name := file or (path if channel is not None else None):
                stations.setdefault(name, []).append(station)
        sources = [each for name in stations if (each := _source(name, stations[name], array, faults, notes))]
        if _count(sources) > 1 and _count(sources := _in_time(_in_tune(sources, faults), faults)) > 1:
            takes.append(_joined(path and recording_name(path), sources, faults))
        advance(1)
    if not takes:
        raise faults.refusal("fewer than two stations have a recording that can be used")
    return takes


def _count(sources: Iterable[RecordedFile]) -> int:
    return sum(len(each.channels) for each in sources)


def _check_pairing(array: Array, shared: list[str], faults: Faults) -> None:
    origin, names = array.stations.table.origin, dict[str, str]()
    own = [label for label, file in zip(array.labels, array.files) if file]
    if shared and own:
        raise origin.error(f"it names a file for {listed(own)}, so give no recordings beside it")
    if not shared and not own:
        raise origin.error("it names no files, so give the recordings that hold its channels")
    for path in shared:
        if (name := recording_name(path)) in names:
            raise Origin(path).error(f"it would have the same epoch as {quoted(names[name])}; give each name once")
        names[name] = path
    given = array.channels if shared else array.files
    if lacking := [label for label, each in zip(array.labels, given) if each is None]:
        faults.add(origin.message(f"it gives no {'channel' if shared else 'file'} for {listed(lacking)}"))


def _source(path: str, stations: list[int], array: Array, faults: Faults, notes: list[str]) -> RecordedFile | None:
    try:
        recording = open_recording(path)
    except MissingExtra:
        raise
    except TableError as failure:
        faults.add(f"{failure}; it is left out")
        return None
    for fault in recording.faults:
        faults.add(recording.origin.message(fault))
    if recording.channels > 1 and any(array.channels[each] is None for each in stations):
        is_radio = array.options.signal_speed > _FASTEST_SOUND
        if is_radio and recording.channels == 2 and not recording.is_complex and len(stations) == 1:
            recording, note = _as_iq(recording), "with the speed of light, a file's two channels are read as I and Q"
        else:
            note = "where a station has no 'channel', the first of its file's channels is read"
        notes += [note] * (note not in notes)
    channels = {each: array.channels[each] or 0 for each in stations}
    if absent := [each for each in stations if channels[each] >= recording.channels]:
        has = f"{recording.channels} channel{'s' * (recording.channels > 1)}"
        whose = listed(array.labels[each] for each in absent)
        faults.add(recording.origin.message(f"it has only {has}, and so lacks that of {whose}"))
    channels = {each: channel for each, channel in channels.items() if each not in absent}
    return RecordedFile(recording, channels) if channels else None


def _as_iq(stereo: Recording) -> Recording:
    def read(first: int, count: int) -> Inexact[np.ndarray, "samples 1"]:
        return np.ascontiguousarray(stereo.read(first, count)).view(np.complex64)

    return replace(stereo, channels=1, is_complex=True, read=read)


def _in_tune(sources: list[RecordedFile], faults: Faults) -> list[RecordedFile]:
    """Drop any IQ files that miss the frequency that most stations cover. If no two stations share one, keep all."""
    tuned = [each for each in sources if each.recording.is_complex and each.recording.centre is not None]
    groups = [[each for each in tuned if each.band[0] <= other.band[0] < each.band[1]] for other in tuned]
    largest = max(groups, key=_count, default=[])
    if _count(largest) < 2:
        return sources
    strays = [each for each in tuned if each not in largest]
    for recording in (each.recording for each in strays):
        text = f"it is tuned to {recording.centre:,.0f} Hz, away from the band that most others have, and is left out"
        faults.add(recording.origin.message(text))
    return [each for each in sources if each not in strays]


def _in_time(sources: list[RecordedFile], faults: Faults) -> list[RecordedFile]:
    """Keep the files that overlap another in time. Set each one's lead from the first file that states a start."""
    timed = [each for each in sources if each.recording.start is not None]
    first = timed[0].recording if timed else None
    for source in sources if first else ():
        recording = source.recording
        assert first is not None and first.start is not None
        if recording.start is None:
            text = f"it states no start, so it is taken to begin with {quoted(first.path)}"
            faults.add(recording.origin.message(text))
            source.lead = first.stretches[0].time[0]
        elif recording.clock != first.clock:
            cause = f"its start is in {recording.clock}, but that of {quoted(first.path)} in {first.clock}"
            raise recording.origin.error(f"{cause}; the two cannot be compared")
        else:
            lead = recording.start - first.start
            source.lead = float((lead + WEEK // 2) % WEEK - WEEK // 2 if first.clock == "GPS" else lead)
    kept = []
    for source in sources:
        begin, end = source.span
        if _count(each for each in sources if each.span[0] < end and begin < each.span[1]) > 1:
            kept.append(source)
        else:
            faults.add(source.recording.origin.message("by its stated start it overlaps no other, and is left out"))
    # Leads that were measured from a file that is years off have lost precision, so they are computed again.
    return kept if len(kept) in (0, len(sources)) else _in_time([replace(each, lead=0.0) for each in kept], faults)


def _joined(name: str | None, sources: list[RecordedFile], faults: Faults) -> Take:
    """Join some files into a take. Raises `TableError` if they have no frequencies in common."""
    first = sources[0].recording
    for other in (each.recording for each in sources):
        if other.is_complex != first.is_complex:
            kinds = ("real samples", "IQ")[:: 1 if first.is_complex else -1]
            raise other.origin.error(f"it holds {kinds[0]}, but {quoted(first.path)} holds {kinds[1]}")
    rate = min(each.recording.rate for each in sources)
    tuned = [each.recording for each in sources if each.recording.centre is not None]
    centre, band = tuned[0].centre if tuned else None, (-rate / 2 * first.is_complex, rate / 2)
    if first.is_complex and tuned:
        for source in (each for each in sources if each.recording.centre is None):
            text = f"it states no centre frequency, so it is taken to have that of {quoted(tuned[0].path)}"
            faults.add(source.recording.origin.message(text))
            stretches: list[Stretch] = [replace(each, centre=centre) for each in source.recording.stretches]
            source.recording.stretches = stretches
        centre, band = _common_band(sources)

    zero = min(each.span[0] for each in sources)
    start = next((each.recording.start for each in sources if each.recording.start is not None), Fraction(0))
    sources = [replace(each, lead=each.lead - zero) for each in sources]
    return Take(name, sources, rate, centre, band, start + Fraction(zero))


def _common_band(sources: list[RecordedFile]) -> tuple[float, tuple[float, float]]:
    """Return the centre of the IQ recording with the lowest rate, and the band about it that all recordings cover."""
    low, highest = max(((each.band[0], each.recording) for each in sources), key=itemgetter(0))
    high, lowest = min(((each.band[1], each.recording) for each in sources), key=itemgetter(0))
    if low >= high:
        cause = f"it is tuned to {lowest.centre:,.0f} Hz, and {quoted(highest.path)} to {highest.centre:,.0f} Hz"
        raise lowest.origin.error(f"{cause}, so the two have no frequency in common")
    centre = min(sources, key=lambda each: each.recording.rate).recording.centre or 0.0
    return centre, (low - centre, high - centre)
