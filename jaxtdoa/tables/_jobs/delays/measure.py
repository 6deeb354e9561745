"""Cutting the events into pieces of a few sizes, and correlating those in batches, in bounded memory."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxtdoa import signals

from ..._errors import TableError
from .events import Event
from .resample import FADE
from .take import Faults, Take

# The most samples, of all stations together, in a batch. Its pieces may all be processed at once, so this bounds the
# memory.
_BATCH_SAMPLES = 2**21
# The usual limit on the samples of all stations in a piece, and the absolute limit for an array so wide that it needs
# more.
_USUAL_SAMPLES, _MOST_SAMPLES = 2**20, 2**23
# The most samples of one station in a piece: about five seconds of sound.
_LONGEST = 2**18
# The most samples that are read from one file for a piece, which matters if that file has a higher rate than the
# others.
_MOST_READ = 2**22
# The least size of a piece. Shorter ones would be no cheaper, and each size is compiled separately.
_SHORTEST = 2**8
# A piece is this many times longer than the signal takes to cross the array, so that the stations share most of it.
_CROSSINGS = 4
# Receivers with their own oscillators, hearing through the ionosphere, keep their phase for about this many seconds.
_KIWI_COHERENCE = 3.0
# The cost of the frequency search grows with the square of a piece's length, which is limited to this many cycles of
# the largest shift.
_MOST_CYCLES = 512
# Padding with up to `_COMPILING` samples costs less than compiling one more size. A piece is padded at most eightfold.
_COMPILING, _MOST_PADDING = 2**22, 8


class Piece(NamedTuple):
    event: int
    begin: float
    length: int


class Shape(NamedTuple):
    """The properties of a piece that each need their own compiled program."""

    rate: float
    is_complex: bool
    size: int


@dataclass(frozen=True)
class Correlator:
    events: list[Event]
    max_delay: Float[np.ndarray, "n n"]
    max_shift: float | None

    def pieces(self) -> list[Piece]:
        """Cut the events into pieces, in order. None lies in a gap of the recordings, as gaps may be very long.

        Each event is extended by the time that its signal takes to cross the array.
        """
        pieces, crossing = [], float(self.max_delay.max())
        for _, run in groupby(enumerate(self.events), lambda each: id(each[1].take)):
            numbered = list(run)
            take = numbered[0][1].take
            longest, rate = self._longest(take), take.rate
            overlap = crossing * rate + FADE * longest
            for number, event in numbered:
                fade = FADE * min(event.end + crossing - event.start, longest / rate)
                for first, last in take.recorded(event.start - fade, event.end + crossing + fade):
                    begin = round(first * rate)
                    count = round(last * rate) - begin
                    parts = 1 if count <= longest else math.ceil((count - overlap) / (longest - overlap))
                    starts = np.linspace(begin, begin + count - min(count, longest), parts).round()
                    pieces += [Piece(number, start / rate, min(count, longest)) for start in starts.tolist()]
        return pieces

    def _longest(self, take: Take) -> int:
        """The most samples in a piece. Raises `TableError` if the array's size and the rate do not suit each other."""
        n, crossing = len(self.max_delay), float(self.max_delay.max())
        fastest = max(each.recording.rate * len(each.channels) for each in take.sources) / take.rate
        limits = [_LONGEST, _USUAL_SAMPLES / n, _MOST_READ / fastest]
        limits += [_KIWI_COHERENCE * take.rate] * (take.first.clock == "GPS")
        limits += [_MOST_CYCLES * take.rate / self.max_shift] if self.max_shift else []
        needed = min(_CROSSINGS * crossing, take.span[1] - take.span[0]) * take.rate
        longest = max(_size(min(limits) + 1) // 2, _size(needed))
        if longest * max(n, fastest) > _MOST_SAMPLES:
            raise TableError(
                f"the signal takes {crossing:.3g} s to cross the stations, which at these sample rates is too much to "
                "correlate; check --speed and the positions, or give fewer stations or a lower rate"
            )
        return longest

    def measure(
        self, pieces: list[Piece], labels: list[str], faults: Faults, advance: Callable[[int], None]
    ) -> "Delays":
        """Correlate all the pieces. Each take is read once, from its start to its end."""
        found = np.full((4, len(pieces), len(labels)), np.nan)
        shapes = self._shapes(pieces)
        batches = {shape: _Batch(shape, max(_BATCH_SAMPLES // (len(labels) * shape.size), 1)) for shape in set(shapes)}
        for _, run in groupby(range(len(pieces)), lambda each: id(self.events[pieces[each].event].take)):
            numbers = sorted(run, key=lambda each: pieces[each].begin)
            for number in numbers:
                batch = batches[shapes[number]]
                batch.add(number, pieces[number], self.events[pieces[number].event], len(labels), faults)
                if len(batch.numbers) == batch.width:
                    advance(self._correlate(batch, found))
            self.events[pieces[numbers[0]].event].take.close(labels, faults)
        for batch in (each for each in batches.values() if each.numbers):
            advance(self._correlate(batch, found))
        return Delays(*found)

    def _shapes(self, pieces: list[Piece]) -> list[Shape]:
        """Choose each piece's shape. If few pieces have some size, they are padded to the next larger size in use."""
        shapes = [shape_of(self.events[each.event].take, each.length) for each in pieces]
        chosen, larger = {}, None
        for shape, count in sorted(Counter(shapes).items(), reverse=True):
            if (
                larger is None
                or larger[:2] != shape[:2]
                or larger.size >= _MOST_PADDING * shape.size
                or count * len(self.max_delay) * (larger.size - shape.size) > _COMPILING
            ):
                larger = shape
            chosen[shape] = larger
        return [chosen[shape] for shape in shapes]

    def _correlate(self, batch: "_Batch", found: Float[np.ndarray, "4 pieces n"]) -> int:
        numbers, count = batch.numbers, len(batch.numbers)
        assert batch.samples is not None
        samples, bands = batch.samples[:count], np.array(batch.bands)
        heard = signals.arrivals(samples, batch.shape.rate, self.reach(batch.shape), bands, self.max_shift)
        found[:, numbers] = np.array([heard.time, heard.time_sigma, heard.shift, heard.shift_sigma])
        found[0, numbers] += batch.late
        batch.numbers, batch.bands, batch.late, batch.samples = [], [], [], None
        return count

    def reach(self, shape: Shape) -> Float[np.ndarray, "n n"]:
        """Return `max_delay` plus one sample, which allows for files whose sampling instants differ."""
        return np.minimum(self.max_delay + 1 / shape.rate, (shape.size - 1) / shape.rate)


class Delays(NamedTuple):
    """The fields of `signals.Arrivals`, with a row for each piece or for each event."""

    time: Float[np.ndarray, "rows n"]
    time_sigma: Float[np.ndarray, "rows n"]
    shift: Float[np.ndarray, "rows n"]
    shift_sigma: Float[np.ndarray, "rows n"]


@dataclass
class _Batch:
    """Pieces of one shape that wait to be correlated."""

    shape: Shape
    width: int
    samples: Inexact[np.ndarray, "width n size"] | None = None
    numbers: list[int] = field(default_factory=list)
    bands: list[tuple[float, float]] = field(default_factory=list)
    late: list[Float[np.ndarray, " n"]] = field(default_factory=list)

    def add(self, number: int, piece: Piece, event: Event, stations: int, faults: Faults) -> None:
        if self.samples is None:
            self.samples = blank(self.shape, self.width, stations)
        self.late.append(event.take.cut(piece.begin, piece.length, self.samples[len(self.numbers)], faults))
        self.numbers.append(number)
        self.bands.append(event.band)


def blank(shape: Shape, *leading: int) -> Inexact[np.ndarray, "... size"]:
    return np.zeros((*leading, shape.size), np.complex64 if shape.is_complex else np.float32)


def shape_of(take: Take, count: int) -> Shape:
    return Shape(take.rate, take.first.is_complex, _size(count))


def runs_of(pieces: list[Piece]) -> Iterator[slice]:
    """The pieces of each event."""
    edges = np.flatnonzero(np.diff([each.event for each in pieces], prepend=-1, append=-1))
    return (slice(*ends) for ends in zip(edges.tolist(), edges[1:].tolist()))


def _size(count: float) -> int:
    """Round a number of samples up to a power of two."""
    return max(1 << (math.ceil(count) - 1).bit_length(), _SHORTEST)
