"""Resampling a piece of a recording to the sample rate and centre frequency that the stations share."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact
from scipy import fft

from ..._files.recordings import Recording, Stretch

Channels = Inexact[np.ndarray, "channels samples"]

# `signals.arrivals` tapers about this share at each end of a piece. The edges of a gap within a piece are tapered
# likewise.
FADE = 1 / 22
# At the ends of a piece, a fade of this many samples is enough to keep an interpolation from ringing.
_SHORT_FADE = 16
# If samples stray from the grid by less than this share of a sample over a whole piece, they are not interpolated.
_NEGLIGIBLE_DRIFT = 1e-3
# A stretch with fewer samples than this would be all taper, and is not used.
LEAST_SAMPLES = 16
# The number of values that are read at a time, which bounds the memory if a file has many unwanted channels.
_VALUES_AT_A_TIME = 2**22


class SampleGrid(NamedTuple):
    """The samples that are wanted."""

    begin: float
    """The time of the first sample, in seconds from the recording's start."""
    length: int
    rate: float
    centre: float | None


def resampled(
    recording: Recording, channels: list[int], grid: SampleGrid
) -> tuple[Channels, float, Bool[np.ndarray, " channels"] | None]:
    """Return some channels' samples on a grid, with zeros where the recording has none.

    Returns:
        Three values. The first is the samples. The second is the seconds by which they are later than the grid, which
        is less than one sample and avoids an interpolation. The third says whether each channel varies, or is None if
        nothing was recorded at that time.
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
        with np.errstate(invalid="ignore", over="ignore"):  # Samples that are not finite are reported later.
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
    """Return the fractional index in the file of a grid's first sample, and the step from one sample to the next."""
    span = (count - 1) / rate
    first, last = np.interp([begin, begin + span], stretch.time, stretch.sample)
    return float(first), float(last - first) / (count - 1)


def _read(recording: Recording, channels: list[int], first: int, count: int) -> Channels:
    most = max(_VALUES_AT_A_TIME // recording.channels, 1)
    parts = [recording.read(first + at, min(most, count - at)).T[channels] for at in range(0, count, most)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def _faded(samples: Channels, rise: int, fall: int) -> Channels:
    """Remove the recorder's DC offset, and taper the ends with raised cosines of `rise` and `fall` samples."""
    samples = samples - samples[:, :1]  # This makes a constant signal exactly zero.
    samples -= samples.mean(-1, keepdims=True)
    for part in (samples[:, :rise], samples[:, : -fall - 1 : -1]):
        length = part.shape[-1]
        part *= np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2
    return samples


def _interpolated(
    samples: Inexact[np.ndarray, " given"], place: float, step: float, index: Inexact[np.ndarray, " count"], turn: float
) -> Inexact[np.ndarray, " count"]:
    """Interpolate the band-limited signal at `place` and every `step` from there, by a chirp z-transform.

    The signal is shifted up in frequency by `turn` cycles per step, with zero phase at an `index` of zero. Whatever
    then lies outside the new band is dropped, so that nothing is aliased.
    """
    from scipy.signal import zoom_fft  # This import takes half a second, and files of one rate do not need it.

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
