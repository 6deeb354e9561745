"""A piece of a recording, at the rate and centre frequency that the stations share."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact
from scipy import fft

from ..._files.recordings import Recording, Stretch

Channels = Inexact[np.ndarray, "channels samples"]

# `signals.arrivals` fades about this share at each end of a piece. A gap within one is faded likewise.
FADE = 1 / 22
# At the ends of a piece, a fade of this many samples is enough to keep an interpolation from ringing.
_SHORT_FADE = 16
# Samples that stray from the grid by less than this share of one, over a whole piece, are taken as they are.
_NEGLIGIBLE_DRIFT = 1e-3
# Fewer samples than this are all edge.
LEAST_SAMPLES = 16
# Values that are read at a time, of a file that has more channels than are wanted.
_VALUES_AT_A_TIME = 2**22


class Grid(NamedTuple):
    """The samples that are wanted."""

    begin: float
    """In seconds from the recording's start."""
    length: int
    rate: float
    centre: float | None


def resampled(
    recording: Recording, channels: list[int], grid: Grid
) -> tuple[Channels, float, Bool[np.ndarray, " channels"] | None]:
    """The samples, with zeros where the recording has none.

    Returns:
        The samples; the seconds by which they were taken later than the grid says, which is under one sample and
        spares them an interpolation; and whether each channel varies, or None if nothing was recorded then.
    """
    out = np.zeros((len(channels), grid.length), np.complex64 if recording.is_complex else np.float32)
    end, varied, late = grid.begin + grid.length / grid.rate, None, 0.0
    stretches, last = recording.stretches, grid.length - _SHORT_FADE
    first = bisect.bisect_right(stretches, grid.begin, key=lambda each: each.time[-1])
    stretches = stretches[first : bisect.bisect_left(stretches, end, key=lambda each: each.time[0])]
    for stretch in stretches:
        since = (stretch.time[[0, -1]] - grid.begin) * grid.rate
        low, high = max(math.ceil(since[0] - _NEGLIGIBLE_DRIFT), 0), min(round(since[1]), grid.length)
        if (count := high - low) < LEAST_SAMPLES:
            continue
        place, step = _places(stretch, grid.begin + low / grid.rate, count, grid.rate)
        # Real samples are not moved in frequency, whatever their file says.
        offset = (stretch.centre or 0) - (grid.centre or 0) if recording.is_complex else 0
        is_on_grid = abs(step - 1) * count < _NEGLIGIBLE_DRIFT and not offset and len(stretches) == 1
        start = max(round(place) if is_on_grid else math.floor(place), int(stretch.sample[0]))
        stop = min(start + (count if is_on_grid else math.ceil(count * step) + 1), int(stretch.sample[-1]))
        samples = _read(recording, channels, start, stop - start)
        with np.errstate(invalid="ignore", over="ignore"):  # Samples that are no numbers are told of later.
            varied = (samples != samples[:, :1]).any(-1) | (False if varied is None else varied)
            long = max(round(FADE * (stop - start)), 1)
            short = min(round(_SHORT_FADE * step), long)
            samples = _faded(samples, long if low > _SHORT_FADE else short, long if high < last else short)
            if is_on_grid:
                out[:, low : low + stop - start], late = samples, (start - place) / grid.rate
            else:
                turn = offset / grid.rate
                for row, channel in zip(out, samples):
                    row[low:high] = _interpolated(channel, place - start, step, np.arange(low, high), turn)
    return out, late, varied


def _places(stretch: Stretch, begin: float, count: int, rate: float) -> tuple[float, float]:
    """Where in the file the first of some samples on a grid lies, and the step from each to the next."""
    span = (count - 1) / rate
    first, last = np.interp([begin, begin + span], stretch.time, stretch.sample)
    return float(first), float(last - first) / (count - 1)


def _read(recording: Recording, channels: list[int], first: int, count: int) -> Channels:
    most = max(_VALUES_AT_A_TIME // recording.channels, 1)
    parts = [recording.read(first + at, min(most, count - at)).T[channels] for at in range(0, count, most)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def _faded(samples: Channels, rise: int, fall: int) -> Channels:
    """Without the constant that a recorder adds, and with raised cosines of so many samples at the ends."""
    samples = samples - samples[:, :1]  # So that a constant leaves exact zeros.
    samples -= samples.mean(-1, keepdims=True)
    for part in (samples[:, :rise], samples[:, : -fall - 1 : -1]):
        length = part.shape[-1]
        part *= np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2
    return samples


def _interpolated(
    samples: Inexact[np.ndarray, " given"], place: float, step: float, index: Inexact[np.ndarray, " count"], turn: float
) -> Inexact[np.ndarray, " count"]:
    """The band-limited signal at `place` and every `step` from there, by the chirp z-transform of its spectrum.

    It is moved up by `turn` cycles in each step, with a phase of zero where `index` would be. What then lies outside
    the new band is dropped, so that nothing is aliased.
    """
    from scipy.signal import zoom_fft  # Half a second, which files of one rate need not wait.

    size = fft.next_fast_len(len(samples) + 2) or 0
    is_complex = np.iscomplexobj(samples)
    low = max(math.ceil((-0.5 - turn) / step * size), -(size // 2)) if is_complex else 1
    high = min(math.ceil((0.5 - turn) / step * size), (size + 1) // 2)
    if low >= high:
        return np.zeros(len(index))
    spectrum = np.asarray(fft.fft(samples, size))[np.arange(low, high)] / size
    ends = [-place / size, -(place + step * len(index)) / size]
    places = place + step * (index - index[0])
    values = zoom_fft(spectrum, ends, len(index), fs=1) * np.exp(2j * np.pi * (low * places / size + turn * index))
    return values if is_complex else 2 * values.real
