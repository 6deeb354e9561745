"""Simulated recordings with known delays, in NumPy alone. Times are in samples, and shifts in cycles per sample."""

from typing import NamedTuple

import numpy as np
import scipy.fft

ROOM_RATE, SOUND_SPEED = 16000, 343.0


class Scene(NamedTuple):
    samples: np.ndarray
    """(events, n, N), in single precision."""
    time: np.ndarray
    shift: np.ndarray


def noise(rng, shape, iq=False):
    """White noise of unit power."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5 if iq else rng.normal(size=shape)


def received(rng, source, stations, length, max_delay, snr_db=0.0, max_shift=0.0):
    """What stations record of sources (events, M), each with its own delay, shift, noise and, for IQ, phase.

    A source wraps around, so M must exceed `length` by `max_delay`. The ratio `snr_db` is to a source of unit power.
    """
    events, iq = len(source), np.iscomplexobj(source)
    time = rng.uniform(-max_delay / 2, max_delay / 2, (events, stations))
    shift = rng.uniform(-max_shift / 2, max_shift / 2, (events, stations))
    delay = np.exp(-2j * np.pi * scipy.fft.fftfreq(source.shape[1]) * time[..., None])
    clean = scipy.fft.ifft(scipy.fft.fft(source)[:, None] * delay)[..., :length]
    if iq:
        clean = clean * np.exp(2j * np.pi * (shift[..., None] * np.arange(length) + rng.random((events, stations, 1))))
    gain = 10 ** (np.reshape(snr_db, (-1, 1)) / 20)
    samples = gain * (clean if iq else clean.real) + noise(rng, clean.shape, iq)
    return Scene(samples.astype(np.complex64 if iq else np.float32), time, shift)


def white(rng, events, stations, length, max_delay, snr_db=0.0, max_shift=0.0, iq=False):
    """A white source in white noise."""
    source = noise(rng, (events, scipy.fft.next_fast_len(length + 4 * int(max_delay))), iq)
    return received(rng, source, stations, length, max_delay, snr_db, max_shift)


def stein_bound(length, stations, snr_db=0.0, iq=False):
    """The least sigma of a difference of two times, in samples, for `white`. That of two shifts is this over `length`.

    For two stations it is Stein's (1981). With more, the term of noise times noise shrinks as 2 / n. A real signal has
    half as many independent values, and the same root mean square frequency.
    """
    snr = 10 ** (snr_db / 10)
    effective = 2 / (2 / snr + 2 / stations / snr**2)
    return 3**0.5 / np.pi / np.sqrt(length * effective / (1 if iq else 2))


def errors(values, sigmas, truth):
    """The errors of the differences from each station to the next, and their sigmas, where both heard."""
    sigmas = np.asarray(sigmas)
    error, sigma = np.diff(np.asarray(values) - truth), np.hypot(sigmas[..., 1:], sigmas[..., :-1])
    return error[np.isfinite(error)], sigma[np.isfinite(error)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def sound(rng, kind, length):
    """A source for a room: steady `noise`, a `clap`, or a `voice` of gliding harmonics and hisses."""
    clock = np.arange(length) / ROOM_RATE
    if kind == "noise":
        return rng.normal(size=length)
    if kind == "clap":
        return rng.normal(size=length) * (clock > 0.03) * np.exp(-np.abs(clock - 0.03) / 0.004)
    pitch = rng.uniform(100, 220) * (1 + 0.15 * np.sin(2 * np.pi * (3 * clock + rng.random())))
    phase = 2 * np.pi * np.cumsum(pitch) / ROOM_RATE
    voiced = sum(np.cos(order * phase + rng.uniform(0, 7)) / order for order in range(1, 30))
    syllable = np.sin(2 * np.pi * (4 * clock + rng.random()))
    return voiced * np.maximum(syllable, 0) + 0.1 * rng.normal(size=length) * (syllable < -0.7)


def room(rng, events, stations, length, reverberation, kind, snr_db=20.0):
    """Sources in a room of 6 × 5 × 3 m by pyroomacoustics, with a reverberation time in seconds, and `max_delay`."""
    import pyroomacoustics as pra

    size = np.array([6.0, 5.0, 3.0])
    absorption, order = pra.inverse_sabine(reverberation, size)
    microphones = rng.uniform(0.4, size - 0.4, (stations, 3))
    samples, times = [], []
    for source in rng.uniform(0.6, size - 0.6, (events, 3)):
        box = pra.ShoeBox(size, fs=ROOM_RATE, materials=pra.Material(absorption), max_order=min(order, 25))
        box.add_source(source, signal=sound(rng, kind, length))
        box.add_microphone_array(microphones.T)
        box.simulate()
        clean = box.mic_array.signals[:, :length]
        samples.append(clean + rms(clean) * 10 ** (-snr_db / 20) * rng.normal(size=clean.shape))
        times.append(np.linalg.norm(microphones - source, axis=1) / SOUND_SPEED * ROOM_RATE)
    baselines = np.linalg.norm(microphones[:, None] - microphones, axis=-1) / SOUND_SPEED * ROOM_RATE
    return Scene(np.array(samples, np.float32), np.array(times), np.zeros((events, stations))), baselines
